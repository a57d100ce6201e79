//! Rejects a frontend in such a way that it will reconnect.
//!
//! QEMU 7.2 never reconnects after a connection that ended before its device had started. So a
//! daemon with no disk answers the handshake, without touching guest memory, and then hangs up.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use vhost::vhost_user::message::{FrontendReq, MAX_MSG_SIZE};
use vhost::vhost_user::{VhostUserProtocolFeatures as Protocol, VhostUserVirtioFeatures};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use zerocopy::IntoBytes;

use super::header::{Header, VERSION};

/// A frontend that has been silent for so long has finished.
const SILENCE: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(20);

/// Answers a reconnecting frontend until it falls silent. A new frontend asks for the disk's
/// configuration, and is disconnected at that message.
pub fn reject_handshake(frontend: UnixStream) {
    let _ = answer_until_silent(frontend);
}

fn answer_until_silent(mut frontend: UnixStream) -> io::Result<()> {
    frontend.set_read_timeout(Some(SILENCE))?;
    frontend.set_write_timeout(Some(SILENCE))?;
    let start = Instant::now();
    while start.elapsed() < TIMEOUT {
        let mut header = Header::default();
        frontend.read_exact(header.as_mut_bytes())?;
        // A plain read closes the descriptors that came with the message.
        frontend.read_exact(&mut vec![0; MAX_MSG_SIZE.min(header.size as usize)])?;
        let answer: u64 = match FrontendReq::try_from(header.request) {
            Ok(FrontendReq::GET_FEATURES) => {
                1 << VIRTIO_F_VERSION_1 | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits()
            }
            Ok(FrontendReq::GET_PROTOCOL_FEATURES) => {
                (Protocol::MQ | Protocol::CONFIG | Protocol::CONFIGURE_MEM_SLOTS).bits()
            }
            Ok(FrontendReq::GET_QUEUE_NUM | FrontendReq::GET_MAX_MEM_SLOTS) => 256,
            Ok(
                FrontendReq::GET_CONFIG
                | FrontendReq::GET_VRING_BASE
                | FrontendReq::GET_INFLIGHT_FD,
            )
            | Err(_) => break,
            Ok(_) if header.needs_reply() => 0,
            Ok(_) => continue,
        };
        frontend.write_all(&Header { flags: VERSION, ..header }.reply(answer))?;
    }
    Ok(())
}
