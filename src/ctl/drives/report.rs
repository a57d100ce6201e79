//! Drives, as text for people.

use std::collections::BTreeSet;

use super::drive::{Drive, Namespace};
use super::nvme::{Format, Health, LoggedError};
use super::traffic::Rate;
use crate::base::size;
use crate::base::text::printable;
use crate::ctl::table::{self, or_dash};

fn names(disks: &BTreeSet<String>) -> String {
    or_dash(Some(Vec::from_iter(disks.iter().cloned()).join(",")))
}

pub fn list(drives: &[Drive]) -> String {
    let rows = drives.iter().map(|drive| {
        let capacity = drive.answers.capacity.as_ref();
        [
            drive.name.clone(),
            or_dash(drive.model.clone()),
            or_dash(drive.serial.clone()),
            or_dash(drive.firmware.clone()),
            or_dash(drive.address.clone()),
            size::display(capacity.map_or(drive.size, |it| it.used)),
            or_dash(capacity.map(|it| size::display(it.free))),
            names(&drive.disks),
        ]
    });
    let header = ["DRIVE", "MODEL", "SERIAL", "FIRMWARE", "ADDRESS", ">USED", ">FREE", "DISKS"];
    let mut text = table::render(header, rows);
    let namespaces: Vec<[String; 8]> =
        drives.iter().flat_map(|drive| &drive.namespaces).map(namespace_row).collect();
    if !namespaces.is_empty() {
        let header = [
            "NAMESPACE",
            ">SIZE",
            ">SECTOR",
            ">METADATA",
            "PROTECTION",
            "DEALLOCATION",
            "DISKS",
            "FORMATS",
        ];
        text += &format!("\n{}", table::render(header, namespaces));
    }
    let reasons = drives.iter().filter_map(|drive| drive.unreadable.as_deref());
    text + &reasons.map(|reason| format!("\n{}\n", printable(reason))).collect::<String>()
}

fn namespace_row(namespace: &Namespace) -> [String; 8] {
    let layout = namespace.layout.as_ref();
    let kernel = match (namespace.kernel_generates_protection, namespace.kernel_checks_protection) {
        (true, true) => "kernel generates and checks",
        (true, false) => "kernel generates, and does not check",
        (false, true) => "kernel checks, and does not generate",
        (false, false) => "kernel neither generates nor checks",
    };
    let protection = layout.map(|layout| match layout.protection_type {
        0 => "none".to_owned(),
        kind => format!("type {kind}, {kernel}"),
    });
    let deallocation = layout.map(|layout| {
        if layout.deallocates {
            format!("reads {}", layout.deallocated_reads)
        } else {
            "none".to_owned()
        }
    });
    let format = |it: &Format| format!("{}:{}+{}", it.index, it.sector_size, it.metadata_size);
    [
        namespace.name.clone(),
        size::display(namespace.size),
        namespace.sector_size.to_string(),
        or_dash(layout.map(|layout| layout.metadata_size.to_string())),
        or_dash(protection),
        or_dash(deallocation),
        names(&namespace.disks),
        or_dash(layout.map(|it| it.formats.iter().map(format).collect::<Vec<_>>().join(" "))),
    ]
}

pub fn details(drive: &Drive) -> String {
    let mut lines = drive.answers.health.as_ref().map(health).unwrap_or_default();
    if !drive.is_nvme {
        lines.push(("health", "only NVMe drives are asked; see smartctl".to_owned()));
    }
    if let Some(rates) = &drive.rates {
        lines.extend([("reads", rate(&rates.read)), ("writes", rate(&rates.write))]);
    }
    let errors = drive.answers.error_log.as_deref();
    lines.extend(errors.map(|all| ("error log", format!("{} entries", all.len()))));
    let mut text = list(std::slice::from_ref(drive)) + "\n";
    text.extend(lines.iter().map(|(name, value)| format!("{:18}{value}\n", format!("{name}:"))));
    if let Some(errors @ [_, ..]) = errors {
        let header = [">ERROR", ">QUEUE", ">NAMESPACE", ">LBA", "STATUS"];
        text += &format!("\n{}", table::render(header, errors.iter().map(error_row)));
    }
    text
}

fn health(health: &Health) -> Vec<(&'static str, String)> {
    let Health { spare_percent, spare_threshold_percent, .. } = health;
    let warnings = Some(health.warnings.join(", ").to_uppercase()).filter(|it| !it.is_empty());
    vec![
        ("warnings", warnings.unwrap_or("none".to_owned())),
        ("temperature", or_dash(health.temperature_celsius.map(|it| format!("{it} °C")))),
        ("spare", format!("{spare_percent}%, with a warning below {spare_threshold_percent}%")),
        ("wear", format!("{}% of its life used", health.life_used_percent)),
        ("data read", size::display(health.bytes_read)),
        ("data written", size::display(health.bytes_written)),
        ("powered on", format!("{} h", health.power_on_hours)),
        ("media errors", health.media_errors.to_string()),
        ("unsafe shutdowns", health.unsafe_shutdowns.to_string()),
    ]
}

fn rate(rate: &Rate) -> String {
    let (bytes, latency) = (size::display(rate.bytes_per_second as u64), rate.mean_latency_ns);
    format!("{}/s, {bytes}/s, mean latency {}", table::count(rate.iops), table::duration(latency))
}

fn error_row(error: &LoggedError) -> [String; 5] {
    let [number, queue, namespace, lba] =
        [error.number, error.queue, error.namespace, error.lba].map(|number| number.to_string());
    [number, queue, namespace, lba, format!("{:#05x} {}", error.status, error.meaning())]
}
