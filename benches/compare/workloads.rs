//! What is measured, and the images that it is measured on.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::fs::{Advice, fadvise};
use tempfile::TempDir;

use crate::Result;
use crate::servers::{CEPH_BYTES, Servers};
use crate::support::Bed;

pub const IMAGE_BYTES: u64 = 1 << 30;
pub const HOT_BYTES: u64 = 80 << 20;
const VAST_BYTES: u64 = 1 << 40;
pub const CLUSTER_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    RandomRead,
    /// Nearly all of them in [`HOT_BYTES`].
    HotSpotRead,
    RandomWrite,
    SequentialRead,
    /// Each write is followed by a flush, and the two count as one.
    WriteAndFlush,
    /// One write to each cluster, in random order, until none is left.
    FirstWrite,
    /// Random writes, to a disk with no write cache.
    WriteThrough,
    /// The same, and before each, another writer dirties a page of the file.
    WriteThroughAmidDirt,
}

impl Pattern {
    pub fn writes_through(self) -> bool {
        matches!(self, Self::WriteThrough | Self::WriteThroughAmidDirt)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    Cached,
    Direct,
    Tmpfs,
    /// A qcow2 image with every cluster allocated.
    Qcow2,
    /// A new qcow2 overlay on a base that is full of data.
    Overlay,
    /// A new qcow2 overlay on the free space of its base.
    BlankOverlay,
    /// A new qcow2 overlay on real programs, compressed as cloud images are.
    CloudOverlay,
    /// A qcow2 image of [`VAST_BYTES`] with every cluster allocated, each a hole in the file.
    VastQcow2,
    /// A raw image that is one such hole.
    VastRaw,
    /// A loop device over a file in memory, with direct I/O.
    Loop,
    /// An export of qemu-nbd, over TCP.
    Nbd,
    /// An image in a cluster of one OSD.
    Rbd,
}

impl Storage {
    pub fn format(self) -> &'static str {
        use Storage::*;
        match self {
            Qcow2 | Overlay | BlankOverlay | CloudOverlay | VastQcow2 => "qcow2",
            Cached | Direct | Tmpfs | VastRaw | Loop | Nbd | Rbd => "raw",
        }
    }

    pub fn is_direct(self) -> bool {
        matches!(self, Self::Direct | Self::Loop)
    }

    pub fn is_remote(self) -> bool {
        matches!(self, Self::Nbd | Self::Rbd)
    }

