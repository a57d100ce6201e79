//! Plain work, a full filesystem, resizing and flattening.

use std::time::Duration;

use super::{Step, choose, crashes};
use crate::life::habit::{Kind, Request};
use crate::life::lifetime::{Life, Outcome};
use crate::life::model::SECTOR;
use crate::life::plan::{Plan, Store, pick};
use crate::support::{KIB, MIB};

pub const WORK: Step = Step::new("work", 5, work).reaching(&["write.", "commit."]);

pub const STEPS: &[Step] = &[
    WORK,
    Step::new("reread", 1, reread).reaching(&["mapper."]).only_if(is_mapped),
    Step::new("a full filesystem", 2, run_out_of_space).only_if(|plan| plan.store == Store::File),
    Step::new("resize", 4, resize).job().reaching(&["resize."]).only_if(can_grow),
    Step::new("flatten", 4, flatten)
        .job()
        .reaching(&["flatten."])
        .only_if(|it| it.base().is_some()),
];

#[derive(Clone, Copy)]
pub enum Unfinished {
    Resize(u64),
    Flatten,
}

fn work(life: &mut Life) -> Outcome {
    let requests = life.rng.u64(30..90);
    life.work(requests)?;
    if life.once_in(2) { life.flush() } else { Ok(()) }
}

fn is_mapped(plan: &Plan) -> bool {
    // A window has 2 MiB, and reads must leave it and come back.
    let is_local = matches!(plan.store, Store::File | Store::LoopDevice);
    is_local && !plan.is_direct && plan.qcow2.is_none() && plan.size >= 3 * MIB
}

/// A new daemon maps what is read again and again.
fn reread(life: &mut Life) -> Outcome {
    crashes::restart(life)?;
    life.read_disk()?;
    let mut guest = life.guest.state();
    for _ in 0..200 * life.plan.queues {
        let sector = life.rng.usize(..guest.model.len());
        guest.script.push_back(Request { kind: Kind::Read, sectors: sector..sector + 1 });
    }
    guest.is_busy = true;
    drop(guest);
    life.until("the guest has read", |guest| guest.script.is_empty())?;
    work(life)
}

fn run_out_of_space(life: &mut Life) -> Outcome {
    let tries_a_job = life.once_in(2);
    // With `--on-enospc wait` no request of the guest's may fail.
    life.guest.state().is_short_of_space = !life.plan.waits_for_space;
    let filler = life.storage.fill(pick(&mut life.rng, &[(2, 0), (1, 64 * KIB), (1, MIB)]));
    life.tell("the filesystem is full");
    life.is_full = true;
    std::thread::sleep(Duration::from_millis(40));
    let outcome = if tries_a_job { (choose(life, |step| step.is_job).run)(life) } else { Ok(()) };
    life.is_full = false;
    drop(filler);
    life.tell("there is space again");
    outcome?;
    life.rest()?;
    life.guest.state().is_short_of_space = false;
    life.work(10)
}

fn can_grow(plan: &Plan) -> bool {
    plan.qcow2.is_some() || plan.store != Store::Nbd
}

fn resize(life: &mut Life) -> Outcome {
    let old = (life.guest.state().model.len() * SECTOR) as u64;
    let size = old + pick(&mut life.rng, &[(1, 512), (5, 100 * KIB), (4, 512 * KIB), (1, 2 * MIB)]);
    if is_a_device(&life.plan) {
        life.storage.extend_device(size);
    }
    resize_to(life, size)
}

/// Whether the disk has the size of a block device, which the daemon can only pick up.
fn is_a_device(plan: &Plan) -> bool {
    plan.store == Store::LoopDevice && plan.qcow2.is_none()
}

fn resize_to(life: &mut Life, size: u64) -> Outcome {
    let argument = if is_a_device(&life.plan) { String::new() } else { size.to_string() };
    match life.run_job(&format!("resize disk {argument}")).result {
        Some(result) => {
            assert_eq!(result["size"], size);
            life.guest.state().model.grow(size as usize / SECTOR);
        }
        None => life.unfinished = Some(Unfinished::Resize(size)),
    }
    life.undisturbed()
}

/// After a resize that was cut short, a new daemon has the old size or the new one.
pub fn learn_the_size(life: &mut Life) -> Outcome {
    if let Some(Unfinished::Resize(new)) = life.unfinished {
        let size = life.status()?["size"].as_u64().unwrap();
        let model = &mut life.guest.state().model;
        assert!([(model.len() * SECTOR) as u64, new].contains(&size), "the size is {size}");
        model.grow(size as usize / SECTOR);
    }
    Ok(())
}

fn flatten(life: &mut Life) -> Outcome {
    let has_ended = life.run_job("flatten disk").result.is_some();
    life.is_flat |= has_ended;
    if !has_ended {
        life.unfinished = Some(Unfinished::Flatten);
    } else if life.once_in(2) {
        life.tell("the base is deleted");
        life.storage.remove_base();
    }
    life.undisturbed()
}

/// The daemon may still be at a job whose `vblkctl` was killed, so that is run again to its end.
pub fn finish_what_was_cut_short(life: &mut Life) -> Outcome {
    match life.unfinished.take() {
        Some(Unfinished::Resize(size)) => resize_to(life, size),
        Some(Unfinished::Flatten) => flatten(life),
        None => Ok(()),
    }
}
