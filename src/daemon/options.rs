//! The flags.

use std::io;
use std::path::{Path, PathBuf};

use clap::builder::NonEmptyStringValueParser;
use clap::{Parser, ValueEnum, ValueHint, value_parser};

use super::block_backend::BlockBackend;
use super::values::{self, CpuList, Creation, MAX_QUEUES, Switch};
use crate::base::instance::Instance;
use crate::base::{fail, size, words};
use crate::control::protocol::Limits;
use crate::disk::{
    BackingOptions, DiskOptions, FormatKind, Purpose, SecureErase, Sharing, as_file_path,
    is_remote, shown,
};
use crate::queue::{CachePolicy, OnEnospc, QueueOptions, Serial};
use crate::virtio::blk::limits;
use crate::xen::vscsi::{Guest, ScsiAddress};

const SOCKET: &str = "Front end";
const DISK: &str = "Disk";
const QCOW2: &str = "qcow2";
const NETWORK: &str = "Network storage";
const DEVICE: &str = "Device";
const SPEED: &str = "Speed and limits";
const PROCESS: &str = "Process";
const SETTINGS: &str = "Settings";

const NOT_FOR_XEN: [&str; 5] =
    ["socket_path", "fd", "socket_mode", "socket_group", "block_backend"];

/// The package's own account.
const ACCOUNT: &str = "vblkd";

const EXAMPLE: &str = "\
Sizes are bytes, or a number with a unit: K, M, G, T or KiB, MiB, ... (powers of 1024), or
KB, MB, ... (powers of 1000). Every flag is also an environment variable: --blk-file is
VBLKD_BLK_FILE.

Example:
  vblkd --socket-path disk.sock --blk-file disk.img --create 10G &
  qemu-system-x86_64 -accel kvm $(vblkctl attach disk --for qemu --memory 2G)";

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum EngineChoice {
    /// io_uring where it is allowed, and else threads
    Auto,
    /// One io_uring for each queue
    #[value(aliases = ["io_uring", "iouring"])]
    IoUring,
    /// A pool of threads
    Threads,
}

/// Serve a disk image or block device to a virtual machine, over vhost-user-blk, Xen's blkif or pvSCSI
#[derive(Debug, Parser)]
#[command(name = "vblkd", version, after_help = EXAMPLE, args_override_self = true)]
#[command(
    override_usage = "vblkd (--socket-path PATH | --fd N | --xen | --xen-scsi GUEST) --blk-file PATH [OPTIONS]"
)]
pub struct Options {
    /// Listen on this Unix socket
    #[arg(long, value_name = "PATH", help_heading = SOCKET, conflicts_with = "fd", value_parser = values::path())]
    pub(super) socket_path: Option<PathBuf>,
    /// Use this inherited socket, listening or connected
    #[arg(long, value_name = "N", help_heading = SOCKET, value_parser = value_parser!(i32).range(0..))]
    pub(super) fd: Option<i32>,
    /// The socket's permissions, in octal [default: 600, or 660 with --socket-group]
    #[arg(long, value_name = "MODE", help_heading = SOCKET, value_parser = values::mode, conflicts_with = "fd")]
    pub(super) socket_mode: Option<u32>,
    /// The socket's group, by name or number
    #[arg(long, value_name = "GROUP", help_heading = SOCKET, conflicts_with = "fd")]
    pub(super) socket_group: Option<String>,
    /// Serve a Xen guest, in place of a socket: xl's script=block-vblkd,target=NAME finds the disk
    #[arg(long, help_heading = SOCKET, conflicts_with_all = NOT_FOR_XEN)]
    pub(super) xen: bool,
    /// Give this Xen guest, by name or id, the disk as a SCSI device, now or when it starts
    #[arg(long, value_name = "GUEST", help_heading = SOCKET, conflicts_with_all = NOT_FOR_XEN)]
    pub(super) xen_scsi: Option<Guest>,
    /// Where the guest finds that device [default: 0:0:0]
    #[arg(long, value_name = "CHANNEL:TARGET:LUN", help_heading = SOCKET)]
    pub(super) scsi_address: Option<ScsiAddress>,

