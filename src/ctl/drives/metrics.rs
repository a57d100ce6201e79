//! Drives, in Prometheus's text format.

use super::drive::{Drive, Namespace};
use super::nvme::{Health, WARNINGS};
use super::traffic::Totals;
use crate::control::metrics::{Text, label};

/// Further labels, and a value.
type Samples = Vec<(Vec<String>, f64)>;
type Family = (&'static str, &'static str, fn(&Drive) -> Samples);

fn plain(value: Option<f64>) -> Samples {
    value.into_iter().map(|value| (Vec::new(), value)).collect()
}

fn of_health(drive: &Drive, value: fn(&Health) -> f64) -> Samples {
    plain(drive.answers.health.as_ref().map(value))
}

fn by_type(drive: &Drive, value: fn(&Totals) -> f64) -> Samples {
    let types = [("read", &drive.counters.read), ("write", &drive.counters.write)];
    types.map(|(kind, totals)| (vec![label("type", kind)], value(totals))).into()
}

fn identity(drive: &Drive) -> Samples {
    let Drive { model, serial, firmware, address, .. } = drive;
    let all = [("model", model), ("serial", serial), ("firmware", firmware), ("address", address)];
    vec![(all.map(|(name, text)| label(name, text.as_deref().unwrap_or_default())).into(), 1.0)]
}

fn warnings(drive: &Drive) -> Samples {
    let each = |health: &Health| {
        WARNINGS.map(|name| (vec![label("warning", name)], health.warnings.contains(&name).into()))
    };
    drive.answers.health.iter().flat_map(each).collect()
}

fn namespace(namespace: &Namespace) -> (Vec<String>, f64) {
    let layout = namespace.layout.as_ref();
    let labels = [
        ("namespace", Some(namespace.name.clone())),
        ("sector_size", Some(namespace.sector_size.to_string())),
        ("metadata_size", layout.map(|it| it.metadata_size.to_string())),
        ("protection_type", layout.map(|it| it.protection_type.to_string())),
        ("kernel_generates_protection", Some(namespace.kernel_generates_protection.to_string())),
        ("kernel_checks_protection", Some(namespace.kernel_checks_protection.to_string())),
        ("deallocates", layout.map(|it| it.deallocates.to_string())),
    ];
    (
        labels.map(|(name, text)| label(name, &text.unwrap_or_default())).into(),
        namespace.size as f64,
    )
}

#[rustfmt::skip]
const FAMILIES: [Family; 21] = [
    ("info", "What the drive is.", identity),
    ("disk_info", "A served disk that lies on it.", |it| it.disks.iter().map(|disk| (vec![label("name", disk)], 1.0)).collect()),
    ("size_bytes", "The size of its block devices.", |it| plain(Some(it.size as f64))),
    ("used_bytes", "The capacity in namespaces.", |it| plain(it.answers.capacity.as_ref().map(|it| it.used as f64))),
    ("free_bytes", "The capacity in no namespace.", |it| plain(it.answers.capacity.as_ref().map(|it| it.free as f64))),
    ("namespace_size_bytes", "The size of a namespace.", |it| it.namespaces.iter().map(namespace).collect()),
    ("requests_total", "Completed requests.", |it| by_type(it, |it| it.count as f64)),
    ("request_bytes_total", "Bytes that they moved.", |it| by_type(it, |it| it.bytes as f64)),
    ("request_seconds_total", "The time that they took.", |it| by_type(it, |it| it.total_latency_ns as f64 / 1e9)),
    ("requests_in_flight", "Requests that the drive has.", |it| plain(Some(it.counters.in_flight as f64))),
    ("health_readable", "Whether its health could be asked for.", |it| plain(Some(it.answers.health.is_some().into()))),
    ("warning", "Whether it raises this warning.", warnings),
    ("temperature_celsius", "Its temperature.", |it| plain(it.answers.health.as_ref().and_then(|it| it.temperature_celsius).map(f64::from))),
    ("spare_ratio", "The share of its spare blocks that is left.", |it| of_health(it, |it| f64::from(it.spare_percent) / 100.0)),
    ("life_used_ratio", "The share of its rated life that is used.", |it| of_health(it, |it| f64::from(it.life_used_percent) / 100.0)),
    ("read_bytes_total", "Data read in its life.", |it| of_health(it, |it| it.bytes_read as f64)),
    ("written_bytes_total", "Data written in its life.", |it| of_health(it, |it| it.bytes_written as f64)),
    ("power_on_seconds_total", "The time that it has had power.", |it| of_health(it, |it| it.power_on_hours as f64 * 3600.0)),
    ("media_errors_total", "Unrecovered errors in its life.", |it| of_health(it, |it| it.media_errors as f64)),
    ("unsafe_shutdowns_total", "Losses of power without notice.", |it| of_health(it, |it| it.unsafe_shutdowns as f64)),
    ("logged_errors_total", "Entries that its error log has had.", |it| of_health(it, |it| it.logged_errors as f64)),
];

/// The metrics of all `drives`.
pub fn metrics(drives: &[Drive]) -> String {
    let mut text = Text::default();
    for (name, help, samples) in FAMILIES {
        let name = format!("drive_{name}");
        text.family(&name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        for drive in drives {
            for (labels, value) in samples(drive) {
                text.sample(
                    &name,
                    [vec![label("drive", &drive.name)], labels].concat().join(","),
                    value,
                );
            }
        }
    }
    text.0
}
