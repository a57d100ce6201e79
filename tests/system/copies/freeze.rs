//! `--freeze` has a time limit, and `--thaw` follows it exactly once.

use std::os::unix::process::{CommandExt, ExitStatusExt};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use super::*;

/// It hangs, with a child that only a kill ends.
const HUNG: &str = "(trap '' TERM; exec sleep 600) & echo $PPID $$ $! >pids; touch frozen; wait";
/// It notes whatever is left of that.
const THAW: &str = "for pid in $(cut -d' ' -f2- pids); do kill -0 $pid && echo $pid >>log; done \
                    2>/dev/null; echo thawed >>log";

fn snapshot(site: &Site, flags: &str, freeze: &str, thaw: &str) -> Child {
    let mut command = site.vblkctl(&format!("snapshot disk s {flags}"));
    command.args(["--freeze", freeze, "--thaw", thaw]).process_group(0);
    command.stderr(Stdio::piped()).spawn().unwrap()
}

/// Waits for all that share the command's standard error, and returns that.
#[track_caller]
fn assert_thawed_once(site: &Site, child: Child) -> String {
    wait_until("the thaw has run", || site.path("log").exists());
    let output = child.wait_with_output().unwrap();
    assert!(!output.status.success() && !site.path("s").exists());
    assert_eq!(site.run("cat log"), "thawed\n");
    String::from_utf8(output.stderr).unwrap()
}

fn first_pids(site: &Site) -> Vec<Pid> {
    wait_until("the freeze runs", || site.path("frozen").exists());
    site.run("cat pids")
        .split_whitespace()
        .flat_map(|it| Pid::from_raw(it.parse().unwrap()))
        .collect()
}

#[test]
fn the_thaw_always_runs() {
    let site = Site::new();
    let _daemon = site.start("--create 1M");
    for (file, freeze, works) in
        [("a", "", true), ("b", "; false", false), ("c", "; kill -9 $(cat pid)", false)]
    {
        let mut command = site.through("sh -c 'echo $$ >pid; exec \"$0\" \"$@\"'", {
            let mut inner = site.vblkctl(&format!("snapshot disk {file}"));
            inner.args([
                "--freeze",
                &format!("echo froze >log{freeze}"),
                "--thaw",
                "echo thawed >>log",
            ]);
            inner
        });
        assert_eq!(
            (command.output().unwrap().status.success(), site.path(file).exists()),
            (works, works)
        );
        assert_eq!(site.read("log"), b"froze\nthawed\n");
    }
}

#[test]
fn a_hung_freeze_is_ended_at_its_limit() {
    let site = Site::new();
    let _daemon = site.start("--create 1M");
    let child = snapshot(&site, "--freeze-timeout 2", HUNG, THAW);
    assert_mentions(&assert_thawed_once(&site, child), &["--freeze did not", "--freeze-timeout"]);
    site.ask("snapshot disk s");
}

#[test]
fn a_freeze_that_cannot_be_killed_is_reported_and_then_thawed() {
    require_root!();
    let site = Site::new();
    let _daemon = site.start("--create 1M");
    // As under sudo, it belongs to a user whom vblkctl may not signal.
    let freeze = "echo $$ $$ >pids; touch frozen; exec setpriv --reuid 4000 sleep 120";
    let mut command = site.vblkctl("snapshot disk s --freeze-timeout 2");
    command.args(["--freeze", freeze, "--thaw", THAW]);
    let mut command = site.through("setpriv --bounding-set -kill", command);
    let child = command.stderr(std::fs::File::create(site.path("said")).unwrap()).spawn().unwrap();
    let group = first_pids(&site)[0];
    let advice = format!("end the process group {}", group.as_raw_nonzero());
    wait_until("it says what to do", || site.run("cat said").contains(&advice));
    assert!(!site.path("log").exists(), "the freeze could still take effect after this thaw");
    kill_process_group(group, Signal::KILL).unwrap();
    assert_thawed_once(&site, child);
}

#[test]
fn a_hung_thaw_is_ended_at_its_limit() {
    let site = Site::new();
    let _daemon = site.start("--create 1M");
    let child = snapshot(&site, "--freeze-timeout 2", "true", "echo thawed >>log; sleep 600");
    assert_mentions(&assert_thawed_once(&site, child), &["--thaw did not", "still be frozen"]);
}

#[test]
fn the_thaw_follows_a_hung_freeze_however_the_command_ends() {
    let end = |signal: Signal, is_for_all: bool| {
        let site = Site::new();
        let _daemon = site.start("--create 1M");
        let mut child = snapshot(&site, "--freeze-timeout off", HUNG, THAW);
        let pids = first_pids(&site);
        kill_process_group(Pid::from_child(&child), signal).unwrap();
        // As systemd stops a unit.
        pids.iter().filter(|_| is_for_all).for_each(|pid| _ = kill_process(*pid, signal));
        assert_eq!(child.wait().unwrap().signal(), Some(signal.as_raw()));
        // Whoever waits for the command may kill the rest as soon as it has gone.
        assert!(signal == Signal::KILL || site.path("log").exists());
        assert_thawed_once(&site, child);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| end(Signal::TERM, true));
        for signal in [Signal::TERM, Signal::INT, Signal::KILL] {
            scope.spawn(move || end(signal, false));
        }
    });
}

#[test]
fn a_thaw_outlasts_the_stop_of_its_unit() {
    let site = Site::new();
    let _daemon = site.start("--create 1M");
    site.run("mkfifo gate");
    let thaw = "echo $PPID $$ >pids; touch frozen; cat gate && echo thawed >>log";
    let child = snapshot(&site, "", "true", thaw);
    let pids = first_pids(&site);
    kill_process_group(pids[1], Signal::TERM).unwrap();
    kill_process(pids[0], Signal::TERM).unwrap();
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    site.run("timeout 60 sh -c ': >gate'");
    assert_thawed_once(&site, child);
}
