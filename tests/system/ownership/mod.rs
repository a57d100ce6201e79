//! Who may read, copy and change an image, through kills and hand-overs.

mod arrival;
mod dirty_bitmap;
mod recovery;
mod released;

use serde_json::Value;

use crate::copies::{self, contents, expect_backup};
use crate::support::*;

/// Takes a backup, in full for this `reason` or else as an increment, and returns what it holds.
#[track_caller]
fn back_up(site: &Site, reason: Option<&str>) -> Vec<u8> {
    expect_backup(site, &site.ask("backup disk b"), reason)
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
        Self(copies::start(site, arguments))
    }

    #[track_caller]
    fn outcome(self) -> Value {
        copies::outcome(self.0)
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
