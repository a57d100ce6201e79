//! The load, through libblkio. It waits as a KVM guest does: with interrupts enabled, spinning
//! for a while and then asleep.

use std::fs::File;
use std::mem::MaybeUninit;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use blkio::{Blkio, Blkioq, Completion, ReqFlags};

use crate::Result;
use crate::backend::Server;
use crate::relay::Relay;
use crate::workloads::{CLUSTER_BYTES, HOT_BYTES, IMAGE_BYTES, Pattern, Workload};

const SPIN: Duration = Duration::from_micros(200);
/// A backend that takes this long has lost a request or an interrupt.
const HANG: Duration = Duration::from_secs(10);
const WARM_UP: Duration = Duration::from_millis(200);
/// Enough for a backend to map the image, so that the steady state is measured.
const CACHED_READ_WARM_UP: Duration = Duration::from_millis(700);
const REGION_BYTES: usize = 1 << 20;
/// The most completions that are collected from a queue at a time.
const MAX_COMPLETIONS: usize = 128;
/// Added to a slot's number to mark the flush that follows its write.
const FLUSH: usize = 1 << 16;

/// One measurement.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub per_second: f64,
    pub p99_us: f64,
    /// The backend's CPU time for each request, where it can be told.
    pub cpu_us: Option<f64>,
    /// The share of the time for which a hypervisor kept one of our CPUs waiting.
    pub stolen: f64,
}

fn stolen_seconds() -> Result<f64> {
    const TICKS_PER_SECOND: f64 = 100.0;
    let ticks: f64 =
        std::fs::read_to_string("/proc/stat")?.split_whitespace().nth(8).unwrap_or("0").parse()?;
    Ok(ticks / TICKS_PER_SECOND)
}

/// How the client sets the device up.
#[derive(Clone, Copy)]
pub struct Shape {
    /// Each has the workload's depth.
    pub queues: u16,
    pub ring_size: u16,
    /// Each request's buffer is in one of so many memory regions, at random.
    pub regions: usize,
    /// Where on the disk the measured gibibyte starts.
    pub base: u64,
}

impl Default for Shape {
    fn default() -> Self {
        Self { queues: 1, ring_size: 256, regions: 1, base: 0 }
    }
}

pub struct Client<'s> {
    queues: Vec<Blkioq>,
    regions: Vec<usize>,
    base: u64,
    rng: fastrand::Rng,
    /// The offsets still to come, for the patterns that have an order.
    offsets: Box<dyn Iterator<Item = u64>>,
    /// The image, for the pattern that writes to it behind the backend's back.
    bystander: Option<File>,
    server: &'s Server,
    _blkio: Blkio,
    _relay: Option<Relay>,
}

impl<'s> Client<'s> {
    pub fn connect(server: &'s Server, shape: Shape) -> Result<Self> {
        let mut blkio = Blkio::new(server.driver)?;
        let is_bare = server.driver == "io_uring";
        let relay = (!is_bare)
            .then(|| Relay::start(&server.path, shape.queues, shape.ring_size))
            .transpose()?;
        let path = relay.as_ref().map_or(&server.path, |relay| &relay.path);
        blkio.set_str("path", path.to_str().ok_or("the path is not UTF-8")?)?;
        if is_bare {
            blkio.set_bool("direct", server.direct)?;
            blkio.connect()?;
        } else {
            blkio.connect()?;
            blkio.set_i32("queue-size", shape.ring_size.into())?;
        }
        blkio.set_i32("num-queues", shape.queues.into())?;
        let mut queues = blkio.start()?.queues;
        queues.iter_mut().for_each(|queue| queue.set_completion_fd_enabled(true));
        let mut regions = Vec::new();
        for _ in 0..shape.regions {
            let region = blkio.alloc_mem_region(REGION_BYTES)?;
            blkio.map_mem_region(&region)?;
            regions.push(region.addr);
        }
        let (rng, offsets) = (fastrand::Rng::with_seed(2), Box::new(std::iter::empty()));
        Ok(Self {
            queues,
            regions,
            base: shape.base,
            rng,
            offsets,
            bystander: None,
            server,
            _blkio: blkio,
            _relay: relay,
        })
    }

    fn queue(&mut self, slot: usize) -> &mut Blkioq {
        let count = self.queues.len();
        &mut self.queues[slot % count]
    }

    /// Starts the next request in `slot`, and returns whether there was one.
    pub fn issue(&mut self, workload: &Workload, slot: usize) -> bool {
        let block = workload.block as u64;
        let offset = match workload.pattern {
            Pattern::SequentialRead | Pattern::FirstWrite => self.offsets.next(),
            Pattern::HotSpotRead if self.rng.u8(..200) != 0 => {
                Some(self.rng.u64(..HOT_BYTES / block) * block)
            }
            _ => Some(self.rng.u64(..workload.storage.span() / block) * block),
        };
        let Some(offset) = offset.map(|offset| self.base + offset) else { return false };
        // The queues share their buffers, and each buffer keeps to a few regions, so that they
        // still fit the CPU's cache.
        let index = slot / self.queues.len();
        let region = self.regions[(index * 8 + self.rng.usize(..8)) % self.regions.len()];
        assert!((index + 1) * workload.block <= REGION_BYTES);
        let buffer = (region + index * workload.block) as *mut u8;
        if let Some(file) = &self.bystander {
            let place = self.rng.u64(..IMAGE_BYTES / 4096) * 4096;
            file.write_all_at(&[1; 4096], place).expect("the page is cached");
        }
        // A backend is told to write through by its flags.
        let is_forced = workload.pattern.writes_through() && self.server.driver == "io_uring";
        let flags = if is_forced { ReqFlags::FUA } else { ReqFlags::empty() };
        match workload.pattern {
            Pattern::RandomRead | Pattern::HotSpotRead | Pattern::SequentialRead => {
                self.queue(slot).read(offset, buffer, workload.block, slot, ReqFlags::empty())
            }
            _ => self.queue(slot).write(offset, buffer, workload.block, slot, flags),
        }
        true
    }

