//! Migrations between the two hosts, and guests that are saved.

use super::{Step, copies, crashes};
use crate::life::lifetime::{Life, Outcome};
use crate::life::plan::Store;

pub const STEPS: &[Step] = &[
    Step::new("migration", 4, migrate).reaching(&["handover."]),
    Step::new("saved guest", 2, save).reaching(&["handover."]).only_if(|plan| !plan.is_xen()),
];

fn migrate(life: &mut Life) -> Outcome {
    life.copies.excuse("a migration");
    life.start_daemon(1 - life.here, "--incoming")?;
    // The source may be kept for the way back.
    for _ in 0..life.rng.u8(1..=2) {
        if life.plan.is_xen() { move_domain(life) } else { move_vm(life) }?;
        life.work(10)?;
    }
    life.stop_daemon(1 - life.here)
}

/// Stops the guest's CPUs, and then its rings, with whatever is on them.
fn pause(life: &mut Life) -> Outcome {
    life.guest.state().is_busy = false;
    life.vmm(|vmm, _| vmm.stop_rings())
}

/// A hand-over flushes.
fn note_the_flush(life: &mut Life) {
    let mut guest = life.guest.state();
    guest.reap();
    let now = guest.model.now();
    guest.model.flush(now);
}

fn move_vm(life: &mut Life) -> Outcome {
    life.vmm(|vmm, _| vmm.start_logging())?;
    life.work(5)?;
    pause(life)?;
    let has_state = life.once_in(2);
    let state = if has_state { Some(life.vmm(|vmm, _| vmm.save_state())?) } else { None };
    note_the_flush(life);
    if life.once_in(4) {
        life.tell("the migration is cancelled");
        life.vmm(|vmm, _| vmm.resume())?;
        return life.wait_for_service();
    }
    life.tell("the guest moves");
    life.here = 1 - life.here;
    let _source = life.vmm(|vmm, _| vmm.leave())?;
    life.vmm(|vmm, socket| vmm.arrive(socket, state.as_deref()))?;
    life.wait_for_service()
}

/// A Xen guest's driver finishes its requests, and connects afresh at the destination.
fn move_domain(life: &mut Life) -> Outcome {
    life.rest()?;
    crashes::destroy_the_guest(life)?;
    // NBD has no lock by which a destination could ask the source to let go.
    if life.plan.store == Store::Nbd {
        life.stop_daemon(life.here)?;
        life.start_daemon(life.here, "--incoming")?;
    }
    life.tell("the guest moves");
    note_the_flush(life);
    life.here = 1 - life.here;
    life.boot()
}

/// As `ch-remote snapshot` does. The disk is copied, and the guest goes on or is restored.
fn save(life: &mut Life) -> Outcome {
    let forget_the_changes = |life: &mut Life| {
        if life.plan.store != Store::File {
            life.copies.excuse("only a file shows that nobody wrote it while it was released");
        }
    };
    forget_the_changes(life);
    pause(life)?;
    let state = life.vmm(|vmm, _| vmm.save_state())?;
    note_the_flush(life);
    if life.once_in(2) { copies::back_up(life) } else { copies::snapshot(life) }?;
    forget_the_changes(life);
    if life.once_in(2) {
        life.vmm(|vmm, _| vmm.resume())?;
    } else {
        life.tell("the guest is restored");
        life.vmm(|vmm, _| vmm.leave())?;
        if life.once_in(2) {
            life.stop_daemon(life.here)?;
            life.start_daemon(life.here, "")?;
        }
        life.vmm(|vmm, socket| vmm.arrive(socket, Some(&state)))?;
    }
    life.wait_for_service()
}
