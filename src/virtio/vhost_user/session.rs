//! The device as one frontend has set it up, and the starting and stopping of its rings.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use vhost_user_backend::VringT;

use super::guest_state::GuestState;
use super::link::{Link, LinkState};
use super::memory_table::MemoryTable;
use super::ownership::{GuestOwnership, ImageCheck};
use super::vring::Vring;
use crate::base::log_limit::log_limited;
use crate::base::{Context, fail};
use crate::disk::engine::Pool;
use crate::disk::{HandOver, LockFlag};
use crate::queue::{CacheMode, Device, FrontEnd, Stop, Worker};
use crate::virtio::blk::{Features, limits};
use crate::virtio::ring::{
    DirtyLog, InflightRegion, Ledger, Negotiated, Ring, Settings, Virtqueue,
};

/// A transfer of device state, which the frontend will ask the outcome of.
pub enum Transfer {
    Saved(io::Result<()>),
    Loading(File),
}

pub struct Session {
    pub device: Arc<Device>,
    pub link: Arc<Link>,
    /// Set when the daemon wants this connection to end.
    closing: Arc<AtomicBool>,
    pool: Arc<Pool>,
    pub features: Features,
    pub is_logging: bool,
    pub log: Option<Arc<DirtyLog>>,
    pub table: MemoryTable,
    pub vrings: Vec<Vring>,
    pub guest: GuestState,
    pub ownership: GuestOwnership,
    /// Whether the rings have all stopped once on this connection.
    has_stopped: bool,
    pub transfer: Option<Transfer>,
}

impl Session {
    pub fn new(device: Arc<Device>, link: Arc<Link>, closing: Arc<AtomicBool>) -> Self {
        let guest = GuestState::new(&device.owner, device.options.write_cache);
        device.owner.flags.show(LockFlag::Successor, !device.owner.holds_lock());
        link.state().cache = Some(Arc::clone(&guest.cache));
        Self {
            pool: Arc::new(Pool::new(Arc::clone(&device.disk))),
            vrings: (0..device.options.count).map(|_| Vring::new()).collect(),
            features: Features::default(),
            is_logging: false,
            log: None,
            table: MemoryTable::default(),
            ownership: GuestOwnership::new(&device.owner, device.options.image_moved),
            has_stopped: false,
            transfer: None,
            device,
            link,
            closing,
            guest,
        }
    }

    /// Checks the index of a ring.
    pub fn index(&self, index: impl Into<u32>) -> io::Result<usize> {
        let (index, count) = (index.into() as usize, self.vrings.len());
        if index >= count {
            fail!(LimitExceeded, "there is no queue {index} among {count}; raise --num-queues");
        }
        Ok(index)
    }

    fn settings(&self, vring: &Vring) -> io::Result<Settings> {
        let log = self.log.clone().filter(|_| self.is_logging);
        if let Some(log) = &log {
            log.check_covers(self.table.memory.end())?;
        }
        Ok(Settings {
            memory: Arc::clone(&self.table.memory),
            used_log_address: vring.used_log_address,
            call: vring.call.clone(),
            error: vring.error.clone(),
            log,
        })
    }

    /// Passes the present settings to those of `vrings` that run, and waits until they apply.
    pub fn update(&self, vrings: &[Vring]) -> io::Result<()> {
        let running = vrings.iter().filter_map(|vring| Some((vring.worker.as_ref()?, vring)));
        let updates = running
            .map(|(worker, vring)| Ok((worker, self.settings(vring)?)))
            .collect::<io::Result<Vec<_>>>()?;
        let _grace = self.table.memory.prolong_grace();
        Worker::update_all(updates.into_iter());
        Ok(())
    }

    /// Makes a change that a running ring can follow.
    pub fn adjust(
        &mut self,
        index: impl Into<u32>,
        change: impl FnOnce(&mut Vring),
    ) -> io::Result<()> {
        let index = self.index(index)?;
        change(&mut self.vrings[index]);
        self.update(&self.vrings[index..=index])
    }

    /// Makes a change that a running ring cannot follow, and then runs the ring if it can.
    pub fn reconfigure(
        &mut self,
        index: usize,
        change: impl FnOnce(&mut Vring) -> io::Result<()>,
    ) -> io::Result<()> {
        let was_running = self.vrings[index].worker.is_some();
        self.vrings[index].begin_stop(Stop::Requested);
        self.finish_stop(index);
        let result = change(&mut self.vrings[index]).and_then(|()| self.start(index));
        self.note_running_rings(was_running);
        result.context(format_args!("queue {index}"))
    }

    /// Makes a change that no running ring can follow, and then runs those that can.
    pub fn reconfigure_all(
        &mut self,
        change: impl FnOnce(&mut Self) -> io::Result<()>,
    ) -> io::Result<()> {
        let was_running = self.stop_all(Stop::Requested);
        let result = change(self).and_then(|()| {
            (0..self.vrings.len())
                .try_for_each(|index| self.start(index).context(format_args!("queue {index}")))
        });
        self.note_running_rings(was_running);
        result
    }

    /// Takes over an inflight region, once the I/O of the last process to use it has ended.
    pub fn adopt_inflight(&mut self, region: InflightRegion) -> io::Result<()> {
        let region = Arc::new(region);
        self.reconfigure_all(|session| {
            session.guest.restore_from(&region);
            session.ownership.inflight = Some(Arc::clone(&region));
            session.ownership.guest.adopt(region, &session.closing)
        })
    }

    /// Releases the image for a migration or a saved guest. The rings have stopped.
    pub fn hand_over(&self, hand_over: HandOver) {
        let are_empty = || self.vrings.iter().all(|vring| vring.is_empty(&self.table.memory));
        self.ownership.hand_over(hand_over, are_empty);
    }

