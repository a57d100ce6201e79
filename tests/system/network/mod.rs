//! Stores on the network, against real servers.

mod flatten;
mod helpers;
mod http;
mod nbd;
mod nbd_mishaps;
mod rbd;
mod rbd_shared;
mod successors;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::daemon::field;
use crate::support::*;

const SIZE: u64 = 8 * MIB;

/// Runs the model on the disk of `flags`, with a daemon of its own.
fn exercise(site: &Site, flags: &str, workload: &mut Workload) {
    let daemon = site.start(&format!("--secure-erase overwrite {flags}"));
    let mut driver = site.connect(Setup { queues: 3, ..Setup::default() });
    workload.run(&mut driver, 400, 24);
    workload.drain(&mut driver);
    driver.set_writeback(0);
    workload.run(&mut driver, 150, 24);
    workload.finish(&mut driver);
    assert!(!daemon.log().contains("error"));
    daemon.stop();
}

/// Stops a process, and waits until none of its threads runs.
fn freeze(pid: Pid) {
    kill_process(pid, Signal::STOP).unwrap();
    wait_until("it has stopped", || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", pid.as_raw_pid())).unwrap();
        let mut statuses =
            threads.flatten().flat_map(|it| std::fs::read_to_string(it.path().join("status")));
        statuses.all(|status| field(&status, "State").starts_with('T'))
    });
}
