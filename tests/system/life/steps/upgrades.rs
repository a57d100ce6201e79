//! The first steps of a life that begins on an earlier release.

use super::{Step, changes, copies, crashes};
use crate::life::lifetime::{Life, Outcome};
use crate::support::released;

const UPGRADE: Step = Step::new("upgrade", 0, upgrade);

/// Only what that release is known to get right, and at last the upgrade.
pub fn youth(life: &mut Life) -> Vec<&'static Step> {
    let mut steps = vec![&changes::WORK, &crashes::RESTART];
    if life.release != Some(released::V0_1) {
        steps.extend([&copies::BACKUP, &copies::BACKUP, &copies::SNAPSHOT]);
    }
    life.rng.shuffle(&mut steps);
    steps.truncate(life.rng.usize(..4));
    steps.push(&UPGRADE);
    steps
}

fn upgrade(life: &mut Life) -> Outcome {
    if life.once_in(2) {
        life.stop_daemon(life.here)?;
    } else {
        if !life.plan.tracks_requests() {
            life.rest()?;
        }
        life.kill_daemon(life.here);
    }
    life.release = None;
    life.copies.excuse("an upgrade");
    life.start_daemon(life.here, "")?;
    life.reconnect()
}
