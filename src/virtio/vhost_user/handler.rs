//! What each message from the frontend does.

use std::fs::File;
use std::io;
use std::sync::Arc;

use vhost::vhost_user::message::{
    VHOST_USER_CONFIG_OFFSET, VhostTransferStateDirection, VhostTransferStatePhase,
    VhostUserConfigFlags, VhostUserInflight, VhostUserLog, VhostUserMemoryRegion,
    VhostUserProtocolFeatures, VhostUserShMemConfig, VhostUserSharedMsg,
    VhostUserSingleMemoryRegion, VhostUserVirtioFeatures, VhostUserVringAddrFlags,
    VhostUserVringState,
};
use vhost::vhost_user::{Error, GpuBackend, Result, VhostUserBackendReqHandlerMut};
use vhost_user_backend::VringT;

use super::memory_table::MemoryTable;
use super::session::{Session, Transfer};
use super::vring::Vring;
use crate::base::log_limit::log_limited;
use crate::base::{Code, fail};
use crate::disk::HandOver;
use crate::queue::{CacheMode, QueueOptions};
use crate::virtio::blk::{ConfigSpace, Features, WRITEBACK_OFFSET};
use crate::virtio::ring::{DirtyLog, InflightRegion, MAX_REGIONS, MAX_RING_SIZE, Notifier};

const PROTOCOL_FEATURES: VhostUserProtocolFeatures = VhostUserProtocolFeatures::MQ
    .union(VhostUserProtocolFeatures::CONFIG)
    .union(VhostUserProtocolFeatures::REPLY_ACK)
    .union(VhostUserProtocolFeatures::CONFIGURE_MEM_SLOTS)
    .union(VhostUserProtocolFeatures::RESET_DEVICE)
    .union(VhostUserProtocolFeatures::INFLIGHT_SHMFD)
    .union(VhostUserProtocolFeatures::LOG_SHMFD)
    .union(VhostUserProtocolFeatures::DEVICE_STATE)
    .union(VhostUserProtocolFeatures::BACKEND_REQ);

/// Runs a handler whose errors are ours, in a method whose errors are the crate's.
fn handle<T>(handler: impl FnOnce() -> io::Result<T>) -> Result<T> {
    handler().map_err(Error::ReqHandlerError)
}

fn unsupported<T>() -> Result<T> {
    handle(|| fail!(Unsupported, "a block device does not take this message"))
}

/// cloud-hypervisor up to version 50 counts the configuration space from 0x100.
fn config_offset(offset: u32) -> usize {
    offset.checked_sub(VHOST_USER_CONFIG_OFFSET).unwrap_or(offset) as usize
}

/// Stops a ring, makes a `change` to it, and starts it again if it can run.
fn restart_with(
    session: &mut Session,
    index: impl Into<u32>,
    change: impl FnOnce(&mut Vring) -> io::Result<()>,
) -> Result<()> {
    handle(|| session.reconfigure(session.index(index)?, change))
}

fn check_inflight_shape(session: &Session, shape: &VhostUserInflight) -> io::Result<()> {
    if usize::from(shape.num_queues) > session.vrings.len() || shape.queue_size > MAX_RING_SIZE {
        fail!(
            LimitExceeded,
            "{} rings of {} are more than this device has; raise --num-queues",
            shape.num_queues,
            shape.queue_size
        );
    }
    Ok(())
}

fn notifier(file: Option<File>) -> io::Result<Option<Arc<Notifier>>> {
    Ok(file.map(Notifier::new).transpose()?.map(Arc::new))
}

impl VhostUserBackendReqHandlerMut for Session {
    /// After `device_del`, QEMU sets a new device up on the same connection, and begins with this.
    fn set_owner(&mut self) -> Result<()> {
        if self.guest.has_run() && self.running_rings() == 0 {
            self.table = MemoryTable::default();
            self.reset_device()?;
        }
        Ok(())
    }