    /// The image file or block device, rbd:POOL/IMAGE, nbd://HOST/EXPORT or nbd+unix:///EXPORT?socket=PATH
    #[arg(long, value_name = "PATH", help_heading = DISK, value_parser = values::path())]
    blk_file: Option<PathBuf>,
    /// The image's format, which is never guessed [default: raw]
    #[arg(long, help_heading = DISK)]
    format: Option<FormatKind>,
    /// Make a sparse image of this size if none exists; "backing" is the size of an overlay's base
    #[arg(long, value_name = "SIZE", help_heading = DISK, value_parser = values::creation)]
    #[arg(num_args = 0..=1, default_missing_value = values::SIZE_OF_BACKING_FILE)]
    pub(super) create: Option<Creation>,
    /// Refuse writes, and share the image with other readers
    #[arg(long, help_heading = DISK)]
    read_only: bool,
    /// Bypass the host's page cache
    #[arg(long, help_heading = DISK)]
    direct: bool,
    /// Start without the image lock, as the destination of a live migration
    #[arg(long, help_heading = DISK)]
    pub(super) incoming: bool,
    /// Whether the guest may give space back; off keeps a preallocated image whole
    #[arg(long, value_name = "STATE", help_heading = DISK, default_value = "on", value_parser = values::discard)]
    discard: Switch,
    /// Whether to lock the image; off is for storage that has no locks
    #[arg(long, value_name = "STATE", help_heading = DISK, default_value = "on")]
    locking: Switch,
    /// Let other guests write to this raw image too, as a cluster filesystem needs
    #[arg(long, help_heading = DISK)]
    share_rw: bool,
    /// Serve a running guest even if the image does not look like the one that it ran on
    #[arg(long, help_heading = DISK)]
    image_moved: bool,
    /// What to do with a write when the host is out of space
    #[arg(long, value_name = "ACTION", help_heading = DISK, default_value = "error")]
    on_enospc: OnEnospc,

    /// Allow this backing or data file, URL, rbd: or nbd: name; with --create, make an overlay on it
    #[arg(long, value_name = "PATH", help_heading = QCOW2, value_parser = values::path())]
    backing_file: Vec<PathBuf>,
    /// The backing file's format, for a new overlay or an image that does not record it
    #[arg(long, value_name = "FORMAT", help_heading = QCOW2)]
    backing_format: Option<FormatKind>,
    /// The SHA-256 of the --backing-file URL, which flattening checks before it copies anything
    #[arg(long, value_name = "HEX", help_heading = QCOW2, value_parser = values::sha256)]
    pub(super) backing_sha256: Vec<String>,
    /// Allow backing and data files under these directories (repeat it, or separate them with ':')
    #[arg(long, value_name = "DIR", help_heading = QCOW2, value_delimiter = ':', value_hint = ValueHint::DirPath, value_parser = values::path())]
    backing_dir: Vec<PathBuf>,

    /// Where the parts of a base URL are kept [default: /var/cache/vblkd for root, else ~/.cache/vblkd]
    #[arg(long, value_name = "DIR", help_heading = NETWORK, value_hint = ValueHint::DirPath, value_parser = values::path())]
    pub(super) cache_dir: Option<PathBuf>,
    /// The most that this directory holds
    #[arg(long, value_name = "SIZE", help_heading = NETWORK, default_value = "10G", value_parser = size::parse)]
    pub(super) cache_size: u64,

    /// The serial number, up to 20 ASCII characters [default: the image's file name]
    #[arg(long, value_name = "ID", help_heading = DEVICE)]
    pub(super) serial: Option<Serial>,
    /// The guest's block size [default: 512, or a block device's own]
    #[arg(long, value_name = "N", help_heading = DEVICE, value_parser = values::block_size)]
    logical_block_size: Option<u32>,
    /// The most queues that a frontend may use
    #[arg(long, value_name = "N", help_heading = DEVICE, default_value_t = MAX_QUEUES)]
    #[arg(value_parser = value_parser!(u16).range(1..=MAX_QUEUES.into()))]
    num_queues: u16,
    /// The most segments in a request; with no indirect descriptors, at most the ring's size less 2
    #[arg(long, value_name = "N", help_heading = DEVICE, default_value_t = limits::DEFAULT_SEG_MAX)]
    #[arg(value_parser = value_parser!(u32).range(1..=limits::LARGEST_SEG_MAX.into()))]
    seg_max: u32,
    /// Whether a write may complete before it is stable
    #[arg(long, value_name = "MODE", help_heading = DEVICE, default_value = "guest")]
    write_cache: CachePolicy,
    /// When to offer secure erase
    #[arg(long, value_name = "WHEN", help_heading = DEVICE, default_value = "auto")]
    secure_erase: SecureErase,

