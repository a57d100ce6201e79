//! The named points of the source, and how often a life has stopped at each.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// For each point, how often a thread was held there and released, and how often it was killed.
pub struct Coverage(BTreeMap<String, [AtomicU64; 2]>);

fn scan(path: &Path, names: &mut Vec<String>) {
    if path.is_dir() {
        path.read_dir().unwrap().for_each(|entry| scan(&entry.unwrap().path(), names));
    } else if path.extension().is_some_and(|it| it == "rs") {
        let text = std::fs::read_to_string(path).unwrap();
        let is_call =
            |at: &usize| !text[..*at].ends_with(|c: char| c.is_alphanumeric() || c == '_');
        let calls = text.match_indices("point(\"").map(|(at, _)| at).filter(is_call);
        names.extend(calls.map(|at| text[at..].split('"').nth(1).unwrap().to_owned()));
    }
}

impl Coverage {
    pub fn of_the_source() -> Self {
        let mut names = Vec::new();
        scan(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &mut names);
        assert!(!names.is_empty(), "the source has no named points");
        Self(names.into_iter().map(|name| (name, Default::default())).collect())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn count(&self, name: &str, is_kill: bool) {
        self.0[name][usize::from(is_kill)].fetch_add(1, Relaxed);
    }

    /// The points that have not seen both a hold and a kill.
    pub fn missed(&self) -> Vec<&str> {
        self.names().filter(|name| self.0[*name].iter().any(|it| it.load(Relaxed) == 0)).collect()
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut lines = self.0.iter();
        lines.try_for_each(|(name, [held, killed])| {
            writeln!(out, "{name:32} held {held:5?} killed {killed:5?}")
        })
    }
}
