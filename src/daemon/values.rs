//! Parsers for the values of flags.

use std::path::PathBuf;
use std::str::FromStr;

use clap::ValueEnum;
use clap::builder::{PathBufValueParser, TypedValueParser};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::base::instance::Instance;
use crate::base::{home, size, words};
use crate::disk::{CreateSize, SECTOR};

/// What `--create` means with no size.
pub const SIZE_OF_BACKING_FILE: &str = "backing";

/// The vhost-user messages that carry a descriptor have eight bits for the queue.
pub const MAX_QUEUES: u16 = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Switch {
    #[value(aliases = words::YES)]
    On,
    #[value(aliases = words::NO)]
    Off,
}

/// The value of `--create`.
#[derive(Clone, Copy, Debug)]
pub struct Creation {
    pub size: CreateSize,
    /// The number as typed, if it is so small that its unit was probably forgotten.
    pub lacks_unit: Option<u64>,
}

pub fn creation(text: &str) -> Result<Creation, String> {
    let size = if text.eq_ignore_ascii_case(SIZE_OF_BACKING_FILE) {
        CreateSize::OfBackingFile
    } else {
        CreateSize::Bytes(size::parse(text)?)
    };
    if size == CreateSize::Bytes(0) {
        return Err("a disk cannot be empty".to_owned());
    }
    Ok(Creation { size, lacks_unit: text.trim().parse().ok().filter(|bytes| *bytes < 1 << 20) })
}

pub fn path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(home::expand)
}

/// Takes QEMU's words too.
pub fn discard(text: &str) -> Result<Switch, String> {
    match (words::switch(text), text.to_lowercase().as_str()) {
        (Some(true), _) | (_, "unmap") => Ok(Switch::On),
        (Some(false), _) | (_, "ignore") => Ok(Switch::Off),
        _ => Err("expected on or off".to_owned()),
    }
}

pub fn instance(text: &str) -> Result<Instance, String> {
    if text.is_empty() || text.contains('/') {
        Err("expected what follows the @ in the unit's name".to_owned())
    } else {
        Ok(Instance(text.to_owned()))
    }
}

pub fn block_size(text: &str) -> Result<u32, String> {
    match size::parse(text)? {
        bytes @ SECTOR..=65536 if bytes.is_power_of_two() => Ok(bytes as u32),
        _ => Err("expected a power of two from 512 to 65536".to_owned()),
    }
}

pub fn mode(text: &str) -> Result<u32, String> {
    let mode =
        u32::from_str_radix(text.trim_start_matches("0o"), 8).ok().filter(|mode| *mode <= 0o777);
    mode.ok_or_else(|| "expected octal permissions, such as 660".to_owned())
}

/// Takes a line of `sha256sum`, and a `sha256:` in front, too.
pub fn sha256(text: &str) -> Result<String, String> {
    let word = text.split_whitespace().next().unwrap_or_default().to_ascii_lowercase();
    let digits = word.strip_prefix("sha256:").unwrap_or(&word);
    match (digits.len(), digits.bytes().all(|byte| byte.is_ascii_hexdigit())) {
        (64, true) => Ok(digits.to_owned()),
        (128, true) => Err("that is a SHA-512; expected 64 hexadecimal digits".to_owned()),
        _ => Err("expected 64 hexadecimal digits, as sha256sum prints them".to_owned()),
    }
}

pub fn log_level(text: &str) -> Result<log::LevelFilter, String> {
    let name = if text.eq_ignore_ascii_case("warning") { "warn" } else { text };
    name.parse().map_err(|_| "expected off, error, warn, info, debug or trace".to_owned())
}

/// CPUs that this process may use, such as `2,4-7`.
#[derive(Clone, Debug)]
pub struct CpuList(pub Vec<usize>);

impl FromStr for CpuList {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number =
            |word: &str| word.trim().parse::<usize>().ok().filter(|cpu| *cpu < CpuSet::MAX_CPU);
        let mut cpus: Vec<usize> = Vec::new();
        for part in text.split(',') {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            let range = number(first).zip(number(last)).filter(|(first, last)| first <= last);
            let (first, last) = range.ok_or("expected CPU numbers and ranges, such as 2,4-7")?;
            cpus.extend(first..=last);
        }
        match first_unusable(&cpus).map_err(|error| error.to_string())? {
            Some(cpu) => Err(format!("CPU {cpu} is offline, or not allowed to this process")),
            None => Ok(Self(cpus)),
        }
    }
}

/// Only a trial tells: an isolated CPU is outside our affinity, and usable all the same.
fn first_unusable(cpus: &[usize]) -> rustix::io::Result<Option<usize>> {
    let original = sched_getaffinity(None)?;
    let mut wanted = original;
    cpus.iter().for_each(|cpu| wanted.set(*cpu));
    sched_setaffinity(None, &wanted)?;
    let granted = sched_getaffinity(None)?;
    sched_setaffinity(None, &original)?;
    Ok(cpus.iter().copied().find(|cpu| !granted.is_set(*cpu)))
}