    /// What does the I/O
    #[arg(long, help_heading = SPEED, default_value = "auto")]
    pub(super) engine: EngineChoice,
    /// Copy reads of data that stays cached from a mapping of the image
    #[arg(long, value_name = "STATE", help_heading = SPEED, default_value = "on")]
    pub(super) map_reads: Switch,
    /// The most microseconds that a busy queue polls before it sleeps; 0 never polls
    #[arg(long, value_name = "N", help_heading = SPEED, default_value_t = 200)]
    #[arg(value_parser = value_parser!(u64).range(..=1_000_000))]
    poll_us: u64,
    /// Pin the queues' threads to these CPUs in turn, such as 2,4-7
    #[arg(long, value_name = "LIST", help_heading = SPEED)]
    cpus: Option<CpuList>,
    /// The most requests a second
    #[arg(long, value_name = "N", help_heading = SPEED, value_parser = words::count_or_off)]
    iops: Option<u64>,
    /// How many requests may pass at once after a pause [default: 50 ms worth]
    #[arg(long, value_name = "N", help_heading = SPEED, value_parser = words::count)]
    iops_burst: Option<u64>,
    /// The most bytes read and written a second
    #[arg(long, value_name = "SIZE", help_heading = SPEED, value_parser = words::rate_or_off)]
    bandwidth: Option<u64>,
    /// How many bytes may pass at once after a pause [default: 50 ms worth]
    #[arg(long, value_name = "SIZE", help_heading = SPEED, value_parser = size::parse)]
    bandwidth_burst: Option<u64>,

    /// The disk's name in vblkctl and xl [default: the socket's file stem, or the image's]
    #[arg(long, help_heading = PROCESS, value_parser = NonEmptyStringValueParser::new())]
    pub(super) name: Option<String>,
    /// Where the control socket goes [default: /run/vblkd for root, else $XDG_RUNTIME_DIR/vblkd]
    #[arg(long, value_name = "DIR", help_heading = PROCESS, value_hint = ValueHint::DirPath, value_parser = values::path())]
    pub(super) runtime_dir: Option<PathBuf>,
    /// Run as this user, by name or number, once the files are open
    #[arg(long, help_heading = PROCESS, value_hint = ValueHint::Username)]
    pub(super) user: Option<String>,
    /// Confine the process; off is for debugging
    #[arg(long, value_name = "STATE", help_heading = PROCESS, default_value = "on")]
    pub(super) sandbox: Switch,
    /// How much to log: off, error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", help_heading = PROCESS, default_value = "info", value_parser = values::log_level)]
    pub(super) log_level: log::LevelFilter,

    /// Read variables from this file too; the environment and the flags win
    #[arg(long, value_name = "FILE", help_heading = SETTINGS, value_parser = values::path())]
    settings: Option<PathBuf>,
    /// Run as the unit vblkd@NAME, on /etc/vblkd/NAME.conf
    #[arg(long, value_name = "NAME", help_heading = SETTINGS, value_parser = values::instance)]
    pub(super) instance: Option<Instance>,
    /// Try the settings and the image, change nothing, and exit
    #[arg(long, help_heading = SETTINGS)]
    pub(super) check: bool,
    /// Check again and again, less and less often, until a start could succeed
    #[arg(long, help_heading = SETTINGS)]
    wait_until_sound: bool,
    /// cloud-hypervisor's syntax: path=,socket=,num_queues=,queue_size=,readonly=,direct=,poll_queue=
    #[arg(long, value_name = "KEY=VALUE,...", help_heading = SETTINGS, conflicts_with_all = ["blk_file", "socket_path", "fd"])]
    block_backend: Option<BlockBackend>,
    /// Print the backend's capabilities as JSON, and exit
    #[arg(long, help_heading = SETTINGS)]
    pub(super) print_capabilities: bool,
}

fn is_url(name: &Path) -> bool {
    is_remote(name) && name.to_string_lossy().to_ascii_lowercase().starts_with("http")
}

