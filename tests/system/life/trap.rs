//! Strikes in the middle of a step: at a named point, or after a delay.

use std::os::fd::OwnedFd;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use vblkd::base::lock;

use super::guest::Guest;
use super::world::World;

/// The party that is `vblkctl`. Parties 0 and 1 are the daemons of the two hosts.
pub const CTL: usize = 2;
const HOLD: Duration = Duration::from_millis(25);
const BURST: usize = 8;
const POLL: Duration = Duration::from_micros(200);

/// The processes that a trap can kill.
#[derive(Default)]
pub struct Parties {
    processes: Mutex<[Option<OwnedFd>; 3]>,
    killed: [AtomicBool; 3],
}

/// A handle that never comes to stand for another process.
pub fn handle(pid: u32) -> Option<OwnedFd> {
    pidfd_open(Pid::from_raw(pid as i32)?, PidfdFlags::empty()).ok()
}

impl Parties {
    /// Starts a process, which is known here before a trap can look for it.
    pub fn start<P>(&self, party: usize, spawn: impl FnOnce() -> P, pid: fn(&P) -> u32) -> P {
        let mut processes = lock(&self.processes);
        let process = spawn();
        processes[party] = handle(pid(&process));
        process
    }

    pub fn forget(&self, party: usize) {
        lock(&self.processes)[party] = None;
    }

    /// Returns whether there was such a process.
    fn kill(&self, party: usize) -> bool {
        let processes = lock(&self.processes);
        let Some(process) = &processes[party] else { return false };
        self.killed[party].store(true, SeqCst);
        let _ = pidfd_send_signal(process, Signal::KILL);
        true
    }

    pub fn was_killed(&self, party: usize) -> bool {
        self.killed[party].load(SeqCst)
    }

    pub fn has_lost_a_daemon(&self) -> bool {
        self.was_killed(0) || self.was_killed(1)
    }

    pub fn clear(&self) {
        self.killed.iter().for_each(|it| it.store(false, SeqCst));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Release,
    /// Whichever process has come to the point, before its other threads can do much.
    KillAtOnce,
    /// The same, once the guest has gone on.
    Kill,
    /// The daemon if `vblkctl` has come to it, and the other way round.
    KillPeer,
}

#[derive(Clone, Copy, Debug)]
pub enum Trap<'n> {
    /// Lets some threads pass, and holds the next while the guest goes on.
    Point {
        name: &'n str,
        passes: u64,
        fate: Fate,
    },
    Timer {
        delay: Duration,
        victim: usize,
    },
}

/// Sets a flag on drop, so that a thread ends even if the life panics.
pub struct Raise<'f>(pub &'f AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

impl Trap<'_> {
    /// Runs `step` with the trap set. Also returns whether it has sprung.
    pub fn around<T>(
        self,
        (world, guest, here): (&World, &Guest, usize),
        step: impl FnOnce() -> T,
    ) -> (T, bool) {
        let (is_over, start) = (AtomicBool::new(false), Instant::now());
        let armed: Vec<_> = match self {
            Self::Point { name, passes, .. } => {
                let sites = [&world.hosts[0].site, &world.hosts[1].site, &world.site];
                sites.map(|site| site.points.arm_after(name, passes)).into()
            }
            Self::Timer { .. } => Vec::new(),
        };
        let kill = |victim: usize| {
            let name = ["the daemon of host 0", "the daemon of host 1", "vblkctl"][victim];
            world.parties.kill(victim).then(|| world.tell(format_args!("! {name} is killed")))
        };
        let watch = |is_over: &AtomicBool| {
            let armed = armed;
            while !is_over.load(SeqCst) {
                match (self, armed.iter().position(|it| it.is_reached())) {
                    // The victim may have yet to start.
                    (Self::Timer { delay, victim }, _)
                        if start.elapsed() >= delay && kill(victim).is_some() =>
                    {
                        return true;
                    }
                    (Self::Point { name, fate, .. }, Some(holder)) => {
                        world.tell(format_args!("! a thread is held at {name}"));
                        if fate != Fate::KillAtOnce {
                            guest.burst.store(BURST, SeqCst);
                            std::thread::sleep(HOLD);
                            guest.burst.store(0, SeqCst);
                        }
                        match fate {
                            Fate::Release => world.shared.coverage.count(name, false),
                            Fate::Kill | Fate::KillAtOnce => {
                                if kill(holder).is_some() {
                                    world.shared.coverage.count(name, true)
                                }
                            }
                            Fate::KillPeer => _ = kill(if holder == CTL { here } else { CTL }),
                        }
                        return true;
                    }
                    _ => {}
                }
                std::thread::sleep(POLL);
            }
            false
        };
        std::thread::scope(|scope| {
            let watcher = scope.spawn(|| watch(&is_over));
            let result = (Raise(&is_over), step()).1;
            (result, watcher.join().unwrap())
        })
    }
}
