//! One life: its state, and how its daemons and guests come and go.

use std::fmt::Display;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::{Signal, pidfd_send_signal};

use super::checks::Copies;
use super::front::Front;
use super::guest::{Guest, State};
use super::model::{Loss, Model};
use super::plan::{Plan, Store};
use super::steps::{self, aim};
use super::storage::Storage;
use super::trap::{self, Raise};
use super::vmm::{self, Vmm};
use super::world::{Shared, World};
use crate::support::released::Release;
use crate::support::*;

/// A trap has killed a daemon, which ends the step.
#[derive(Debug)]
pub struct Killed;
pub type Outcome<T = ()> = Result<T, Killed>;

pub struct Life<'w> {
    pub world: &'w World<'w>,
    pub plan: Plan,
    pub guest: &'w Guest,
    pub rng: Rng,
    /// The host that the guest is on.
    pub here: usize,
    /// The number of the newest Xen domain.
    pub domain: u16,
    /// What the daemons are started from, if not from today's build.
    pub release: Option<Release>,
    /// When the VMM will reconnect, if it has yet to.
    pub guest_returns: Option<Instant>,
    /// When the guest returns after a kill, if that is not left to chance.
    pub planned_return: Option<steps::Return>,
    /// Whether a flatten has ended.
    pub is_flat: bool,
    /// Whether the filesystem is full.
    pub is_full: bool,
    /// A job that has failed, and is to be run again.
    pub unfinished: Option<steps::Unfinished>,
    pub copies: Copies,
    /// Each host's daemon, with its helper processes.
    daemons: [Option<(Daemon, Vec<OwnedFd>)>; 2],
    pub storage: Storage<'w>,
}

pub fn live(seed: u64, shared: &Shared) {
    let mut rng = Rng::with_seed(seed);
    let point = shared.coverage.names().nth(seed as usize % shared.coverage.len()).unwrap();
    let world = World::new(shared, seed, Plan::new(&mut rng, |plan| aim::odds(plan, point)));
    let plan = world.plan;
    let (storage, words) = Storage::new(&world, &mut rng);
    let guest = Guest::new(rng.fork(), &plan, Model::new(&words));
    std::thread::scope(|scope| {
        let _end = Raise(&guest.is_over);
        scope.spawn(|| guest.run());
        let mut life = Life {
            world: &world,
            plan,
            guest: &guest,
            rng,
            here: 0,
            domain: 0,
            release: plan.release,
            guest_returns: None,
            planned_return: None,
            is_flat: false,
            is_full: false,
            unfinished: None,
            copies: Copies::default(),
            daemons: [None, None],
            storage,
        };
        aim::go_through(&mut life, point);
    });
}

