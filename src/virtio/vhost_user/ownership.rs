//! Tells the disk's ownership what a connection's guest does, and parks the rings that it must.
//!
//! A frontend starts its rings whenever it reconnects, even after its guest has left for another
//! host, and whatever disk the new daemon has. Such rings are parked: started, and not served.

use std::io;
use std::sync::Arc;

use crate::base::log_limit::log_limited;
use crate::base::points::point;
use crate::disk::{Guest, HandOver, LockFlag, Owner};
use crate::virtio::ring::{InflightRegion, Parking, UnparkOn};

/// Whether the image is the one that the guest ran on.
pub enum ImageCheck {
    Accepted,
    /// It is not, and rings that have started already must be stopped.
    NewlyRejected,
    StillRejected,
}

/// What a session knows of its guest's right to the disk.
pub struct GuestOwnership {
    owner: Arc<Owner>,
    pub guest: Guest,
    pub inflight: Option<Arc<InflightRegion>>,
    parking: Option<Arc<Parking>>,
    /// Whether the rings were parked only because a migration may have ended unseen.
    may_have_migrated: bool,
}

impl GuestOwnership {
    pub fn new(owner: &Arc<Owner>, image_moved: bool) -> Self {
        Self {
            owner: Arc::clone(owner),
            guest: Guest::new(owner, image_moved),
            inflight: None,
            parking: None,
            may_have_migrated: false,
        }
    }

    /// The parking that a ring which starts now must wait for, if any.
    pub fn parking(&self) -> Option<Arc<Parking>> {
        self.parking.clone().filter(|parking| parking.is_parked())
    }

    /// The frontend has done something that it does only for a running guest.
    pub fn guest_has_run(&self) {
        if let Some(parking) = &self.parking {
            parking.guest_has_run();
        }
    }

    /// A frontend stops a ring when its guest stops, and what is in flight must complete then.
    pub fn ring_is_told_to_stop(&self) {
        if self.may_have_migrated {
            self.guest_has_run();
        }
    }

    /// Parks all rings permanently if the guest has run on another image. A ring `has_history` if
    /// another backend has used it.
    pub fn check_image(&mut self, has_history: bool) -> io::Result<ImageCheck> {
        self.guest.start_ring(has_history);
        if has_history {
            self.guest.warn_if_stranger();
        }
        if !self.guest.is_rejected() {
            return Ok(ImageCheck::Accepted);
        }
        if self.parking.as_ref().is_some_and(|parking| parking.is_permanent()) {
            return Ok(ImageCheck::StillRejected);
        }
        self.parking = Some(Arc::new(Parking::new(UnparkOn::Never, || ())?));
        Ok(ImageCheck::NewlyRejected)
    }

    /// Parks the rings, as the first one starts, if their guest may have migrated away.
    pub fn check_migration(&mut self, is_logging: bool, has_run: bool) -> io::Result<()> {
        let handed_over = self.inflight.as_ref().and_then(|region| region.handed_over());
        // QEMU leaves logging on from the start of a migration until the guest runs here again.
        let maybe_migrated = is_logging.then_some(UnparkOn::NewRequest);
        let is_first = !has_run && self.parking.is_none();
        let (region, disk) = (self.inflight.clone(), Arc::clone(self.owner.disk()));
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
                self.parking = Some(Arc::new(Parking::new(unpark_on, on_unpark)?));
                self.may_have_migrated = handed_over.is_none();
                self.release(HandOver::Unconditional);
            }
            None if self.parking().is_none() => forget(),
            None => {}
        }
        Ok(())
    }

    /// Releases the image for the daemon on which the guest goes on. Its rings have stopped.
    pub fn hand_over(&self, hand_over: HandOver, rings_are_empty: impl FnOnce() -> bool) {
        if let Some(region) = self.inflight.as_ref().filter(|_| self.parking().is_none()) {
            let unpark_on =
                if rings_are_empty() { UnparkOn::AnyRequest } else { UnparkOn::NewRequest };
            region.set_handed_over(Some(unpark_on));
        }
        point("handover.recorded");
        self.release(hand_over);
    }

    /// Releases the image. The next ring to be served takes it back.
    fn release(&self, hand_over: HandOver) {
        let (owner, had_lock) = (&self.owner, self.owner.holds_lock());
        if let Err(error) = owner.release(hand_over) {
            log_limited!(Error, "{error}");
        }
        if had_lock && !owner.holds_lock() {
            log_limited!(Info, "released {} for a migration or snapshot", owner.disk());
        }
    }

    /// Clears this connection's lock flags, once its rings have stopped.
    pub fn end(&mut self) {
        let owner = &self.owner;
        self.guest.end();
        // The guest's new daemon has seen the flag by now.
        if !owner.holds_lock() && owner.flags.has_other_writer() {
            owner.flags.show(LockFlag::WriteThrough, false);
        }
    }
}
