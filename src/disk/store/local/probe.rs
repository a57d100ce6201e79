//! Opens storage and finds out what it is and can do.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, OFlags, StatxFlags};

use super::ioctl;
use super::mounts::check_mounted;
use crate::base::error::reworded;
use crate::base::zeroed::AlignedBytes;
use crate::base::{Context, fail};
use crate::disk::channel::Cache;
use crate::disk::layer::{Access, SECTOR, Setting, Topology};

/// The alignment to assume for `O_DIRECT` where the kernel reports none.
const SAFE_ALIGNMENT: u32 = 4096;

/// What probing found out.
#[derive(Clone, Debug)]
pub struct Properties {
    /// Whether this is a block device, not a regular file.
    pub is_block_device: bool,
    /// Whether it is on overlayfs, which passes calls on to a file that we cannot see.
    pub is_overlay: bool,
    /// The sysfs directory of the whole device that holds the data, if there is one.
    pub device_directory: Option<PathBuf>,
    /// The storage's own sizes.
    pub topology: Topology,
    /// How the page cache treats it.
    pub cache: Cache,
    /// Whether a transfer that was told not to wait may do so all the same. io_uring trusts FUSE
    /// and NFS not to, and they wait for their servers.
    pub blocks_io_uring: bool,
    /// Whether reads may be copied from a mapping: it shows the page cache, allocates nothing for a
    /// hole, never waits for a server, and shows a truncation before the zeroes that it leaves.
    pub maps_safely: bool,
    /// Whether its length can be read without blocking. On a block device, that waits for a running
    /// discard.
    pub measures_at_once: bool,
    /// What offsets and segment lengths must be multiples of.
    pub offset_alignment: u64,
    /// What segment addresses must be multiples of.
    pub memory_alignment: usize,
    /// Whether the device computes something from the data while it is written. A guest may change
    /// its buffer at any time, so the device then gets a copy.
    pub copies_writes: bool,
    /// Whether zeroing can give space back.
    pub zeroing_may_unmap: bool,
    /// Whether the device has secure discard.
    pub has_secure_discard: bool,
}

pub fn open(path: &Path, access: Access) -> io::Result<File> {
    let kind = match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            check_mounted(path)?;
            fail!(
                NotFound,
                "no such file; check the path, or pass {} SIZE to make an image",
                Setting::Create
            )
        }
        metadata => metadata?.file_type(),
    };
    // Checked before opening, which on a FIFO or a terminal would block or have effects.
    check_kind(kind)?;
    let writable = access == Access::ReadWrite;
    match OpenOptions::new().read(true).write(writable).open(path) {
        Err(error) if writable && File::open(path).is_ok() => {
            let fix = format_args!("allow writing, or pass {}", Setting::ReadOnly);
            Err(reworded(&error, format_args!("cannot open it for writing: {error}; {fix}")))
        }
        result => result.context("cannot open it"),
    }
}

fn check_kind(kind: fs::FileType) -> io::Result<()> {
    if kind.is_dir() {
        fail!(InvalidArgument, "it is a directory; name an image file or a block device");
    }
    if !kind.is_file() && !kind.is_block_device() {
        fail!(InvalidArgument, "it is neither a regular file nor a block device");
    }
    Ok(())
}

/// Probes `file`, and switches it to blocking I/O that is direct if asked.
pub fn prepare(file: &File, access: Access, direct: bool) -> io::Result<Properties> {
    let metadata = file.metadata()?;
    check_kind(metadata.file_type())?;
    let mut properties = if metadata.is_file() {
        probe_file(file, &metadata)?
    } else {
        probe_device(file, &metadata, access)?
    };
    // Updating the access time slows reads, but only a file's owner may set `O_NOATIME`. A
    // read-only file keeps it, since nothing else shows a clean-up program that the file is in use.
    let optional = if access == Access::ReadWrite { OFlags::NOATIME } else { OFlags::empty() };
    let set_flags = |flags: OFlags| {
        rustix::fs::fcntl_setfl(file, flags | optional)
            .or_else(|_| rustix::fs::fcntl_setfl(file, flags))
    };
    set_flags(OFlags::empty())?;
    if direct {
        let fallback = if properties.is_block_device {
            properties.topology.logical_block
        } else {
            SAFE_ALIGNMENT
        };
        let (offset, memory) = reported_alignment(file).unwrap_or((fallback, fallback));
        // overlayfs takes the flag, and passes it to the file below only at a transfer.
        let try_read = |()| {
            if !properties.is_overlay {
                return Ok(());
            }
            let mut block = AlignedBytes::new(offset as usize, memory as usize);
            rustix::io::pread(file, &mut block[..], 0).map(drop)
        };
        if let Err(error) = set_flags(OFlags::DIRECT).and_then(try_read) {
            fail!(
                Unsupported,
                "its filesystem refuses direct I/O: {error}; leave out {}",
                Setting::Direct
            );
        }
        properties.cache = Cache::Bypassed;
        properties.maps_safely = false;
        properties.offset_alignment = offset.into();
        properties.memory_alignment = memory as usize;
        let attribute = |name: &str| {
            let path = properties.device_directory.as_ref().map(|device| device.join(name));
            path.and_then(|path| fs::read_to_string(path).ok()).unwrap_or_default()
        };
        let is_protected = attribute("integrity/format").contains("DIF");
        properties.copies_writes = attribute("queue/stable_writes").trim() == "1"
            || is_protected && attribute("integrity/write_generate").trim() == "1";
        if is_protected {
            // The kernel's checksums go wrong for a sector that straddles two pages.
            properties.memory_alignment = memory.max(offset) as usize;
        }
    }
    Ok(properties)
}

