//! Sends a frontend away so that it will come back.
//!
//! QEMU 7.2 never reconnects after a connection that ended before its device had started. So a
//! daemon with no disk plays along, without touching the guest's memory, and hangs up afterwards.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use vhost::vhost_user::message::{FrontendReq, MAX_MSG_SIZE, VhostUserHeaderFlag};
use vhost::vhost_user::{VhostUserProtocolFeatures as Protocol, VhostUserVirtioFeatures};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;

/// A frontend that has been silent for so long has finished.
const SILENCE: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(20);

/// Answers a frontend that reconnects until it falls silent. One that is new asks for the disk's
/// configuration, and is cut off there.
pub fn reject_handshake(frontend: UnixStream) {
    let _ = answer_until_silent(frontend);
}

fn answer_until_silent(mut frontend: UnixStream) -> io::Result<()> {
    frontend.set_read_timeout(Some(SILENCE))?;
    frontend.set_write_timeout(Some(SILENCE))?;
    let start = Instant::now();
    while start.elapsed() < TIMEOUT {
        let mut header = [[0; 4]; 3];
        frontend.read_exact(header.as_flattened_mut())?;
        let [request, flags, len] = header.map(u32::from_ne_bytes);
        // A plain read closes the descriptors that came with the message.
        frontend.read_exact(&mut vec![0; MAX_MSG_SIZE.min(len as usize)])?;
        let answer: u64 = match FrontendReq::try_from(request) {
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
            Ok(_) if flags & VhostUserHeaderFlag::NEED_REPLY.bits() != 0 => 0,
            Ok(_) => continue,
        };
        let reply = [request, 1 | VhostUserHeaderFlag::REPLY.bits(), 8].map(u32::to_ne_bytes);
        frontend.write_all(&[reply.as_flattened(), &answer.to_ne_bytes()].concat())?;
    }
    Ok(())
}