impl Options {
    pub(super) fn checked(mut self) -> io::Result<Self> {
        if let Some(backend) = self.block_backend.take() {
            self.blk_file = Some(backend.path);
            self.socket_path = Some(backend.socket);
            self.read_only |= backend.read_only;
            self.direct |= backend.direct;
            self.num_queues = backend.queues.unwrap_or(self.num_queues);
            self.poll_us = if backend.polls { self.poll_us } else { 0 };
        }
        if self.blk_file.is_none() && !self.print_capabilities {
            fail!(
                InvalidArgument,
                "--blk-file is missing: name the image or block device to serve"
            );
        }
        if (!self.backing_file.is_empty() || self.backing_format.is_some())
            && self.format != Some(FormatKind::Qcow2)
        {
            fail!(InvalidArgument, "only qcow2 images have backing files; pass --format qcow2");
        }
        if self.backing_sha256.windows(2).any(|sums| sums[0] != sums[1]) {
            fail!(
                InvalidArgument,
                "--backing-sha256 is given twice, with two sums; a base has one"
            );
        }
        if !self.backing_sha256.is_empty() && !self.backing_file.last().is_some_and(|it| is_url(it))
        {
            fail!(
                InvalidArgument,
                "--backing-sha256 is for a URL; pass that as --backing-file, or use sha256sum"
            );
        }
        if self.share_rw && self.format == Some(FormatKind::Qcow2) {
            fail!(
                InvalidArgument,
                "two writers would corrupt a qcow2 image; --share-rw needs a raw one"
            );
        }
        if self.scsi_address.is_some() && self.xen_scsi.is_none() {
            fail!(InvalidArgument, "only a SCSI device has an address; pass --xen-scsi GUEST");
        }
        self.xen |= self.xen_scsi.is_some();
        if let Some(instance) = &self.instance {
            self.name.get_or_insert_with(|| instance.name());
            self.incoming |= instance.incoming_mark().exists();
            let has_account = nix::unistd::User::from_name(ACCOUNT).is_ok_and(|it| it.is_some());
            let is_root = rustix::process::geteuid().is_root();
            self.user = self.user.or((has_account && is_root).then(|| ACCOUNT.to_owned()));
        }
        // A destination shares its source's settings, and must find its source's image.
        self.create = self.create.filter(|_| !self.incoming);
        Ok(self)
    }

    /// A `--backing-file` that a later one has overridden, and that later one.
    pub(super) fn overridden_backing_file(&self) -> Option<[PathBuf; 2]> {
        let last = self.backing_file.last()?;
        Some([self.backing_file.iter().find(|file| *file != last)?, last].map(|file| shown(file)))
    }

    /// The name of the disk, when it is served on `socket`.
    pub(super) fn disk_name(&self, socket: Option<&Path>) -> String {
        let image = self.blk_file.as_deref().map(as_file_path);
        let stem = socket.or(image.as_deref()).and_then(Path::file_stem);
        self.name.clone().unwrap_or_else(|| stem.unwrap_or_default().display().to_string())
    }

    pub(super) fn disk(&self) -> DiskOptions {
        DiskOptions {
            path: self.blk_file.clone().unwrap_or_default(),
            format: self.format,
            read_only: self.read_only,
            direct: self.direct,
            purpose: if self.incoming { Purpose::Receive } else { Purpose::Serve },
            sharing: match (self.locking, self.share_rw) {
                (Switch::Off, _) => Sharing::Unlocked,
                (Switch::On, true) => Sharing::WithWriters,
                (Switch::On, false) => Sharing::Exclusive,
            },
            has_other_writers: self.share_rw,
            keeps_space: self.discard == Switch::Off,
            logical_block: self.logical_block_size,
            secure_erase: self.secure_erase,
            backing: BackingOptions {
                file: self.backing_file.last().cloned(),
                format: self.backing_format,
                directories: self.backing_dir.clone(),
            },
            ..DiskOptions::default()
        }
    }

    pub(super) fn queues(&self) -> QueueOptions {
        QueueOptions {
            count: self.num_queues,
            serial: self
                .serial
                .unwrap_or_else(|| Serial::from_path(&as_file_path(&self.disk().path))),
            seg_max: self.seg_max,
            write_cache: self.write_cache,
            image_moved: self.image_moved,
            max_poll: self.poll_us * 1000,
            cpus: self.cpus.clone().map(|list| list.0).unwrap_or_default(),
            on_enospc: self.on_enospc,
        }
    }

    pub(super) fn limits(&self) -> Limits {
        Limits {
            iops: self.iops,
            iops_burst: self.iops_burst,
            bandwidth: self.bandwidth,
            bandwidth_burst: self.bandwidth_burst,
        }
    }
}
