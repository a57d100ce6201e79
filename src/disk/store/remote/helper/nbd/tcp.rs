//! Notices a server whose host has vanished, which sends no reset.
//!
//! `TCP_USER_TIMEOUT` would also end the connection to a live server whose storage stalls, once
//! its window is closed. The writes which that server holds could then land after their retries.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use rustix::net::{Shutdown, shutdown, sockopt};

const SILENCE: Duration = Duration::from_secs(30);
/// How often to call [`shut_down_if_silent`].
pub const CHECK_INTERVAL: Duration = Duration::from_secs(3);

pub fn prepare(socket: BorrowedFd<'_>) -> io::Result<()> {
    // These serve only while nothing waits to be sent or acknowledged.
    sockopt::set_socket_keepalive(socket, true)?;
    sockopt::set_tcp_keepidle(socket, SILENCE / 3)?;
    sockopt::set_tcp_keepintvl(socket, SILENCE / 6)?;
    sockopt::set_tcp_keepcnt(socket, 4)?;
    // The kernel would go on sending the writes of a socket that we have closed.
    Ok(sockopt::set_socket_linger(socket, Some(Duration::ZERO))?)
}

/// Lets the last bytes go out after the socket is closed.
pub fn prepare_to_close(socket: BorrowedFd<'_>) {
    let _ = sockopt::set_socket_linger(socket, None);
}

/// Makes reads fail if the other host has long acknowledged nothing, though it was asked again.
pub fn shut_down_if_silent(socket: BorrowedFd<'_>) {
    let mut len = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: the structure is plain data, of which the call fills at most `len` bytes.
    let info = unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let target = (&raw mut info).cast();
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_INFO,
            target,
            &raw mut len,
        );
        info
    };
    let silence =
        Duration::from_millis(info.tcpi_last_ack_recv.min(info.tcpi_last_data_recv).into());
    if silence >= SILENCE && info.tcpi_retransmits.max(info.tcpi_probes) >= 2 {
        let _ = shutdown(socket, Shutdown::Both);
    }
}