    /// Returns whether any ring was running.
    fn stop_all(&mut self, reason: Stop) -> bool {
        let was_running = self.running_rings() > 0;
        self.vrings.iter().for_each(|vring| vring.begin_stop(reason));
        (0..self.vrings.len()).for_each(|index| self.finish_stop(index));
        was_running
    }

    /// Waits until the stop that has begun is complete.
    fn finish_stop(&mut self, index: usize) {
        let Some(worker) = self.vrings[index].worker.take() else { return };
        let base = worker.join(self.workers()).next_available();
        self.vrings[index].base = Some(base);
        self.vrings[index].stopped_at = Some(base);
    }

    fn workers(&self) -> impl Iterator<Item = &Worker<Virtqueue>> + Clone {
        self.vrings.iter().filter_map(|vring| vring.worker.as_ref())
    }

    pub fn running_rings(&self) -> usize {
        self.workers().count()
    }

    fn start(&mut self, index: usize) -> io::Result<()> {
        let vring = &self.vrings[index];
        if !vring.should_start() {
            return Ok(());
        }
        let settings = self.settings(vring)?;
        vring.state.set_queue_event_idx(self.features.has(Features::EVENT_IDX));
        let (ring, kick) = {
            let state = vring.state.get_ref();
            let kick = state.get_kick().as_ref().ok_or(io::ErrorKind::NotFound)?.try_clone()?;
            (Ring::new(state.get_queue(), &settings.memory)?, kick)
        };
        let record = self
            .ownership
            .inflight
            .as_ref()
            .map(|region| region.queue(index as u16, ring.size()))
            .transpose()?;
        let (used_index, ring_size) = (ring.used_index(), ring.size());
        // The bases of all rings may come before any starts.
        let was_used_elsewhere = vring.stopped_at.is_none()
            && used_index | ring.available_index() != 0
            || self.vrings.iter().any(|it| it.stopped_at.is_none() && it.base > Some(0));
        // Kata's VMM reconnects with no record and no base. Starting at 0 would repeat old writes.
        let ledger = Ledger::resume(ring, record, vring.base.unwrap_or(used_index))?;
        let has_moved = vring.stopped_at != Some(ledger.next_available());
        let has_history = used_index != 0 || !self.device.owner.holds_lock();
        self.warn_of_short_ring(index, ring_size);
        if self.has_stopped && has_moved && used_index != 0 && self.device.owner.holds_lock() {
            log_limited!(
                Warn,
                "queue {index} has jumped, as after loadvm, and {} is not rolled back with the guest",
                self.device.disk
            );
        }

        match self.ownership.check_image(was_used_elsewhere)? {
            ImageCheck::Accepted => {
                self.ownership.check_migration(self.is_logging, self.guest.has_run())?
            }
            ImageCheck::NewlyRejected => _ = self.stop_all(Stop::Disconnected),
            ImageCheck::StillRejected => {}
        }
        self.guest.ring_starts(has_history && has_moved);
        self.record_cache_mode();
        let parking = self.ownership.parking();
        // If the lock is free, the disk's size is right from the start. If not, the worker waits.
        if parking.is_none() {
            let _ = self.device.owner.try_activate();
        }
        let negotiated = Negotiated {
            index: index as u16,
            features: self.features,
            cache: Arc::clone(&self.guest.cache),
        };
        let ring =
            Virtqueue::new(&self.device, ledger, negotiated, settings).with_kick(kick, parking);
        self.vrings[index].worker =
            Some(Worker::start(&self.device, &self.pool, ring, index as u16)?);
        Ok(())
    }

    /// A driver that builds a request which cannot fit its ring waits for room for ever.
    fn warn_of_short_ring(&self, index: usize, size: u16) {
        let (seg_max, features) = (self.device.options.seg_max, self.features);
        let room = u32::from(size).saturating_sub(limits::FRAMING_DESCRIPTORS);
        if room < seg_max
            && features.has(Features::SEG_MAX)
            && !features.has(Features::INDIRECT_DESC)
        {
            log_limited!(
                Warn,
                "queue {index} has {size} entries and no indirect descriptors, so a request of {seg_max} segments \
                 hangs the guest; pass --seg-max {}, or enlarge the ring",
                room.max(1)
            );
        }
    }

    /// Puts the cache mode where a restarted daemon finds it, and a migration's destination.
    pub fn record_cache_mode(&self) {
        let mode = self.guest.cache.mode();
        if let Some(region) = &self.ownership.inflight {
            region.set_cache_mode(mode);
        }
        self.device.owner.flags.show(LockFlag::WriteThrough, mode == CacheMode::WriteThrough);
    }

    /// Acts on the first ring to start and the last to stop. `one_stopped` says if any has.
    fn note_running_rings(&mut self, one_stopped: bool) {
        let running = self.running_rings() as u16;
        let mut link = self.link.state();
        let was_idle = std::mem::replace(&mut link.running_queues, running) == 0;
        link.features = self.features;
        drop(link);
        if was_idle && running > 0 {
            self.link.announce_size(self.device.disk.size());
        }
        if one_stopped && running == 0 {
            self.guest.rings_have_stopped();
            self.has_stopped = true;
            if self.is_logging {
                self.hand_over(HandOver::Migration);
            } else {
                self.device.owner.commit_journal();
            }
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.stop_all(Stop::Disconnected);
        self.ownership.end();
        let mut link = self.link.state();
        *link = LinkState { has_had_frontend: link.has_had_frontend, ..LinkState::default() };
    }
}
