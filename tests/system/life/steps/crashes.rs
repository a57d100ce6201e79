//! Kills, power cuts, restarts and reboots, and the recovery from whatever a trap has killed.

use std::time::{Duration, Instant};

use super::{Step, changes, choose};
use crate::life::lifetime::{Life, Outcome};
use crate::life::model::Loss;
use crate::life::plan::pick;

pub const RESTART: Step = Step::new("restart", 2, restart);

pub const STEPS: &[Step] = &[
    Step::new("kill", 7, kill).reaching(&["recover."]),
    Step::new("power cut", 2, cut_power),
    RESTART,
    Step::new("reboot", 2, reboot),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Return {
    AtOnce,
    Late,
    Never,
    PowerCut,
}

pub fn kill(life: &mut Life) -> Outcome {
    if life.once_in(if life.plan.tracks_requests() { 5 } else { 2 }) {
        life.rest()?;
    }
    crash(life)
}

/// Gets the guest going again after a trap has killed a daemon.
pub fn recover(life: &mut Life) -> Outcome {
    let is_ours = life.world.parties.was_killed(life.here) || !life.has_daemon(life.here);
    life.world.parties.clear();
    life.copies.excuse("a kill in the middle of something");
    life.kill_daemon(1 - life.here);
    if is_ours || life.guest.state().front.is_none() { crash(life) } else { life.reconnect() }
}

/// Kills the daemon, unless it is dead already, and sees to it that a guest is served again.
fn crash(life: &mut Life) -> Outcome {
    let returns =
        [(5, Return::AtOnce), (5, Return::Late), (3, Return::Never), (1, Return::PowerCut)];
    let when = life.planned_return.unwrap_or_else(|| pick(&mut life.rng, &returns));
    let mut is_certain = life.planned_return.is_some();
    // A commit would tidy up whatever the recovery leaves behind.
    if is_certain || life.once_in(2) {
        life.guest.state().habit.only_write();
    }
    crash_once(life, when)?;
    // What a recovery has left half done shows if the next kill comes before the guest has done much.
    while (std::mem::take(&mut is_certain) || life.once_in(2)) && life.guest.state().is_busy {
        let requests = life.rng.u64(..16);
        life.work(requests)?;
        crash_once(life, Return::AtOnce)?;
    }
    Ok(())
}

fn crash_once(life: &mut Life, mut when: Return) -> Outcome {
    if when == Return::PowerCut {
        return cut_power(life);
    }
    if !life.guest.state().is_quiet() {
        life.copies.excuse("a kill with writes in flight");
    }
    life.kill_daemon(life.here);
    let mut guest = life.guest.state();
    guest.reap();
    if guest.front.is_none() || guest.has_requests_in_flight() && !life.plan.tracks_requests() {
        when = Return::Never;
    }
    drop(guest);
    match when {
        Return::Never => outlive_the_guest(life),
        Return::Late if !life.plan.is_xen() => keep_the_guest_waiting(life),
        _ => life.start_daemon(life.here, "").and_then(|()| life.reconnect()),
    }
}

fn try_a_job(life: &mut Life) -> Outcome {
    if life.unfinished.is_some() {
        return changes::finish_what_was_cut_short(life);
    }
    // A base can be flattened only once, so this is not left to its usual chance.
    let flattens = life.plan.base().is_some() && !life.is_flat && life.once_in(3);
    (choose(life, |step| step.is_job && (!flattens || step.can_reach("flatten."))).run)(life)
}

fn keep_the_guest_waiting(life: &mut Life) -> Outcome {
    life.start_daemon(life.here, "")?;
    changes::learn_the_size(life)?;
    // Now and then it is so late that a job gives up.
    let delay = pick(&mut life.rng, &[(60, 150), (1, 20_000)]);
    life.guest_returns = Some(Instant::now() + Duration::from_millis(delay));
    try_a_job(life)?;
    if life.guest_returns.is_some() { life.reconnect() } else { Ok(()) }
}

fn outlive_the_guest(life: &mut Life) -> Outcome {
    // The journal dies with a VMM, and outlives a Xen guest.
    let loses_journal = life.plan.has_journal() && !life.plan.is_xen();
    let daemon_comes_first = !life.plan.is_xen() && life.once_in(3);
    if daemon_comes_first {
        life.start_daemon(life.here, "")?;
    }
    life.lose_guest(if loses_journal { Loss::Unflushed } else { Loss::InFlight });
    if !daemon_comes_first {
        life.start_daemon(life.here, "")?;
    }
    changes::learn_the_size(life)?;
    if life.once_in(3) {
        try_a_job(life)?;
    }
    life.boot()
}

/// Empties what a host keeps in memory.
fn forget_the_host(life: &Life) {
    for host in &life.world.hosts {
        let _ = std::fs::remove_dir_all(host.site.path("run"));
        host.store.remove("backend/vblkd-scsi");
    }
}

fn cut_power(life: &mut Life) -> Outcome {
    life.kill_daemon_and_helpers();
    life.lose_guest(Loss::Unflushed);
    life.tell("the power is cut");
    life.storage.cut_power(&mut life.rng);
    let now = life.guest.state().model.now();
    life.guest.state().model.flush(now);
    forget_the_host(life);
    life.copies.excuse("a power cut");
    life.restore_backups();
    life.start_daemon(life.here, "")?;
    changes::learn_the_size(life)?;
    life.boot()
}

pub fn restart(life: &mut Life) -> Outcome {
    life.stop_daemon(life.here)?;
    life.start_daemon(life.here, "")?;
    life.reconnect()
}

/// Ends the VM under a running daemon, which loses nothing that has completed.
pub fn destroy_the_guest(life: &mut Life) -> Outcome {
    life.tell("the VM is destroyed");
    let front = life.guest.state().die(Loss::InFlight).unwrap();
    if life.plan.is_xen() { life.detach_domain(&front) } else { Ok(()) }
}

/// Of the guest, and perhaps of its host.
fn reboot(life: &mut Life) -> Outcome {
    destroy_the_guest(life)?;
    if life.once_in(2) {
        life.stop_daemon(life.here)?;
        forget_the_host(life);
        life.start_daemon(life.here, "")?;
    }
    life.boot()
}
