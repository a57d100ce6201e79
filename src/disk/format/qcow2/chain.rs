//! Opens the files that an image names, as far as the user has allowed them.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};

use super::header::{Header, Links};
use super::level::Level;
use super::names::Name;
use super::pin::Pin;
use crate::base::error::reworded;
use crate::base::{Context, directory_of, fail};
use crate::disk::format::{FormatKind, FormatOptions};
use crate::disk::layer::{Access, Setting};
use crate::disk::store::local::LocalFile;
use crate::disk::store::remote::{Address, Remote, is_remote, shown};
use crate::disk::store::{Identity, Purpose, Store};

/// The most files in a chain, the image itself included.
const MAX_FILES: usize = 1000;
/// The most memory that the L1 tables of all backing files may take.
const MAX_BACKING_L1_BYTES: u64 = 64 << 20;
const SHORTEN: &str = "shorten it with `qemu-img commit` or `qemu-img convert`";

/// An image and the files below it.
#[derive(Debug, Default)]
pub struct Chain {
    /// The image first, then its data file if it has one, and its base last.
    pub stores: Vec<Arc<dyn Store>>,
    /// The image first. Its tables are yet to be loaded.
    pub levels: Vec<Level>,
    /// Which of the stores is a raw base.
    pub raw_base: Option<usize>,
    /// What the image itself named.
    links: Links,
    /// Whether it has stopped naming its base since.
    is_flattened: AtomicBool,
}

impl Chain {
    pub fn open(top: Arc<dyn Store>, access: Access, options: &FormatOptions) -> io::Result<Self> {
        let header = Header::read(&*top)?;
        let chain = Self { links: header.links.clone(), ..Self::default() };
        let mut opener =
            Opener { allowed: Allowed::resolve(options)?, options, chain, l1_bytes: 0 };
        let mut holder = top.path().to_owned();
        opener.chain.stores.push(top);
        opener.add_level(&header, &holder, access)?;

        let Links { backing_file, data_file, .. } = &header.links;
        if backing_file.is_none() && options.backing.file.is_some() && data_file.is_none() {
            log::warn!(
                "{} exists and has no backing file, so {} has no effect",
                holder.display(),
                Setting::BackingFile
            );
        }
        let mut above = Some(header);
        while let Some(header) = above.take()
            && let Some(recorded) = &header.links.backing_file
        {
            let name = Name::parse(recorded)
                .context(format_args!("backing file {:?}", shown(recorded)))?;
            // As in QEMU, a relative name starts from the name of the file that holds it.
            holder = if is_remote(&name.path) {
                name.path
            } else {
                directory_of(&holder).join(&name.path)
            };
            above = opener
                .add_backing_file(&holder, &header, name.format)
                .context(format_args!("backing file {}", shown(&holder).display()))?
                .filter(|_| !name.ends_chain);
        }
        for error in &opener.allowed.unresolved {
            log::warn!("{error}; the image does not need it");
        }
        Ok(opener.chain)
    }

    /// Checks that the image is still built as it was, after a time without its lock.
    pub fn check_unchanged(&self, now: &Header) -> io::Result<()> {
        let is_flat =
            now.links.backing_file.is_none() && now.links.data_file == self.links.data_file;
        let is_same = now.links == self.links && self.has_backing_file();
        if now.geometry != self.levels[0].geometry || !is_flat && !is_same {
            fail!(
                ChangedOutside,
                "its backing file or layout has changed since vblkd started; restart vblkd"
            );
        }
        if is_flat {
            self.end_at_top();
        }
        Ok(())
    }

    #[inline]
    pub fn has_backing_file(&self) -> bool {
        self.links.backing_file.is_some() && !self.is_flattened.load(Ordering::Acquire)
    }

    /// Leaves the base out of every lookup that starts from now on.
    pub fn end_at_top(&self) {
        self.is_flattened.store(true, Ordering::Release);
    }

