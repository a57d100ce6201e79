//! `vblkctl attach`: what a VMM must be told to use a disk.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use clap::{Args, ValueEnum, ValueHint};
use serde::Serialize;

use super::host::Target;
use super::output::warn;
use super::program;
use crate::base::socket::MAX_PATH_LEN;
use crate::base::{Code, Context, directory_of, fail, size};
use crate::control::protocol::Status;
use crate::control::registry::Entry;

/// A daemon that takes this many queues sets no limit of its own.
const ALL_QUEUES: u16 = 256;
/// The first QEMU with `reconnect-ms`.
const RECONNECT_MS: Version = (9, 2);

type Version = (u32, u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Vmm {
    /// Arguments for qemu-system-*
    Qemu,
    /// XML for a domain
    Libvirt,
    /// Arguments for cloud-hypervisor
    CloudHypervisor,
    /// A line for a Xen guest's configuration
    Xl,
}

#[derive(Debug, Args)]
pub struct Request {
    #[command(flatten)]
    pub disk: Target,
    /// The VMM
    #[arg(long = "for", value_name = "VMM", ignore_case = true)]
    kind: Vmm,
    /// The guest's memory, which must be shared (libvirt has it from the domain)
    #[arg(long, value_name = "SIZE", default_value = "2G", value_parser = memory)]
    memory: u64,
    /// Leave out the memory, as for a second disk, `virsh attach-device` or `xl block-attach`
    #[arg(long, conflicts_with = "memory")]
    disk_only: bool,
    /// How many queues [default: the VMM's choice, within the daemon's limit]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=ALL_QUEUES.into()))]
    queues: Option<u16>,
    /// The guest's name for the disk [default: vda, or xvda]
    #[arg(long, value_name = "DEV", help_heading = "libvirt and xl")]
    target: Option<String>,
    /// The QEMU to ask for its version [default: the one that is installed]
    #[arg(long, value_name = "PROGRAM", value_hint = ValueHint::CommandName, help_heading = "QEMU")]
    vmm: Option<PathBuf>,
    /// Its version, where it cannot be asked
    #[arg(long, value_name = "X.Y", conflicts_with = "vmm", help_heading = "QEMU")]
    #[arg(value_parser = |text: &str| version(text).ok_or("expected a version such as 7.2"))]
    qemu_version: Option<Version>,
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Attachment {
    Arguments(Arguments),
    Xml(String),
    Configuration(String),
}

#[derive(Serialize)]
#[serde(transparent)]
pub struct Arguments {
    words: Vec<String>,
    /// The socket's path, and what stands for it in the words.
    #[serde(skip)]
    socket: (String, String),
}

impl Arguments {
    /// `$(...)` splits at spaces and leaves quotes in, and a socket's address has a short limit.
    /// From inside the socket's folder, a relative path gets round both.
    fn for_shell(&self) -> String {
        let (absolute, as_written) = &self.socket;
        let is_usable = |path: &str| is_plain(path) && path.len() <= MAX_PATH_LEN;
        let mut words = self.words.clone();
        match relative(absolute).filter(|path| is_usable(path) && !path.contains(',')) {
            _ if is_usable(absolute) => {}
            Some(path) => {
                warn(format_args!(
                    "{absolute:?} is too long or needs quotes, so it is given as {path}; the VMM \
                     must stay in this folder to reconnect, which it does not with -daemonize"
                ));
                words.iter_mut().for_each(|word| *word = word.replace(as_written, &path));
            }
            None if absolute.len() > MAX_PATH_LEN => warn(format_args!(
                "{absolute:?} is too long for a VMM to connect to; run both in the socket's folder"
            )),
            None => warn(format_args!(
                "{absolute:?} needs quotes, which $(vblkctl attach ...) passes on to the VMM; put \
                 the whole command in eval \"...\", or use --json"
            )),
        }
        words.iter().map(|word| shell_quoted(word)).collect::<Vec<_>>().join(" ") + "\n"
    }
}

/// The way to `socket` from the working directory.
fn relative(socket: &str) -> Option<String> {
    let (socket, here) = (Path::new(socket), std::env::current_dir().ok()?);
    let socket = directory_of(socket).canonicalize().ok()?.join(socket.file_name()?);
    let way = |(up, above): (usize, &Path)| {
        Some("../".repeat(up) + socket.strip_prefix(above).ok()?.to_str()?)
    };
    here.ancestors().enumerate().find_map(way)
}

impl Attachment {
    pub fn text(&self) -> String {
        match self {
            Self::Xml(text) | Self::Configuration(text) => text.clone(),
            Self::Arguments(arguments) => arguments.for_shell(),
        }
    }
}

/// `status` is missing for a disk whose daemon does not run.
pub fn describe(
    request: &Request,
    disk: &Entry,
    status: Option<&Status>,
) -> io::Result<Attachment> {
    let socket = || socket_of(disk, status);
    let limit =
        status.map(|status| status.max_queues).or(disk.info.max_queues).unwrap_or(ALL_QUEUES);
    if request.queues > Some(limit) {
        fail!(
            LimitExceeded,
            "the daemon takes at most {limit} queues; ask for fewer, or raise its --num-queues"
        );
    }
    // QEMU asks for a queue for each vCPU, and fails if the daemon has fewer.
    let qemu_queues = request.queues.or(Some(limit).filter(|limit| *limit < ALL_QUEUES));
    Ok(match request.kind {
        Vmm::Qemu => {
            let socket = socket()?;
            let escaped = socket.replace(',', ",,");
            let words = qemu(request, &disk.info.name, &escaped, qemu_queues)?;
            Attachment::Arguments(Arguments { words, socket: (socket, escaped) })
        }
        Vmm::Libvirt => Attachment::Xml(libvirt(request, &socket()?, qemu_queues)),
        Vmm::CloudHypervisor => {
            let socket = socket()?;
            let words = cloud_hypervisor(request, &socket)?;
            Attachment::Arguments(Arguments { words, socket: (socket.clone(), socket) })
        }
        Vmm::Xl => Attachment::Configuration(xl(request, disk, status)?),
    })
}

fn socket_of(disk: &Entry, status: Option<&Status>) -> io::Result<String> {
    let info = &disk.info;
    let Some(theirs) = info.socket.as_ref().or(status.and_then(|status| status.socket.as_ref()))
    else {
        fail!(
            NotFound,
            "{} has no known socket that a VMM could connect to; see `vblkctl list`",
            info.name
        );
    };
    let ours = disk.directory().and_then(|directory| info.socket_as_seen_from(directory));
    if ours.is_none() && info.socket_inode.is_some() {
        warn(format_args!(
            "the daemon's socket {theirs} is not in view here; use the VMM's path to it"
        ));
    }
    let socket = ours.map_or_else(|| theirs.clone(), |path| path.display().to_string());
    if socket.contains(|c: char| c.is_control() || c == char::REPLACEMENT_CHARACTER) {
        fail!(
            Unsupported,
            "the socket's path {socket:?} is not plain text; serve the disk on another"
        );
    }
    Ok(socket)
}

/// Less than 16 MiB is taken for a forgotten unit: QEMU's own `-m 4096` means MiB.
fn memory(text: &str) -> Result<u64, String> {
    match size::parse(text)? {
        bytes if bytes < 16 << 20 => Err("that is too little; give a unit, as in 4G".to_owned()),
        bytes => Ok(bytes),
    }
}

/// In whole MiB or GiB, as both QEMU and cloud-hypervisor read it.
fn memory_text(bytes: u64) -> String {
    match bytes.div_ceil(1 << 20) {
        mebibytes if mebibytes % 1024 == 0 => format!("{}G", mebibytes / 1024),
        mebibytes => format!("{mebibytes}M"),
    }
}

fn qemu(
    request: &Request,
    name: &str,
    socket: &str,
    queues: Option<u16>,
) -> io::Result<Vec<String>> {
    let size = memory_text(request.memory);
    let memory = [
        ("-m", size.clone()),
        ("-object", format!("memory-backend-memfd,id=vblkd.ram,size={size},share=on")),
        ("-machine", "memory-backend=vblkd.ram".to_owned()),
    ];
    // An id may hold only these, and two disks must not come out the same.
    let escape = |byte: u8| match byte {
        _ if byte.is_ascii_alphanumeric() || b"-_".contains(&byte) => char::from(byte).to_string(),
        _ => format!(".{byte:02x}"),
    };
    let id = format!("vblkd-{}", name.bytes().map(escape).collect::<String>());
    let reconnect =
        if qemu_version(request)? >= RECONNECT_MS { "reconnect-ms=100" } else { "reconnect=1" };
    let queues = queues.map(|count| format!(",num-queues={count}")).unwrap_or_default();
    let disk = [
        ("-chardev", format!("socket,id={id},path={socket},{reconnect}")),
        ("-device", format!("vhost-user-blk-pci,id={id},chardev={id}{queues}")),
    ];
    Ok(arguments(memory.into_iter().filter(|_| !request.disk_only).chain(disk)))
}

fn arguments(pairs: impl Iterator<Item = (&'static str, String)>) -> Vec<String> {
    pairs.flat_map(|(flag, value)| [flag.to_owned(), value]).collect()
}

fn qemu_version(request: &Request) -> io::Result<Version> {
    let ask = |qemu: &Path| -> io::Result<Version> {
        let text = program::output(Command::new(qemu).arg("--version"))?;
        let found = text.split_once("version ").and_then(|(_, rest)| version(rest));
        found.ok_or_else(|| Code::ProgramFailed.error("it names none"))
    };
    match (request.qemu_version, &request.vmm) {
        (Some(stated), _) => Ok(stated),
        (None, Some(qemu)) => {
            ask(qemu).context(format_args!("cannot get the version of {}", qemu.display()))
        }
        (None, None) => {
            let native = format!("qemu-system-{}", std::env::consts::ARCH);
            let usual = [&native, "qemu-kvm", "/usr/libexec/qemu-kvm"];
            Ok(usual.iter().find_map(|qemu| ask(Path::new(qemu)).ok()).unwrap_or_else(|| {
                warn("no QEMU is installed here, so this is for 9.2 or later; see --qemu-version");
                RECONNECT_MS
            }))
        }
    }
}

fn version(text: &str) -> Option<Version> {
    let mut numbers = text.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().ok());
    Some((numbers.next()??, numbers.next().unwrap_or(Some(0))?))
}

fn cloud_hypervisor(request: &Request, socket: &str) -> io::Result<Vec<String>> {
    if socket.contains([',', '"', '[', ']']) {
        fail!(
            Unsupported,
            "cloud-hypervisor would misread the path {socket}; serve the disk on a plainer one"
        );
    }
    let memory = ("--memory", format!("size={},shared=on", memory_text(request.memory)));
    let queues = request.queues.map(|count| format!(",num_queues={count}")).unwrap_or_default();
    let disk = ("--disk", format!("vhost_user=on,socket={socket}{queues}"));
    Ok(arguments([memory].into_iter().filter(|_| !request.disk_only).chain([disk])))
}

fn libvirt(request: &Request, socket: &str, queues: Option<u16>) -> String {
    let queues = queues.map(|count| format!(" queues='{count}'")).unwrap_or_default();
    let [socket, target] = [socket, request.target.as_deref().unwrap_or("vda")]
        .map(|text| text.replace('&', "&amp;").replace('<', "&lt;").replace('\'', "&apos;"));
    let disk = format!(
        "\
<disk type='vhostuser' device='disk'>
  <driver name='qemu' type='raw'{queues}/>
  <source type='unix' path='{socket}'>
    <reconnect enabled='yes' timeout='1'/>
  </source>
  <target dev='{target}' bus='virtio'/>
</disk>
"
    );
    if request.disk_only {
        return disk;
    }
    let disk: String = disk.lines().map(|line| format!("  {line}\n")).collect();
    format!(
        "\
<memoryBacking>
  <source type='memfd'/>
  <access mode='shared'/>
</memoryBacking>
<devices>
{disk}</devices>
"
    )
}

fn xl(request: &Request, disk: &Entry, status: Option<&Status>) -> io::Result<String> {
    let name = &disk.info.name;
    if disk.info.socket.is_some() || status.is_some_and(|status| status.socket.is_some()) {
        fail!(
            Unsupported,
            "{name} is served on a socket; start it with --xen, or as vblkd-xen@NAME"
        );
    }
    if status.and_then(|status| status.front_end.as_deref()) == Some("xen-scsi") {
        fail!(
            Unsupported,
            "{name} attaches itself, as a SCSI disk; for an xl disk, start it with --xen"
        );
    }
    let access = if status.is_some_and(|status| status.read_only) { "access=ro," } else { "" };
    let device = request.target.as_deref().unwrap_or("xvda");
    let specification = format!("vdev={device},{access}script=block-vblkd,target={name}");
    if request.disk_only {
        return Ok(shell_quoted(&specification) + "\n");
    }
    Ok(format!("disk = ['{}']\n", specification.replace('\\', "\\\\").replace('\'', "\\'")))
}

fn is_plain(word: &str) -> bool {
    word.chars().all(|c| c.is_alphanumeric() || "-_=,./:@%+".contains(c))
}

fn shell_quoted(word: &str) -> String {
    if is_plain(word) {
        return word.to_owned();
    }
    format!("'{}'", word.replace('\'', "'\\''"))
}