    /// Deprecated. The specification recommends taking it to disable all rings.
    fn reset_owner(&mut self) -> Result<()> {
        handle(|| {
            self.reconfigure_all(|session| {
                session.vrings.iter().for_each(|vring| vring.state.set_enabled(false));
                Ok(())
            })
        })
    }

    /// The memory table and the cache mode stay, because QEMU does not send them again.
    fn reset_device(&mut self) -> Result<()> {
        handle(|| {
            self.reconfigure_all(|session| {
                session.vrings.iter_mut().for_each(Vring::reset);
                session.features = Features::default();
                session.ownership.inflight = None;
                session.ownership.guest.forget_record()
            })
        })
    }

    fn get_features(&mut self) -> Result<u64> {
        self.link.state().has_had_frontend = true;
        let offered = Features::offered(&self.device.disk, self.device.options.write_cache);
        Ok(offered.0 | VhostUserVirtioFeatures::all().bits())
    }

    fn set_features(&mut self, bits: u64) -> Result<()> {
        let offered = self.get_features()?;
        handle(|| {
            // The low bits are harmless to ignore, and a guest that outlived a daemon with other
            // flags may hold some. The high ones would change the layout of the rings.
            if (bits & !offered) >> 32 != 0 {
                fail!(Protocol, "the features {:#x} were not offered", bits & !offered);
            }
            let transport = VhostUserVirtioFeatures::from_bits_truncate(bits);
            let was_logging = std::mem::replace(
                &mut self.is_logging,
                transport.contains(VhostUserVirtioFeatures::LOG_ALL),
            );
            if was_logging && !self.is_logging {
                self.log = None;
                self.ownership.guest_has_run();
            }
            // A guest may have negotiated CONFIG_WCE or DISCARD before a restart with flags that no
            // longer offer them. It goes on using them, so they are still honoured.
            let honoured = offered | 1 << Features::CONFIG_WCE | 1 << Features::DISCARD;
            let features = Features(bits & honoured & !VhostUserVirtioFeatures::LOG_ALL.bits());
            let has_enable_message = transport.contains(VhostUserVirtioFeatures::PROTOCOL_FEATURES);
            if features == self.features && has_enable_message {
                return self.update(&self.vrings);
            }
            self.reconfigure_all(|session| {
                session.features = features;
                if !has_enable_message {
                    session.vrings.iter().for_each(|vring| vring.state.set_enabled(true));
                }
                Ok(())
            })
        })
    }

    fn get_protocol_features(&mut self) -> Result<VhostUserProtocolFeatures> {
        Ok(PROTOCOL_FEATURES)
    }

    fn set_protocol_features(&mut self, bits: u64) -> Result<()> {
        handle(|| match bits & !PROTOCOL_FEATURES.bits() {
            0 => Ok(()),
            unknown => fail!(Protocol, "the protocol features {unknown:#x} were not offered"),
        })
    }

    fn get_queue_num(&mut self) -> Result<u64> {
        Ok(self.vrings.len() as u64)
    }

    fn get_config(&mut self, offset: u32, len: u32, _: VhostUserConfigFlags) -> Result<Vec<u8>> {
        let range = config_offset(offset)..config_offset(offset) + len as usize;
        let writeback = self.guest.report_writeback(self.features);
        if self.running_rings() > 0 {
            self.record_cache_mode();
        }
        let (disk, size) = (&self.device.disk, self.device.disk.size());
        if range.start == 0 {
            self.link.state().known_size = Some(size);
        }
        let QueueOptions { count: queues, seg_max, .. } = self.device.options;
        let mut config = ConfigSpace { disk, size, queues, seg_max, writeback }.encode();
        // Fields of later versions belong to features that are not offered, and read as zero.
        config.resize(range.end, 0);
        Ok(config.split_off(range.start))
    }