    /// Checks a little more of the base against its SHA-256. Returns whether nothing is left to
    /// check, as is so at once if it has none.
    pub fn verify_more_of_base(&self) -> io::Result<bool> {
        for base in &self.stores[1..] {
            if !base.verify_more().context(format_args!("backing file {base}"))? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// What the image should say of its own base.
    pub fn pin(&self) -> Option<Pin> {
        let base = self.stores.get(self.levels[0].data_store + 1);
        Pin::of(&**base.filter(|_| self.has_backing_file())?)
    }
}

struct Opener<'o> {
    options: &'o FormatOptions,
    allowed: Allowed,
    chain: Chain,
    l1_bytes: u64,
}

impl Opener<'_> {
    /// Adds the qcow2 image in the last store, which was named as `path`.
    fn add_level(&mut self, header: &Header, path: &Path, access: Access) -> io::Result<()> {
        let (store, is_top) = (self.chain.stores.len() - 1, self.chain.levels.is_empty());
        if header.geometry.has_data_file {
            let Some(recorded) = &header.links.data_file else {
                fail!(
                    Corrupt,
                    "it does not name its data file; set that with `qemu-img amend -o data_file=`"
                )
            };
            let is_locked = !is_top || self.options.store.purpose == Purpose::Serve;
            Name::parse(recorded)
                .and_then(|name| {
                    self.add_store(&directory_of(path).join(name.path), header, access, is_locked)
                })
                .context(format_args!("data file {}", shown(recorded).display()))?;
        }
        let level = Level::new(header, store, self.chain.stores.len() - 1, is_top);
        if !is_top {
            self.l1_bytes += header.l1_table.end - header.l1_table.start;
            if self.l1_bytes > MAX_BACKING_L1_BYTES {
                fail!(LimitExceeded, "the chain's tables are too large; {SHORTEN}");
            }
            level.load(header, &*self.chain.stores[store])?;
        }
        self.chain.levels.push(level);
        Ok(())
    }

    /// Adds the file that the header `above` names. Returns its own header, if it has one.
    fn add_backing_file(
        &mut self,
        path: &Path,
        above: &Header,
        format: Option<String>,
    ) -> io::Result<Option<Header>> {
        let store = self.add_store(path, above, Access::ReadOnly, true)?;
        let format = above.links.backing_format.clone().or(format);
        let stated = self.options.backing.format.filter(|_| self.chain.levels.len() == 1);
        match format.as_deref().or(stated.map(FormatKind::name)) {
            Some("raw" | "file" | "host_device") => {
                self.chain.raw_base = Some(self.chain.stores.len() - 1);
                Ok(None)
            }
            Some("qcow2") => {
                let header = Header::read(&*store)?;
                self.add_level(&header, path, Access::ReadOnly)?;
                Ok(Some(header))
            }
            Some(other) => fail!(
                Unsupported,
                "its format {other:?} is not supported; flatten the image with `qemu-img convert`"
            ),
            None => fail!(
                WrongFormat,
                "its format is not recorded, and is never guessed; record it with \
                 `qemu-img rebase -u -b BACKING -F FORMAT IMAGE`"
            ),
        }
    }

    fn add_store(
        &mut self,
        path: &Path,
        above: &Header,
        access: Access,
        is_locked: bool,
    ) -> io::Result<Arc<dyn Store>> {
        if self.chain.stores.len() == MAX_FILES {
            fail!(LimitExceeded, "the chain has more than {MAX_FILES} files; {SHORTEN}");
        }
        let store: Arc<dyn Store> = match Address::of(path)? {
            Some(named) => Arc::new(self.open_remote(&named, above, access)?),
            None => Arc::new(self.open_local(path, access)?),
        };
        if is_locked {
            store.lock(access)?;
            store.adopt_length()?;
        }
        self.chain.stores.push(Arc::clone(&store));
        Ok(store)
    }

