//! Puts vblkd, qemu-storage-daemon and the bare file side by side. See `docs/performance.md`.

#[macro_use]
#[path = "../../tests/system/support/mod.rs"]
#[expect(unused, reason = "only the test beds are needed")]
mod support;

mod backend;
mod boots;
mod chart;
mod client;
mod copies;
mod costs;
mod pressure;
mod relay;
mod report;
mod servers;
mod workloads;

use std::cell::Cell;
use std::error::Error;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::Parser;

use backend::Backend;
use client::{Client, Sample, Shape};
use report::Row;
use workloads::{Images, WORKLOADS, Workload};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// The client and the backend each get a CPU of their own.
const CLIENT_CPU: usize = 0;
const BACKEND_CPU: usize = 1;
/// The share of a CPU's time.
const TOLERATED_STEAL: f64 = 0.05;

/// Measures vblkd against other vhost-user-blk backends
#[derive(Parser)]
struct Options {
    /// Run only the workloads whose name contains one of these; "costs", "pressure", "copies" and "boots" are further tables
    only: Vec<String>,
    /// How many times each measurement is taken
    #[arg(long, default_value_t = 11)]
    rounds: usize,
    /// How long each measurement lasts
    #[arg(long, default_value_t = 0.5)]
    seconds: f64,
    /// How many seconds of each workload may go to retaking what a hypervisor disturbed
    #[arg(long, alias = "patience", default_value_t = 60)]
    timeout: u64,
    #[arg(skip)]
    time_lost: Cell<Duration>,
    /// Also measure a running backend, as NAME=SOCKET. ITS DISK IS OVERWRITTEN
    #[arg(long, value_parser = Backend::parse_external)]
    backend: Vec<Backend>,
    /// Also measure vblkd with these flags, such as "--poll-us 0"
    #[arg(long, allow_hyphen_values = true)]
    flags: Vec<String>,
    /// Also measure another build of vblkd, such as a release
    #[arg(long)]
    build: Option<PathBuf>,
    /// Leave out the backends whose name contains this
    #[arg(long)]
    without: Vec<String>,
    /// Where the images go
    #[arg(long, default_value = "/var/tmp")]
    directory: PathBuf,
    /// Where to draw the chart
    #[arg(long, default_value = concat!(env!("CARGO_TARGET_TMPDIR"), "/performance.svg"))]
    chart: PathBuf,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

impl Options {
    fn wants(&self, name: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|part| name.contains(part))
    }

    fn duration(&self) -> Duration {
        Duration::from_secs_f64(self.seconds)
    }

    /// Measures again while a hypervisor takes the CPUs away, until the time for retakes runs out.
    fn undisturbed(&self, mut measure: impl FnMut() -> Result<Sample>) -> Result<Sample> {
        loop {
            let (start, sample) = (Instant::now(), measure()?);
            if sample.stolen <= TOLERATED_STEAL || self.time_lost.get().as_secs() >= self.timeout {
                return Ok(sample);
            }
            eprintln!("measuring again: {:.0}% of a CPU was stolen", 100.0 * sample.stolen);
            self.time_lost.update(|time| time + start.elapsed());
        }
    }
}

fn main() -> Result<()> {
    let options = Options::parse();
    // `cargo test --all-targets` runs this too, without that flag.
    if !options.bench {
        return Ok(());
    }
    backend::pin_to(CLIENT_CPU)?;
    let images = Images::new(&options.directory)?;
    let mut rows: Vec<Row> = Vec::new();
    for workload in WORKLOADS.iter().filter(|workload| options.wants(workload.name)) {
        match workload.storage.lack() {
            Some(what) => eprintln!("SKIPPED {}: it needs {what}", workload.name),
            None => rows.push(measure(&options, &images, workload)?),
        }
        options.time_lost.take();
    }
    if !rows.is_empty() {
        print!("{}", report::render(&rows));
        std::fs::write(&options.chart, chart::draw(&rows))?;
        println!("\nThe chart is in {}.\n", options.chart.display());
    }
    if options.wants("costs") {
        costs::report(&options, &images)?;
    }
    if options.wants("pressure") {
        pressure::report(&options, &images)?;
    }
    if options.wants("copies") {
        copies::report(&options, &images)?;
    }
    if options.wants("boots") {
        boots::report(&options)?;
    }
    Ok(())
}

/// Takes the backends in turn, round after round, so that a noisy spell hits them all.
fn measure(options: &Options, images: &Images, workload: &'static Workload) -> Result<Row> {
    eprintln!("measuring {}", workload.name);
    let mut backends = Backend::suited_to(workload);
    backends.extend(options.flags.iter().map(|flags| Backend::Vblkd(flags.clone().into())));
    let other_build = options.build.clone().filter(|_| !workload.storage.is_remote());
    backends.extend(other_build.map(Backend::Build));
    backends.extend(options.backend.iter().cloned());
    backends.retain(|backend| !options.without.iter().any(|part| backend.name().contains(part)));
    let mut results: Vec<(Backend, Vec<Sample>)> =
        backends.into_iter().map(|backend| (backend, Vec::new())).collect();
    for round in 0..options.rounds {
        // Every other round goes backwards, so that no backend always follows the same one.
        let mut turns: Vec<&mut (Backend, Vec<Sample>)> = results.iter_mut().collect();
        if round % 2 == 1 {
            turns.reverse();
        }
        for (backend, samples) in turns {
            let sample = options.undisturbed(|| {
                let server = backend.start(images, &images.prepare(workload)?, workload)?;
                Client::connect(&server, Shape::default())?
                    .run(&backend.load(workload), options.duration())
            });
            samples.push(sample.map_err(|error| format!("{}: {error}", backend.name()))?);
        }
    }
    Ok(Row { workload, results })
}
