//! What vblkd costs when it is idle, large, limited, starting or one of many.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::process::Child;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::backend::{self, Backend, Server};
use crate::client::{Client, Shape};
use crate::report::{median, rate};
use crate::workloads::{IMAGE_BYTES, Images, WORKLOADS, Workload};
use crate::{BACKEND_CPU, Options, Result};

const SINGLE_READS: &Workload = &WORKLOADS[0];
const DEEP_READS: &Workload = &WORKLOADS[1];
const SINGLE_DIRECT_READS: &Workload = &WORKLOADS[4];

pub fn report(options: &Options, images: &Images) -> Result<()> {
    println!("| measurement | result |\n| --- | --- |");
    quiet_guests(images)?;
    start_up(images)?;
    scale(options, images)?;
    crowding(options, images)?;
    limits(images)?;
    fleet(images)
}

fn start(images: &Images, flags: &'static str) -> Result<Server> {
    Backend::Vblkd(flags.into()).start(images, &images.path("disk.raw"), DEEP_READS)
}

fn read_once(client: &mut Client<'_>) -> Result<()> {
    client.issue(SINGLE_READS, 0);
    client.wait(&mut Vec::new())
}

fn quiet_guests(images: &Images) -> Result<()> {
    images.prepare(DEEP_READS)?;
    let server = start(images, "")?;
    let mut client = Client::connect(&server, Shape::default())?;
    client.run(DEEP_READS, Duration::from_millis(200))?;
    for (name, is_reading) in [("at 100 requests a second", true), ("of an idle guest", false)] {
        std::thread::sleep(Duration::from_millis(10));
        let (before, start) = (server.cpu_time().unwrap_or_default(), Instant::now());
        for _ in 0..300 {
            if is_reading {
                read_once(&mut client)?;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        let share =
            (server.cpu_time().unwrap_or_default() - before).div_duration_f64(start.elapsed());
        println!("| CPU {name} | {:.3}% of a core |", share * 100.0);
    }
    Ok(())
}

fn start_up(images: &Images) -> Result<()> {
    let mut times = Vec::new();
    for _ in 0..21 {
        let exec = Instant::now();
        let server = start(images, "")?;
        let mut client = Client::connect(&server, Shape::default())?;
        read_once(&mut client)?;
        times.push(exec.elapsed().as_secs_f64() * 1e3);
    }
    let slowest = times.iter().copied().fold(0.0, f64::max);
    println!(
        "| from exec to the first completed request | {:.1} ms (slowest of 21: {slowest:.1} ms) |",
        median(times)
    );
    Ok(())
}

fn scale(options: &Options, images: &Images) -> Result<()> {
    // The vast image holds its data at the far end. Both are written alike, to be cached alike.
    let (small, vast, base) =
        (images.path("small.raw"), images.path("vast.raw"), (10 << 40) - IMAGE_BYTES);
    for (path, base) in [(&small, 0), (&vast, base)] {
        let file = File::options().read(true).write(true).create_new(true).open(path)?;
        (0..IMAGE_BYTES)
            .step_by(4096)
            .try_for_each(|offset| file.write_all_at(&[1; 4096], base + offset))?;
        file.sync_all()?;
    }
    let usual = Shape::default();
    let cases = [
        ("the usual set-up", &small, usual, 32),
        ("16 queues at depth 32, on one CPU", &small, Shape { queues: 16, ..usual }, 32),
        ("16 queues at depth 2, on one CPU", &small, Shape { queues: 16, ..usual }, 2),
        ("a ring of 1,024", &small, Shape { ring_size: 1024, ..usual }, 32),
        ("256 memory regions", &small, Shape { regions: 256, ..usual }, 32),
        ("a 10 TiB sparse image", &vast, Shape { base, ..usual }, 32),
    ];
    let mut samples = cases.map(|_| Vec::new());
    for _ in 0..options.rounds {
        for ((_, image, shape, depth), samples) in cases.into_iter().zip(&mut samples) {
            let workload = Workload { depth, ..*DEEP_READS };
            let server = Backend::DEFAULT.start(images, image, DEEP_READS)?;
            let mut client = Client::connect(&server, shape)?;
            samples.push(options.undisturbed(|| client.run(&workload, options.duration()))?);
        }
    }
    for ((name, ..), case) in cases.iter().zip(&samples).skip(1) {
        println!(
            "| cached reads with {name} | {:.2} of the rate of one queue at depth 32 |",
            rate(case) / rate(&samples[0])
        );
    }
    Ok(())
}

/// Polling must not do harm where the CPU is shared.
fn crowding(options: &Options, images: &Images) -> Result<()> {
    let image = images.prepare(SINGLE_DIRECT_READS)?;
    let (mut polling, mut sleeping) = (Vec::new(), Vec::new());
    for _ in 0..options.rounds {
        for (flags, samples) in [("", &mut polling), ("--poll-us 0", &mut sleeping)] {
            let server = Backend::Vblkd(flags.into()).start(images, &image, SINGLE_DIRECT_READS)?;
            let mut client = Client::connect(&server, Shape::default())?;
            let measure = || client.run(SINGLE_DIRECT_READS, options.duration());
            samples.push(beside_a_busy_thread(|| options.undisturbed(measure))?);
        }
    }
    println!(
        "| direct reads at depth 1, on a CPU that another thread keeps busy | {:.2} of the rate with `--poll-us 0` |",
        rate(&polling) / rate(&sleeping)
    );
    Ok(())
}

fn beside_a_busy_thread<T>(body: impl FnOnce() -> T) -> T {
    std::thread::scope(|scope| {
        let alive = Arc::new(());
        let watched = Arc::downgrade(&alive);
        scope.spawn(move || {
            backend::pin_to(BACKEND_CPU).expect("the backend runs on this CPU");
            while watched.strong_count() > 0 {
                std::hint::spin_loop();
            }
        });
        body()
    })
}

fn limits(images: &Images) -> Result<()> {
    images.prepare(DEEP_READS)?;
    for (flags, expected) in
        [("--iops 500", 500.0), ("--iops 100000", 1e5), ("--bandwidth 40M", 10240.0)]
    {
        let server = start(images, flags)?;
        let sample =
            Client::connect(&server, Shape::default())?.run(DEEP_READS, Duration::from_secs(3))?;
        println!(
            "| the rate under `{flags}` | {:+.1}% from the limit |",
            (sample.per_second / expected - 1.0) * 100.0
        );
    }
    Ok(())
}

/// Processes that end on drop.
pub struct Fleet(pub Vec<Child>);

impl Drop for Fleet {
    fn drop(&mut self) {
        self.0.iter_mut().for_each(backend::terminate);
    }
}

fn fleet(images: &Images) -> Result<()> {
    const DAEMONS: usize = 100;
    let mut fleet = Fleet(Vec::new());
    for index in 0..DAEMONS {
        let [image, socket] =
            ["img", "sock"].map(|extension| images.path(&format!("{index}.{extension}")));
        fleet.0.push(backend::vblkd(images, &image, &socket).args(["--create", "1M"]).spawn()?);
    }
    let count_listening = |action: &str| -> io::Result<usize> {
        let output = backend::vblkctl(images).arg(action).output()?;
        Ok(String::from_utf8_lossy(&output.stdout).matches("listening").count())
    };
    vblkd::base::clock::retry(Duration::from_secs(30), || Ok(count_listening("list")? == DAEMONS))?;
    for action in ["list", "metrics"] {
        let start = Instant::now();
        let count = count_listening(action)?;
        println!(
            "| `vblkctl {action}` with {count} daemons | {} ms |",
            start.elapsed().as_millis()
        );
    }
    Ok(())
}
