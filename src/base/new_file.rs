//! Files that a failed start-up must not leave behind.

use std::path::{Path, PathBuf};

/// A file that we have just made. It is removed on drop unless it is kept.
#[derive(Debug)]
pub struct NewFile(Option<PathBuf>);

impl NewFile {
    /// Takes charge of the file at `path`.
    pub fn new(path: &Path) -> Self {
        Self(Some(path.to_owned()))
    }

    /// Leaves the file in place for good.
    pub fn keep(mut self) {
        self.0 = None;
    }
}

impl Drop for NewFile {
    fn drop(&mut self) {
        if let Some(path) = &self.0 {
            let _ = std::fs::remove_file(path);
        }
    }
}
