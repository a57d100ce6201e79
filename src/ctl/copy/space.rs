//! Keeps the files of a copy out of the space that the guests' writes need.
//!
//! On an image's filesystem, a file grows only while a reserve stays free. If the reserve is used
//! up by anything else, the file is emptied and the copy fails.

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use super::filesystem::Filesystem;
use crate::base::{fail, lock, size};

/// The most that is kept free for one image. A thin disk may be far larger than its filesystem.
const MAX_RESERVE: u64 = 1 << 30;
/// How much a file may grow between two checks of the free space.
const STEP: u64 = 1 << 20;
/// For the metadata of the image and its filesystem, and for steps that are under way.
const SLACK: u64 = 4 * STEP;
/// No guest writes [`MAX_RESERVE`] in this time.
const WATCH_INTERVAL: Duration = Duration::from_millis(20);

struct Image {
    path: PathBuf,
    filesystem: Filesystem,
    size: u64,
    is_raw: bool,
}

impl Image {
    fn reserve(&self) -> u64 {
        // Elsewhere, as in a cluster that a snapshot shares, any write may take new space.
        let settled = if self.is_raw && self.filesystem.overwrites_in_place() {
            self.path.metadata().map_or(0, |it| it.blocks() * 512)
        } else {
            0
        };
        let growth = self.size.saturating_sub(settled);
        MAX_RESERVE.min(growth + growth / 64 + SLACK)
    }
}

/// The images of all disks that one command copies.
#[derive(Clone, Default)]
pub struct Space(Arc<Mutex<Vec<Image>>>);

impl Space {
    /// Keeps room for the image of a disk of `size` bytes.
    pub fn reserve(&self, image: &Path, filesystem: Filesystem, size: u64, is_raw: bool) {
        lock(&self.0).push(Image { path: image.to_owned(), filesystem, size, is_raw });
    }

    /// Takes charge of an empty `file`. The `advice` is for when it finds no room.
    pub fn guard(&self, file: File, advice: &'static str) -> Arc<GuardedFile> {
        let (space, state) = (self.clone(), Mutex::new(State::Unused));
        Arc::new_cyclic(|this| GuardedFile { file, space, advice, state, this: this.clone() })
    }

    fn needed_on(&self, filesystem: Filesystem) -> u64 {
        lock(&self.0).iter().filter(|it| it.filesystem == filesystem).map(Image::reserve).sum()
    }
}

enum State {
    Unused,
    /// It is on an image's filesystem, and may grow by `credit` bytes before the next check.
    Watched {
        filesystem: Filesystem,
        credit: u64,
    },
    /// It is on no such filesystem, or is finished and must be kept.
    Unwatched,
    Emptied(String),
}

/// A file that is emptied when a guest needs its space.
pub struct GuardedFile {
    file: File,
    space: Space,
    advice: &'static str,
    state: Mutex<State>,
    this: Weak<Self>,
}

impl Deref for GuardedFile {
    type Target = File;

    fn deref(&self) -> &File {
        &self.file
    }
}

impl GuardedFile {
    /// Fails unless the file may grow by `bytes`.
    pub fn make_room(&self, bytes: u64) -> io::Result<()> {
        let mut state = lock(&self.state);
        if let State::Unused = *state {
            *state = self.start_watching()?;
        }
        if let State::Watched { credit, .. } = &mut *state {
            if *credit > bytes {
                *credit -= bytes;
            } else {
                *credit = STEP.saturating_sub(bytes);
                self.empty_if_short(&mut state, STEP.max(bytes));
            }
        }
        state.check()
    }

    /// Whatever was read from the file before this succeeds is good.
    pub fn check(&self) -> io::Result<()> {
        lock(&self.state).check()
    }

    /// If this succeeds, the file has never been emptied, and never will be.
    pub fn keep(&self) -> io::Result<()> {
        let mut state = lock(&self.state);
        state.check().map(|()| *state = State::Unwatched)
    }

    fn start_watching(&self) -> io::Result<State> {
        let (filesystem, this) = (Filesystem::of(&self.file)?, self.this.clone());
        if self.space.needed_on(filesystem) == 0 {
            return Ok(State::Unwatched);
        }
        std::thread::Builder::new().spawn(move || {
            while this.upgrade().is_some_and(|it| it.poll()) {
                std::thread::sleep(WATCH_INTERVAL);
            }
        })?;
        Ok(State::Watched { filesystem, credit: 0 })
    }

    /// Returns whether to check again.
    fn poll(&self) -> bool {
        let mut state = lock(&self.state);
        self.empty_if_short(&mut state, 0);
        matches!(*state, State::Watched { .. })
    }

    fn empty_if_short(&self, state: &mut State, wanted: u64) {
        let State::Watched { filesystem, .. } = *state else { return };
        let Ok(stat) = rustix::fs::fstatvfs(&self.file) else { return };
        let needed = self.space.needed_on(filesystem);
        // A filesystem that reports no size, as FUSE may, knows no free space either.
        if stat.f_blocks > 0 && stat.f_bavail.saturating_mul(stat.f_frsize) < needed + wanted {
            let _ = self.file.set_len(0);
            *state = State::Emptied(format!(
                "the last {} of the image's filesystem are kept for the guest's writes; free some \
                 space, or {}",
                size::display(needed),
                self.advice
            ));
        }
    }
}

impl State {
    fn check(&self) -> io::Result<()> {
        if let Self::Emptied(reason) = self { fail!(NoSpace, "{reason}") } else { Ok(()) }
    }
}
