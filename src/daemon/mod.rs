//! The `vblkd` program: options, start-up, the listener, signals and the sandbox.

mod block_backend;
mod endpoint;
mod frontends;
mod options;
mod process;

pub mod sandbox;
mod values;
mod vigil;

use std::io;
use std::sync::Arc;
use std::time::Instant;

pub use options::{Invocation, Options};

use crate::base::new_file::NewFile;
use crate::base::{Context, bus_fault, logger, size};
use crate::control::registry::{self, Record, Registration};
use crate::control::{Service, Sockets};
use crate::disk::engine::Engine;
use crate::disk::{self, Disk};
use crate::queue::Device;
use crate::vhost_user::Link;
use endpoint::Endpoint;
use options::{EngineChoice, Switch};
use sandbox::{Profile, Sandbox};

/// The answer to `--print-capabilities`, in the schema of QEMU's `vhost-user.json`.
pub const CAPABILITIES: &str = r#"{"type": "block", "features": ["read-only", "blk-file"]}"#;

/// Serves the disk until a signal arrives, or the one frontend of a connected socket leaves.
///
/// The process must have no other thread yet.
pub fn run(options: &Options) -> io::Result<()> {
    let started = Instant::now();
    logger::install(options.log_level);
    // Before anything is opened, which could take the number of a descriptor that is missing.
    let inherited = Endpoint::inherited(options.fd)?;
    let signals = process::prepare()?;
    let limits = options.limits().applied_to(Default::default())?;
    let sandbox = Sandbox::new(options.sandbox == Switch::On, options.user.as_deref())?;
    let place = endpoint::Place::check(options, inherited)?;
    let engine = choose_engine(options.engine, &sandbox)?;

    let mut new_files: Vec<NewFile> = Vec::new();
    let mut disk_options = options.disk();
    if let Some(size) = options.create {
        new_files.extend(disk::create_if_missing(&disk_options, size)?);
    }
    disk_options.is_new = !new_files.is_empty();
    disk_options.claimant = sandbox.claimant(&disk_options)?;
    let device = Arc::new(Device::new(Disk::open(&disk_options)?, engine, options.queues()));
    device.throttle.set_limits(limits);
    let endpoint = place.listen(&mut new_files)?.closing_first();

    let link = Arc::new(Link::default());
    let service = describe(options, &endpoint, &device, &link, started);
    let control = register(options, &service, &mut new_files);
    let bus_fault = bus_fault::install()?;
    let vigil = vigil::Vigil::new(&device.disk);
    let readiness = process::Readiness::connect();
    sandbox
        .enter(Profile::Daemon { uses_io_uring: matches!(device.engine, Engine::IoUring(_)) })?;
    new_files.into_iter().for_each(NewFile::keep);

    logger::start_writer();
    announce(&service, &endpoint, &sandbox);
    let (registration, sockets) = control.unzip();
    if let Some(sockets) = sockets {
        std::thread::Builder::new().name("control".into()).spawn(move || {
            sockets
                .serve(&service)
                .inspect_err(|error| log::error!("the control socket has failed: {error}"))
        })?;
    }
    readiness.notify();

    let served = frontends::serve(endpoint, &device, &link, &signals, bus_fault, &vigil);
    let disk = &device.disk;
    let flushed = disk.settle().context(format_args!("cannot flush {disk}"));
    // The kernel would take a while to close our rings, and a successor waits for the lock.
    disk.let_go()?;
    drop(registration);
    served.and(flushed)
}

fn choose_engine(choice: EngineChoice, sandbox: &Sandbox) -> io::Result<Engine> {
    if choice == EngineChoice::Threads {
        return Ok(Engine::Threads);
    }
    match sandbox.ring_source().and_then(Engine::io_uring) {
        Err(error) if choice == EngineChoice::Auto => {
            log::warn!("io_uring is not available, so a pool of threads does the I/O: {error}");
            Ok(Engine::Threads)
        }
        engine => engine.context("io_uring is not available; allow it, or pass --engine threads"),
    }
}

fn describe(
    options: &Options,
    endpoint: &Endpoint,
    device: &Arc<Device>,
    link: &Arc<Link>,
    started: Instant,
) -> Service {
    let absolute = |path: &std::path::Path| {
        std::path::absolute(path).as_deref().unwrap_or(path).display().to_string()
    };
    let socket = endpoint.path();
    let default_name =
        socket.as_deref().unwrap_or(device.disk.path()).file_stem().unwrap_or_default();
    let name = options.name.clone().unwrap_or_else(|| default_name.display().to_string());
    Service {
        record: Record { name, pid: std::process::id(), image: absolute(device.disk.path()) },
        socket: socket.as_deref().map(absolute),
        device: Arc::clone(device),
        link: Arc::clone(link),
        started,
        presence: Default::default(),
    }
}

fn register(
    options: &Options,
    service: &Service,
    new_files: &mut Vec<NewFile>,
) -> Option<(Registration, Sockets)> {
    let registered = registry::directory(options.runtime_dir.as_deref()).and_then(|directory| {
        Registration::create(&directory, service, new_files).context(format_args!(
            "the runtime directory {} is unusable (see --runtime-dir)",
            directory.display()
        ))
    });
    registered.inspect_err(|error| log::warn!("vblkctl will not see this disk: {error}")).ok()
}

fn announce(service: &Service, endpoint: &Endpoint, sandbox: &Sandbox) {
    let (device, disk) = (&service.device, &service.device.disk);
    log::info!(
        "serving {} ({}, {}, {}, {}{}) as {:?} on {endpoint}: {} engine, up to {} queues, sandbox {}",
        disk,
        disk.format().name(),
        size::display(disk.size()),
        if disk.is_read_only() { "read-only" } else { "read-write" },
        if disk.is_direct() { "direct" } else { "cached" },
        if disk.holds_lock() { "" } else { ", incoming" },
        service.record.name,
        device.engine.name(),
        device.options.count,
        if sandbox.is_on() { "on" } else { "off" },
    );
}
