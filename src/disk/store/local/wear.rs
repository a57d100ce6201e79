//! Wear data of eMMC, UFS and NVMe devices, in the terms of JESD84-B50.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use zerocopy::FromBytes;

use crate::base::{Code, clock, nvme};
use crate::disk::layer::{Reserve, Wear};

/// The estimate that means "past its rated life".
const LIFE_EXCEEDED: u8 = 11;

/// Where wear data comes from.
#[derive(Debug)]
pub enum WearSource {
    /// Attributes in sysfs, kept open so that they can be read inside a sandbox.
    Sysfs {
        /// "eMMC" or "UFS".
        technology: &'static str,
        /// Together they hold three numbers: the reserve, then the two estimates.
        attributes: Vec<File>,
    },
    /// The NVMe health log as it was at start-up: reading it takes `CAP_SYS_ADMIN`.
    Nvme(Wear),
}

impl WearSource {
    /// Finds wear data for the block device with this sysfs directory.
    pub fn find(device: &Path) -> Option<Self> {
        const EMMC: &[&str] = &["device/pre_eol_info", "device/life_time"];
        const UFS: &[&str] = &[
            "health_descriptor/eol_info",
            "health_descriptor/life_time_estimation_a",
            "health_descriptor/life_time_estimation_b",
        ];
        let source = Self::sysfs("eMMC", device, EMMC)
            .or_else(|| {
                device.ancestors().find_map(|controller| Self::sysfs("UFS", controller, UFS))
            })
            .or_else(|| Self::nvme(device))?;
        let wear = source.read().ok()?;
        (wear.reserve != Reserve::Undefined || wear.life_used != [0, 0]).then_some(source)
    }

    fn sysfs(technology: &'static str, directory: &Path, names: &[&str]) -> Option<Self> {
        let attributes = names
            .iter()
            .map(|name| File::open(directory.join(name)).ok())
            .collect::<Option<_>>()?;
        Some(Self::Sysfs { technology, attributes })
    }

    fn nvme(device: &Path) -> Option<Self> {
        let name = device.file_name()?.to_str().filter(|name| name.starts_with("nvme"))?;
        let log = nvme::health_log(&File::open(Path::new("/dev").join(name)).ok()?).ok()?;
        Some(Self::Nvme(from_nvme_log(HealthLog::read_from_prefix(&log).ok()?.0)))
    }

    /// The kind of device.
    pub fn technology(&self) -> &'static str {
        match self {
            Self::Sysfs { technology, .. } => technology,
            Self::Nvme(_) => "NVMe",
        }
    }

    /// The latest reading that can be had. This may block.
    pub fn read(&self) -> io::Result<Wear> {
        match self {
            Self::Nvme(wear) => Ok(*wear),
            Self::Sysfs { attributes, .. } => {
                let mut text = String::new();
                for attribute in attributes {
                    let mut bytes = [0; 64];
                    let len = attribute.read_at(&mut bytes, 0)?;
                    text += &String::from_utf8_lossy(&bytes[..len]);
                    text.push(' ');
                }
                from_sysfs_text(&text)
                    .ok_or_else(|| Code::Io.error(format_args!("malformed wear data {text:?}")))
            }
        }
    }
}

fn from_sysfs_text(text: &str) -> Option<Wear> {
    let mut numbers = text
        .split_whitespace()
        .map(|word| u8::from_str_radix(word.trim_start_matches("0x"), 16).ok());
    let reserve = match numbers.next()?? {
        1 => Reserve::Normal,
        2 => Reserve::Warning,
        3 => Reserve::Urgent,
        _ => Reserve::Undefined,
    };
    let life_used = [numbers.next()??, numbers.next()??]
        .map(|step| if step > LIFE_EXCEEDED { 0 } else { step });
    Some(Wear { reserve, life_used, read_at: clock::unix_time() })
}

/// The start of NVMe's SMART / Health Information log page.
#[derive(FromBytes)]
#[repr(C)]
struct HealthLog {
    critical_warnings: u8,
    temperature: [u8; 2],
    spare_percent: u8,
    spare_threshold: u8,
    used_percent: u8,
}
const _: () = assert!(size_of::<HealthLog>() == 6);

fn from_nvme_log(log: HealthLog) -> Wear {
    let spare_is_below_threshold = log.critical_warnings & 1 != 0;
    let reserve = match log.spare_percent {
        _ if spare_is_below_threshold => Reserve::Urgent,
        // A controller with no spare left would warn, so this one does not count its spare.
        0 => Reserve::Undefined,
        1..=10 => Reserve::Urgent,
        11..=20 => Reserve::Warning,
        _ => Reserve::Normal,
    };
    let step = (log.used_percent / 10 + 1).min(LIFE_EXCEEDED);
    Wear { reserve, life_used: [step; 2], read_at: clock::unix_time() }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn tree(files: &[(&str, &str)]) -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        root
    }

    #[test]
    fn emmc_is_read_afresh_and_reserved_values_become_undefined() {
        let root = tree(&[("device/pre_eol_info", "0x02\n"), ("device/life_time", "0x01 0x0b\n")]);
        let source = WearSource::find(root.path()).unwrap();
        let wear = source.read().unwrap();
        assert_eq!((wear.reserve, wear.life_used), (Reserve::Warning, [1, 11]));
        fs::write(root.path().join("device/pre_eol_info"), "0x04\n").unwrap();
        fs::write(root.path().join("device/life_time"), "0x0c 0x03\n").unwrap();
        let wear = source.read().unwrap();
        assert_eq!((wear.reserve, wear.life_used), (Reserve::Undefined, [0, 3]));
    }

    #[test]
    fn ufs_is_found_on_the_controller_above_the_disk() {
        let root = tree(&[
            ("health_descriptor/eol_info", "0x01\n"),
            ("health_descriptor/life_time_estimation_a", "0x02\n"),
            ("health_descriptor/life_time_estimation_b", "0x0A\n"),
        ]);
        let source = WearSource::find(&root.path().join("host0/target0/block/sda")).unwrap();
        assert_eq!((source.technology(), source.read().unwrap().life_used), ("UFS", [2, 10]));
    }

    #[test]
    fn a_device_that_reports_nothing_is_no_source() {
        let root = tree(&[("device/pre_eol_info", "0x00\n"), ("device/life_time", "0x00 0x00\n")]);
        assert!(WearSource::find(root.path()).is_none());
    }

    #[test]
    fn nvme_percentages_become_steps() {
        for (spare, used, reserve, step) in [
            (100, 0, Reserve::Normal, 1),
            (20, 99, Reserve::Warning, 10),
            (10, 255, Reserve::Urgent, 11),
        ] {
            let mut log = [0; 512];
            (log[3], log[5]) = (spare, used);
            let wear = from_nvme_log(HealthLog::read_from_prefix(&log).unwrap().0);
            assert_eq!((wear.reserve, wear.life_used), (reserve, [step; 2]));
        }
    }
}