    fn set_config(&mut self, offset: u32, bytes: &[u8], flags: VhostUserConfigFlags) -> Result<()> {
        handle(|| {
            // A migration may write the whole space, of which only `writeback` is taken. The
            // specification flags that with 1, and the `vhost` crate with 2.
            let may_cover_more = !flags.is_empty();
            let writeback = WRITEBACK_OFFSET
                .checked_sub(config_offset(offset))
                .and_then(|index| bytes.get(index));
            match writeback.filter(|_| bytes.len() == 1 || may_cover_more) {
                Some(0) => self.guest.set_mode(CacheMode::WriteThrough),
                Some(_) => self.guest.set_mode(CacheMode::WriteBack),
                None => fail!(Protocol, "only the writeback field can be written"),
            }
            self.record_cache_mode();
            Ok(())
        })
    }

    fn get_max_mem_slots(&mut self) -> Result<u64> {
        Ok(MAX_REGIONS as u64)
    }

    fn set_mem_table(
        &mut self,
        regions: &[VhostUserMemoryRegion],
        files: Vec<File>,
        _postcopy: Option<bool>,
    ) -> Result<Option<Vec<u64>>> {
        handle(|| {
            let mut table = MemoryTable::default();
            regions.iter().zip(files).try_for_each(|(region, file)| table.add(region, file))?;
            self.table = table;
            self.update(&self.vrings).map(|()| None)
        })
    }

    fn add_mem_region(
        &mut self,
        region: &VhostUserSingleMemoryRegion,
        file: File,
        _postcopy: Option<bool>,
    ) -> Result<Option<u64>> {
        handle(|| {
            self.table.add(region, file).and_then(|()| self.update(&self.vrings)).map(|()| None)
        })
    }

    fn remove_mem_region(&mut self, region: &VhostUserSingleMemoryRegion) -> Result<()> {
        handle(|| self.table.remove(region).and_then(|()| self.update(&self.vrings)))
    }

    fn set_vring_num(&mut self, index: u32, size: u32) -> Result<()> {
        restart_with(self, index, |vring| vring.set_size(size))
    }

    fn set_vring_addr(
        &mut self,
        index: u32,
        flags: VhostUserVringAddrFlags,
        descriptors: u64,
        used: u64,
        available: u64,
        log: u64,
    ) -> Result<()> {
        handle(|| {
            let guest_address = |address: u64| self.table.guest_address(address);
            let addresses =
                [guest_address(descriptors)?, guest_address(available)?, guest_address(used)?];
            let is_logged = flags.contains(VhostUserVringAddrFlags::VHOST_VRING_F_LOG);
            self.adjust(index, |vring| vring.used_log_address = is_logged.then_some(log))?;
            // A migration sends the same addresses to a running ring, only to switch logging.
            let index = self.index(index)?;
            if self.vrings[index].worker.is_some() && self.vrings[index].addresses() == addresses {
                return Ok(());
            }
            self.reconfigure(index, |vring| vring.set_addresses(addresses))
        })
    }

    fn set_vring_base(&mut self, index: u32, base: u32) -> Result<()> {
        restart_with(self, index, |vring| {
            let Ok(base) = u16::try_from(base) else {
                fail!(Protocol, "the base {base} is no ring index")
            };
            vring.base = Some(base);
            Ok(())
        })
    }

    fn get_vring_base(&mut self, index: u32) -> Result<VhostUserVringState> {
        self.ownership.ring_is_told_to_stop();
        let mut base = 0;
        restart_with(self, index, |vring| {
            vring.state.set_kick(None);
            base = vring.base.unwrap_or(0);
            Ok(())
        })?;
        Ok(VhostUserVringState::new(index, base.into()))
    }

    fn set_vring_kick(&mut self, index: u8, file: Option<File>) -> Result<()> {
        restart_with(self, index, |vring| {
            let Some(file) = file else {
                fail!(
                    Unsupported,
                    "a ring with no kick descriptor would have to be polled for ever"
                )
            };
            Notifier::check_eventfd(&file)?;
            vring.state.set_kick(Some(file));
            Ok(())
        })
    }

