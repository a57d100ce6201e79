//! The disks that systemd is to serve, and why one of them has no daemon.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use super::program;
use crate::base::socket;
use crate::control::registry::{Card, Entry, Source};

const UNIT_DIRECTORIES: [&str; 2] = ["/etc/systemd/system", "/run/systemd/system"];
const SOCKETS: &str = "/run/vblkd-disks";
const SETTINGS: &str = "/etc/vblkd";

/// Adds an entry for each enabled disk that has none, and drops the notes of disabled ones.
pub fn complete(entries: &mut Vec<Entry>) {
    let mut units: Vec<Unit> = instances().into_iter().map(Unit::new).collect();
    entries.retain(|entry| {
        let is_a_units =
            entry.card.socket.as_ref().is_some_and(|it| Path::new(it).starts_with(SOCKETS));
        let is_leftover = matches!(entry.source, Source::Note(_)) && is_a_units;
        !is_leftover || units.iter().any(|unit| unit.owns(entry))
    });
    units.retain(|unit| {
        let Some(entry) = entries.iter_mut().find(|entry| unit.owns(entry)) else { return true };
        entry.card.socket.get_or_insert_with(|| unit.socket());
        false
    });
    let properties = ask_systemd(&units);
    entries.extend(units.iter().map(|unit| unit.entry(properties.get(&unit.service()))));
}

fn files_in(directory: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|file| file.path())
}

/// Those that are enabled, and those whose socket was started by hand.
fn instances() -> BTreeSet<String> {
    let is = |path: &Path, kinds: &[&str]| {
        path.extension().is_some_and(|extension| kinds.iter().any(|kind| extension == *kind))
    };
    let stem = |path: PathBuf| Some(path.file_stem()?.to_str()?.to_owned());
    let enabled = UNIT_DIRECTORIES
        .into_iter()
        .flat_map(files_in)
        .filter(|directory| is(directory, &["wants", "requires"]))
        .flat_map(files_in)
        .filter(|link| is(link, &["socket", "service"]))
        .filter_map(|link| Some(stem(link)?.strip_prefix("vblkd@")?.to_owned()));
    // After a failed start the socket is set aside as `.down`. A link is another spelling.
    let started = files_in(SOCKETS)
        .filter(|path| is(path, &["sock", "down"]) && !path.is_symlink() && listens(path));
    enabled.chain(started.filter_map(stem)).filter(|instance| !instance.is_empty()).collect()
}

/// A socket that is closed to us counts, since the unit removes it when it stops.
fn listens(path: &Path) -> bool {
    socket::is_live(path).unwrap_or_else(|_| path.exists())
}

type Properties = BTreeMap<String, String>;

/// The properties of each unit's service, by its name. There are none where systemd does not run.
fn ask_systemd(units: &[Unit]) -> BTreeMap<String, Properties> {
    if units.is_empty() {
        return BTreeMap::new();
    }
    let mut systemctl = std::process::Command::new("systemctl");
    systemctl.args(["show", "--property=Id,ActiveState,Result,ExecMainStatus,Job"]);
    let text = program::output(systemctl.args(units.iter().map(Unit::service))).unwrap_or_default();
    let parse = |block: &str| {
        let pairs = block.lines().filter_map(|line| line.split_once('='));
        let properties: Properties = pairs.map(|(key, value)| (key.into(), value.into())).collect();
        Some((properties.get("Id")?.clone(), properties))
    };
    text.split("\n\n").filter_map(parse).collect()
}

/// An instance's name, with systemd's `\xNN` escapes undone.
fn decoded(instance: &str) -> String {
    let mut parts = instance.split("\\x");
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for part in parts {
        match part.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].into_iter().chain(part[2..].bytes())),
            None => bytes.extend("\\x".bytes().chain(part.bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

struct Unit {
    instance: String,
    plain_name: String,
    settings: io::Result<String>,
}

impl Unit {
    fn new(instance: String) -> Self {
        let plain_name = decoded(&instance);
        let read = |name: &str| fs::read(format!("{SETTINGS}/{name}.conf"));
        let settings = read(&instance).or_else(|error| read(&plain_name).or(Err(error)));
        let settings = settings.map(|text| String::from_utf8_lossy(&text).into_owned());
        Self { instance, plain_name, settings }
    }

    fn service(&self) -> String {
        format!("vblkd@{}.service", self.instance)
    }

    fn socket(&self) -> String {
        format!("{SOCKETS}/{}.sock", self.instance)
    }

    /// A plain assignment in the settings. This is only for show: systemd has the last word.
    fn setting(&self, variable: &str) -> Option<&str> {
        let assignments =
            self.settings.as_ref().ok()?.lines().filter_map(|line| line.split_once('='));
        let (_, value) = assignments.into_iter().rfind(|(key, _)| key.trim() == variable)?;
        let value = value.split(" #").next()?;
        Some(value.trim().trim_matches(['"', '\''])).filter(|value| !value.is_empty())
    }

    fn name(&self) -> &str {
        self.setting("VBLKD_NAME").unwrap_or(&self.plain_name)
    }

    fn owns(&self, entry: &Entry) -> bool {
        let socket = entry.card.socket.as_deref();
        socket == Some(&self.socket()) || [self.name(), &self.instance].contains(&&*entry.card.name)
    }

    fn entry(&self, properties: Option<&Properties>) -> Entry {
        let (state, reason) = self.diagnose(properties.unwrap_or(&Properties::new()));
        let card = Card {
            name: self.name().to_owned(),
            image: self.setting("VBLKD_BLK_FILE").unwrap_or_default().to_owned(),
            socket: Some(self.socket()),
            max_queues: self.setting("VBLKD_NUM_QUEUES").and_then(|count| count.parse().ok()),
            reason: Some(reason),
            ..Card::default()
        };
        Entry { id: self.service(), card, source: Source::Unit(state) }
    }

    fn diagnose(&self, properties: &Properties) -> (&'static str, String) {
        let get = |key: &str| properties.get(key).map_or("", String::as_str);
        let (instance, service) = (&self.instance, self.service());
        if self.settings.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            return ("failed", format!("{SETTINGS}/{instance}.conf is missing; create it"));
        }
        let journal = format!("see journalctl -u '{service}'");
        match (get("ActiveState"), get("Result")) {
            (_, "exit-code") => {
                ("failed", format!("it exited with status {}; {journal}", get("ExecMainStatus")))
            }
            (_, result) if !matches!(result, "" | "success") => {
                ("failed", format!("systemd reports {result}; {journal}"))
            }
            ("activating", _) => ("starting", format!("it is not ready yet; {journal}")),
            ("active" | "reloading", _) => {
                ("unreachable", format!("it runs, and has not registered here; {journal}"))
            }
            ("inactive", _) if !matches!(get("Job"), "" | "0") => (
                "starting",
                "it waits for another unit, such as a mount; see systemctl list-jobs".into(),
            ),
            _ if listens(Path::new(&self.socket())) => {
                ("standby", "its socket listens, and a VMM that connects will start it".into())
            }
            _ => ("stopped", format!("it is enabled and not started; {journal}")),
        }
    }
}
