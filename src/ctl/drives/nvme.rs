//! What an NVMe controller says of itself.

use std::fs::File;
use std::io;

use serde::Serialize;
use zerocopy::FromBytes;
use zerocopy::little_endian::U128;

use super::nvme_layout::{ErrorEntry, HealthLog, IdentifyController, IdentifyNamespace};
use crate::base::{Code, nvme};

/// The bits of the health log's first byte.
pub const WARNINGS: [&str; 6] =
    ["spare", "temperature", "reliability", "read-only", "volatile-backup", "persistent-memory"];
/// What the health log counts data in.
const DATA_UNIT: u64 = 512_000;
/// As many as fit one page, which every controller can transfer.
const MAX_ERRORS: usize = 64;

#[derive(Debug, Default, Serialize)]
pub struct Answers {
    pub capacity: Option<Capacity>,
    pub health: Option<Health>,
    /// Newest first.
    pub error_log: Option<Vec<LoggedError>>,
}

/// The bytes that namespaces take, and that are left for more.
#[derive(Debug, Serialize)]
pub struct Capacity {
    pub used: u64,
    pub free: u64,
}

#[derive(Debug, Serialize)]
pub struct Health {
    pub warnings: Vec<&'static str>,
    pub temperature_celsius: Option<i32>,
    pub spare_percent: u8,
    pub spare_threshold_percent: u8,
    pub life_used_percent: u8,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub power_on_hours: u64,
    pub unsafe_shutdowns: u64,
    pub media_errors: u64,
    pub logged_errors: u64,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct LoggedError {
    pub number: u64,
    pub queue: u64,
    /// The status code, with its type in the bits above.
    pub status: u64,
    pub namespace: u64,
    pub lba: u64,
}

#[derive(Debug, Serialize)]
pub struct Layout {
    pub metadata_size: u64,
    /// 1 to 3, or 0 for none.
    pub protection_type: u8,
    pub deallocates: bool,
    pub deallocated_reads: &'static str,
    pub formats: Vec<Format>,
}

#[derive(Debug, Serialize)]
pub struct Format {
    pub index: usize,
    pub sector_size: u64,
    pub metadata_size: u64,
    pub is_in_use: bool,
}

fn parse<T: FromBytes>(bytes: &[u8]) -> io::Result<T> {
    T::read_from_bytes(bytes).map_err(|_| Code::Protocol.error("its answer has the wrong length"))
}

fn saturated(number: U128) -> u64 {
    number.get().try_into().unwrap_or(u64::MAX)
}

impl Answers {
    pub fn ask(device: &File) -> io::Result<Self> {
        let identity: IdentifyController = parse(&nvme::identify_controller(device)?)?;
        let [total, free] = [identity.total_capacity, identity.unallocated_capacity].map(saturated);
        let entries = MAX_ERRORS.min(usize::from(identity.error_log_entries) + 1);
        Ok(Self {
            // Only a controller that manages namespaces need report it.
            capacity: (total > 0).then_some(Capacity { used: total.saturating_sub(free), free }),
            health: Some(health(&parse(&nvme::health_log(device)?)?)),
            error_log: Some(errors(&nvme::error_log(device, entries)?)),
        })
    }
}

fn health(log: &HealthLog) -> Health {
    let raised = WARNINGS.into_iter().enumerate().filter(|(bit, _)| log.warnings >> bit & 1 != 0);
    let kelvin = i32::from(log.temperature_kelvin.get());
    Health {
        warnings: raised.map(|(_, name)| name).collect(),
        temperature_celsius: (kelvin > 0).then_some(kelvin - 273),
        spare_percent: log.spare_percent,
        spare_threshold_percent: log.spare_threshold_percent,
        life_used_percent: log.life_used_percent,
        bytes_read: saturated(log.data_units_read).saturating_mul(DATA_UNIT),
        bytes_written: saturated(log.data_units_written).saturating_mul(DATA_UNIT),
        power_on_hours: saturated(log.power_on_hours),
        unsafe_shutdowns: saturated(log.unsafe_shutdowns),
        media_errors: saturated(log.media_errors),
        logged_errors: saturated(log.logged_errors),
    }
}

fn errors(log: &[u8]) -> Vec<LoggedError> {
    let entries = log.chunks_exact(size_of::<ErrorEntry>()).flat_map(ErrorEntry::read_from_bytes);
    let errors = entries.map(|entry| LoggedError {
        number: entry.number.get(),
        queue: entry.queue.into(),
        status: u64::from(entry.status) >> 1 & 0x7ff,
        lba: entry.lba.get(),
        namespace: entry.namespace.into(),
    });
    errors.filter(|error| error.number != 0).collect()
}

impl LoggedError {
    pub fn meaning(&self) -> &'static str {
        match self.status {
            0x001 | 0x002 => "invalid command",
            0x006 => "internal error",
            0x280 => "write fault",
            0x281 => "unrecovered read error",
            0x282..=0x284 => "failed check of protection information",
            0x200..=0x2ff => "media error",
            0x300..=0x3ff => "path error",
            _ => "",
        }
    }
}

impl Layout {
    pub fn ask(device: &File, namespace: u32) -> io::Result<Self> {
        const DATASET_MANAGEMENT: u16 = 1 << 2;
        let identity: IdentifyNamespace = parse(&nvme::identify_namespace(device, namespace)?)?;
        let controller: IdentifyController = parse(&nvme::identify_controller(device)?)?;
        let in_use =
            usize::from(identity.format_in_use & 0x0f | identity.format_in_use >> 1 & 0x30);
        let listed = identity.formats.iter().take(usize::from(identity.format_count) + 1);
        let formats = listed.enumerate().filter(|(_, format)| format.sector_bits > 0);
        let formats = formats.map(|(index, format)| Format {
            index,
            sector_size: 1 << format.sector_bits.min(63),
            metadata_size: format.metadata_size.into(),
            is_in_use: index == in_use,
        });
        Ok(Self {
            metadata_size: identity.formats[in_use].metadata_size.into(),
            protection_type: identity.protection & 7,
            deallocates: controller.optional_commands.get() & DATASET_MANAGEMENT != 0,
            deallocated_reads: match identity.deallocation & 7 {
                1 => "zeroes",
                2 => "ones",
                _ => "undefined",
            },
            formats: formats.collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// QEMU's controller logs no errors.
    #[test]
    fn the_error_log_leaves_out_its_empty_entries() {
        let mut log = [0; 128];
        (log[0], log[8], log[12], log[13], log[17], log[24]) = (9, 3, 0x05, 0x85, 1, 2);
        let expected = LoggedError { number: 9, queue: 3, status: 0x282, namespace: 2, lba: 256 };
        assert_eq!(errors(&log), [expected]);
    }
}
