//! A file that gets its name only when it is whole and synced.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{AtFlags, CWD, Mode, OFlags};

use super::space::{GuardedFile, Space};
use crate::base::new_file::NewFile;
use crate::base::{Context, directory_of, fail};

/// A private file in `directory`. It has no name, or a hidden one where `O_TMPFILE` is unsupported.
fn temporary_file(directory: &Path) -> io::Result<(File, Option<PathBuf>)> {
    match rustix::fs::open(
        directory,
        OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC,
        Mode::RUSR | Mode::WUSR,
    ) {
        Err(rustix::io::Errno::OPNOTSUPP) => {
            let path =
                directory.join(format!(".vblkctl-{:016x}.partial", super::folder::new_token()?));
            let file = OpenOptions::new()
                .read(true)
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(&path)?;
            Ok((file, Some(path)))
        }
        opened => Ok((opened?.into(), None)),
    }
}

/// A file in `directory` that goes when it is closed.
pub fn nameless_file(directory: &Path) -> io::Result<File> {
    let (file, path) = temporary_file(directory)?;
    path.map(fs::remove_file).transpose()?;
    Ok(file)
}

pub struct Destination {
    pub file: Arc<GuardedFile>,
    pub path: PathBuf,
    hidden: Option<(PathBuf, NewFile)>,
}

impl Destination {
    pub fn create(path: &Path, space: &Space) -> io::Result<Self> {
        if path.symlink_metadata().is_ok() {
            fail!(
                AlreadyExists,
                "{} exists, and is never overwritten; name a new file",
                path.display()
            );
        }
        let (file, hidden) = temporary_file(directory_of(path))
            .context(format_args!("cannot create {}", path.display()))?;
        Ok(Self {
            file: space.guard(file, "copy to another filesystem"),
            path: path.to_owned(),
            hidden: hidden.map(|path| (path.clone(), NewFile::new(&path))),
        })
    }

    /// Gives it its name, once `finish` has completed and synced it. Returns the path.
    pub fn publish(self, finish: impl FnOnce(&File) -> io::Result<()>) -> io::Result<String> {
        let publish = || {
            let finished = finish(&self.file);
            self.file.keep().and(finished)?;
            match &self.hidden {
                Some(_) if self.path.symlink_metadata().is_ok() => {
                    return Err(io::ErrorKind::AlreadyExists.into());
                }
                Some((hidden, _)) => fs::rename(hidden, &self.path)?,
                None => {
                    let own = format!("/proc/self/fd/{}", self.file.as_raw_fd());
                    rustix::fs::linkat(CWD, own, CWD, &self.path, AtFlags::SYMLINK_FOLLOW)?
                }
            }
            File::open(directory_of(&self.path))?.sync_all()
        };
        publish().context(format_args!("cannot finish {}", self.path.display()))?;
        Ok(self.path.display().to_string())
    }
}
