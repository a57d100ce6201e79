//! What an NVMe controller says of itself. The offsets are those of the NVMe specifications.

use std::fs::File;
use std::io;

use serde::Serialize;

use crate::base::nvme;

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

/// A little-endian number, or the largest that we can hold.
fn field(bytes: &[u8], offset: usize, len: usize) -> u64 {
    let wide = bytes[offset..][..len].iter().rfold(0, |sum, byte| sum << 8 | u128::from(*byte));
    wide.try_into().unwrap_or(u64::MAX)
}

impl Answers {
    pub fn ask(device: &File) -> io::Result<Self> {
        let identity = nvme::identify_controller(device)?;
        let (total, free) = (field(&identity, 280, 16), field(&identity, 296, 16));
        let entries = MAX_ERRORS.min(usize::from(identity[262]) + 1);
        Ok(Self {
            // Only a controller that manages namespaces need report it.
            capacity: (total > 0).then_some(Capacity { used: total.saturating_sub(free), free }),
            health: Some(health(&nvme::health_log(device)?)),
            error_log: Some(errors(&nvme::error_log(device, entries)?)),
        })
    }
}

fn health(log: &[u8]) -> Health {
    let raised = WARNINGS.into_iter().enumerate().filter(|(bit, _)| log[0] >> bit & 1 != 0);
    Health {
        warnings: raised.map(|(_, name)| name).collect(),
        temperature_celsius: Some(field(log, 1, 2) as i32).filter(|it| *it > 0).map(|it| it - 273),
        spare_percent: log[3],
        spare_threshold_percent: log[4],
        life_used_percent: log[5],
        bytes_read: field(log, 32, 16).saturating_mul(DATA_UNIT),
        bytes_written: field(log, 48, 16).saturating_mul(DATA_UNIT),
        power_on_hours: field(log, 128, 16),
        unsafe_shutdowns: field(log, 144, 16),
        media_errors: field(log, 160, 16),
        logged_errors: field(log, 176, 16),
    }
}

fn errors(log: &[u8]) -> Vec<LoggedError> {
    let entries = log.chunks_exact(64).map(|entry| LoggedError {
        number: field(entry, 0, 8),
        queue: field(entry, 8, 2),
        status: field(entry, 12, 2) >> 1 & 0x7ff,
        lba: field(entry, 16, 8),
        namespace: field(entry, 24, 4),
    });
    entries.filter(|entry| entry.number != 0).collect()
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
        const DATASET_MANAGEMENT: u8 = 1 << 2;
        let identity = nvme::identify_namespace(device, namespace)?;
        let in_use = usize::from(identity[26] & 0x0f | identity[26] >> 1 & 0x30);
        let listed = identity[128..384].chunks_exact(4).take(usize::from(identity[25]) + 1);
        let formats = listed.enumerate().filter(|(_, format)| format[2] > 0);
        let formats = formats.map(|(index, format)| Format {
            index,
            sector_size: 1 << format[2].min(63),
            metadata_size: field(format, 0, 2),
            is_in_use: index == in_use,
        });
        Ok(Self {
            metadata_size: field(&identity, 128 + 4 * in_use, 2),
            protection_type: identity[29] & 7,
            deallocates: nvme::identify_controller(device)?[520] & DATASET_MANAGEMENT != 0,
            deallocated_reads: match identity[33] & 7 {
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
