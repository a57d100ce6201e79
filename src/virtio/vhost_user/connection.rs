//! Passes each message of a connection to its handler.

use std::fs::File;
use std::io;
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use rustix::net::{SocketType, sockopt};
use vhost::vhost_user::message::{
    FrontendReq, VhostUserMemory, VhostUserMemoryRegion, VhostUserMsgValidator, VhostUserVringState,
};
use vhost::vhost_user::{BackendReqHandler, Error, VhostUserBackendReqHandlerMut};
use vm_memory::ByteValued;

use super::Link;
use super::session::Session;
use super::socket::{Message, Socket};
use crate::base::log_limit::log_limited;
use crate::base::{Code, Context, lock};
use crate::queue::Device;

/// Serves one frontend until it disconnects or breaks the protocol. Every ring has stopped when this returns.
///
/// To end it early, set `closing` and shut the socket down for reading.
pub fn serve(
    stream: UnixStream,
    device: Arc<Device>,
    link: Arc<Link>,
    closing: Arc<AtomicBool>,
) -> io::Result<()> {
    stream.set_nonblocking(false)?;
    let socket = Socket::new(stream)?;
    let session = Arc::new(Mutex::new(Session::new(device, Arc::clone(&link), closing)));
    let mut handler =
        BackendReqHandler::from_stream(socket.stream.try_clone()?, Arc::clone(&session));
    while let Some((request, header)) = socket.next_header()? {
        link.state().last_message = Some(std::time::Instant::now());
        log::trace!("message {request:?}");
        let result = match request {
            FrontendReq::SET_BACKEND_REQ_FD
            | FrontendReq::SET_MEM_TABLE
            | FrontendReq::SET_VRING_ENABLE
            | FrontendReq::SET_LOG_FD => {
                let result = serve_directly(&mut lock(&session), request, socket.take(header)?);
                // A frontend that has gone is noticed at the next read.
                let _ = socket.acknowledge(header, result.is_ok());
                result.map_err(describe)
            }
            _ => match handler.handle_request() {
                Err(Error::Disconnected | Error::SocketBroken(_)) => break,
                // The guest can cause this one, and it has changed nothing.
                Err(Error::ReqHandlerError(error)) if request == FrontendReq::SET_CONFIG => {
                    log_limited!(Warn, "refused a write to the configuration space: {error}");
                    Ok(())
                }
                result => result.map_err(describe),
            },
        };
        result.context(format_args!("{request:?}"))?;
    }
    Ok(())
}

fn describe(error: Error) -> io::Error {
    match error {
        Error::ReqHandlerError(error) => error,
        Error::InvalidMessage => Code::Protocol
            .error("the message is unsupported, or has the wrong size, values or descriptors"),
        Error::InactiveFeature(_) | Error::InactiveOperation(_) => {
            Code::Protocol.error("its feature has not been negotiated")
        }
        other => Code::Protocol.error(other),
    }
}

/// Serves a message that the crate would refuse from a frontend that other backends accept, or
/// whose descriptor it would keep to itself.
fn serve_directly(
    session: &mut Session,
    request: FrontendReq,
    message: Message,
) -> Result<(), Error> {
    let Message { body, mut files } = message;

    match request {
        FrontendReq::SET_BACKEND_REQ_FD => {
            let is_stream = |fd: &File| sockopt::socket_type(fd) == Ok(SocketType::STREAM);
            let channel =
                files.pop().filter(|fd| files.is_empty() && body.is_empty() && is_stream(fd));
            let misuse = || {
                Code::Protocol.error("the message must carry one stream socket and nothing else")
            };
            session.link.state().channel =
                Some(channel.ok_or_else(misuse).map_err(Error::ReqHandlerError)?.into());
            Ok(())
        }
        // User-Mode Linux sends room for two regions, however many it has.
        FrontendReq::SET_MEM_TABLE => {
            let list = body
                .get(size_of::<VhostUserMemory>()..)
                .unwrap_or_default()
                .chunks_exact(size_of::<VhostUserMemoryRegion>());
            let regions = list.filter_map(VhostUserMemoryRegion::from_slice).copied();
            let regions: Vec<VhostUserMemoryRegion> = regions.take(files.len()).collect();
            let count = body.first_chunk().copied().map(u32::from_ne_bytes);
            let is_whole = count == Some(files.len() as u32) && regions.len() == files.len();
            if !is_whole || !regions.iter().all(VhostUserMsgValidator::is_valid) {
                return Err(Error::InvalidMessage);
            }
            session.set_mem_table(&regions, files, None).map(drop)
        }
        // It may come before the features do.
        FrontendReq::SET_VRING_ENABLE => match VhostUserVringState::from_slice(&body) {
            Some(state) if files.is_empty() => {
                session.set_vring_enable(state.index, state.num != 0)
            }
            _ => Err(Error::InvalidMessage),
        },
        // Signalling this descriptor is optional, and no frontend waits for it.
        FrontendReq::SET_LOG_FD => Ok(()),
        _ => Err(Error::InvalidMessage),
    }
}
