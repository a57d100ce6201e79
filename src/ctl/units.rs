//! The disks that systemd is to serve, and why one of them has no daemon.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::program;
use crate::base::instance::{Instance, SET_ASIDE, SOCKETS};
use crate::base::socket;
use crate::control::registry::{DaemonInfo, Entry, Source};

const UNIT_DIRECTORIES: [&str; 2] = ["/etc/systemd/system", "/run/systemd/system"];

/// Adds an entry for each enabled disk that has none, and drops the notes of disabled ones.
pub fn complete(entries: &mut Vec<Entry>) {
    let mut units: Vec<Unit> = instances().into_values().map(Unit::new).collect();
    entries.retain(|entry| {
        let is_a_units =
            entry.info.socket.as_ref().is_some_and(|it| Path::new(it).starts_with(SOCKETS));
        let is_leftover = matches!(entry.source, Source::FailedStart(_)) && is_a_units;
        !is_leftover || units.iter().any(|unit| unit.owns(entry))
    });
    units.retain(|unit| {
        let Some(entry) = entries.iter_mut().find(|entry| unit.owns(entry)) else { return true };
        entry.info.socket = entry.info.socket.take().or(unit.socket());
        false
    });
    let properties = ask_systemd(&units);
    entries.extend(units.iter().map(|unit| unit.entry(properties.get(&unit.service()))));
}

pub fn files_in(directory: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|file| file.path())
}

/// Those that are enabled, and those whose socket was started by hand, by their disks' names.
pub fn instances() -> BTreeMap<String, Instance> {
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
        .filter_map(|link| {
            let (template, instance) =
                stem(link)?.split_once('@').map(|(a, b)| (a.to_owned(), b.to_owned()))?;
            ["vblkd", "vblkd-xen"].contains(&&*template).then_some(instance)
        });
    let started = files_in(SOCKETS).filter(|path| is(path, &["sock", SET_ASIDE]) && listens(path));
    let mut all: Vec<Instance> = enabled.chain(started.filter_map(stem)).map(Instance).collect();
    // An escaped instance also has a socket under its plain name, which must not stand for it.
    all.sort_by_key(|instance| instance.0.len());
    all.into_iter().filter(|it| !it.0.is_empty()).map(|it| (it.name(), it)).collect()
}

/// A socket that we may not connect to counts as listening, since the unit removes it when it
/// stops.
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

struct Unit {
    instance: Instance,
    name: String,
}

impl Unit {
    fn new(instance: Instance) -> Self {
        Self { name: instance.setting("VBLKD_NAME").unwrap_or(instance.name()), instance }
    }

    fn service(&self) -> String {
        self.instance.unit("service")
    }

    fn socket(&self) -> Option<String> {
        (!self.instance.is_xen()).then(|| self.instance.socket().display().to_string())
    }

    fn owns(&self, entry: &Entry) -> bool {
        entry.info.socket.is_some() && entry.info.socket == self.socket()
            || entry.info.name == self.name
    }

    fn entry(&self, properties: Option<&Properties>) -> Entry {
        let (state, reason) = self.diagnose(properties.unwrap_or(&Properties::new()));
        let image = self.instance.setting("VBLKD_BLK_FILE").unwrap_or_default();
        let info = DaemonInfo {
            name: self.name.clone(),
            image: crate::disk::shown(image.as_ref()).display().to_string(),
            socket: self.socket(),
            max_queues: self
                .instance
                .setting("VBLKD_NUM_QUEUES")
                .and_then(|count| count.parse().ok()),
            reason: Some(reason),
            ..DaemonInfo::default()
        };
        Entry { id: self.service(), info, source: Source::Unit(state) }
    }

    fn diagnose(&self, properties: &Properties) -> (&'static str, String) {
        let get = |key: &str| properties.get(key).map_or("", String::as_str);
        let (settings, service) = (self.instance.settings_file(), self.service());
        if settings.try_exists().is_ok_and(|exists| !exists) {
            return ("failed", format!("{} is missing; create it", settings.display()));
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
            _ if listens(&self.instance.socket()) => {
                ("standby", "its socket listens, and a VMM that connects will start it".into())
            }
            _ => ("stopped", format!("it is enabled and not started; {journal}")),
        }
    }
}
