//! The command line and the environment.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;

use clap::builder::{BoolishValueParser, NonEmptyStringValueParser};
use clap::{ArgAction, CommandFactory, FromArgMatches, Parser, ValueEnum, ValueHint, value_parser};

use super::block_backend::BlockBackend;
use super::values::{self, CpuList};
use crate::base::{fail, size};
use crate::control::protocol::Limits;
use crate::disk::{BackingOptions, CreateSize, DiskOptions, FormatKind, SecureErase};
use crate::queue::{OnEnospc, QueueOptions};
use crate::virtio_blk::{CachePolicy, Serial, limits};

/// The vhost-user messages that carry a descriptor have eight bits for the queue.
pub(super) const MAX_QUEUES: u16 = 256;

const SOCKET: &str = "Socket";
const DISK: &str = "Disk";
const QCOW2: &str = "qcow2";
const DEVICE: &str = "Device";
const SPEED: &str = "Speed and limits";
const PROCESS: &str = "Process";

const EXAMPLE: &str = "\
Sizes are bytes, or a number with a unit: K, M, G, T or KiB, MiB, ... (powers of 1024), or
KB, MB, ... (powers of 1000). Every flag is also an environment variable: --blk-file is
VBLKD_BLK_FILE.

Example:
  vblkd --socket-path disk.sock --blk-file disk.img --create 10G &
  qemu-system-x86_64 -m 1G -M q35,memory-backend=ram \\
      -object memory-backend-memfd,id=ram,size=1G,share=on \\
      -chardev socket,id=disk,path=disk.sock,reconnect-ms=100 \\
      -device vhost-user-blk-pci,chardev=disk";

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum EngineChoice {
    /// io_uring where it is allowed, and else threads
    Auto,
    /// One io_uring for each queue
    IoUring,
    /// A pool of threads
    Threads,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Switch {
    On,
    Off,
}

/// Serve a disk image or block device to a virtual machine, over vhost-user-blk
#[derive(Debug, Parser)]
#[command(name = "vblkd", version, after_help = EXAMPLE, args_override_self = true)]
#[command(override_usage = "vblkd (--socket-path PATH | --fd N) --blk-file PATH [OPTIONS]")]
pub struct Options {
    /// Listen on this Unix socket
    #[arg(long, value_name = "PATH", help_heading = SOCKET, conflicts_with = "fd")]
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

    /// The image file or block device
    #[arg(long, value_name = "PATH", help_heading = DISK)]
    blk_file: Option<PathBuf>,
    /// The image's format, which is never guessed [default: raw]
    #[arg(long, help_heading = DISK)]
    format: Option<FormatKind>,
    /// Make a sparse image of this size if none exists (an overlay needs no size)
    #[arg(long, value_name = "SIZE", help_heading = DISK, value_parser = values::create_size)]
    #[arg(num_args = 0..=1, default_missing_value = values::SIZE_OF_BACKING_FILE)]
    pub(super) create: Option<CreateSize>,
    /// Refuse writes, and share the image with other readers
    #[arg(long, help_heading = DISK)]
    read_only: bool,
    /// Bypass the host's page cache
    #[arg(long, help_heading = DISK)]
    direct: bool,
    /// Start without the image lock, as the destination of a live migration
    #[arg(long, help_heading = DISK, conflicts_with = "create")]
    incoming: bool,
    /// Serve a running guest even if the image does not look like the one that it ran on
    #[arg(long, help_heading = DISK)]
    image_moved: bool,
    /// What to do with a write when the host is out of space
    #[arg(long, value_name = "ACTION", help_heading = DISK, default_value = "error")]
    on_enospc: OnEnospc,

    /// Allow this backing file; with --create, make an overlay on it
    #[arg(long, value_name = "PATH", help_heading = QCOW2)]
    backing_file: Option<PathBuf>,
    /// The backing file's format, for a new overlay or an image that does not record it
    #[arg(long, value_name = "FORMAT", help_heading = QCOW2)]
    backing_format: Option<FormatKind>,
    /// Allow backing files under these directories (repeat it, or separate them with ':')
    #[arg(long, value_name = "DIR", help_heading = QCOW2, value_delimiter = ':', value_hint = ValueHint::DirPath)]
    backing_dir: Vec<PathBuf>,

    /// The serial number, up to 20 ASCII characters [default: the image's file name]
    #[arg(long, value_name = "ID", help_heading = DEVICE)]
    serial: Option<Serial>,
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
    /// The most microseconds that a busy queue polls before it sleeps; 0 never polls
    #[arg(long, value_name = "N", help_heading = SPEED, default_value_t = 200)]
    #[arg(value_parser = value_parser!(u64).range(..=1_000_000))]
    poll_us: u64,
    /// Pin the queues' threads to these CPUs in turn, such as 2,4-7
    #[arg(long, value_name = "LIST", help_heading = SPEED)]
    cpus: Option<CpuList>,
    /// The most requests a second
    #[arg(long, value_name = "N", help_heading = SPEED)]
    iops: Option<u64>,
    /// How many requests may pass at once after a pause [default: 50 ms worth]
    #[arg(long, value_name = "N", help_heading = SPEED)]
    iops_burst: Option<u64>,
    /// The most bytes read and written a second
    #[arg(long, value_name = "SIZE", help_heading = SPEED, value_parser = size::parse_rate)]
    bandwidth: Option<u64>,
    /// How many bytes may pass at once after a pause [default: 50 ms worth]
    #[arg(long, value_name = "SIZE", help_heading = SPEED, value_parser = size::parse)]
    bandwidth_burst: Option<u64>,

    /// The disk's name in vblkctl [default: the socket's file stem]
    #[arg(long, help_heading = PROCESS, value_parser = NonEmptyStringValueParser::new())]
    pub(super) name: Option<String>,
    /// Where the control socket goes [default: /run/vblkd for root, else $XDG_RUNTIME_DIR/vblkd]
    #[arg(long, value_name = "DIR", help_heading = PROCESS, value_hint = ValueHint::DirPath)]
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
    /// cloud-hypervisor's syntax: path=,socket=,num_queues=,queue_size=,readonly=,direct=,poll_queue=
    #[arg(long, value_name = "KEY=VALUE,...", help_heading = PROCESS, conflicts_with_all = ["blk_file", "socket_path", "fd"])]
    block_backend: Option<BlockBackend>,
    /// Print the backend's capabilities as JSON, and exit
    #[arg(long, help_heading = PROCESS)]
    print_capabilities: bool,
}

/// What the user asked for.
pub enum Invocation {
    /// Serve a disk.
    Serve(Box<Options>),
    /// Print [`super::CAPABILITIES`].
    PrintCapabilities,
}

impl Invocation {
    /// Reads the command line and the environment. `--help` and `--version` print and exit.
    pub fn parse(arguments: Vec<OsString>) -> io::Result<Self> {
        // The conventions for backend programs have this flag override any other, good or bad.
        if arguments.iter().any(|argument| argument == "--print-capabilities") {
            return Ok(Self::PrintCapabilities);
        }
        let matches = Options::command_with_environment().try_get_matches_from(arguments);
        match matches.and_then(|matches| Options::from_arg_matches(&matches)) {
            Ok(options) if options.print_capabilities => Ok(Self::PrintCapabilities),
            Ok(options) => Ok(Self::Serve(Box::new(options.checked()?))),
            Err(error) if error.use_stderr() => Err(io::Error::other(one_line(&error))),
            Err(help) => help.exit(),
        }
    }
}

/// clap's message and advice, without its usage text.
fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let is_advice =
        |line: &&str| !line.starts_with("Usage:") && !line.starts_with("For more information");
    let lines: Vec<&str> =
        text.lines().map(str::trim).take_while(is_advice).filter(|line| !line.is_empty()).collect();
    format!("{}; see --help", lines.join(" ").trim_start_matches("error: "))
}

