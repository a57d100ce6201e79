//! Tells the disk's ownership what a connection's guest does, and parks the rings that it must.
//!
//! A frontend starts its rings whenever it reconnects, even after its guest has left for another
//! host, and whatever disk the new daemon has. Such rings are parked: started, and not served.

use std::io;
use std::sync::Arc;

use super::session::Session;
use crate::base::log_limit::log_limited;
use crate::base::points::point;
use crate::disk::{Disk, Guest, HandOver, LockFlag};
use crate::queue::Stop;
use crate::virtio::ring::{InflightRegion, Parking, UnparkOn};

/// What a session knows of its guest's right to the disk.
pub struct GuestOwnership {
    pub guest: Guest,
    parking: Option<Arc<Parking>>,
    /// Whether the rings were parked only because a migration may have ended unseen.
    may_have_migrated: bool,
}

impl GuestOwnership {
    pub fn new(disk: &Arc<Disk>, image_moved: bool) -> Self {
        Self { guest: Guest::new(disk, image_moved), parking: None, may_have_migrated: false }
    }

    /// What a ring that starts now must wait for.
    pub fn parking(&self) -> Option<Arc<Parking>> {
        self.parking.clone().filter(|parking| parking.is_parked())
    }

    /// The frontend has done something that it does only for a running guest.
    pub fn guest_has_run(&self) {
        self.parking.as_ref().inspect(|parking| parking.guest_has_run());
    }

    /// A frontend stops a ring when its guest stops, and what is in flight must complete then.
    pub fn ring_is_told_to_stop(&self) {
        if self.may_have_migrated {
            self.guest_has_run();
        }
    }
}

impl Session {
    /// Takes over an inflight region, once the I/O of the last process to use it has ended.
    pub fn adopt_inflight(&mut self, region: InflightRegion) -> io::Result<()> {
        let region = Arc::new(region);
        self.reconfigure_all(|session| {
            session.guest.restore_from(&region);
            session.inflight = Some(Arc::clone(&region));
            session.ownership.guest.adopt(region, &session.closing)
        })
    }

    /// Decides, as a ring starts, whether it must be parked. It `has_history` if another backend
    /// has used it.
    pub fn check_ownership(&mut self, has_history: bool) -> io::Result<()> {
        self.ownership.guest.start_ring(has_history);
        if has_history {
            self.ownership.guest.warn_if_stranger();
        }
        if self.ownership.guest.is_rejected() {
            if !self.ownership.parking.as_ref().is_some_and(|parking| parking.is_permanent()) {
                self.ownership.parking = Some(Arc::new(Parking::new(UnparkOn::Never, || ())?));
                // Rings with no history may have started already.
                self.stop_all(Stop::Disconnected);
            }
            return Ok(());
        }
        let handed_over = self.inflight.as_ref().and_then(|region| region.handed_over());
        // QEMU leaves logging on from the start of a migration until the guest runs here again.
        let maybe_migrated = self.is_logging.then_some(UnparkOn::NewRequest);
        let is_first = !self.guest.has_run() && self.ownership.parking.is_none();
        let (region, disk) = (self.inflight.clone(), Arc::clone(&self.device.disk));
        let forget = move || region.iter().for_each(|region| region.set_handed_over(None));
        match handed_over.or(maybe_migrated).filter(|_| is_first) {
            Some(unpark_on) => {
                log::warn!(
                    "the guest may have migrated away, so its rings wait until it runs here again"
                );
                let on_unpark = move || {
                    forget();
                    log::info!("the guest runs here, and is served from {disk} again");
                };
                self.ownership.parking = Some(Arc::new(Parking::new(unpark_on, on_unpark)?));
                self.ownership.may_have_migrated = handed_over.is_none();
                self.release(HandOver::Unconditional);
            }
            None if self.ownership.parking().is_none() => forget(),
            None => {}
        }
        Ok(())
    }

    /// Leaves the image to wherever the guest, whose rings have stopped, may go on.
    pub fn hand_over(&self, hand_over: HandOver) {
        if let Some(region) = self.inflight.as_ref().filter(|_| self.ownership.parking().is_none())
        {
            let is_empty = self.vrings.iter().all(|vring| vring.is_empty(&self.table.memory));
            region.set_handed_over(Some(if is_empty {
                UnparkOn::AnyRequest
            } else {
                UnparkOn::NewRequest
            }));
        }
        point("handover.recorded");
        self.release(hand_over);
    }

    /// The next ring to be served takes the image back.
    fn release(&self, hand_over: HandOver) {
        let (disk, had_lock) = (&self.device.disk, self.device.disk.holds_lock());
        if let Err(error) = disk.release(hand_over) {
            log_limited!(Error, "{error}");
        }
        if had_lock && !disk.holds_lock() {
            log_limited!(Info, "released {disk} for a migration or snapshot");
        }
    }

    /// Takes back what this session has shown on the image, once its rings have stopped.
    pub fn end_ownership(&mut self) {
        let disk = &self.device.disk;
        self.ownership.guest.end();
        // The guest's new daemon has seen the mark by now.
        if !disk.holds_lock() && disk.has_other_writer() {
            disk.show(LockFlag::WriteThrough, false);
        }
    }
}
