//! Creates and opens the image, as the options say.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::options::Options;
use super::sandbox::Sandbox;
use super::values::Creation;
use crate::base::new_file::NewFile;
use crate::base::{Code, fail};
use crate::control::registry;
use crate::disk::{self, CreateSize, Disk, DiskOptions, NetworkOptions, Owner, Purpose, SECTOR};
use crate::queue::Serial;

/// Extensions that promise another format than raw.
const OTHER_FORMATS: [&str; 8] = ["qcow2", "qcow", "qed", "vmdk", "vhd", "vhdx", "vpc", "vdi"];

/// The disk to serve, and its image if that is new.
pub fn open(options: &Options, sandbox: &Sandbox) -> io::Result<(Arc<Owner>, Option<NewFile>)> {
    let claimant = sandbox.claimant(&options.disk())?;
    let network = network(options, sandbox, Purpose::Serve);
    let (owner, new_file) = sandbox.or_as_user(|| {
        let mut wanted =
            DiskOptions { claimant: claimant.clone(), network: network.clone(), ..options.disk() };
        let created =
            size_to_create(options, &wanted)?.map(|size| disk::create_if_missing(&wanted, size));
        let created = created.transpose()?.flatten();
        wanted.is_new = created.is_some();
        Ok((open_disk(options, &wanted)?, created.and_then(|created| created.0)))
    })?;
    let path = disk::as_file_path(owner.disk().path());
    let name = path.file_name().unwrap_or_default();
    if options.serial.is_none() && name.len() > Serial::LEN {
        let serial = String::from_utf8_lossy(&Serial::from_path(&path).0).into_owned();
        log::warn!(
            "the serial is cut short to {serial:?}, which other disks may share; see --serial"
        );
    }
    Ok((owner, new_file))
}

/// The disk, neither locked nor changed, or nothing if its image would be created.
pub fn inspect(options: &Options, sandbox: &Sandbox) -> io::Result<Option<Arc<Disk>>> {
    let network = network(options, sandbox, Purpose::Check);
    let wanted = DiskOptions { purpose: Purpose::Check, network, ..options.disk() };
    sandbox.or_as_user(|| match size_to_create(options, &wanted)? {
        Some(size) => disk::rehearse_creation(&wanted, size).map(|()| None),
        None => open_disk(options, &wanted).map(|owner| Some(Arc::clone(owner.disk()))),
    })
}

fn open_disk(options: &Options, wanted: &DiskOptions) -> io::Result<Arc<Owner>> {
    let overridden = options.overridden_backing_file().map(|[_, last]| {
        let last = last.display();
        format!("--backing-file is given twice, and only {last} counts; see --backing-dir")
    });
    match (Owner::open(wanted), overridden) {
        (Err(_), _) if options.incoming && disk::would_create(wanted).is_ok_and(|it| it) => fail!(
            NotFound,
            "cannot serve {}: there is no such file or image, and --incoming never makes one; a \
             migration's destination must reach the image of its source",
            disk::shown(&wanted.path).display()
        ),
        (Err(error), Some(overridden)) => {
            Err(Code::of(&error).error(format_args!("{error} ({overridden})")))
        }
        (Ok(owner), Some(overridden)) => {
            log::warn!("{overridden}");
            Ok(owner)
        }
        (outcome, None) => outcome,
    }
}

fn network(options: &Options, sandbox: &Sandbox, purpose: Purpose) -> NetworkOptions {
    let DiskOptions { path, backing, .. } = options.disk();
    let is_used = [path].into_iter().chain(backing.file).any(|name| disk::is_remote(&name));
    let runtime = registry::directory(options.runtime_dir.as_deref()).ok();
    let is_there =
        |path: &PathBuf| purpose == Purpose::Check || registry::make_directory(path).is_ok();
    NetworkOptions {
        launcher: Some(Arc::new(sandbox.clone())),
        lock_directory: runtime.filter(|path| is_used && is_there(path)),
        cache_directory: options.cache_dir.clone().unwrap_or_else(usual_cache_directory),
        cache_bytes: options.cache_size,
        pinned: None,
        sha256: options.backing_sha256.last().cloned(),
    }
}

fn usual_cache_directory() -> PathBuf {
    let variable = |name: &str| std::env::var_os(name).map(PathBuf::from);
    let own = variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
    let own = own.filter(|_| !rustix::process::geteuid().is_root());
    own.unwrap_or_else(|| "/var/cache".into()).join("vblkd")
}

fn size_to_create(options: &Options, wanted: &DiskOptions) -> io::Result<Option<CreateSize>> {
    let Some(Creation { size, lacks_unit }) = options.create else { return Ok(None) };
    if !disk::would_create(wanted)? {
        return Ok(None);
    }
    if let Some([first, last]) = options.overridden_backing_file() {
        let (first, last) = (first.display(), last.display());
        fail!(
            InvalidArgument,
            "--backing-file is given twice, as {first} and {last}, and an overlay has one base; \
             name that one, and allow the files below it with --backing-dir"
        );
    }
    if wanted.format.is_none() {
        check_name_suits_raw(&wanted.path)?;
    }
    match lacks_unit {
        Some(bytes) if bytes % SECTOR != 0 => {
            fail!(
                InvalidArgument,
                "--create {bytes} would be {bytes} bytes; give a unit, as in {bytes}G"
            )
        }
        Some(bytes) => log::warn!("--create {bytes} has no unit, so the disk has {bytes} bytes"),
        None => {}
    }
    Ok(Some(size))
}

fn check_name_suits_raw(name: &Path) -> io::Result<()> {
    let extension = disk::as_file_path(name).extension().map(|it| it.to_ascii_lowercase());
    if extension.is_some_and(|found| OTHER_FORMATS.iter().any(|other| found == *other)) {
        fail!(
            InvalidArgument,
            "--create would make {} a raw image, whatever its name; pass --format qcow2, or --format raw",
            disk::shown(name).display()
        );
    }
    Ok(())
}
