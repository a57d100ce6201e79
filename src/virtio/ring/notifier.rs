//! A descriptor through which we signal the frontend.

use std::fs::File;
use std::io;

use rustix::fs::FileType;

use crate::base::fail;

/// A call or error descriptor.
#[derive(Debug)]
pub struct Notifier(File);

impl Notifier {
    /// Accepts an eventfd, or the pipe or socket that some frontends use in its place.
    pub fn new(file: File) -> io::Result<Self> {
        let kind = FileType::from_raw_mode(rustix::fs::fstat(&file)?.st_mode);
        if !matches!(kind, FileType::Fifo | FileType::Socket) {
            Self::check_eventfd(&file)?;
        }
        Ok(Self(file))
    }

    /// Checks that `file` is an eventfd. No other anonymous file accepts a write of eight zeroes.
    pub fn check_eventfd(file: &File) -> io::Result<()> {
        const ANON_INODE_FS_MAGIC: rustix::fs::FsWord = 0x0904_1934;
        if rustix::fs::fstatfs(file)?.f_type != ANON_INODE_FS_MAGIC
            || rustix::io::write(file, &[0; 8]) != Ok(8)
        {
            fail!(Protocol, "the descriptor is not an eventfd");
        }
        Ok(())
    }

    /// Signals. A full descriptor is signalled already, so failure is ignored. If it is full and
    /// blocking, the wait ends when the control thread next wants this one and interrupts it.
    #[inline]
    pub fn notify(&self) {
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }
}