impl Options {
    /// The command line, with each flag also read from its variable.
    fn command_with_environment() -> clap::Command {
        Self::command().mut_args(|flag| {
            let variable = format!("VBLKD_{}", flag.get_id().as_str().to_uppercase());
            // An empty variable is how a configuration file leaves a setting out.
            if std::env::var_os(&variable).is_none_or(|value| value.is_empty()) {
                return flag;
            }
            let flag = flag.env(variable).hide_env(true);
            if matches!(flag.get_action(), ArgAction::SetTrue) {
                flag.value_parser(BoolishValueParser::new())
            } else {
                flag
            }
        })
    }

    fn checked(mut self) -> io::Result<Self> {
        if let Some(backend) = self.block_backend.take() {
            self.blk_file = Some(backend.path);
            self.socket_path = Some(backend.socket);
            self.read_only |= backend.read_only;
            self.direct |= backend.direct;
            self.num_queues = backend.queues.unwrap_or(self.num_queues);
            self.poll_us = if backend.polls { self.poll_us } else { 0 };
        }
        if self.blk_file.is_none() {
            fail!("--blk-file is missing: name the image or block device to serve; see --help");
        }
        if (self.backing_file.is_some() || self.backing_format.is_some())
            && self.format != Some(FormatKind::Qcow2)
        {
            fail!("only qcow2 images have backing files; pass --format qcow2");
        }
        Ok(self)
    }

    pub(super) fn disk(&self) -> DiskOptions {
        DiskOptions {
            path: self.blk_file.clone().unwrap_or_default(),
            format: self.format,
            read_only: self.read_only,
            direct: self.direct,
            incoming: self.incoming,
            logical_block: self.logical_block_size,
            secure_erase: self.secure_erase,
            backing: BackingOptions {
                file: self.backing_file.clone(),
                format: self.backing_format,
                directories: self.backing_dir.clone(),
            },
            ..DiskOptions::default()
        }
    }

    pub(super) fn queues(&self) -> QueueOptions {
        QueueOptions {
            count: self.num_queues,
            serial: self.serial.unwrap_or_else(|| Serial::from_path(&self.disk().path)),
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
