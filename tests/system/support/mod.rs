//! What the tests share.

pub mod beds;
pub mod daemon;
pub mod driver;
pub mod fuse;
pub mod guest;
pub mod host;
pub mod kill_loop;
pub mod memory;
pub mod points;
pub mod released;
pub mod request;
pub mod servers;
pub mod virtqueue;
pub mod web;
pub mod workload;

use std::io::Write;
use std::process::{Command, Output, Stdio};
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

pub use beds::Bed;
pub use daemon::{Daemon, Site};
pub use driver::{Driver, Setup, feature};
pub use kill_loop::{kills, kills_and_stops, restart_under_load};
pub use request::{IOERR, Layout, OK, Req, UNSUPP, kind};
pub use workload::Workload;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

/// How long anything may take before a test calls it a hang.
pub const TIMEOUT: Duration = Duration::from_secs(60);

/// Returns from a test that cannot run here, and prints `SKIPPED`. In CI the test fails instead.
macro_rules! require {
    ($condition:expr, $what:expr) => {
        if !$condition {
            assert!(std::env::var_os("CI").is_none(), "this test needs {}", $what);
            return $crate::support::report_skipped($what);
        }
    };
}

macro_rules! require_root {
    () => {
        require!(rustix::process::geteuid().is_root(), "root")
    };
}

macro_rules! require_program {
    ($name:expr) => {
        require!(std::process::Command::new($name).arg("--version").output().is_ok(), $name)
    };
}

macro_rules! require_guest {
    () => {
        require!(
            $crate::support::guest::can_boot(),
            "QEMU, fio and a guest kernel (see scripts/test)"
        )
    };
}

/// Bypasses the harness, which hides the output of a test that passes.
pub fn report_skipped(what: &str) {
    let test = std::thread::current();
    let _ =
        writeln!(std::io::stderr(), "SKIPPED {}: it needs {what}", test.name().unwrap_or("a test"));
}

#[track_caller]
pub fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    wait_at_most(TIMEOUT, what, condition);
}

#[track_caller]
pub fn wait_at_most(timeout: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < timeout, "gave up waiting until {what}");
        std::thread::sleep(
            (start.elapsed() / 4).clamp(Duration::from_micros(200), Duration::from_millis(100)),
        );
    }
}

/// Runs a command that must succeed, and returns what it printed.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let stdout = String::from_utf8_lossy(&stdout).into_owned();
    assert!(
        status.success(),
        "{command:?}: {status}\n{stdout}{}",
        String::from_utf8_lossy(&stderr)
    );
    stdout
}

/// Runs a command that must fail, and returns its standard error.
#[track_caller]
pub fn complaint(command: &mut Command) -> String {
    let child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn();
    let (child, (_running, ended)) = (child.unwrap(), std::sync::mpsc::channel::<()>());
    let pid = Pid::from_child(&child);
    // A daemon that is not refused would serve for ever.
    std::thread::spawn(move || {
        if ended.recv_timeout(2 * TIMEOUT) == Err(RecvTimeoutError::Timeout) {
            let _ = kill_process(pid, Signal::KILL);
        }
    });
    let output = child.wait_with_output().unwrap();
    assert!(output.status.code().is_some_and(|code| code != 0), "{command:?}: {}", output.status);
    String::from_utf8_lossy(&output.stderr).into_owned()
}

#[track_caller]
pub fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "{word:?} is missing from:\n{text}");
    }
}

/// Bytes that no other seed gives.
pub fn noise(seed: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
