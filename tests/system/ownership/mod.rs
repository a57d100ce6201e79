//! Who may read, copy and change an image, through kills and hand-overs.

mod arrival;
mod dirty_bitmap;
mod recovery;
mod released;

use serde_json::Value;

use crate::support::*;

/// What `qemu-img` finds on the disk in `file`.
fn contents(site: &Site, file: &str) -> Vec<u8> {
    site.run(&format!("qemu-img convert -U -O raw {file} contents"));
    site.read("contents")
}

/// Takes a backup, in full for this `reason` or else as an increment, and returns what it holds.
#[track_caller]
fn back_up(site: &Site, reason: Option<&str>) -> Vec<u8> {
    expect_backup(site, &site.ask("backup disk b"), reason)
}

#[track_caller]
fn expect_backup(site: &Site, outcome: &Value, reason: Option<&str>) -> Vec<u8> {
    assert_eq!(outcome["kind"], reason.map_or("incremental", |_| "full"), "{outcome}");
    assert_mentions(outcome["reason"].as_str().unwrap_or_default(), reason.as_slice());
    contents(site, outcome["path"].as_str().unwrap())
}

/// What a new backup holds, whether it is an increment or not.
fn any_backup(site: &Site) -> Vec<u8> {
    contents(site, site.ask("backup disk b")["path"].as_str().unwrap())
}

/// Stops the rings for a migration.
fn leave(driver: &mut Driver) {
    crate::migration::start_logging(driver);
    driver.stop_rings();
}

const THERE: &str = "--socket-path other.sock --name other";
const FIRST: Option<&str> = Some("no backup yet");

/// A `vblkctl` command that runs beside the test.
struct Job(std::process::Child);

impl Job {
    fn start(site: &Site, arguments: &str) -> Self {
        use std::process::Stdio;
        let mut command = site.vblkctl(&format!("{arguments} --json"));
        Self(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    }

    #[track_caller]
    fn outcome(self) -> Value {
        let output = self.0.wait_with_output().unwrap();
        assert!(output.status.success(), "{output:?}");
        serde_json::from_slice(&output.stdout).unwrap()
    }

    #[track_caller]
    fn complaint(self) -> String {
        let output = self.0.wait_with_output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }
}

/// Checks that no job runs, each for a reason with these `words`.
#[track_caller]
fn expect_no_job(site: &Site, name: &str, words: &[&str]) {
    let jobs = ["backup {} refused", "snapshot {} refused.qcow2", "export {} nbd", "resize {} 64M"];
    for job in jobs.map(|job| Job::start(site, &job.replace("{}", name))) {
        assert_mentions(&job.complaint(), words);
    }
}
