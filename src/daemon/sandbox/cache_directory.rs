//! Makes and checks the directory that a network helper caches in.

use std::fs::DirBuilder;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use rustix::fs::{Access, access};
use rustix::io::Errno;

use super::privileges::Account;
use crate::base::Context;

/// Fails unless this process could make `directory`, or write to it.
pub fn check_creatable(directory: &Path) -> io::Result<()> {
    for path in directory.ancestors() {
        // The dot makes a file fail, and stands for the empty end of a relative path.
        match access(path.join("."), Access::WRITE_OK | Access::EXEC_OK) {
            Err(Errno::NOENT) => {}
            outcome => return Ok(outcome?),
        }
    }
    Ok(())
}

/// Fails if `directory` is closed to this process. One that is missing would be made for it.
pub fn check_writable(directory: &Path) -> io::Result<()> {
    match access(directory, Access::WRITE_OK | Access::EXEC_OK) {
        Ok(()) | Err(Errno::NOENT) => Ok(()),
        Err(error) => Err(error).context(format_args!(
            "cannot write to the cache {} (give each --user a --cache-dir of its own)",
            directory.display()
        )),
    }
}

/// Makes what is missing of `path`, and gives that to `account`.
pub fn make(path: &Path, account: Option<&Account>) -> io::Result<()> {
    let missing = path.ancestors().take_while(|it| !it.as_os_str().is_empty() && !it.exists());
    for directory in Vec::from_iter(missing).into_iter().rev() {
        DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        account.map_or(Ok(()), |account| account.give(directory))?;
    }
    Ok(())
}
