//! The order of a life's steps, which aims at one named point.

use std::time::Duration;

use super::{Return, Step, all, choose, copies, take, upgrades};
use crate::life::habit::Habit;
use crate::life::lifetime::Life;
use crate::life::model::Loss;
use crate::life::plan::{Plan, pick};
use crate::life::trap::{CTL, Fate, Trap};

/// How often a life tries to come to its point.
const TRIES: usize = 4;

/// How many steps stop at the other points of its area, and how many are random.
const NEARBY: usize = 3;
const RANDOM: usize = 4;

fn area(point: &str) -> &str {
    point.split('.').next().unwrap()
}

/// Whether a life of `plan` can come to `point`.
fn can_reach(plan: &Plan, point: &str) -> bool {
    assert!(all().any(|step| step.can_reach(point)), "no step says that it reaches {point}");
    let has_the_code = match (area(point), point) {
        (_, "write.admitted") => true,
        ("commit" | "recover", _) | (_, "write.change_recorded") => plan.has_journal(),
        (_, "handover.recorded") => !plan.is_xen(),
        // Only small clusters make so small a disk gain many tables.
        (_, "resize.l1_table_written" | "write.table_written") => {
            plan.qcow2.is_some_and(|it| it.cluster_size == 512 && it.base.is_some())
        }
        ("write" | "resize", _) => plan.qcow2.is_some(),
        _ => true,
    };
    has_the_code && all().any(|step| step.can_reach(point) && (step.suits)(plan))
}

/// How much `plan` gives the code at `point` to get wrong.
pub fn odds(plan: &Plan, point: &str) -> f32 {
    let keeps_writes_in_the_journal = plan.has_journal() && !plan.writes_through();
    match area(point) {
        _ if !can_reach(plan, point) => 0.0,
        // A resize must hide what the base has beyond the old end, and version 2 has no zero flag.
        "resize" if plan.base().is_none_or(|base| base.size <= plan.size) => 0.0,
        "commit" | "recover" | "flatten" | "resize" if !keeps_writes_in_the_journal => 0.0,
        // Only a VMM can be late, while the flatten is run again.
        "flatten" if plan.is_xen() => 0.1,
        "resize" if plan.qcow2.is_some_and(|it| it.version == 3) => 0.15,
        _ => 1.0,
    }
}

fn points<'w>(life: &Life<'w>, wanted: impl Fn(&str) -> bool) -> Vec<&'w str> {
    let names = life.world.shared.coverage.names();
    names.filter(|name| wanted(name) && can_reach(&life.plan, name)).collect()
}

/// No trap, or any that `step` can spring.
fn any_trap<'w>(life: &mut Life<'w>, step: &Step) -> Option<Trap<'w>> {
    let (points, rng) = (points(life, |name| step.can_reach(name)), &mut life.rng);
    let fate = pick(
        rng,
        &[(2, Fate::Release), (2, Fate::Kill), (2, Fate::KillAtOnce), (1, Fate::KillPeer)],
    );
    let passes = pick(rng, &[(6, 0), (1, 1), (1, 4)]);
    let point = rng.choice(points).map(|name| Trap::Point { name, passes, fate });
    let victim = if step.is_job && rng.bool() { CTL } else { life.here };
    let victim = if step.can_reach("handover.") { rng.usize(..2) } else { victim };
    let timer = Trap::Timer { delay: Duration::from_micros(rng.u64(..60_000)), victim };
    pick(rng, &[(2, None), (3, point), (2, Some(timer))])
}

fn sectors(life: &Life) -> usize {
    life.guest.state().model.len()
}

fn any_habit(life: &mut Life) -> Habit {
    let sectors = sectors(life);
    Habit::new(&mut life.rng, &life.plan, sectors)
}

/// Returns whether a step has come to the point, or none can any more.
fn stop_at(life: &mut Life, name: &str, fate: Fate) -> bool {
    if area(name) == "flatten" && life.is_flat {
        return true;
    }
    // Most of a backup's windows matter only to an increment.
    if area(name) == "backup" && life.copies.may_be_full() && !life.once_in(4) {
        copies::back_up_a_quiet_disk(life).unwrap();
    }
    let (step, sectors) = (choose(life, |step| step.can_reach(name)), sectors(life));
    // With no flush, it is a discard that leads to a commit.
    let clears = matches!(area(name), "commit" | "write");
    // A guest that keeps to a few clusters soon has all the tables that it needs.
    let habit = match life.once_in(5) || name == "write.table_written" {
        true => any_habit(life),
        false => Habit::careless(&mut life.rng, &life.plan, sectors, clears),
    };
    take(life, step, Some(Trap::Point { name, passes: 0, fate }), habit)
}

/// Leads a life that holds a thread at `point` and kills one there, among other steps.
pub fn go_through(life: &mut Life, point: &str) {
    life.world.tell(format_args!("birth, aiming at {point}"));
    life.start_daemon(0, "").and_then(|()| life.boot()).unwrap();
    // Timing decides how much chance a step uses up, which must not change the steps after it.
    let mut chance = life.rng.fork();
    if life.release.is_some() {
        for step in upgrades::youth(life) {
            life.rng = chance.fork();
            let habit = any_habit(life);
            take(life, step, None, habit);
        }
    }
    // These come first, while there is still a base to flatten and tables to make.
    // A life flattens only once, so their order changes with each round of the points.
    let mut fates = [Fate::Kill, Fate::Release];
    fates.rotate_left(life.world.seed as usize / life.world.shared.coverage.len() % 2);
    // What a kill in a commit leaves depends on the requests around it, and such steps are quick.
    let repeats = if area(point) == "commit" { 6 } else { 1 };
    for fate in fates.into_iter().chain(std::iter::repeat_n(Fate::KillAtOnce, repeats)) {
        life.rng = chance.fork();
        // A guest that died with its daemon would excuse the loss of what it had not flushed.
        life.planned_return =
            Some(if fate == Fate::KillAtOnce { Return::AtOnce } else { Return::Late });
        (0..TRIES).any(|_| stop_at(life, point, fate));
    }
    life.planned_return = None;
    let mut nearby = points(life, |name| area(name) == area(point));
    chance.shuffle(&mut nearby);
    let nearby = nearby.into_iter().cycle().take(NEARBY).map(Some);
    let mut turns: Vec<_> = nearby.chain([None; RANDOM]).collect();
    chance.shuffle(&mut turns);
    for turn in turns {
        life.rng = chance.fork();
        if let Some(name) = turn {
            // A copy goes on after a hold, and may be wrong. After a kill it must just fail.
            let holds = if matches!(area(name), "backup" | "copy") { 6 } else { 1 };
            let fate = pick(
                &mut life.rng,
                &[(holds, Fate::Release), (3, Fate::Kill), (3, Fate::KillAtOnce)],
            );
            stop_at(life, name, fate);
        } else {
            let step = choose(life, |_| true);
            let (trap, habit) = (any_trap(life, step), any_habit(life));
            take(life, step, trap, habit);
        }
    }
    life.world.tell("the end");
    life.stop_daemon(life.here).unwrap();
    let image = life.storage.read();
    life.guest.state().model.check_image(&image, Loss::InFlight);
    life.restore_backups();
}
