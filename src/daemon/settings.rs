//! Settings from the environment and from a file. None is dropped in silence.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Path, PathBuf};

use crate::base::env_file::{self, Line};
use crate::base::instance::Instance;
use crate::base::{fail, home};

const PREFIX: &str = "VBLKD_";
/// A guest or a script knows the disk by these, so they stay as they were typed.
const IDENTITIES: [&str; 2] = ["VBLKD_SERIAL", "VBLKD_NAME"];
const PATHS: [&str; 3] = ["VBLKD_BLK_FILE", "VBLKD_BACKING_FILE", "VBLKD_BACKING_DIR"];
/// What other programs call our settings.
const SYNONYMS: [(&str, &str); 9] = [
    ("FILE", "BLK_FILE"),
    ("IMAGE", "BLK_FILE"),
    ("PATH", "BLK_FILE"),
    ("SOCKET", "SOCKET_PATH"),
    ("SIZE", "CREATE"),
    ("RO", "READ_ONLY"),
    ("QUEUES", "NUM_QUEUES"),
    ("CACHE", "WRITE_CACHE"),
    ("BLOCKSIZE", "LOGICAL_BLOCK_SIZE"),
];
/// More of them, which are only suggested: a variable of such a name may be another program's.
const FAR_SYNONYMS: [(&str, &str); 12] = [
    ("DISK", "BLK_FILE"),
    ("DRIVE", "BLK_FILE"),
    ("DEVICE", "BLK_FILE"),
    ("FILENAME", "BLK_FILE"),
    ("SOCK", "SOCKET_PATH"),
    ("BASE", "BACKING_FILE"),
    ("BACKING", "BACKING_FILE"),
    ("SHA256", "BACKING_SHA256"),
    ("CONFIG", "SETTINGS"),
    ("GROUP", "SOCKET_GROUP"),
    ("VERBOSE", "LOG_LEVEL"),
    ("AIO", "ENGINE"),
];

/// The value of a variable, and where it was found.
#[derive(Debug)]
pub struct Setting {
    pub value: OsString,
    /// The variable's name, and its file and line if it has them.
    pub origin: String,
}

#[derive(Debug, Default)]
pub struct Settings {
    known: Vec<String>,
    values: BTreeMap<String, Setting>,
    pub warnings: Vec<String>,
}

/// The variable that stands for the flag with this `id`.
pub fn variable(id: &str) -> String {
    format!("{PREFIX}{}", id.to_uppercase())
}

/// Our flag for what another program calls `flag`.
pub fn synonym(flag: &str) -> Option<String> {
    let typed = flag.to_uppercase().replace(['-', '_'], "");
    let (_, ours) = SYNONYMS.iter().chain(&FAR_SYNONYMS).find(|(theirs, _)| *theirs == typed)?;
    Some(format!("--{}", ours.to_lowercase().replace('_', "-")))
}

/// The value of `--flag`, or else of its variable, before the command line has been parsed.
pub fn peek(arguments: &[OsString], flag: &str) -> Option<OsString> {
    let (apart, joined) = (format!("--{flag}"), format!("--{flag}="));
    let found = arguments.iter().enumerate().rev().find_map(|(index, argument)| {
        let attached = argument.to_str()?.strip_prefix(&joined).map(OsString::from);
        attached.or_else(|| arguments.get(index + 1).filter(|_| *argument == *apart).cloned())
    });
    let from_environment = || std::env::var_os(variable(&flag.replace('-', "_")));
    found.or_else(from_environment).filter(|value| !value.is_empty())
}

/// The systemd instance that `arguments` or the environment name.
pub fn instance(arguments: &[OsString]) -> Option<Instance> {
    peek(arguments, "instance").map(|name| Instance(name.to_string_lossy().into_owned()))
}

/// The settings file, if there is one to read.
pub fn file(arguments: &[OsString]) -> Option<PathBuf> {
    // A unit may have been given its settings in some other way.
    let has_image = || peek(arguments, "blk-file").or(peek(arguments, "block-backend")).is_some();
    let of_instance = || instance(arguments).map(|instance| instance.settings_file());
    let stated = peek(arguments, "settings").and_then(|file| home::expand(file.into()).ok());
    stated.or_else(|| of_instance().filter(|file| file.exists() || !has_image()))
}