    /// The image only says which store. How to reach it is taken from the options.
    fn open_remote(
        &mut self,
        named: &Address,
        above: &Header,
        access: Access,
    ) -> io::Result<Remote> {
        match self.allowed.remote.take_if(|allowed| allowed.identity() == named.identity()) {
            Some(allowed) => {
                Remote::open(&allowed, access, &Pin::demanded_by(above, self.options)?)
            }
            None => fail!(
                PermissionDenied,
                "the image may not open it; allow it with {}",
                Setting::BackingFile
            ),
        }
    }

    fn open_local(&self, path: &Path, access: Access) -> io::Result<LocalFile> {
        let path = self.allowed.admit(path)?;
        let open = |direct: bool| {
            LocalFile::from_file(open_without_links(&path, access)?, &path, access, direct)
        };
        let file = match open(self.options.store.direct) {
            // The cache of a file that nobody writes cannot go stale or hold back a write.
            Err(_) if access == Access::ReadOnly => open(false),
            opened => opened,
        };
        let file = file?.shared(self.options.store.sharing);
        let inode = file.inode();
        if inode.is_some() && self.chain.stores.iter().any(|above| above.inode() == inode) {
            fail!(Corrupt, "the files form a loop; break it with `qemu-img rebase -u`");
        }
        Ok(file)
    }
}

/// The allowed files and directories, with their links resolved.
struct Allowed {
    file: Option<PathBuf>,
    remote: Option<Address>,
    directories: Vec<PathBuf>,
    /// The error of each allowed path that does not exist. That is no failure by itself: a base may
    /// be removed once its overlay is flattened.
    unresolved: Vec<String>,
}

impl Allowed {
    fn resolve(FormatOptions { backing, .. }: &FormatOptions) -> io::Result<Self> {
        let mut unresolved = Vec::new();
        let mut resolve = |setting: Setting, path: &PathBuf| {
            let resolved =
                fs::canonicalize(path).context(format_args!("{setting} {}", path.display()));
            resolved.map_err(|error| unresolved.push(error.to_string())).ok()
        };
        let directories = backing.directories.iter();
        let remote = backing.file.as_deref().map_or(Ok(None), Address::of);
        let local = backing.file.as_ref().filter(|path| !is_remote(path));
        Ok(Self {
            file: local.and_then(|path| resolve(Setting::BackingFile, path)),
            remote: remote.context(Setting::BackingFile)?,
            directories: directories
                .filter_map(|path| resolve(Setting::BackingDirectory, path))
                .collect(),
            unresolved,
        })
    }

    /// The real path of a file that may be opened.
    fn admit(&self, path: &Path) -> io::Result<PathBuf> {
        let path = fs::canonicalize(path).map_err(|error| {
            reworded(
                &error,
                format!(
                    "{error}; restore it, or name its new place with `qemu-img rebase -u` \
                 (or for a data file `qemu-img amend`)"
                ),
            )
        })?;
        let is_inside = |directory: &PathBuf| path.starts_with(directory);
        if self.file.as_ref() != Some(&path) && !self.directories.iter().any(is_inside) {
            let unresolved: String =
                self.unresolved.iter().map(|error| format!(" ({error})")).collect();
            fail!(
                PermissionDenied,
                "the image may not open {}{unresolved}; allow it with {}, or with {} {}",
                path.display(),
                Setting::BackingFile,
                Setting::BackingDirectory,
                directory_of(&path).display()
            );
        }
        Ok(path)
    }
}

/// Fails if a link has been swapped into the path since it was checked, and never blocks.
fn open_without_links(path: &Path, access: Access) -> io::Result<File> {
    let mode = if access == Access::ReadWrite { OFlags::RDWR } else { OFlags::RDONLY };
    let flags = mode | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::NOFOLLOW;
    let opened =
        match rustix::fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS) {
            Err(rustix::io::Errno::NOSYS) => rustix::fs::open(path, flags, Mode::empty()),
            opened => opened,
        };
    Ok(opened?.into())
}
