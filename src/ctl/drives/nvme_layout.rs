//! The structures of the NVMe specifications, as far as they are read.

use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32, U64, U128};

#[repr(C)]
#[derive(FromBytes)]
pub struct IdentifyController {
    _bytes_0: [u8; 262],
    /// ELPE, which counts from zero.
    pub error_log_entries: u8,
    _bytes_263: [u8; 17],
    pub total_capacity: U128,
    pub unallocated_capacity: U128,
    _bytes_312: [u8; 208],
    /// ONCS.
    pub optional_commands: U16,
    _bytes_522: [u8; 3574],
}

#[repr(C)]
#[derive(FromBytes)]
pub struct IdentifyNamespace {
    _bytes_0: [u8; 25],
    /// NLBAF, which counts from zero.
    pub format_count: u8,
    /// FLBAS.
    pub format_in_use: u8,
    _bytes_27: [u8; 2],
    /// DPS.
    pub protection: u8,
    _bytes_30: [u8; 3],
    /// DLFEAT.
    pub deallocation: u8,
    _bytes_34: [u8; 94],
    pub formats: [LbaFormat; 64],
    _bytes_384: [u8; 3712],
}

#[repr(C)]
#[derive(FromBytes)]
pub struct LbaFormat {
    pub metadata_size: U16,
    /// Zero for a format that is not available.
    pub sector_bits: u8,
    _performance: u8,
}

#[repr(C)]
#[derive(FromBytes)]
pub struct HealthLog {
    pub warnings: u8,
    pub temperature_kelvin: U16,
    pub spare_percent: u8,
    pub spare_threshold_percent: u8,
    pub life_used_percent: u8,
    _bytes_6: [u8; 26],
    pub data_units_read: U128,
    pub data_units_written: U128,
    _bytes_64: [u8; 64],
    pub power_on_hours: U128,
    pub unsafe_shutdowns: U128,
    pub media_errors: U128,
    pub logged_errors: U128,
    _bytes_192: [u8; 320],
}

#[repr(C)]
#[derive(FromBytes)]
pub struct ErrorEntry {
    /// Zero for an entry that is empty.
    pub number: U64,
    pub queue: U16,
    _command_id: U16,
    /// Its lowest bit is the phase tag.
    pub status: U16,
    _parameter_location: U16,
    pub lba: U64,
    pub namespace: U32,
    _bytes_28: [u8; 36],
}

const _: () = {
    assert!(size_of::<IdentifyController>() == 4096 && size_of::<IdentifyNamespace>() == 4096);
    assert!(size_of::<HealthLog>() == 512 && size_of::<ErrorEntry>() == 64);
};
