//! The steps of a life.
//!
//! A step is a function and a line in its file's `STEPS`. It begins with a daemon and a busy guest.
//! A trap may kill a daemon at any moment, and the step then just returns [`Killed`] with `?`: the
//! recovery and the checks are the same for all.

pub mod aim;
mod changes;
mod copies;
mod crashes;
mod migrations;
mod outages;
mod upgrades;

use super::habit::Habit;
use super::lifetime::{Killed, Life, Outcome};
use super::plan::{Plan, pick};
use super::trap::Trap;
pub use changes::Unfinished;
pub use crashes::Return;

pub struct Step {
    name: &'static str,
    /// How often it is chosen.
    weight: u32,
    /// The prefixes of the named points that it can reach.
    reaches: &'static [&'static str],
    suits: fn(&Plan) -> bool,
    /// Whether it needs no guest, and so can be tried while there is none.
    is_job: bool,
    run: fn(&mut Life) -> Outcome,
}

impl Step {
    const fn new(name: &'static str, weight: u32, run: fn(&mut Life) -> Outcome) -> Self {
        Self { name, weight, reaches: &[], suits: |_| true, is_job: false, run }
    }

    const fn reaching(self, reaches: &'static [&'static str]) -> Self {
        Self { reaches, ..self }
    }

    const fn only_if(self, suits: fn(&Plan) -> bool) -> Self {
        Self { suits, ..self }
    }

    const fn job(self) -> Self {
        Self { is_job: true, ..self }
    }

    fn can_reach(&self, point: &str) -> bool {
        self.reaches.iter().any(|prefix| point.starts_with(prefix))
    }
}

fn all() -> impl Iterator<Item = &'static Step> {
    [changes::STEPS, copies::STEPS, crashes::STEPS, migrations::STEPS, outages::STEPS]
        .into_iter()
        .flatten()
}

fn choose(life: &mut Life, wanted: impl Fn(&Step) -> bool) -> &'static Step {
    let steps = all().filter(|step| (step.suits)(&life.plan) && wanted(step));
    let steps: Vec<_> = steps.map(|step| (step.weight, step)).collect();
    pick(&mut life.rng, &steps)
}

/// Takes a step, recovers and checks. Returns whether the trap has sprung.
fn take(life: &mut Life, step: &Step, trap: Option<Trap>, habit: Habit) -> bool {
    life.world.tell(format_args!("{}, with {trap:?} and {habit:?}", step.name));
    life.guest.state().habit = habit;
    let (parties, requests) = ((life.world, life.guest, life.here), life.rng.u64(1..25));
    life.work(requests).unwrap();
    let (outcome, has_sprung) = match trap {
        Some(trap) => trap.around(parties, || (step.run)(life)),
        None => ((step.run)(life), false),
    };
    if let Err(Killed) = outcome.and(life.undisturbed()) {
        crashes::recover(life).unwrap();
    }
    life.world.parties.clear();
    if life.release.is_none() {
        follow_up(life, has_sprung && step.is_job).unwrap();
    }
    life.check();
    has_sprung
}

/// What a step has left wrong often shows only in the next backup, or after the next crash.
fn follow_up(life: &mut Life, has_hit_a_job: bool) -> Outcome {
    changes::finish_what_was_cut_short(life)?;
    if has_hit_a_job || life.once_in(3) {
        copies::back_up_a_quiet_disk(life)?;
        if life.once_in(4) {
            crashes::kill(life)?;
            changes::finish_what_was_cut_short(life)?;
            copies::back_up_a_quiet_disk(life)?;
        }
    }
    Ok(())
}