fn reported_alignment(file: &File) -> Option<(u32, u32)> {
    let stat = rustix::fs::statx(file, c"", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).ok()?;
    let (offset, memory) = (stat.stx_dio_offset_align, stat.stx_dio_mem_align);
    let is_reported = stat.stx_mask & StatxFlags::DIOALIGN.bits() != 0;
    (is_reported && offset.is_power_of_two() && memory.is_power_of_two())
        .then_some((offset, memory))
}

fn probe_file(file: &File, metadata: &fs::Metadata) -> io::Result<Properties> {
    // Network filesystems report their transfer size here, which is no block size.
    let block = metadata.blksize().clamp(SECTOR, 1 << 20).next_power_of_two() as u32;
    let physical_block = block.min(4096);
    let filesystem = rustix::fs::fstatfs(file)?.f_type;
    let is_local = matches!(
        filesystem,
        libc::EXT4_SUPER_MAGIC
            | libc::XFS_SUPER_MAGIC
            | libc::BTRFS_SUPER_MAGIC
            | libc::F2FS_SUPER_MAGIC
            | libc::TMPFS_MAGIC
            | libc::OVERLAYFS_SUPER_MAGIC
    );
    Ok(Properties {
        is_block_device: false,
        is_overlay: filesystem == libc::OVERLAYFS_SUPER_MAGIC,
        device_directory: sysfs_directory(metadata.dev()).map(whole_device),
        topology: Topology {
            logical_block: SECTOR as u32,
            physical_block,
            alignment_offset: 0,
            minimum_io: physical_block,
            optimal_io: if block > physical_block { block } else { 0 },
            discard_granularity: physical_block,
        },
        blocks_io_uring: !is_local,
        // XFS zeroes the block in which a file is cut off before it shortens the file.
        maps_safely: matches!(filesystem, libc::EXT4_SUPER_MAGIC | libc::BTRFS_SUPER_MAGIC),
        measures_at_once: is_local
            || matches!(filesystem, libc::NFS_SUPER_MAGIC | libc::FUSE_SUPER_MAGIC),
        cache: match filesystem {
            libc::TMPFS_MAGIC => Cache::Resident,
            libc::EXT4_SUPER_MAGIC => Cache::LocalWriteBack,
            _ => Cache::Other,
        },
        offset_alignment: 1,
        memory_alignment: 1,
        copies_writes: false,
        zeroing_may_unmap: true,
        has_secure_discard: false,
    })
}

fn probe_device(device: &File, metadata: &fs::Metadata, access: Access) -> io::Result<Properties> {
    if access == Access::ReadWrite && ioctl::is_read_only(device)? {
        fail!(ReadOnly, "the device is write-protected; pass {}", Setting::ReadOnly);
    }
    let own_directory = sysfs_directory(metadata.rdev());
    let device_directory = own_directory.clone().map(whole_device);
    let number = |directory: &Option<PathBuf>, name: &str| -> Option<u64> {
        fs::read_to_string(directory.as_ref()?.join(name)).ok()?.trim().parse().ok()
    };
    let limit = |name: &str| {
        number(&device_directory, name).map_or(0, |bytes| bytes.try_into().unwrap_or(u32::MAX))
    };
    let physical_block = rustix::fs::ioctl_blkpbszget(device)?;
    Ok(Properties {
        is_block_device: true,
        is_overlay: false,
        topology: Topology {
            logical_block: rustix::fs::ioctl_blksszget(device)?,
            physical_block,
            alignment_offset: number(&own_directory, "alignment_offset").unwrap_or(0) as u32,
            minimum_io: limit("queue/minimum_io_size").max(physical_block),
            optimal_io: limit("queue/optimal_io_size"),
            discard_granularity: limit("queue/discard_granularity"),
        },
        cache: Cache::LocalWriteBack,
        blocks_io_uring: false,
        maps_safely: true,
        measures_at_once: false,
        offset_alignment: 1,
        memory_alignment: 1,
        copies_writes: false,
        zeroing_may_unmap: limit("queue/write_zeroes_max_bytes") > 0
            && limit("queue/discard_max_bytes") > 0,
        has_secure_discard: has_secure_discard(device),
        device_directory,
    })
}

/// sysfs has no attribute for this. Since 5.19 the kernel checks for support before it checks the
/// range, so an invalid range probes without erasing anything.
fn has_secure_discard(device: &File) -> bool {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let version: Vec<u32> =
        release.split(['.', '-']).map_while(|part| part.parse().ok()).take(2).collect();
    version[..] >= [5, 19][..]
        && ioctl::secure_discard(device, &(1..2))
            .is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL))
}

fn sysfs_directory(device: u64) -> Option<PathBuf> {
    fs::canonicalize(format!("/sys/dev/block/{}:{}", libc::major(device), libc::minor(device))).ok()
}

fn whole_device(mut directory: PathBuf) -> PathBuf {
    if directory.join("partition").exists() {
        directory.pop();
    }
    directory
}
