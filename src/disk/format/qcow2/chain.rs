//! Opens the backing files of an image, as far as the user has allowed them.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};

use super::header::{BackingReference, Header};
use crate::base::{Context, directory_of, fail};
use crate::disk::store::Locking;
use crate::disk::store::local::LocalFile;
use crate::disk::{Access, BackingOptions, DiskOptions, FormatKind, Store};

/// The most files in a chain, the image itself included.
pub const MAX_LAYERS: usize = 32;

/// An image and the files below it.
#[derive(Debug)]
pub struct Chain {
    /// The image first, its base last.
    pub files: Vec<Arc<dyn Store>>,
    /// The headers of the files. Only a raw base has none.
    pub headers: Vec<Header>,
    /// The backing file that the image named.
    first_reference: Option<BackingReference>,
}

impl Chain {
    pub fn open(top: Arc<dyn Store>, disk: &DiskOptions) -> io::Result<Self> {
        let options = &disk.backing;
        let allowed = Allowed::resolve(options)?;
        let mut named_as = top.path().to_owned();
        let header = Header::read(&*top)?;
        let first_reference = header.backing(&*top)?;
        let mut chain = Self { headers: vec![header], files: vec![top], first_reference };
        while let Some(reference) = chain.last_reference()? {
            // As in QEMU, a relative name starts from the name of the file that holds it.
            named_as = directory_of(&named_as).join(&reference.name);
            let fallback_format = options.format.filter(|_| chain.files.len() == 1);
            chain
                .push(&named_as, &reference, fallback_format, &allowed, disk)
                .context(format_args!("backing file {}", named_as.display()))?;
        }
        if chain.files.len() == 1 && options.file.is_some() {
            log::warn!(
                "{} exists and has no backing file, so --backing-file has no effect",
                chain.files[0]
            );
        }
        Ok(chain)
    }

    /// Checks that the image is still built as it was, after a time without its lock.
    pub fn check_unchanged(&self) -> io::Result<()> {
        let (then, now) = (&self.headers[0], Header::read(&*self.files[0])?);
        let build = |header: &Header| (header.version, header.cluster_bits, header.refcount_bits);
        if build(then) != build(&now) || now.backing(&*self.files[0])? != self.first_reference {
            fail!("its backing file or layout has changed since vblkd started; restart vblkd");
        }
        Ok(())
    }

    fn last_reference(&self) -> io::Result<Option<BackingReference>> {
        let last = self.files.len() - 1;
        self.headers.get(last).map_or(Ok(None), |header| header.backing(&*self.files[last]))
    }

    fn push(
        &mut self,
        path: &Path,
        reference: &BackingReference,
        fallback_format: Option<FormatKind>,
        allowed: &Allowed,
        disk: &DiskOptions,
    ) -> io::Result<()> {
        let real_path = fs::canonicalize(path).map_err(|error| {
            io::Error::other(format!(
                "{error}; restore it, or name its new place with `qemu-img rebase -u`"
            ))
        })?;
        if !allowed.contains(&real_path) {
            fail!(
                "the image may not open {}; allow it with --backing-file, or with --backing-dir {}",
                real_path.display(),
                directory_of(&real_path).display()
            );
        }
        let file = LocalFile::from_file(
            open_without_links(&real_path)?,
            &real_path,
            Access::ReadOnly,
            disk.direct,
        )?
        .shared(disk.sharing);
        for above in self.files.iter().filter_map(|store| store.local()) {
            if above.identity()? == file.identity()? {
                fail!("the backing files form a loop; break it with `qemu-img rebase -u`");
            }
        }
        if self.files.len() == MAX_LAYERS {
            fail!(
                "the chain has more than {MAX_LAYERS} files; shorten it with `qemu-img commit` or `qemu-img convert`"
            );
        }
        let format = match (reference.format.as_deref(), fallback_format) {
            (Some("raw" | "file" | "host_device"), _) => FormatKind::Raw,
            (Some("qcow2"), _) => FormatKind::Qcow2,
            (Some(other), _) => fail!(
                "its format {other:?} is not supported; flatten the image with `qemu-img convert`"
            ),
            (None, Some(format)) => format,
            (None, None) => fail!(
                "its format is not recorded, and is never guessed; record it with \
                 `qemu-img rebase -u -b BACKING -F FORMAT IMAGE`"
            ),
        };
        file.lock(Access::ReadOnly)?;
        if format == FormatKind::Qcow2 {
            self.headers.push(Header::read(&file)?);
        }
        self.files.push(Arc::new(file));
        Ok(())
    }
}

/// The allowed files and directories, with their links resolved.
struct Allowed {
    file: Option<PathBuf>,
    directories: Vec<PathBuf>,
}

impl Allowed {
    fn resolve(options: &BackingOptions) -> io::Result<Self> {
        let resolve = |flag: &str, path: &PathBuf| {
            fs::canonicalize(path).context(format_args!("{flag} {}", path.display()))
        };
        Ok(Self {
            file: options.file.as_ref().map(|path| resolve("--backing-file", path)).transpose()?,
            directories: options
                .directories
                .iter()
                .map(|path| resolve("--backing-dir", path))
                .collect::<io::Result<_>>()?,
        })
    }

    fn contains(&self, real_path: &Path) -> bool {
        self.file.as_deref() == Some(real_path)
            || self.directories.iter().any(|directory| real_path.starts_with(directory))
    }
}

/// Fails if a link has been swapped into the path since it was checked, and never blocks.
fn open_without_links(path: &Path) -> io::Result<File> {
    let flags =
        OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::NOFOLLOW;
    let opened =
        match rustix::fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS) {
            Err(rustix::io::Errno::NOSYS) => rustix::fs::open(path, flags, Mode::empty()),
            opened => opened,
        };
    Ok(opened?.into())
}
