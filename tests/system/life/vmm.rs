//! What a vhost-user frontend does. Each call can fail, since the daemon may be killed during it.

use std::error::Error;
use std::fs::File;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;

use vhost::VhostBackend;
use vhost::vhost_user::VhostUserFrontend;
use vhost::vhost_user::message::VhostTransferStatePhase::STOPPED;
use vhost::vhost_user::message::{VhostTransferStateDirection as Direction, VhostUserConfigFlags};

use super::plan::{Cache, Plan};
use crate::migration::send_log;
use crate::support::driver::{Resume, handshake};
use crate::support::*;

pub type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

/// The connection and the inflight region that a migration's source keeps until it exits.
pub type Source = (UnixStream, Option<File>);

pub struct Vmm {
    pub driver: Driver,
    /// Whether the inflight region has been in use, so that it knows where the rings stand.
    pub has_been_served: bool,
    /// Whether its rings have stopped for a hand-over, and have not been served since.
    pub is_leaving: bool,
    resume: Resume,
}

impl Vmm {
    pub fn boot(socket: &Path, plan: &Plan) -> Result<Self> {
        let no_flush = feature::FLUSH | feature::CONFIG_WCE;
        let setup = Setup {
            queues: plan.queues,
            inflight: plan.tracks_requests(),
            declined: if plan.cache == Cache::NoFlush { no_flush } else { 0 },
            memory: 16 * MIB,
            ..Setup::default()
        };
        let driver = Driver::try_connect(UnixStream::connect(socket)?, setup)?;
        let mut vmm =
            Self { driver, has_been_served: false, is_leaving: false, resume: plan.resume };
        vmm.read_config()?;
        vmm.start()?;
        if plan.cache == Cache::SwitchedOff {
            vmm.driver.frontend.set_config(32, VhostUserConfigFlags::WRITABLE, &[0])?;
        }
        Ok(vmm)
    }

    fn read_config(&mut self) -> Result {
        self.driver.frontend.get_config(0, 60, VhostUserConfigFlags::empty(), &[0; 60])?;
        Ok(())
    }

    fn start(&mut self) -> Result {
        self.has_been_served &= self.driver.inflight.is_some();
        self.driver.share()?;
        let resume = if self.has_been_served { self.resume } else { Resume::UsedIndex };
        Ok(self.driver.start_rings(resume)?)
    }

    fn turn_to(&mut self, socket: &Path) -> Result {
        self.driver.stream = UnixStream::connect(socket)?;
        self.driver.frontend = handshake(&self.driver.stream)?.0;
        Ok(())
    }

    pub fn reconnect(&mut self, socket: &Path) -> Result {
        let _ = self.driver.stream.shutdown(Shutdown::Both);
        self.turn_to(socket)?;
        self.start()
    }

    pub fn start_logging(&mut self) -> Result {
        let Driver { frontend, queues, features, memory, .. } = &self.driver;
        send_log(&self.driver, memory.len() / 4096 / 8)?;
        frontend.set_features(features | feature::LOG_ALL)?;
        for (index, queue) in queues.iter().enumerate() {
            frontend.set_vring_addr(index, &queue.addresses(Some(queue.used)))?;
        }
        Ok(())
    }

    pub fn stop_rings(&mut self) -> Result {
        self.is_leaving = true;
        let (queues, frontend) = (0..self.driver.queues.len(), &mut self.driver.frontend);
        queues.clone().try_for_each(|index| frontend.set_vring_enable(index, false))?;
        Ok({ queues }.try_for_each(|index| frontend.get_vring_base(index).map(drop))?)
    }

    /// Goes on with the same daemon, once the rings have stopped.
    pub fn resume(&mut self) -> Result {
        self.driver.frontend.set_features(self.driver.features)?;
        Ok(self.driver.start_rings(Resume::UsedIndex)?)
    }

    pub fn save_state(&mut self) -> Result<Vec<u8>> {
        let ((mut reader, writer), mut state) = (std::io::pipe()?, Vec::new());
        self.driver.frontend.set_device_state_fd(Direction::SAVE, STOPPED, writer.into())?;
        reader.read_to_end(&mut state)?;
        self.driver.frontend.check_device_state()?;
        Ok(state)
    }

    /// Becomes a new VMM with the same guest, whose rings have stopped.
    pub fn leave(&mut self) -> Result<Source> {
        let (unused, _) = UnixStream::pair()?;
        self.driver.frontend = vhost::vhost_user::Frontend::from_stream(unused.try_clone()?, 1);
        let region = self.driver.inflight.take().map(|(_, file)| file);
        Ok((std::mem::replace(&mut self.driver.stream, unused), region))
    }

    pub fn arrive(&mut self, socket: &Path, state: Option<&[u8]>) -> Result {
        self.turn_to(socket)?;
        self.read_config()?;
        if let Some(state) = state {
            let (reader, mut writer) = std::io::pipe()?;
            self.driver.frontend.set_device_state_fd(Direction::LOAD, STOPPED, reader.into())?;
            writer.write_all(state)?;
            drop(writer);
            self.driver.frontend.check_device_state()?;
        }
        self.start()
    }
}
