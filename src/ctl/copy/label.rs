//! The label in a backup: which disk it is of, and what shows that the file is unchanged.
//!
//! The check reads no data, and what it relies on survives a copy of the file. `docs/formats.md`
//! gives the fields.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::filesystem::Filesystem;
use super::owner::Owner;
use crate::base::{clock, fail};
use crate::disk::Lineage;

const VERSION: u64 = 1;

#[derive(Serialize, Deserialize)]
pub struct Label {
    version: u64,
    #[serde(flatten)]
    owner: Owner,
    /// The token of the backup that it builds on.
    parent: Option<String>,
    length: u64,
    /// Which file it was made as, if that one's modification time can be relied on.
    inode: Option<String>,
    /// What that time was set to, in seconds since 1970.
    modified: u32,
    tables: String,
}

/// A backup that is as it was made.
pub struct Link {
    pub token: u64,
    pub size: u64,
    /// The name and the token of the backup that it builds on.
    pub parent: Option<(PathBuf, u64)>,
}

impl Label {
    /// Labels a finished `file`. Nothing may write it afterwards.
    pub fn write(file: &File, owner: &Owner, parent: Option<u64>) -> io::Result<()> {
        let (metadata, is_local) = (file.metadata()?, Filesystem::of(file)?.is_local());
        let label = Self {
            version: VERSION,
            owner: owner.clone(),
            parent: parent.map(|token| format!("{token:016x}")),
            length: metadata.len(),
            inode: inode_of(&metadata).filter(|_| is_local),
            modified: clock::unix_time() as u32,
            tables: tables_of(file)?,
        };
        Lineage::add_label(file, &serde_json::to_vec(&label)?)?;
        if label.inode.is_some() { file.set_modified(label.time()) } else { Ok(()) }
    }

    /// The disk that the backup at `path` is of, whatever has become of the rest of the file.
    pub fn owner_of(path: &Path) -> Option<Owner> {
        serde_json::from_slice(&Lineage::label(&open(path).ok()?).ok()??).ok()
    }

    /// Fails, with the reason, unless the backup at `path` is as it was made.
    pub fn check(path: &Path) -> io::Result<Link> {
        let file = open(path)?;
        let (metadata, label) = (file.metadata()?, Lineage::label(&file)?);
        let label = label.map(|bytes| serde_json::from_slice::<Self>(&bytes));
        let Lineage { size, parent, token, is_untouched } = Lineage::of(path)?;
        let (label, token) = match (label, token) {
            (Some(Ok(label @ Self { version: VERSION, .. })), Some(token)) => (label, token),
            (Some(_), _) => fail!(Corrupt, "its label is damaged, or of a later release"),
            (None, Some(_)) => {
                fail!(Unsupported, "it was made by 0.2.0, whose backups may lack writes")
            }
            (None, None) => fail!(WrongFormat, "it is not ours"),
        };
        let parent_token = label.parent.as_ref().and_then(|it| u64::from_str_radix(it, 16).ok());
        let is_original = label.inode.is_some() && label.inode == inode_of(&metadata);
        if !is_untouched {
            fail!(ChangedOutside, "it has been opened for writing, as by a boot or a rebase");
        }
        if metadata.len() < label.length {
            fail!(ChangedOutside, "it has been cut short");
        }
        if metadata.len() > label.length || is_original && metadata.modified()? != label.time() {
            fail!(ChangedOutside, "it has been written to");
        }
        if tables_of(&file)? != label.tables || parent.is_some() != parent_token.is_some() {
            fail!(Corrupt, "its tables are damaged");
        }
        Ok(Link { token, size, parent: parent.zip(parent_token) })
    }

    fn time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(self.modified.into())
    }
}

/// Does not wait if it is a FIFO.
fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)
}

/// The inode number and birth time, which a move keeps and a copy does not. The number alone is
/// soon reused.
fn inode_of(metadata: &Metadata) -> Option<String> {
    let birth = metadata.created().ok()?.duration_since(SystemTime::UNIX_EPOCH).ok()?;
    Some(format!("{}-{}", metadata.ino(), birth.as_nanos()))
}

fn tables_of(file: &File) -> io::Result<String> {
    Ok(Lineage::digest_of_tables(file)?.iter().map(|byte| format!("{byte:02x}")).collect())
}
