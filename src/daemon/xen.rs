//! The main loop under Xen: follows xenstore until a signal arrives.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::signalfd::SignalFd;

use super::frontends::wait;
use super::idle_release::IdleRelease;
use super::options::Options;
use crate::base::{clock, fail};
use crate::control::registry;
use crate::queue::{Device, FrontEnd};
use crate::xen::blkif::BlockBackend;
use crate::xen::vscsi::{Guest, ScsiAddress, ScsiBackend};
use crate::xen::{Backend, Connect, Link, PAGE, Record, Resources, Xenstore, claim_name};

/// A guest that flaps its state must not keep us, or xenstored, busy.
const STEP_PAUSE: Duration = Duration::from_millis(5);

/// Fails for blocks that a guest's driver would refuse, where xl and we could not see that.
pub fn check_block_size(bytes: u32) -> io::Result<()> {
    if bytes as usize > PAGE {
        fail!(
            Unsupported,
            "a Xen guest cannot use blocks of {bytes} bytes; pass --logical-block-size 4K or less"
        );
    }
    Ok(())
}

/// All that serving Xen needs from outside the sandbox.
pub struct Host {
    name: String,
    /// Missing for blkif, which xl attaches.
    scsi: Option<(Guest, ScsiAddress)>,
    nodes: Xenstore,
    resources: Resources,
}

impl Host {
    pub fn new(options: &Options, connect: Connect, device: &Arc<Device>) -> io::Result<Self> {
        check_block_size(device.disk.topology().logical_block)?;
        let (nodes, hypervisor) = (Xenstore::connect()?, connect()?);
        let (name, directory) =
            (options.disk_name(None), registry::directory(options.runtime_dir.as_deref())?);
        claim_name(&*hypervisor, &name)?;
        let record = Arc::new(Record::open(&directory, &name, device.disk.journal_words())?);
        if record.has_guest() {
            device.owner.expect_guest();
        }
        let scsi = options.xen_scsi.clone().zip(options.scsi_address.or(Some(Default::default())));
        let link = Arc::new(Link::new(scsi.is_some())?);
        let resources = Resources { device: Arc::clone(device), hypervisor, record, link };
        Ok(Self { name, scsi, nodes, resources })
    }

    pub fn link(&self) -> Arc<Link> {
        Arc::clone(&self.resources.link)
    }

    /// A guest that is still connected at the end is left to a successor.
    pub fn serve(self, signals: &SignalFd, idle_release: &IdleRelease) -> io::Result<()> {
        let (link, Self { name, scsi, nodes, resources }) = (self.link(), self);
        let mut backend: Box<dyn Backend> = match scsi {
            Some(place) => Box::new(ScsiBackend::start(&name, place, nodes, resources)?),
            None => Box::new(BlockBackend::start(&name, nodes, resources)?),
        };
        loop {
            let deadline = backend.step(clock::now())?;
            std::thread::sleep(STEP_PAUSE);
            let status = link.status();
            let is_idle = status.has_had_frontend && !status.is_connected;
            let (inotify_fd, next_poll) = if is_idle { idle_release.poll() } else { (None, None) };
            let left = deadline.map(|it| Duration::from_nanos(it.saturating_sub(clock::now())));
            let at_once = backend.doorbell().is_none().then_some(Duration::ZERO);
            let fds =
                [Some(signals.as_fd()), backend.doorbell(), Some(link.doorbell()), inotify_fd];
            if wait(fds, [left, next_poll, at_once].into_iter().flatten().min())?[0] {
                log::info!("stopping");
                return Ok(());
            }
        }
    }
}
