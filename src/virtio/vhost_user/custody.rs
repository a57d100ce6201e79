//! Whether a connection's guest may have the disk, and handing the disk over in a migration.
//!
//! A frontend starts its rings whenever it reconnects, even after its guest has left for another
//! host, and whatever disk the new daemon has. Such rings are parked: started, and not served.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::session::Session;
use crate::base::log_limit::log_limited;
use crate::base::{clock, fail};
use crate::disk::{Mark, Provenance};
use crate::virtio::ring::{InflightRegion, Parking, Release};

/// How long to wait for a predecessor's I/O, after which the frontend has to connect again.
const FENCE_PATIENCE: Duration = Duration::from_secs(30);

/// What a session knows of its guest's right to the disk.
#[derive(Default)]
pub struct Custody {
    parking: Option<Arc<Parking>>,
    /// Whether the rings were parked only because a migration may have ended unseen.
    is_doubtful: bool,
    /// The guest's own disk, if ours is not it.
    missing_disk: Option<Provenance>,
    /// Stands on the image for as long as this session's I/O may be going on.
    fence: Option<u64>,
}

impl Custody {
    /// What a ring that starts now must wait for.
    pub fn parking(&self) -> Option<Arc<Parking>> {
        self.parking.clone().filter(|parking| parking.holds())
    }

    /// The frontend has done something that it does only for a running guest.
    pub fn guest_has_run(&self) {
        self.parking.as_ref().inspect(|parking| parking.guest_has_run());
    }

    /// A frontend stops a ring when its guest stops, and what is in flight must complete then.
    pub fn ring_is_told_to_stop(&self) {
        if self.is_doubtful {
            self.guest_has_run();
        }
    }
}

impl Session {
    /// Takes over an inflight region, once the I/O of the last process to use it has ended.
    pub fn adopt_inflight(&mut self, region: InflightRegion) -> io::Result<()> {
        let disk = Arc::clone(&self.device.disk);
        if let Some(fence) = region.fence() {
            let is_over = || match self.closing.load(Ordering::Relaxed) {
                true => Err(io::ErrorKind::Interrupted.into()),
                false => Ok(!disk.fence_stands(fence)?),
            };
            if !clock::retry(FENCE_PATIENCE, is_over)? {
                fail!(
                    "the last backend of this guest still has I/O in flight on {disk}; stop it, or mend the storage"
                );
            }
        }
        self.check_provenance(&region)?;
        let fence = match self.custody.fence {
            Some(fence) => fence,
            None => *self.custody.fence.insert(disk.raise_fence()?),
        };
        region.set_fence(fence);
        self.guest.restore_from(&region);
        let region = Arc::new(region);
        disk.syncs().set_witness(region.clone());
        self.reconfigure_all(|session| {
            session.inflight = Some(Arc::clone(&region));
            match session.custody.missing_disk {
                Some(_) => Ok(()),
                None => disk.set_keepsake(Some(region)),
            }
        })
    }

    /// Parks the rings for good if the guest has run on another disk than ours.
    fn check_provenance(&mut self, region: &InflightRegion) -> io::Result<()> {
        let disk = &self.device.disk;
        // The first release recorded no disk, but one that is new cannot be an old guest's.
        let predates_disk = region.fence().is_some() && disk.is_new();
        let known = region.provenance().or(predates_disk.then_some(Provenance::UNKNOWN));
        if self.custody.missing_disk.is_none()
            && !self.device.options.image_moved
            && let Some(difference) = known.and_then(|known| disk.differs_from(known))
        {
            log::error!(
                "the guest has run on another disk than {disk}, which {difference}, so its requests wait; \
                 put its image back and restart vblkd, or pass --image-moved if this is the one"
            );
            self.custody.missing_disk = known;
            self.custody.parking = Some(Arc::new(Parking::new(Release::Never, || ())?));
            self.link.state().is_wrong_disk = true;
        }
        region.set_provenance(self.custody.missing_disk.unwrap_or(disk.provenance()));
        Ok(())
    }

    /// Decides, as a ring starts, whether it must be parked.
    pub fn check_custody(&mut self) -> io::Result<()> {
        let handed_over = self.inflight.as_ref().and_then(|region| region.handed_over());
        // QEMU leaves logging on from the start of a migration until the guest runs here again.
        let doubt = self.is_logging.then_some(Release::NewRequest);
        let is_first = !self.guest.has_run() && self.custody.parking.is_none();
        let (region, disk) = (self.inflight.clone(), Arc::clone(&self.device.disk));
        let forget = move || region.iter().for_each(|region| region.set_handed_over(None));
        match handed_over.or(doubt).filter(|_| is_first) {
            Some(release) => {
                log::warn!(
                    "the guest may have migrated away, so its rings wait until it runs here again"
                );
                let on_release = move || {
                    forget();
                    log::info!("the guest runs here, and is served from {disk} again");
                };
                self.custody.parking = Some(Arc::new(Parking::new(release, on_release)?));
                self.custody.is_doubtful = handed_over.is_none();
                self.let_go();
            }
            None if self.custody.parking().is_none() => forget(),
            None => {}
        }
        Ok(())
    }

    /// Records that the guest, whose rings have stopped, may go on elsewhere.
    pub fn hand_over(&self) {
        if let Some(region) = self.inflight.as_ref().filter(|_| self.custody.parking().is_none()) {
            let is_empty = self.vrings.iter().all(|vring| vring.is_empty(&self.table.memory));
            region.set_handed_over(Some(if is_empty {
                Release::AnyRequest
            } else {
                Release::NewRequest
            }));
        }
    }

    /// Flushes the disk, and returns whether all is stable.
    pub fn settle(&self) -> bool {
        let result = self.device.disk.settle();
        if let Err(error) = &result {
            log_limited!(Error, "cannot flush {}: {error}", self.device.disk);
        }
        result.is_ok()
    }

    /// Leaves the image to a migration's destination. The next ring to be served takes it back.
    pub fn let_go(&self) {
        let disk = &self.device.disk;
        disk.show(Mark::Successor, false);
        if disk.holds_lock() {
            match disk.let_go() {
                Ok(()) => log_limited!(Info, "released {disk} for a migration or snapshot"),
                Err(error) => log_limited!(Error, "cannot unlock {disk}: {error}"),
            }
        }
    }

    /// Takes back what this session has shown on the image, once its rings have stopped.
    pub fn end_custody(&self) {
        let disk = &self.device.disk;
        if self.guest.has_run() {
            self.settle();
            disk.show(Mark::Successor, false);
        }
        let _ = disk.set_keepsake(None);
        // The guest's new daemon has seen the mark by now.
        if !disk.holds_lock() && disk.has_other_writer() {
            disk.show(Mark::WriteThrough, false);
        }
        if let Some(fence) = self.custody.fence {
            let _ = disk.lower_fence(fence);
        }
    }
}
