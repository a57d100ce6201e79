//! The `vblkd` program: options, start-up, the listener, signals and the sandbox.

mod block_backend;
mod check;
mod endpoint;
mod engine;
mod failed_start;
mod frontends;
mod idle_release;
mod image;
mod invocation;
mod options;
mod process;
pub mod sandbox;
mod settings;
mod spelling;
mod values;
mod xen;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Instant;

pub use options::Options;

use crate::base::new_file::NewFile;
use crate::base::{Context, bus_fault, fail, logger, points, size};
use crate::control::placement::Placement;
use crate::control::registry::{self, DaemonInfo, Entry, Registration, Sockets};
use crate::control::{Service, server};
use crate::disk::engine::Engine;
use crate::disk::{BitmapFiles, Owner, Setting};
use crate::queue::{Device, FrontEnd};
use crate::virtio::vhost_user::Link;
use crate::xen::Connect;
use endpoint::Endpoint;

use process::slow_start;
use sandbox::{Profile, Sandbox};
use values::Switch;

/// The answer to `--print-capabilities`, in the schema of QEMU's `vhost-user.json`.
const CAPABILITIES: &str = r#"{"type": "block", "features": ["read-only", "blk-file"]}"#;
/// The exit status for a flag or setting that is wrong.
const MISUSE: u8 = 2;

/// How guests reach the disk.
enum Transport {
    Socket(Endpoint, Arc<Link>),
    Xen(xen::Host),
}

/// Does what `arguments` ask for. The process must have no other thread yet.
pub fn main(arguments: &[OsString], hypervisor: Connect) -> ExitCode {
    points::connect();
    Setting::spell_with(spelling::flag);
    let has = |flag: &str| arguments.iter().any(|argument| argument == flag);
    let print_capabilities = || writeln!(io::stdout(), "{CAPABILITIES}");
    // The conventions for backend programs have this flag override any other, good or bad.
    if has("--print-capabilities") {
        return exit_code(print_capabilities(), ExitCode::FAILURE);
    }
    if has("--wait-until-sound") {
        check::wait_until_sound(arguments, hypervisor);
        return ExitCode::SUCCESS;
    }
    let parsed = invocation::parse(arguments).map(|(options, warnings)| {
        logger::install(options.log_level);
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
        options
    });
    // This comes before any file is opened, which could get the number of a missing `--fd`.
    let inherited = Endpoint::inherited(parsed.as_ref().ok().and_then(|options| options.fd));
    let unit = settings::instance(arguments).filter(|_| !has("--check"));
    let spare = || inherited.as_ref().ok()?.as_ref()?.try_clone().ok();
    let mut unready = unit.map(|instance| (instance, spare()));

    let failure = if parsed.is_ok() { ExitCode::FAILURE } else { ExitCode::from(MISUSE) };
    let result = parsed.and_then(|options| {
        if options.print_capabilities {
            print_capabilities()
        } else if options.check {
            check::run(&options, hypervisor)
        } else {
            serve(&options, inherited?, hypervisor, || unready = None)
                .or_else(slow_start::unless_stopped)
        }
    });
    if let (Err(error), Some((instance, endpoint))) = (&result, unready) {
        failed_start::begin(&instance, arguments, endpoint.as_ref(), error);
    }
    exit_code(result, failure)
}

fn exit_code(result: io::Result<()>, failure: ExitCode) -> ExitCode {
    logger::log_before_exit(result.as_ref().err());
    if result.is_ok() { ExitCode::SUCCESS } else { failure }
}

/// Serves the disk until a signal arrives, or the one frontend of a connected socket leaves.
fn serve(
    options: &Options,
    inherited: Option<Endpoint>,
    hypervisor: Connect,
    on_ready: impl FnOnce(),
) -> io::Result<()> {
    let started = Instant::now();
    let signals = process::prepare()?;
    let starting = slow_start::begin(options, &signals)?;
    let limits = options.limits().applied_to(Default::default())?;
    let sandbox = Sandbox::new(options.sandbox == Switch::On, options.user.as_deref())?;
    if options.xen && inherited.is_some() {
        fail!(
            InvalidArgument,
            "a Xen disk has no socket; enable vblkd-xen@NAME.service in place of this unit"
        );
    }
    let setup =
        (!options.xen).then(|| endpoint::SocketSetup::check(options, inherited)).transpose()?;
    let engine = engine::choose(options.engine, &sandbox)?;

    let (owner, new_image) = image::open(options, &sandbox)?;
    let mut new_files: Vec<NewFile> = new_image.into_iter().collect();
    let device = Arc::new(Device::new(owner, engine, options.queues()));
    device.throttle.set_limits(limits);
    let transport = match setup {
        Some(setup) => {
            Transport::Socket(setup.listen(&mut new_files)?.closing_first(), Arc::default())
        }
        None => Transport::Xen(xen::Host::new(options, hypervisor, &device)?),
    };

    let service = describe(options, &transport, &device, started);
    let hidden_journals = hidden_journals(options, &service);
    if !hidden_journals.is_empty() {
        device.owner.expect_guest();
    }
    let control = register(options, &service, &mut new_files);
    // These entries are removed, so that one more restart ends the wait for a guest that has gone.
    hidden_journals.iter().for_each(|entry| drop(entry.prune()));
    let bitmap_files = find_bitmap(options, &device.owner);
    let bus_fault = bus_fault::install()?;
    if options.map_reads == Switch::On {
        device.disk.map_reads();
    }
    let idle_release = idle_release::IdleRelease::new(&device.owner);
    let readiness = process::Readiness::connect();
    let uses_io_uring = matches!(device.engine, Engine::IoUring(_));
    sandbox.enter(Profile::Daemon { uses_io_uring, uses_xen: options.xen })?;
    new_files.into_iter().for_each(NewFile::keep);
    // This comes last, so that a start that fails has changed nothing.
    if device.owner.holds_lock() {
        if let Some(files) = bitmap_files
            && let Err(error) = device.disk.track(files, service.boot, true)
        {
            warn_of_full_backup(&error);
        }
        device.owner.recover()?;
    }

    drop(starting);
    on_ready();
    logger::start_writer();
    if options.instance.as_ref().is_some_and(|it| options.incoming && !it.incoming_mark().exists())
    {
        log::warn!(
            "VBLKD_INCOMING leaves the image unlocked at every start; \
             remove it, and use `vblkctl incoming` for each migration"
        );
    }
    announce(&service, &transport, &sandbox);
    if device.owner.lacks_source() && !options.queues().image_moved {
        log::warn!(
            "no other daemon has {} open, so a guest that migrates here would wait; \
             check that this is the source's image, or pass --image-moved",
            device.disk
        );
    }
    let (registration, sockets) = control.unzip();
    if let Some(sockets) = sockets {
        std::thread::Builder::new().name("control".into()).spawn(move || {
            // This notices a killed predecessor's guest now, before it can exit with writes that
            // the image lacks.
            service.device.owner.ownership();
            server::serve(&sockets, &service)
                .inspect_err(|error| log::error!("the control socket has failed: {error}"))
        })?;
    }
    readiness.notify();

    let served = match transport {
        Transport::Socket(endpoint, link) => {
            frontends::serve(endpoint, &device, &link, &signals, bus_fault, &idle_release)
        }
        Transport::Xen(host) => host.serve(&signals, &idle_release),
    };
    // The image is unlocked here, for a successor: at exit the kernel is slow to close io_urings.
    let flushed = device.owner.close();
    drop(registration);
    served.and(flushed)
}

