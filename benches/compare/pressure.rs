//! Reads of an image ten times as large as the daemon's memory, with and without the mapping.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::backend::Backend;
use crate::client::{Client, Sample, Shape};
use crate::report::{median, rate};
use crate::workloads::{self, IMAGE_BYTES, Images, Pattern, WORKLOADS, Workload};
use crate::{Options, Result};

/// Long enough to fill the memory.
const WARM_UP: Duration = Duration::from_secs(1);

/// A control group with a memory limit, which is removed on drop.
struct Group(PathBuf);

impl Group {
    fn new(bytes: u64) -> Result<Self> {
        let (root, limit) = match Path::new("/sys/fs/cgroup/memory") {
            first_version if first_version.exists() => (first_version, "memory.limit_in_bytes"),
            _ => (Path::new("/sys/fs/cgroup"), "memory.max"),
        };
        let group = Self(root.join(format!("vblkd-bench-{}", std::process::id())));
        fs::create_dir(&group.0)?;
        fs::write(group.0.join(limit), bytes.to_string())?;
        Ok(group)
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}

pub fn report(options: &Options, images: &Images) -> Result<()> {
    let group = match Group::new(IMAGE_BYTES / 10) {
        Ok(group) => group,
        Err(error) => {
            eprintln!("SKIPPED pressure: it needs a control group with a memory limit: {error}");
            return Ok(());
        }
    };
    println!("| with a tenth of the memory | rate | p99 |\n| --- | --- | --- |");
    let hot_spot = Workload {
        name: "cached 4 KiB read, 199 of 200 in 80 MiB, depth 32",
        pattern: Pattern::HotSpotRead,
        ..WORKLOADS[1]
    };
    for workload in [WORKLOADS[1], WORKLOADS[3], hot_spot] {
        let (image, mut on, mut off) = (images.path("disk.raw"), Vec::new(), Vec::new());
        for _ in 0..options.rounds {
            for (flags, samples) in [("", &mut on), ("--map-reads off", &mut off)] {
                workloads::forget(&image)?;
                let server = Backend::Vblkd(flags.into()).start(images, &image, &workload)?;
                fs::write(
                    group.0.join("cgroup.procs"),
                    server.pid().ok_or("no process")?.to_string(),
                )?;
                let mut client = Client::connect(&server, Shape::default())?;
                client.run(&workload, WARM_UP)?;
                samples.push(client.run(&workload, options.duration())?);
            }
        }
        let p99 = |samples: &[Sample]| median(samples.iter().map(|sample| sample.p99_us));
        let (rate, p99) = (rate(&on) / rate(&off), p99(&on) / p99(&off));
        println!("| {} | {rate:.2} | {p99:.2} |", workload.name);
    }
    Ok(())
}