impl Settings {
    /// Reads the `known` variables from `file`, and then from the environment, which wins.
    pub fn gather(known: Vec<String>, file: Option<&Path>) -> io::Result<Self> {
        let mut settings = Self { known, ..Self::default() };
        let mut in_file: BTreeMap<String, Option<OsString>> = BTreeMap::new();
        if let Some(file) = file {
            for Line { number, name, value } in env_file::read(file)? {
                let origin = format!("{name} ({}, line {number})", file.display());
                match (in_file.insert(name.clone(), value.clone()), &value) {
                    (_, None) => settings.stray_line(&name, &origin)?,
                    (Some(earlier), _) if earlier != value => {
                        settings.warnings.push(format!("{origin} overrides an earlier line"))
                    }
                    _ => {}
                }
                value.map(|value| settings.add(&name, value, origin)).transpose()?;
            }
        }
        for (name, value) in std::env::vars_os() {
            let name = name.to_string_lossy().into_owned();
            // systemd passes the file on, and a mistake is best named by its line.
            let is_echo = in_file.get(&name).is_some_and(|same| same.as_ref() == Some(&value));
            if name.to_uppercase().starts_with(PREFIX) && !is_echo {
                settings.add(&name, value, name.clone())?;
            }
        }
        Ok(settings)
    }

    pub fn get(&self, variable: &str) -> Option<&Setting> {
        self.values.get(variable)
    }

    fn add(&mut self, name: &str, value: OsString, origin: String) -> io::Result<()> {
        if !self.known.iter().any(|known| known == name) {
            return self.unknown(name, &origin);
        }
        let value = self.normalized(name, value, &origin);
        // An empty variable is how a file leaves a setting out.
        if value.is_empty() {
            self.values.remove(name);
        } else {
            self.values.insert(name.to_owned(), Setting { value, origin });
        }
        Ok(())
    }

    fn normalized(&mut self, name: &str, typed: OsString, origin: &str) -> OsString {
        let Some(text) = typed.to_str().map(|text| text.trim_end_matches('\r')) else {
            return typed;
        };
        let meant = env_file::tidy(text);
        // If a file has exactly the name that was typed, it may be the image, so that name is kept.
        let is_in_use = PATHS.contains(&name) && Path::new(&typed).exists();
        if *meant == typed || !is_in_use && !IDENTITIES.contains(&name) {
            return meant.into();
        }
        let kept = if is_in_use { typed.as_os_str() } else { OsStr::new(text) };
        if kept != meant {
            self.warnings
                .push(format!("{origin} is taken whole, as {kept:?}, and not as {meant:?}"));
        }
        kept.to_owned()
    }

    /// A likely typo is refused, since the disk would not be what its author meant.
    fn unknown(&mut self, name: &str, origin: &str) -> io::Result<()> {
        let (nearest, is_typo) = self.nearest(name);
        if is_typo {
            fail!(InvalidArgument, "{origin} is not a setting; did you mean {nearest}?");
        }
        if name.to_uppercase().starts_with(PREFIX) {
            self.warnings.push(format!("{origin} is ignored: the nearest setting is {nearest}"));
        } else if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            self.stray_line(name, origin)?;
        }
        Ok(())
    }

    fn stray_line(&mut self, text: &str, origin: &str) -> io::Result<()> {
        let is_disabled = text.starts_with("//");
        if !is_disabled && (text.to_uppercase().contains(PREFIX) || text.starts_with("--")) {
            fail!(InvalidArgument, "{origin} is not a setting; write it as {PREFIX}NAME=VALUE");
        }
        self.warnings.push(format!("{origin} is ignored: it is not NAME=VALUE"));
        Ok(())
    }

    /// The known variable that is most like `name`, and whether that must have been meant.
    fn nearest(&self, name: &str) -> (String, bool) {
        let letters = |text: &str| text.to_uppercase().replace(|c: char| !c.is_alphanumeric(), "");
        let (typed, prefix) = (letters(name), letters(PREFIX));
        let bare = typed.strip_prefix(&prefix);
        if let Some((_, ours)) = SYNONYMS.iter().find(|(theirs, _)| bare == Some(theirs)) {
            return (variable(ours), true);
        }
        let ranked = self.known.iter().map(|known| {
            let whole = letters(known);
            let lacks_prefix = whole[prefix.len()..] == typed;
            let distance = strsim::damerau_levenshtein(&typed, &whole);
            let tolerance = if whole.len() < prefix.len() + 6 { 1 } else { 2 };
            (if lacks_prefix { 0 } else { distance }, tolerance, known)
        });
        let best = ranked.min_by_key(|(distance, ..)| *distance);
        best.map(|(distance, most, known)| (known.clone(), distance <= most)).unwrap_or_default()
    }
}
