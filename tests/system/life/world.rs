//! What stays the same through a life, and its story.

use std::fmt::Display;
use std::sync::{Mutex, OnceLock};
use std::time::Instant;

use vblkd::base::lock;

use super::plan::Plan;
use super::points::Coverage;
use super::trap::Parties;
use crate::support::Site;
use crate::support::servers::Ceph;
use crate::xen::host::Host;

/// What all lives share.
pub struct Shared {
    pub coverage: Coverage,
    pub ceph: OnceLock<Ceph>,
}

pub struct World<'s> {
    pub shared: &'s Shared,
    pub seed: u64,
    pub plan: Plan,
    /// Has the storage, and `vblkctl` runs there.
    pub site: Site,
    /// Each has a runtime directory, a xenstore and at most one daemon.
    pub hosts: [Host; 2],
    pub parties: Parties,
    start: Instant,
    story: Mutex<String>,
}

impl<'s> World<'s> {
    pub fn new(shared: &'s Shared, seed: u64, plan: Plan) -> Self {
        Self {
            shared,
            seed,
            plan,
            site: Site::new(),
            hosts: [(); 2].map(|()| Host::new(Site::new())),
            parties: Parties::default(),
            start: Instant::now(),
            story: Mutex::default(),
        }
    }

    pub fn tell(&self, event: impl Display) {
        *lock(&self.story) += &format!("{:7.3} {event}\n", self.start.elapsed().as_secs_f32());
    }
}

impl Drop for World<'_> {
    fn drop(&mut self) {
        let (seed, plan, story) = (self.seed, self.plan, lock(&self.story));
        if std::thread::panicking() || std::env::var_os("LIFE_STORIES").is_some() {
            println!(
                "\nThe life of seed {seed}: {plan:?}\n{story}\
                 To run it again: LIFE_SEED={seed} LIFE_SECONDS=0 scripts/test --all loses_nothing_in\n"
            );
        }
    }
}