impl Life<'_> {
    pub fn tell(&self, event: impl Display) {
        self.world.tell(format_args!("  {event} (time {})", self.guest.state().model.now()));
    }

    /// True once in `times`.
    pub fn once_in(&mut self, times: u32) -> bool {
        self.rng.u32(..times) == 0
    }

    pub fn undisturbed(&self) -> Outcome {
        if self.world.parties.has_lost_a_daemon() { Err(Killed) } else { Ok(()) }
    }

    /// Only a kill excuses an error.
    #[track_caller]
    pub fn expect<T>(&self, result: Result<T, impl Display>) -> Outcome<T> {
        self.undisturbed()?;
        Ok(result.unwrap_or_else(|error| panic!("nothing was killed, and yet: {error}")))
    }

    #[track_caller]
    pub fn until(&mut self, what: &str, mut condition: impl FnMut(&State) -> bool) -> Outcome {
        let start = Instant::now();
        while !condition(&self.guest.state()) {
            let has_ended = self.daemons.iter_mut().flatten().any(|it| !it.0.is_running());
            self.undisturbed()?;
            assert!(!has_ended, "a daemon has ended by itself");
            assert!(start.elapsed() < TIMEOUT, "gave up waiting until {what}");
            std::thread::sleep(Duration::from_micros(500));
        }
        self.undisturbed()
    }

    pub fn has_daemon(&self, host: usize) -> bool {
        self.daemons[host].is_some()
    }

    pub fn start_daemon(&mut self, host: usize, flags: &str) -> Outcome {
        let (site, start) = (&self.world.hosts[host].site, Instant::now());
        let flags = format!("{} {} {flags}", self.plan.flags(), self.storage.flags());
        loop {
            self.undisturbed()?;
            let mut command = match (self.release, self.plan.is_xen()) {
                (None, false) => site.bare_vblkd(""),
                (None, true) => site.command(crate::xen::host::fake()),
                (Some(release), false) => site.command(release.program("vblkd")),
                (Some(release), true) => site.command(release.program("xen_stand_in")),
            };
            command.args(flags.split_whitespace()).env("XENSTORED_PATH", "xenstored");
            let daemon = self.world.parties.start(host, || site.spawn(command), Daemon::pid);
            let (daemon, helpers) = self.daemons[host].insert((daemon, Vec::new()));
            if daemon.becomes_ready() {
                let list = format!("/proc/{0}/task/{0}/children", daemon.pid());
                let pids = std::fs::read_to_string(list).unwrap_or_default();
                helpers.extend(pids.split(' ').filter_map(|it| trap::handle(it.parse().ok()?)));
                self.tell(format_args!("a daemon has started on host {host}"));
                return self.undisturbed();
            }
            // As under systemd, one that its predecessor's I/O has kept out is started again.
            let is_locked_out = daemon.log().contains("lock") && start.elapsed() < TIMEOUT;
            self.expect(if is_locked_out { Ok(()) } else { Err("the daemon did not start") })?;
            self.kill_daemon(host);
        }
    }

    pub fn stop_daemon(&mut self, host: usize) -> Outcome {
        let (daemon, _) = self.daemons[host].as_mut().unwrap();
        if daemon.is_running() {
            daemon.signal(Signal::TERM);
        }
        let status = daemon.wait();
        self.expect(if status.success() { Ok(()) } else { Err(status) })?;
        self.kill_daemon(host);
        Ok(())
    }

    /// Kills it if it still runs, and adds its log to the story.
    pub fn kill_daemon(&mut self, host: usize) {
        self.world.parties.forget(host);
        let Some((mut daemon, _)) = self.daemons[host].take() else { return };
        if daemon.is_running() {
            daemon.signal(Signal::KILL);
        }
        let status = daemon.wait();
        for line in daemon.log().lines().filter(|line| !line.contains("info")) {
            self.world.tell(format_args!("    {line}"));
        }
        self.tell(format_args!("the daemon of host {host} has ended: {status}"));
        let is_ours = std::os::unix::process::ExitStatusExt::signal(&status) == Some(libc::SIGKILL);
        assert!(is_ours || matches!(status.code(), Some(0 | 1)), "it has crashed");
        if self.plan.store != Store::File {
            self.copies.excuse("a restart on a device or on network storage");
        }
    }

    /// Kills the daemon of this host, and leaves its helpers no time to tidy up.
    pub fn kill_daemon_and_helpers(&mut self) {
        let helpers = self.daemons[self.here].as_mut().map(|it| std::mem::take(&mut it.1));
        let send =
            |signal| helpers.iter().flatten().for_each(|it| _ = pidfd_send_signal(it, signal));
        send(Signal::STOP);
        self.kill_daemon(self.here);
        send(Signal::KILL);
    }

    /// Has the VMM do something, with the path of this host's socket.
    #[track_caller]
    pub fn vmm<T>(
        &mut self,
        call: impl FnOnce(&mut Vmm, &std::path::Path) -> vmm::Result<T>,
    ) -> Outcome<T> {
        let result = match &mut self.guest.state().front {
            Some(Front::VhostUser(vmm)) => call(vmm, &self.socket()),
            _ => unreachable!(),
        };
        self.expect(result)
    }

    fn socket(&self) -> std::path::PathBuf {
        self.world.hosts[self.here].site.path("disk.sock")
    }

    /// Starts a new VM, which reads its whole disk.
    pub fn boot(&mut self) -> Outcome {
        self.tell("a guest boots");
        let front = match self.plan.is_xen() {
            true => self.attach_domain()?,
            false => Front::VhostUser(self.expect(Vmm::boot(&self.socket(), &self.plan))?.into()),
        };
        self.guest.state().front = Some(front);
        self.read_disk()
    }

    /// Ends the VM with no warning, while no daemon runs.
    pub fn lose_guest(&mut self, loss: Loss) {
        self.tell("the VM dies");
        self.guest.state().die(loss);
        self.guest_returns = None;
        self.remove_domain();
    }

    /// Brings the guest back to a new daemon. A Xen guest never knew that it was away.
    pub fn reconnect(&mut self) -> Outcome {
        self.guest_returns = None;
        if !self.plan.is_xen() {
            self.tell("the VMM reconnects");
            if self.vmm(|vmm, _| Ok(vmm.is_leaving))? && self.plan.store != Store::File {
                self.copies.excuse("a new daemon releases the image for a guest that was leaving");
            }
            self.vmm(Vmm::reconnect)?;
        }
        self.wait_for_service()
    }

    pub fn wait_for_service(&mut self) -> Outcome {
        self.guest.state().ping();
        self.until("the guest is served", |guest| !guest.awaits_a_ping())?;
        if let Some(Front::VhostUser(vmm)) = &mut self.guest.state().front {
            (vmm.has_been_served, vmm.is_leaving) = (true, false);
        }
        Ok(())
    }

    /// Has the guest complete so many requests, and go on.
    pub fn work(&mut self, requests: u64) -> Outcome {
        let goal = self.guest.state().completed + requests;
        self.guest.state().is_busy = true;
        self.until("the guest's requests complete", |guest| guest.completed >= goal)
    }

    /// Has the guest finish what is in flight, and send no more.
    pub fn rest(&mut self) -> Outcome {
        self.guest.state().is_busy = false;
        self.until("the guest's last requests complete", State::is_quiet)
    }
}