    /// Fills so many clusters with data, spread evenly.
    pub fn scatter(&mut self, clusters: u64) -> Result<()> {
        let (buffer, len) = (self.regions[0] as *mut u8, CLUSTER_BYTES as usize);
        // SAFETY: the region is longer, and no request is in flight.
        unsafe { buffer.write_bytes(1, len) };
        for index in 0..clusters {
            let offset =
                self.base + index * (IMAGE_BYTES / CLUSTER_BYTES / clusters) * CLUSTER_BYTES;
            self.queue(0).write(offset, buffer, len, 0, ReqFlags::empty());
            self.wait(&mut Vec::new())?;
        }
        Ok(())
    }

    /// Submits, waits for at least one completion, and passes on each one's slot.
    pub fn wait(&mut self, slots: &mut Vec<usize>) -> Result<()> {
        let mut completions = [const { MaybeUninit::<Completion>::uninit() }; MAX_COMPLETIONS];
        let (start, has_one_queue) = (Instant::now(), self.queues.len() == 1);
        while slots.is_empty() {
            let waited = start.elapsed();
            if waited > HANG {
                return Err("no request completes".into());
            }
            let sleeps = has_one_queue && waited > SPIN;
            for queue in &mut self.queues {
                let mut timeout = sleeps.then_some(HANG);
                let count = queue.do_io(&mut completions, sleeps.into(), timeout.as_mut(), None)?;
                for completion in &completions[..count] {
                    // SAFETY: `do_io` has filled `count` completions.
                    let Completion { ret, user_data, .. } =
                        *unsafe { completion.assume_init_ref() };
                    if ret != 0 {
                        return Err(format!("a request has failed with {ret}").into());
                    }
                    slots.push(user_data);
                }
            }
        }
        Ok(())
    }

    pub fn run(&mut self, workload: &Workload, duration: Duration) -> Result<Sample> {
        if workload.pattern == Pattern::WriteThroughAmidDirt {
            self.bystander = Some(File::options().write(true).open(&self.server.image)?);
        }
        if workload.pattern == Pattern::FirstWrite {
            let mut offsets: Vec<u64> = (0..IMAGE_BYTES)
                .step_by(CLUSTER_BYTES as usize)
                .map(|cluster| cluster + 4096 * self.rng.u64(..16))
                .collect();
            self.rng.shuffle(&mut offsets);
            self.offsets = Box::new(offsets.into_iter());
        } else {
            self.offsets = Box::new((0..IMAGE_BYTES).step_by(workload.block).cycle());
            let is_long = workload.reads_the_cache();
            self.measure(workload, if is_long { CACHED_READ_WARM_UP } else { WARM_UP })?;
        }
        self.measure(workload, duration)
    }

    fn measure(&mut self, workload: &Workload, duration: Duration) -> Result<Sample> {
        let (mut latencies, mut slots) = (Vec::with_capacity(1 << 20), Vec::new());
        let (cpu_before, stolen_before, start) =
            (self.server.cpu_time(), stolen_seconds()?, Instant::now());
        let mut issued_at = vec![start; workload.depth * self.queues.len()];
        let mut in_flight = (0..issued_at.len()).filter(|slot| self.issue(workload, *slot)).count();
        while in_flight > 0 {
            self.wait(&mut slots)?;
            let now = Instant::now();
            for tag in slots.drain(..) {
                if workload.pattern == Pattern::WriteAndFlush && tag < FLUSH {
                    self.queue(tag).flush(FLUSH + tag, ReqFlags::empty());
                    continue;
                }
                let slot = tag % FLUSH;
                latencies
                    .push((now - std::mem::replace(&mut issued_at[slot], now)).as_nanos() as u32);
                in_flight -= usize::from(now - start >= duration || !self.issue(workload, slot));
            }
        }
        let (count, seconds) = (latencies.len() as f64, start.elapsed().as_secs_f64());
        let cpu = self.server.cpu_time().zip(cpu_before).map(|(after, before)| after - before);
        let p99 = *latencies.select_nth_unstable((count * 0.99) as usize).1;
        Ok(Sample {
            per_second: count / seconds,
            stolen: (stolen_seconds()? - stolen_before) / seconds,
            p99_us: f64::from(p99) / 1e3,
            cpu_us: cpu.map(|cpu| cpu.as_secs_f64() * 1e6 / count),
        })
    }
}