    /// What this machine lacks to serve it, if anything.
    pub fn lack(self) -> Option<&'static str> {
        match self {
            Self::Loop if !rustix::process::geteuid().is_root() => Some("root"),
            Self::Rbd if !Bed::Ceph.directory().exists() => Some("scripts/build-ceph target/ceph"),
            _ => None,
        }
    }

    /// The bytes over which random requests are spread.
    pub fn span(self) -> u64 {
        match self {
            Self::VastQcow2 | Self::VastRaw => VAST_BYTES,
            Self::Rbd => CEPH_BYTES,
            _ => IMAGE_BYTES,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub name: &'static str,
    pub storage: Storage,
    pub pattern: Pattern,
    pub block: usize,
    pub depth: usize,
}

impl Workload {
    pub fn reads_the_cache(&self) -> bool {
        matches!(self.storage, Storage::Cached | Storage::Qcow2)
            && matches!(self.pattern, Pattern::RandomRead | Pattern::SequentialRead)
    }
}

const fn workload(
    name: &'static str,
    storage: Storage,
    pattern: Pattern,
    kibibytes: usize,
    depth: usize,
) -> Workload {
    Workload { name, storage, pattern, block: kibibytes << 10, depth }
}

#[rustfmt::skip]
pub const WORKLOADS: [Workload; 27] = {
    use {Pattern::*, Storage::*};
    [
        workload("cached 4 KiB random read, depth 1", Cached, RandomRead, 4, 1),
        workload("cached 4 KiB random read, depth 32", Cached, RandomRead, 4, 32),
        workload("cached 4 KiB random write, depth 32", Cached, RandomWrite, 4, 32),
        workload("cached 128 KiB sequential read, depth 8", Cached, SequentialRead, 128, 8),
        workload("direct 4 KiB random read, depth 1", Direct, RandomRead, 4, 1),
        workload("direct 4 KiB random read, depth 32", Direct, RandomRead, 4, 32),
        workload("direct 4 KiB random write, depth 32", Direct, RandomWrite, 4, 32),
        workload("direct 4 KiB write + flush, depth 16", Direct, WriteAndFlush, 4, 16),
        workload("direct 4 KiB sequential read, depth 32", Direct, SequentialRead, 4, 32),
        workload("device in memory, 4 KiB random read, depth 1", Loop, RandomRead, 4, 1),
        workload("device in memory, 4 KiB random read, depth 32", Loop, RandomRead, 4, 32),
        workload("device in memory, 4 KiB random write, depth 32", Loop, RandomWrite, 4, 32),
        workload("write-through 4 KiB random write, depth 1", Cached, WriteThrough, 4, 1),
        workload("write-through 4 KiB random write amid dirty pages, depth 1", Cached, WriteThroughAmidDirt, 4, 1),
        workload("write-through 4 KiB random write, depth 32", Cached, WriteThrough, 4, 32),
        workload("tmpfs 4 KiB random read, depth 32", Tmpfs, RandomRead, 4, 32),
        workload("qcow2 cached 4 KiB random read, depth 32", Qcow2, RandomRead, 4, 32),
        workload("qcow2 first 4 KiB write over data, depth 32", Overlay, FirstWrite, 4, 32),
        workload("qcow2 first 4 KiB write over free space, depth 32", BlankOverlay, FirstWrite, 4, 32),
        workload("qcow2 first 4 KiB write over a compressed base, depth 32", CloudOverlay, FirstWrite, 4, 32),
        workload("qcow2 128 KiB sequential read of a compressed base, depth 8", CloudOverlay, SequentialRead, 128, 8),
        workload("qcow2 4 KiB random read of a compressed base, depth 32", CloudOverlay, RandomRead, 4, 32),
        workload("qcow2 4 KiB random read over 1 TiB, depth 32", VastQcow2, RandomRead, 4, 32),
        workload("raw 4 KiB random read over 1 TiB, depth 32", VastRaw, RandomRead, 4, 32),
        workload("NBD 4 KiB random read, depth 32", Nbd, RandomRead, 4, 32),
        workload("RBD 4 KiB random read, depth 32", Rbd, RandomRead, 4, 32),
        workload("RBD 4 KiB random write, depth 32", Rbd, RandomWrite, 4, 32),
    ]
};

pub struct Images {
    /// Declared first, since they use the files.
    pub servers: Servers,
    directory: TempDir,
    tmpfs: TempDir,
}

impl Images {
    pub fn new(parent: &Path) -> Result<Self> {
        let images = Self {
            servers: Servers::default(),
            directory: tempfile::tempdir_in(parent)?,
            tmpfs: tempfile::tempdir_in("/dev/shm")?,
        };
        let mut file = File::create(images.path("disk.raw"))?;
        let mut chunk = vec![0; 1 << 20];
        fastrand::Rng::with_seed(1).fill(&mut chunk);
        (0..IMAGE_BYTES >> 20).try_for_each(|_| file.write_all(&chunk))?;
        File::create(images.path("blank.raw"))?.set_len(IMAGE_BYTES)?;
        forget(&images.path("disk.raw"))?;
        Ok(images)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Returns the image for one measurement, in the same state each time.
    pub fn prepare(&self, workload: &Workload) -> Result<PathBuf> {
        let raw = self.path("disk.raw");
        match workload.storage {
            Storage::Cached => warm(raw),
            Storage::Direct => forget(&raw).map(|()| raw),
            Storage::Tmpfs => self.in_memory(),
            Storage::Loop => Ok(self.servers.loop_device(&self.in_memory()?).into()),
            Storage::Nbd => {
                Ok(format!("nbd://127.0.0.1:{}", self.servers.nbd_port(&self.in_memory()?)).into())
            }
            Storage::Rbd => Ok(self.servers.ceph(&raw).name("disk").into()),
            Storage::Qcow2 => {
                if !self.path("disk.qcow2").exists() {
                    self.qemu_img("convert -f raw -O qcow2 disk.raw disk.qcow2")?;
                    forget(&self.path("disk.qcow2"))?;
                }
                warm(self.path("disk.qcow2"))
            }
            Storage::Overlay => self.overlay("disk.raw", "raw"),
            Storage::BlankOverlay => self.overlay("blank.raw", "raw"),
            Storage::CloudOverlay => {
                if !self.path("cloud.qcow2").exists() {
                    fs::write(self.path("programs.raw"), programs()?)?;
                    self.qemu_img("convert -c -f raw -O qcow2 programs.raw cloud.qcow2")?;
                    fs::remove_file(self.path("programs.raw"))?;
                }
                self.overlay("cloud.qcow2", "qcow2")
            }
            Storage::VastQcow2 | Storage::VastRaw => {
                let format = workload.storage.format();
                let name = format!("vast.{format}");
                if !self.path(&name).exists() {
                    let mode = if format == "raw" { "off" } else { "metadata" };
                    self.qemu_img(&format!(
                        "create -f {format} -o preallocation={mode} {name} {VAST_BYTES}"
                    ))?;
                }
                forget(&self.path(&name))?;
                // This reads the tables into the page cache, and no data.
                self.qemu_img(&format!("map -f {format} --output json {name}"))?;
                Ok(self.path(&name))
            }
        }
    }

    fn in_memory(&self) -> Result<PathBuf> {
        let copy = self.tmpfs.path().join("disk.raw");
        if !copy.exists() {
            fs::copy(self.path("disk.raw"), &copy)?;
        }
        Ok(copy)
    }

    fn overlay(&self, base: &str, format: &str) -> Result<PathBuf> {
        if base != "blank.raw" {
            warm(self.path(base))?;
        }
        let _ = fs::remove_file(self.path("overlay.qcow2"));
        self.qemu_img(&format!("create -f qcow2 -b {base} -F {format} overlay.qcow2"))?;
        rustix::fs::syncfs(File::open(self.path(""))?)?;
        Ok(self.path("overlay.qcow2"))
    }

    fn qemu_img(&self, arguments: &str) -> Result<()> {
        let status = Command::new("qemu-img")
            .args(arguments.split(' '))
            .current_dir(self.path(""))
            .stdout(Stdio::null())
            .status()?;
        if status.success() {
            Ok(())
        } else {
            Err(format!("qemu-img {arguments} has failed").into())
        }
    }
}

/// [`IMAGE_BYTES`] of the programs in `/usr/bin`, each on a block of its own, over and over.
fn programs() -> Result<Vec<u8>> {
    let mut paths: Vec<PathBuf> = fs::read_dir("/usr/bin")?.flatten().map(|it| it.path()).collect();
    paths.sort();
    let mut bytes = Vec::new();
    for program in paths.iter().filter(|path| !path.is_symlink()).cycle().flat_map(fs::read) {
        bytes.extend(program);
        bytes.resize(bytes.len().next_multiple_of(4096).min(IMAGE_BYTES as usize), 0);
        if bytes.len() == IMAGE_BYTES as usize {
            break;
        }
    }
    Ok(bytes)
}

/// Writes a file back and drops it from the page cache.
pub fn forget(path: &Path) -> Result<()> {
    let file = File::open(path)?;
    file.sync_all()?;
    Ok(fadvise(&file, 0, None, Advice::DontNeed)?)
}

/// Leaves the first [`IMAGE_BYTES`] and a little of a file clean in the page cache. Read-ahead
/// is off, since it makes huge folios, on which small writes are slow for every program.
pub fn warm(path: PathBuf) -> Result<PathBuf> {
    let file = File::open(&path)?;
    file.sync_all()?;
    fadvise(&file, 0, None, Advice::Random)?;
    let mut chunk = vec![0; 1 << 20];
    for offset in (0..IMAGE_BYTES + (2 << 20)).step_by(chunk.len()) {
        file.read_at(&mut chunk, offset)?;
    }
    Ok(path)
}
