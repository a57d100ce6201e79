//! Runs `vblkctl`, and judges whether it was allowed to fail.

use std::fs::File;
use std::ops::Range;
use std::process::Child;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::lifetime::{Life, Outcome};
use super::model::Time;
use super::trap::CTL;
use crate::support::servers::Process;
use crate::support::*;

/// A copy gives up if it keeps the guest waiting for a second, as it may on a busy machine.
const STALL: Duration = Duration::from_secs(1);

pub struct Job {
    pub process: Process,
    began: Time,
    start: Instant,
    pub may_fail: bool,
}

pub struct Report {
    /// What it printed, if it has succeeded.
    pub result: Option<Value>,
    /// The times at which it was running.
    pub during: Range<Time>,
    /// Whether it has had nothing to complain of.
    pub is_clean: bool,
}

impl Life<'_> {
    pub fn start_job(&mut self, arguments: &str) -> Job {
        self.tell(format_args!("vblkctl {arguments}"));
        let site = &self.world.site;
        let mut command = site.vblkctl("");
        if let Some(release) = self.release.filter(|_| self.rng.bool()) {
            command = site.command(release.program("vblkctl"));
        }
        command.args(arguments.split_whitespace()).arg("--json");
        command.env("VBLKD_RUNTIME_DIR", self.world.hosts[self.here].site.path("run"));
        let [out, err] = ["stdout", "stderr"].map(|name| File::create(site.path(name)).unwrap());
        command.stdout(out).stderr(err);
        let (began, start) = (self.guest.state().model.now(), Instant::now());
        let may_fail = self.guest_returns.is_some() || self.is_full;
        let child = self.world.parties.start(CTL, || command.spawn().unwrap(), Child::id);
        Job { process: Process(child), began, start, may_fail }
    }

    /// Waits until `job` has ended or `condition` holds. A guest that is late returns meanwhile.
    pub fn wait_for_job(&mut self, job: &mut Job, condition: impl Fn() -> bool) {
        while job.process.0.try_wait().unwrap().is_none() && !condition() {
            assert!(job.start.elapsed() < TIMEOUT, "vblkctl hangs");
            if self.guest_returns.is_some_and(|time| time < Instant::now()) {
                let _killed = self.reconnect();
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    pub fn finish_job(&mut self, mut job: Job) -> Report {
        self.wait_for_job(&mut job, || false);
        let (status, parties) = (job.process.0.wait().unwrap(), &self.world.parties);
        parties.forget(CTL);
        let during = job.began..self.guest.state().model.now() + 1;
        let [out, err] = ["stdout", "stderr"].map(|name| self.world.site.read(name));
        let [out, err] = [&out, &err].map(|bytes| String::from_utf8_lossy(bytes));
        self.tell(format_args!("{status}: {} {}", out.replace([' ', '\n'], ""), err.trim()));
        if !status.success() && !parties.was_killed(CTL) {
            let has_stalled = job.start.elapsed() > STALL
                && ["do not end", "too slow", "too long"].iter().any(|it| err.contains(it));
            let may_fail = job.may_fail || parties.has_lost_a_daemon() || has_stalled;
            assert!(may_fail, "nothing has disturbed vblkctl, and yet: {err}");
            assert_eq!(status.code(), Some(1));
        }
        let result = status.success().then(|| serde_json::from_str(&out).unwrap());
        Report { is_clean: status.success() && err.is_empty(), result, during }
    }

    pub fn run_job(&mut self, arguments: &str) -> Report {
        let job = self.start_job(arguments);
        self.finish_job(job)
    }

    /// The daemon's status.
    pub fn status(&self) -> Outcome<Value> {
        let mut command = self.world.hosts[self.here].site.vblkctl("stats disk --json");
        let output = command.output().unwrap();
        self.expect(serde_json::from_slice(&output.stdout).map_err(|_| format!("{output:?}")))
    }
}
