//! The file in which a daemon keeps what its guest overwrites during a copy.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;

use nix::sys::signal::SigSet;

use super::destination::nameless_file;
use super::space::GuardedFile;
use super::supervisor::STOP_SIGNALS;
use crate::base::remote_file::{self, Request};
use crate::base::{Context, directory_of};

/// Makes it in the `chosen` folder, or else beside the `image`, or else in `/var/tmp`.
pub fn create(chosen: Option<&Path>, image: &Path) -> io::Result<File> {
    if let Some(chosen) = chosen {
        return nameless_file(chosen).context(format_args!("--scratch {}", chosen.display()));
    }
    let beside = image.is_file().then(|| nameless_file(directory_of(image)).ok()).flatten();
    beside
        .map_or_else(|| nameless_file(Path::new("/var/tmp")), Ok)
        .context("no scratch file; see --scratch")
}

/// Reads and writes `file` for whoever has the socket that is returned, until that hangs up.
pub fn serve(file: Arc<GuardedFile>) -> io::Result<File> {
    let (ours, theirs) = UnixStream::pair()?;
    std::thread::Builder::new().spawn(move || {
        // An export waits for these, and the threads that this one starts inherit the mask.
        SigSet::from_iter(STOP_SIGNALS).thread_block()?;
        let _ = remote_file::serve(ours, |request, data| {
            if let Request::Write(_) = request {
                file.make_room(data.len() as u64)?;
            }
            let done = request.carry_out(&file, data);
            file.check().and(done)
        });
        // The copy has ended, and this process may not for a while.
        file.set_len(0)
    })?;
    Ok(OwnedFd::from(theirs).into())
}