    fn set_vring_call(&mut self, index: u8, file: Option<File>) -> Result<()> {
        handle(|| notifier(file).and_then(|call| self.adjust(index, |vring| vring.call = call)))
    }

    fn set_vring_err(&mut self, index: u8, file: Option<File>) -> Result<()> {
        handle(|| notifier(file).and_then(|error| self.adjust(index, |vring| vring.error = error)))
    }

    fn set_vring_enable(&mut self, index: u32, enable: bool) -> Result<()> {
        if self
            .vrings
            .get(index as usize)
            .is_some_and(|vring| vring.state.get_ref().is_enabled() == enable)
        {
            return Ok(());
        }
        if !enable {
            self.ownership.ring_is_told_to_stop();
        }
        restart_with(self, index, |vring| {
            vring.state.set_enabled(enable);
            Ok(())
        })
    }

    fn get_inflight_fd(&mut self, shape: &VhostUserInflight) -> Result<(VhostUserInflight, File)> {
        handle(|| {
            check_inflight_shape(self, shape)?;
            // The guest has reset the device.
            self.ownership.guest_has_run();
            let memory = self.device.disk.journal_words();
            let (file, len) = InflightRegion::create(shape.num_queues, shape.queue_size, memory)?;
            Ok((VhostUserInflight::new(len, 0, shape.num_queues, shape.queue_size), file))
        })
    }

    fn set_inflight_fd(&mut self, shape: &VhostUserInflight, file: File) -> Result<()> {
        handle(|| {
            check_inflight_shape(self, shape)?;
            let region = InflightRegion::open(
                file,
                shape.mmap_offset,
                shape.mmap_size,
                shape.num_queues,
                shape.queue_size,
            )?;
            self.adopt_inflight(region)
        })
    }

    /// Returns only when no thread can write the old log, which cloud-hypervisor then reads.
    fn set_log_base(&mut self, place: &VhostUserLog, file: File) -> Result<()> {
        handle(|| {
            let log = DirtyLog::map(file, place.mmap_offset, place.mmap_size)?;
            log.check_covers(self.table.memory.end())?;
            self.log = Some(Arc::new(log));
            self.update(&self.vrings)
        })
    }

    fn set_device_state_fd(
        &mut self,
        direction: VhostTransferStateDirection,
        _: VhostTransferStatePhase,
        channel: File,
    ) -> Result<Option<File>> {
        if self.running_rings() > 0 {
            log_limited!(Warn, "the frontend asked for a transfer of device state while rings run");
            return Err(Error::InvalidOperation("rings are running"));
        }
        self.transfer = Some(match direction {
            VhostTransferStateDirection::LOAD => Transfer::Loading(channel),
            VhostTransferStateDirection::SAVE => {
                // A failed flush travels with the state, so the image can go either way.
                self.hand_over(HandOver::SavedState);
                Transfer::Saved(self.guest.save(&channel))
            }
        });
        Ok(None)
    }

    fn check_device_state(&mut self) -> Result<()> {
        let outcome = match self.transfer.take() {
            Some(Transfer::Saved(outcome)) => outcome,
            Some(Transfer::Loading(channel)) => self.guest.load(&channel),
            None => Err(Code::Protocol.error("none has begun")),
        };
        handle(|| {
            outcome.inspect_err(|error| {
                log_limited!(Warn, "the transfer of device state failed: {error}")
            })
        })
    }

    fn set_gpu_socket(&mut self, _: GpuBackend) -> Result<()> {
        unsupported()
    }

    fn get_shared_object(&mut self, _: VhostUserSharedMsg) -> Result<File> {
        unsupported()
    }

    fn get_shmem_config(&mut self) -> Result<VhostUserShMemConfig> {
        unsupported()
    }
}
