//! Reads the attributes of block devices.

use std::path::Path;

/// The unit of sizes and counts in sysfs.
pub const SECTOR: u64 = 512;

pub fn text(directory: &Path, attribute: &str) -> Option<String> {
    let text = std::fs::read_to_string(directory.join(attribute)).ok()?;
    Some(text.trim().to_owned()).filter(|text| !text.is_empty())
}

pub fn number(directory: &Path, attribute: &str) -> u64 {
    text(directory, attribute).and_then(|text| text.parse().ok()).unwrap_or(0)
}

pub fn name_of(directory: &Path) -> String {
    directory.file_name().unwrap_or_default().display().to_string()
}
