//! Holds the guest, the image and every copy so far to the model.

use std::collections::BTreeMap;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use super::habit::{Kind, Request};
use super::lifetime::{Life, Outcome};
use super::model::{Loss, Time, Word};
use super::storage::restore;

/// The folder is on the image's filesystem, so that it too fills up and loses power.
pub const FOLDER: &str = "mnt/backups";
const READ_SECTORS: usize = 512;

struct Backup {
    words: Vec<Word>,
    /// The file's length and change time. While no file's has changed, every chain restores as before.
    stamp: [i64; 3],
}

#[derive(Default)]
pub struct Copies {
    backups: BTreeMap<String, Backup>,
    /// Checked once the guest has read the disk, which settles what a crash or a discard has left.
    unchecked: Vec<(String, Vec<Word>, Range<Time>)>,
    /// Why the next backup need not be an increment.
    pub excuse: Option<&'static str>,
    /// Whether the last backup was made by a release whose increments may be wrong.
    pub is_chain_suspect: bool,
}

impl Copies {
    pub fn excuse(&mut self, reason: &'static str) {
        self.excuse = Some(reason);
    }

    pub fn may_be_full(&self) -> bool {
        self.excuse.is_some() || self.backups.is_empty() || self.is_chain_suspect
    }
}

impl Life<'_> {
    /// Has the guest read every sector.
    pub fn read_disk(&mut self) -> Outcome {
        self.rest()?;
        let mut guest = self.guest.state();
        let len = guest.model.len();
        let read =
            |at: usize| Request { kind: Kind::Read, sectors: at..len.min(at + READ_SECTORS) };
        guest.script.extend((0..len).step_by(READ_SECTORS).map(read));
        drop(guest);
        self.rest()
    }

    pub fn flush(&mut self) -> Outcome {
        if !self.plan.writes_through() {
            self.guest.state().script.push_back(Request { kind: Kind::Flush, sectors: 0..0 });
        }
        self.rest()
    }

    /// Notes a copy that must be of one of the `instants`.
    pub fn add_copy(&mut self, name: &str, words: Vec<Word>, instants: Range<Time>) {
        assert_eq!(words.len(), self.guest.state().model.len(), "{name} has the wrong size");
        self.copies.unchecked.push((name.to_owned(), words, instants));
    }

    fn stamp(&self, path: &str) -> [i64; 3] {
        let file = std::fs::metadata(self.world.site.path(path)).expect(path);
        [file.size() as i64, file.ctime(), file.ctime_nsec()]
    }

    /// Notes the backups that the folder has gained, whether or not their command has succeeded.
    /// They must be of one of the `instants`, if there are any. Returns their paths.
    pub fn add_backups(&mut self, instants: Option<Range<Time>>) -> Vec<String> {
        let files = self.world.site.path(FOLDER).read_dir().into_iter().flatten();
        let paths = files.map(|it| format!("{FOLDER}/{}", it.unwrap().file_name().display()));
        let is_new = |it: &String| it.ends_with(".qcow2") && !self.copies.backups.contains_key(it);
        let paths: Vec<String> = paths.filter(is_new).collect();
        for path in &paths {
            let words = restore(&self.world.site, &["-f", "qcow2", path]);
            if let Some(instants) = &instants {
                self.add_copy(path, words.clone(), instants.clone());
            }
            self.copies.backups.insert(path.clone(), Backup { words, stamp: self.stamp(path) });
        }
        paths
    }

    /// Checks that every backup restores as it did at first.
    pub fn restore_backups(&mut self) {
        for (path, backup) in &self.copies.backups {
            let words = restore(&self.world.site, &["-f", "qcow2", path]);
            assert!(words == backup.words, "{path} no longer restores as it did");
        }
    }

    /// What comes after each step. No trap may be set.
    pub fn check(&mut self) {
        self.read_disk().unwrap();
        self.guest.state().is_short_of_space = false;
        if self.once_in(4) {
            self.flush().unwrap();
        }
        let image = self.storage.read();
        let model = &mut self.guest.state().model;
        for (name, words, instants) in self.copies.unchecked.drain(..) {
            model.check_copy(&name, &words, instants);
        }
        let loss = if self.plan.has_journal() { Loss::Unflushed } else { Loss::InFlight };
        model.check_image(&image, loss);
        model.forget();
        for (path, backup) in &self.copies.backups {
            assert_eq!(self.stamp(path), backup.stamp, "{path} has been changed");
        }
    }
}
