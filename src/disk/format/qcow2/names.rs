//! The forms in which QEMU's tools and libvirt record a local file.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::base::fail;

const LOCAL_PROTOCOLS: [&str; 3] = ["file", "host_device", "host_cdrom"];
/// Options that do not change what is read.
const HARMLESS: [&str; 10] = [
    "aio",
    "auto-read-only",
    "cache.direct",
    "cache.no-flush",
    "detect-zeroes",
    "discard",
    "force-share",
    "locking",
    "node-name",
    "read-only",
];

/// What a recorded name stands for.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Name {
    pub path: PathBuf,
    pub format: Option<String>,
    /// Whether the file's own backing file is to be left out.
    pub ends_chain: bool,
}

impl Name {
    pub fn parse(recorded: &Path) -> io::Result<Self> {
        let bytes = recorded.as_os_str().as_bytes();
        if let Some(json) = bytes.strip_prefix(b"json:") {
            let Some(name) = Self::from_json(json) else {
                fail!(
                    Unsupported,
                    "it is not a plain local file; name one with `qemu-img rebase -u`"
                )
            };
            return Ok(name);
        }
        let unprefixed =
            |protocol: &&str| bytes.strip_prefix(protocol.as_bytes())?.strip_prefix(b":");
        let path = LOCAL_PROTOCOLS.iter().find_map(unprefixed).unwrap_or(bytes);
        Ok(Self { path: OsStr::from_bytes(path).into(), ..Self::default() })
    }

    fn from_json(json: &[u8]) -> Option<Self> {
        let mut options = BTreeMap::new();
        flatten("", serde_json::from_slice(json).ok()?, &mut options);
        let mut name = Self::default();
        for (key, value) in &options {
            let is_local = |driver: &str| LOCAL_PROTOCOLS.contains(&driver);
            match (key.trim_start_matches("file."), value.as_str()) {
                ("filename", Some(path)) => name.path = path.into(),
                ("driver", Some(driver)) if is_local(driver) => {}
                ("driver", Some(format)) if key == "driver" => name.format = Some(format.into()),
                ("driver", Some("raw")) => {}
                ("backing", text) if value.is_null() || text == Some("") => name.ends_chain = true,
                (option, _) if HARMLESS.contains(&option) => {}
                _ => return None,
            }
        }
        Some(name).filter(|name| !name.path.as_os_str().is_empty())
    }
}

/// Nested objects and dotted keys mean the same.
fn flatten(path: &str, value: Value, options: &mut BTreeMap<String, Value>) {
    match value {
        Value::Object(members) => members.into_iter().for_each(|(key, value)| {
            flatten(format!("{path}.{key}").trim_start_matches('.'), value, options)
        }),
        value => drop(options.insert(path.to_owned(), value)),
    }
}
