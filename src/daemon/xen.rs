//! The main loop under `--xen`: follows xenstore until a signal arrives.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::signalfd::SignalFd;

use super::Options;
use super::frontends::wait;
use super::vigil::Vigil;
use crate::base::clock;
use crate::control::registry;
use crate::queue::{Device, FrontEnd};
use crate::xen::{Backend, Connect, Hypervisor, Link, Record, Xenstore};

/// A guest that flaps its state must not keep us, or xenstored, busy.
const STEP_PAUSE: Duration = Duration::from_millis(5);

/// All that serving Xen needs from outside the sandbox.
pub struct Host {
    name: String,
    interfaces: (Xenstore, Arc<dyn Hypervisor>),
    record: Record,
    pub link: Arc<Link>,
}

impl Host {
    pub fn new(options: &Options, connect: Connect, device: &Device) -> io::Result<Self> {
        let interfaces = (Xenstore::connect()?, connect()?);
        let (name, directory) =
            (options.disk_name(None), registry::directory(options.runtime_dir.as_deref())?);
        let record = Record::open(&directory, &name, device.disk.keepsake_words())?;
        Ok(Self { name, interfaces, record, link: Arc::new(Link::new()?) })
    }

    /// A guest that is still connected at the end is left to a successor.
    pub fn serve(self, device: &Arc<Device>, signals: &SignalFd, vigil: &Vigil) -> io::Result<()> {
        let mut backend =
            Backend::start(&self.name, device, self.interfaces, self.record, &self.link)?;
        loop {
            let deadline = backend.step(clock::now())?;
            std::thread::sleep(STEP_PAUSE);
            let status = self.link.status();
            let is_deserted = status.has_had_frontend && !status.is_connected;
            let (visits, next_look) = if is_deserted { vigil.look() } else { (None, None) };
            let left = deadline.map(|it| Duration::from_nanos(it.saturating_sub(clock::now())));
            let at_once = backend.doorbell().is_none().then_some(Duration::ZERO);
            let fds =
                [Some(signals.as_fd()), backend.doorbell(), Some(self.link.doorbell()), visits];
            if wait(fds, [left, next_look, at_once].into_iter().flatten().min())?[0] {
                log::info!("stopping");
                return Ok(());
            }
        }
    }
}
