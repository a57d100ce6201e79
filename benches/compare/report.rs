//! The tables, in Markdown.

use std::fmt::Write;

use crate::backend::Backend;
use crate::client::Sample;
use crate::workloads::Workload;

/// Every measurement of one workload.
pub struct Row {
    pub workload: &'static Workload,
    pub results: Vec<(Backend, Vec<Sample>)>,
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

pub fn rate(samples: &[Sample]) -> f64 {
    median(samples.iter().map(|sample| sample.per_second))
}

impl Row {
    fn samples(&self, name: &str) -> Option<&[Sample]> {
        self.results
            .iter()
            .find(|(backend, _)| backend.name() == name)
            .map(|(_, samples)| &samples[..])
    }

    /// qemu-storage-daemon with its best `aio` setting for this workload.
    fn best_qsd(&self) -> Option<(&str, &[Sample])> {
        let settings = self.results.iter().filter_map(|(backend, samples)| match backend {
            Backend::Qsd(aio) => Some((*aio, &samples[..])),
            _ => None,
        });
        settings.max_by(|a, b| rate(a.1).total_cmp(&rate(b.1)))
    }

    /// How many times as fast as qemu-storage-daemon vblkd is.
    pub fn ratio(&self) -> Option<f64> {
        Some(rate(self.samples(&Backend::DEFAULT.name())?) / rate(self.best_qsd()?.1))
    }
}

/// The median rate in thousands, and the range of the rounds.
fn rate_cell(samples: Option<&[Sample]>) -> String {
    let Some(samples) = samples else { return String::new() };
    let rates = || samples.iter().map(|sample| sample.per_second / 1e3);
    let decimals = usize::from(rate(samples) < 1e5);
    let (low, high) = (rates().fold(f64::MAX, f64::min), rates().fold(0.0, f64::max));
    format!("{:.decimals$} ({low:.decimals$}–{high:.decimals$})", rate(samples) / 1e3)
}

pub fn render(rows: &[Row]) -> String {
    let ours = Backend::DEFAULT.name();
    let mut others: Vec<String> = Vec::new();
    for (backend, _) in rows.iter().flat_map(|row| &row.results) {
        if !matches!(backend, Backend::Qsd(_))
            && backend.name() != ours
            && !others.contains(&backend.name())
        {
            others.push(backend.name());
        }
    }
    let mut text = String::from(
        "\nThousands of requests a second: the median, and the range of the rounds.\n\n",
    );
    let _ = writeln!(text, "| workload | vblkd | QSD | ratio | {} |", others.join(" | "));
    let _ = writeln!(text, "|{}", " --- |".repeat(4 + others.len().max(1)));
    for row in rows {
        let ratio = row.ratio().map_or(String::new(), |ratio| format!("**{ratio:.2}×**"));
        let others: Vec<String> = others.iter().map(|name| rate_cell(row.samples(name))).collect();
        let (vblkd, qsd) =
            (rate_cell(row.samples(&ours)), rate_cell(row.best_qsd().map(|best| best.1)));
        let _ = writeln!(
            text,
            "| {} | {vblkd} | {qsd} | {ratio} | {} |",
            row.workload.name,
            others.join(" | ")
        );
    }

    text += "\nMedians, in microseconds.\n\n";
    text += "| workload | p99, vblkd | p99, QSD | CPU a request, vblkd | CPU a request, QSD | QSD's `aio` | most CPU stolen |\n";
    let _ = writeln!(text, "|{}", " --- |".repeat(7));
    for row in rows {
        let (aio, qsd) = row.best_qsd().unwrap_or_default();
        let both = [row.samples(&ours).unwrap_or_default(), qsd];
        let [p99, qsd_p99] = both.map(|samples| median(samples.iter().map(|sample| sample.p99_us)));
        let stolen = 100.0 * both.concat().iter().map(|sample| sample.stolen).fold(0.0, f64::max);
        let [cpu, qsd_cpu] =
            both.map(|samples| median(samples.iter().filter_map(|sample| sample.cpu_us)));
        let _ = writeln!(
            text,
            "| {} | {p99:.1} | {qsd_p99:.1} | {cpu:.2} | {qsd_cpu:.2} | {aio} | {stolen:.0}% |",
            row.workload.name
        );
    }
    text
}
