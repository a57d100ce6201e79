//! The steps of a life, and their order.
//!
//! A step is a function and a line in its file's `STEPS`. It begins with a daemon and a busy guest.
//! A trap may kill a daemon at any moment, and the step then just returns [`Killed`] with `?`: the
//! recovery and the checks are the same for all.

mod changes;
mod copies;
mod crashes;
mod migrations;
mod upgrades;

use std::time::Duration;

use super::habit::Habit;
use super::lifetime::{Killed, Life, Outcome};
use super::plan::{Plan, pick};
use super::trap::{CTL, Fate, Trap};
pub use changes::Unfinished;

/// How many steps a life has, besides those that aim at its point.
const RANDOM_STEPS: usize = 5;
/// How many steps may miss that point.
const MISSES: usize = 6;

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
    [changes::STEPS, copies::STEPS, crashes::STEPS, migrations::STEPS].into_iter().flatten()
}

/// Whether a life of `plan` can come to `point`.
pub fn can_reach(plan: &Plan, point: &str) -> bool {
    assert!(all().any(|step| step.can_reach(point)), "no step says that it reaches {point}");
    let has_the_code = match point.split('.').next().unwrap() {
        _ if point == "write.admitted" => true,
        "write" | "resize" => plan.qcow2.is_some(),
        "commit" | "recover" => plan.has_journal(),
        _ => true,
    };
    has_the_code && all().any(|step| step.can_reach(point) && (step.suits)(plan))
}

fn choose(life: &mut Life, wanted: impl Fn(&Step) -> bool) -> &'static Step {
    let steps = all().filter(|step| (step.suits)(&life.plan) && wanted(step));
    let steps: Vec<_> = steps.map(|step| (step.weight, step)).collect();
    pick(&mut life.rng, &steps)
}

/// No trap, or any that `step` can spring.
fn choose_trap<'w>(life: &mut Life<'w>, step: &Step) -> Option<Trap<'w>> {
    let (world, rng) = (life.world, &mut life.rng);
    let points = world.shared.coverage.names();
    let points: Vec<_> =
        points.filter(|it| step.can_reach(it) && can_reach(&life.plan, it)).collect();
    let fate = pick(rng, &[(2, Fate::Release), (4, Fate::Kill), (1, Fate::KillPeer)]);
    let passes = pick(rng, &[(6, 0), (1, 1), (1, 4)]);
    let point = rng.choice(points).map(|name| Trap::Point { name, passes, fate });
    let victim = if step.is_job && rng.bool() { CTL } else { life.here };
    let victim = if step.can_reach("handover.") { rng.usize(..2) } else { victim };
    let timer = Trap::Timer { delay: Duration::from_micros(rng.u64(..60_000)), victim };
    pick(rng, &[(2, None), (3, point), (1, Some(timer))])
}

/// Takes a step, recovers and checks. Returns whether the trap has sprung.
fn take(life: &mut Life, step: &Step, trap: Option<Trap>, seed: u64) -> bool {
    // Timing decides how much chance a step uses up, which must not change the steps after it.
    life.rng.seed(seed);
    let sectors = life.guest.state().model.len();
    let habit = Habit::new(&mut life.rng, &life.plan, sectors);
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
        follow_up(life, has_sprung).unwrap();
    }
    life.check();
    has_sprung
}

/// What a step has left wrong often shows only in the next backup, or after the next crash.
fn follow_up(life: &mut Life, has_sprung: bool) -> Outcome {
    changes::finish_what_was_cut_short(life)?;
    if life.once_in(if has_sprung { 2 } else { 4 }) {
        copies::back_up_a_quiet_disk(life)?;
        if life.once_in(3) {
            crashes::kill(life)?;
            changes::finish_what_was_cut_short(life)?;
            copies::back_up_a_quiet_disk(life)?;
        }
    }
    Ok(())
}

/// Leads a life that holds a thread at the point `aim` and kills one there, among random steps.
pub fn go_through<'w>(life: &mut Life<'w>, aim: &'w str) {
    life.world.tell(format_args!("birth, aiming at {aim}"));
    life.start_daemon(0, "").and_then(|()| life.boot()).unwrap();
    let mut chance = life.rng.fork();
    if life.release.is_some() {
        for step in upgrades::youth(life) {
            take(life, step, None, chance.u64(..));
        }
    }
    let (mut fates, mut misses) = (vec![Fate::Kill, Fate::Release, Fate::Kill], 0);
    for index in 0.. {
        let mut aimed = chance.fork();
        if let Some(&fate) = fates.last().filter(|_| misses < MISSES) {
            life.rng = aimed.fork();
            let step = choose(life, |step| step.can_reach(aim));
            match take(life, step, Some(Trap::Point { name: aim, passes: 0, fate }), aimed.u64(..))
            {
                true => _ = fates.pop(),
                false => misses += 1,
            }
        } else if index >= RANDOM_STEPS {
            break;
        }
        if index < RANDOM_STEPS {
            life.rng = chance.fork();
            let step = choose(life, |_| true);
            let trap = choose_trap(life, step);
            take(life, step, trap, chance.u64(..));
        }
    }
    life.world.tell("the end");
    life.stop_daemon(life.here).unwrap();
    let image = life.storage.read();
    life.guest.state().model.check_image(&image, super::model::Loss::InFlight);
    life.restore_backups();
}