/// The daemons that were killed on this image, whose guests may hold a journal that we cannot see.
fn hidden_journals(options: &Options, service: &Service) -> Vec<Entry> {
    let disk = &service.device.disk;
    if options.xen || disk.journal_words() == 0 || disk.is_new() {
        return Vec::new();
    }
    let directory = registry::directory(options.runtime_dir.as_deref());
    let mut entries = directory.and_then(|it| registry::scan(&it)).unwrap_or_default();
    entries.retain(|entry| {
        // 0.2.0 did not lock its journals.
        let is_hidden =
            |version: &str| version == "0.2.0" || !service.device.owner.can_see_journals();
        (entry.info.image == service.image || entry.info.name == service.name)
            && entry.killed_version().is_some_and(is_hidden)
    });
    entries
}

/// A disk that cannot go on tracking its changes is served all the same.
fn find_bitmap(options: &Options, owner: &Owner) -> Option<BitmapFiles> {
    let directory =
        registry::directory(options.runtime_dir.as_deref()).ok().filter(|_| owner.holds_lock())?;
    BitmapFiles::find(&directory, owner.disk().path(), owner.disk().id())
        .inspect_err(warn_of_full_backup)
        .ok()?
}

fn warn_of_full_backup(error: &io::Error) {
    log::warn!("the next backup will be a full one: {error}");
}

fn describe(
    options: &Options,
    transport: &Transport,
    device: &Arc<Device>,
    started: Instant,
) -> Service {
    let absolute = |path: &std::path::Path| {
        let absolute = std::path::absolute(path).ok().filter(|_| !crate::disk::is_remote(path));
        absolute.as_deref().unwrap_or(path).display().to_string()
    };
    let (socket, link): (_, Arc<dyn FrontEnd>) = match transport {
        Transport::Socket(endpoint, link) => (endpoint.path(), link.clone()),
        Transport::Xen(host) => (None, host.link()),
    };
    let name = options.disk_name(socket.as_deref());
    Service {
        name,
        image: absolute(device.disk.path()),
        socket: socket.as_deref().map(absolute),
        device: Arc::clone(device),
        link,
        started,
        boot: BitmapFiles::boot_id(),
        presence: Default::default(),
        jobs: Default::default(),
    }
}

fn register(
    options: &Options,
    service: &Service,
    new_files: &mut Vec<NewFile>,
) -> Option<(Registration, Sockets)> {
    let info = DaemonInfo {
        placements: Some(service.device.disk.paths().flat_map(Placement::of).collect()),
        ..DaemonInfo::ours(&service.name, service.image.clone(), service.socket.clone())
    };
    let registered = registry::directory(options.runtime_dir.as_deref()).and_then(|directory| {
        Registration::create(&directory, info, new_files).context(format_args!(
            "the runtime directory {} is unusable (see --runtime-dir)",
            directory.display()
        ))
    });
    registered.inspect_err(|error| log::warn!("vblkctl will not see this disk: {error}")).ok()
}

fn announce(service: &Service, transport: &Transport, sandbox: &Sandbox) {
    let endpoint = match transport {
        Transport::Socket(endpoint, _) => endpoint.to_string(),
        Transport::Xen(_) => "Xen".to_owned(),
    };
    let (device, disk) = (&service.device, &service.device.disk);
    log::info!(
        "{}serving {} ({}, {}, {}, {}{}) as {:?} on {endpoint}: {} engine, up to {} queues, sandbox {}",
        if disk.is_new() {
            format!("created the new image {}; ", service.image)
        } else {
            String::new()
        },
        disk,
        disk.format().name(),
        size::display(disk.size()),
        if disk.is_read_only() { "read-only" } else { "read-write" },
        if disk.is_direct() { "direct" } else { "cached" },
        if device.owner.holds_lock() { "" } else { ", incoming" },
        service.name,
        device.engine.name(),
        device.options.count,
        if sandbox.is_on() { "on" } else { "off" },
    );
}
