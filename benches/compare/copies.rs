//! What backups cost, beside `qemu-img convert` and qemu-storage-daemon's `blockdev-backup`.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::backend::{self, Backend, Server};
use crate::client::{Client, Sample, Shape};
use crate::costs::Fleet;
use crate::report::{median, rate};
use crate::workloads::{CLUSTER_BYTES, IMAGE_BYTES, Images, WORKLOADS, Workload};
use crate::{Options, Result};

const WRITES: &Workload = &WORKLOADS[2];
/// Of a backup under load, so that it outlasts the measurement.
const BANDWIDTH: u64 = 200 << 20;
const INCREMENT_BYTES: u64 = 100 << 20;

pub fn report(options: &Options, images: &Images) -> Result<()> {
    println!("| measurement | result |\n| --- | --- |");
    let mut rounds = Vec::new();
    for _ in 0..options.rounds {
        let server = start(&Backend::DEFAULT, images)?;
        let mut convert = Command::new("taskset");
        convert.args("-c 0,1 qemu-img convert -U -t writeback -f raw -O qcow2".split(' '));
        let theirs = seconds(convert.arg(images.path("disk.raw")).arg(images.path("backups/it")))?;
        fs::remove_file(images.path("backups/it"))?;
        let full = seconds(&mut backup(images))? / theirs;
        let tracked =
            Client::connect(&server, Shape::default())?.run(WRITES, options.duration())?;
        let pause = longest_write(images, &server)?;
        drop(server);
        let plain = writes(options, images, &Backend::DEFAULT, false)?;
        let ours = writes(options, images, &Backend::DEFAULT, true)?;
        let [threads, uring] =
            ["threads", "io_uring"].map(|aio| writes(options, images, &Backend::Qsd(aio), true));
        let times = [pause, full, increment(images, 100 << 30)?, increment(images, 1 << 40)?];
        rounds.push((times, [tracked, plain, ours, threads?, uring?]));
    }
    let [pause, full, small, large] =
        std::array::from_fn(|at| median(rounds.iter().map(|it| it.0[at])));
    let [tracked, plain, ours, threads, uring] =
        std::array::from_fn(|at| rate(&Vec::from_iter(rounds.iter().map(|it| it.1[at]))));
    println!("| the longest write around the instant | {:.1} ms |", pause * 1e3);
    println!(
        "| cached 4 KiB writes with tracking on | {:.2} of the rate without |",
        tracked / plain
    );
    println!("| a full backup of an idle disk | {full:.2} of the time of `qemu-img convert` |");
    println!(
        "| cached 4 KiB writes during a backup | {:.2} times QSD's rate |",
        ours / threads.max(uring)
    );
    println!("| an increment of 100 MiB | {small:.2} s on 100 GiB, {large:.2} s on 1 TiB |");
    Ok(())
}

/// Serves a disk that has never been backed up.
fn start(backend: &Backend, images: &Images) -> Result<Server> {
    forget_backups(images)?;
    backend.start(images, &images.prepare(WRITES)?, WRITES)
}

fn forget_backups(images: &Images) -> Result<()> {
    for name in ["backups", "run", "disk.raw.changes", "vast.raw.changes", "taken"] {
        let _ =
            fs::remove_dir_all(images.path(name)).or_else(|_| fs::remove_file(images.path(name)));
    }
    Ok(fs::create_dir(images.path("backups"))?)
}

fn backup(images: &Images) -> Command {
    let mut command = backend::vblkctl(images);
    command.args(["backup", "disk"]).arg(images.path("backups")).stdout(Stdio::null());
    command
}

/// The file `taken` appears after its instant.
fn start_backup(images: &Images) -> Result<Fleet> {
    let mut command = backup(images);
    command.args(["--bandwidth", &BANDWIDTH.to_string(), "--thaw", ": >taken"]);
    Ok(Fleet(vec![command.current_dir(images.path("")).spawn()?]))
}

fn seconds(command: &mut Command) -> Result<f64> {
    let start = Instant::now();
    if !command.stdout(Stdio::null()).status()?.success() {
        return Err(format!("{command:?} has failed").into());
    }
    Ok(start.elapsed().as_secs_f64())
}

fn longest_write(images: &Images, server: &Server) -> Result<f64> {
    let mut client = Client::connect(server, Shape::default())?;
    let (mut backup, mut longest) = (start_backup(images)?, 0.0_f64);
    while !images.path("taken").exists() && backup.0[0].try_wait()?.is_none() {
        let start = Instant::now();
        client.issue(WRITES, 0);
        client.wait(&mut Vec::new())?;
        longest = longest.max(start.elapsed().as_secs_f64());
        // Leaves the CPU to vblkctl.
        std::thread::sleep(Duration::from_micros(50));
    }
    Ok(longest)
}

fn start_blockdev_backup(images: &Images) -> Result<UnixStream> {
    let target = images.path("backups/it");
    seconds(
        Command::new("qemu-img")
            .args(["create", "-f", "qcow2"])
            .arg(&target)
            .arg(IMAGE_BYTES.to_string()),
    )?;
    let monitor = UnixStream::connect(images.path("disk.sock.qmp"))?;
    let mut lines = BufReader::new(&monitor).lines();
    for (command, arguments) in [
        ("qmp_capabilities", json!({})),
        (
            "blockdev-add",
            json!({"driver": "qcow2", "node-name": "to", "file": {"driver": "file", "filename": target}}),
        ),
        (
            "blockdev-backup",
            json!({"job-id": "it", "device": "raw", "target": "to", "sync": "full", "speed": BANDWIDTH}),
        ),
    ] {
        writeln!(&monitor, "{}", json!({"execute": command, "arguments": arguments}))?;
        let is_reply =
            |line: &String| line.starts_with(r#"{"return""#) || line.starts_with(r#"{"error""#);
        let reply =
            lines.by_ref().map_while(std::io::Result::ok).find(is_reply).unwrap_or_default();
        if !reply.contains("return") {
            return Err(format!("{command}: {reply}").into());
        }
    }
    Ok(monitor)
}

fn writes(
    options: &Options,
    images: &Images,
    backend: &Backend,
    is_backed_up: bool,
) -> Result<Sample> {
    let server = start(backend, images)?;
    let mut client = Client::connect(&server, Shape::default())?;
    let is_ours = *backend == Backend::DEFAULT;
    let _monitor = (is_backed_up && !is_ours).then(|| start_blockdev_backup(images)).transpose()?;
    let mut backup = (is_backed_up && is_ours).then(|| start_backup(images)).transpose()?;
    vblkd::base::clock::retry(Duration::from_secs(10), || {
        Ok(backup.is_none() || images.path("taken").exists())
    })?;
    let sample = client.run(WRITES, options.duration())?;
    match backup.as_mut().map(|it| it.0[0].try_wait()).transpose()?.flatten() {
        Some(status) => Err(format!("the backup has ended early: {status}").into()),
        None => Ok(sample),
    }
}

fn increment(images: &Images, size: u64) -> Result<f64> {
    forget_backups(images)?;
    let image = images.path("vast.raw");
    fs::File::create(&image)?.set_len(size)?;
    let server = Backend::DEFAULT.start(images, &image, WRITES)?;
    let mut client =
        Client::connect(&server, Shape { base: size - IMAGE_BYTES, ..Shape::default() })?;
    seconds(&mut backup(images))?;
    client.scatter(INCREMENT_BYTES / CLUSTER_BYTES)?;
    let time = seconds(&mut backup(images))?;
    fs::remove_file(image)?;
    Ok(time)
}
