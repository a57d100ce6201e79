//! A disk's whole life, from a seed, against a model. `docs/testing.md` describes it.
//!
//! A new feature adds its steps in [`steps`], and its kinds of disk in [`plan`].

mod checks;
mod front;
mod guest;
mod habit;
mod job;
mod lifetime;
mod model;
mod plan;
mod points;
mod steps;
mod storage;
mod trap;
mod vmm;
mod world;

use std::io::Write;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use crate::support::*;
use points::Coverage;
use world::Shared;

/// A life spends much of its time waiting for programs.
const LIVES_AT_ONCE: usize = 3;
/// A run of this length must have reached every named point.
const LONG_RUN: Duration = Duration::from_secs(600);

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect(name))
}

#[test]
#[ignore = "slow: takes two minutes, and needs Ceph and the earlier releases"]
fn a_disk_loses_nothing_in_its_whole_life() {
    require_root!();
    require_program!("qemu-img");
    require!(cfg!(debug_assertions), "a debug build, which has the named points");
    require!(crate::xen::host::fake().exists(), "the examples, which `cargo test` builds");
    // Before any life, whose steps have time limits.
    Bed::Released.build();
    Bed::Ceph.build();

    let shared = Shared { coverage: Coverage::of_the_source(), ceph: Default::default() };
    let length = Duration::from_secs(setting("LIFE_SECONDS").unwrap_or(120));
    // The seeds aim at the points in turn. However slow the machine, each point gets its life.
    let first = setting("LIFE_SEED").unwrap_or(0);
    let fewest = if length.is_zero() { 1 } else { shared.coverage.len() as u64 };
    let (start, next, has_failed) = (Instant::now(), AtomicU64::new(first), AtomicBool::new(false));
    let lives = AtomicU64::new(0);
    let live_in_turn = || {
        loop {
            let seed = next.fetch_add(1, SeqCst);
            if has_failed.load(SeqCst) || seed - first >= fewest && start.elapsed() >= length {
                return;
            }
            let life = std::panic::AssertUnwindSafe(|| lifetime::live(seed, &shared));
            has_failed.fetch_or(std::panic::catch_unwind(life).is_err(), SeqCst);
            lives.fetch_add(1, SeqCst);
        }
    };
    std::thread::scope(|scope| (0..LIVES_AT_ONCE).for_each(|_| _ = scope.spawn(live_in_turn)));

    let (lives, seconds) = (lives.into_inner(), start.elapsed().as_secs());
    assert!(!has_failed.into_inner(), "a life failed, after {lives} lives and {seconds} s");
    let missed = shared.coverage.missed();
    // Bypasses the harness, which hides the output of a test that passes.
    let _ = writeln!(std::io::stderr(), "{lives} lives in {seconds} s; points missed: {missed:?}");
    println!("{}", shared.coverage);
    assert!(length < LONG_RUN || missed.is_empty(), "no life has reached {missed:?}");
}
