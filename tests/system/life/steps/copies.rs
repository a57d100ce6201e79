//! Backups, snapshots and exports.

use rustix::process::{Pid, Signal, kill_process};

use super::Step;
use crate::life::checks::FOLDER;
use crate::life::lifetime::{Life, Outcome};
use crate::life::plan::pick;
use crate::life::storage::{restore, try_restore};

pub const BACKUP: Step = Step::new("backup", 8, back_up).job().reaching(&["backup.", "copy."]);
pub const SNAPSHOT: Step = Step::new("snapshot", 2, snapshot).job().reaching(&["copy."]);

pub const STEPS: &[Step] =
    &[BACKUP, SNAPSHOT, Step::new("export", 2, export).job().reaching(&["copy."])];

/// A slow copy gives the guest time to overwrite what it has yet to read.
fn options(life: &mut Life) -> &'static str {
    pick(&mut life.rng, &[(4, ""), (2, "--bandwidth 40M"), (1, "--compress")])
}

pub fn back_up(life: &mut Life) -> Outcome {
    let (options, full) = (options(life), if life.once_in(20) { "--full" } else { "" });
    let may_be_full = !full.is_empty() || life.copies.may_be_full();
    let report = life.run_job(&format!("backup disk {FOLDER} {options} {full}"));
    let is_increment = report.result.as_ref().is_some_and(|it| it["kind"] == "incremental");
    let is_judged = life.release.is_none() || !is_increment;
    let files = life.add_backups(Some(report.during.clone()).filter(|_| is_judged));
    if let Some(result) = &report.result {
        assert_eq!(files, [result["path"].as_str().unwrap()]);
        assert!(is_increment || may_be_full, "a full backup, for no reason");
        assert!(is_increment || result["reason"].is_string(), "a full backup must say why");
        let is_suspect = life.copies.is_chain_suspect && life.release.is_none();
        assert!(!is_increment || !is_suspect, "a chain that may be wrong has been extended");
        life.copies.is_chain_suspect = life.release.is_some();
    }
    if report.is_clean {
        life.copies.excuse = None;
        if life.release.is_none() {
            life.guest.state().model.flush(report.during.start);
        }
    } else if !files.is_empty() {
        life.copies.excuse("the last backup was cut short");
        life.copies.is_chain_suspect = false;
        // Nobody was told that it is whole, so its name need not be stable yet.
        std::fs::File::open(life.world.site.path(FOLDER)).unwrap().sync_all().unwrap();
    }
    life.undisturbed()
}

/// The backup must then equal the disk exactly.
pub fn back_up_a_quiet_disk(life: &mut Life) -> Outcome {
    life.rest()?;
    back_up(life)
}

pub fn snapshot(life: &mut Life) -> Outcome {
    let (site, options) = (&life.world.site, options(life));
    let format = if options != "--compress" && life.once_in(2) { "raw" } else { "qcow2" };
    let report = life.run_job(&format!("snapshot disk mnt/snapshot --format {format} {options}"));
    // A file that has its name is whole, even if its command was killed.
    if report.result.is_some() || site.path("mnt/snapshot").exists() {
        life.add_copy(
            "the snapshot",
            restore(site, &["-f", format, "mnt/snapshot"]),
            report.during,
        );
        std::fs::remove_file(site.path("mnt/snapshot")).unwrap();
        std::fs::File::open(site.path("mnt")).unwrap().sync_all().unwrap();
    }
    life.undisturbed()
}

fn export(life: &mut Life) -> Outcome {
    let site = &life.world.site;
    let mut job = life.start_job("export disk export.sock");
    life.wait_for_job(&mut job, || site.read("stdout").ends_with(b"\n"));
    let offered = life.guest.state().model.now();
    let words = try_restore(site, &["-f", "raw", "nbd+unix:///?socket=export.sock"]);
    if job.process.0.try_wait().unwrap().is_none() {
        kill_process(Pid::from_child(&job.process.0), Signal::INT).unwrap();
    }
    let may_fail = job.may_fail;
    let report = life.finish_job(job);
    match words {
        Ok(words) => life.add_copy("the export", words, report.during.start..offered + 1),
        Err(_) if may_fail || report.result.is_none() => {}
        Err(error) => life.expect(Err(error))?,
    }
    life.undisturbed()
}
