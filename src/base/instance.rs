//! An instance of the package's systemd template, and where its files are.

use std::path::{Path, PathBuf};

use super::env_file::{self, Line};

/// Where the settings files are.
pub const SETTINGS: &str = "/etc/vblkd";
/// Where systemd listens.
pub const SOCKETS: &str = "/run/vblkd-disks";
/// The extension of a socket that is set aside, so that connecting fails and does not block.
pub const SET_ASIDE: &str = "down";

/// What follows the `@` in a unit's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instance(pub String);

impl Instance {
    /// The instance names that the disk `name` may have: as it is, and as `systemd-escape` gives it.
    pub fn spellings(name: &str) -> Vec<Self> {
        let escaped = |plain: &[u8]| {
            let escape = |byte: u8| {
                let is_plain = byte.is_ascii_alphanumeric() || plain.contains(&byte);
                if is_plain { char::from(byte).to_string() } else { format!("\\x{byte:02x}") }
            };
            Self(name.bytes().map(escape).collect())
        };
        let mut spellings = vec![escaped(b":_.-"), escaped(b":_.")];
        spellings.dedup();
        spellings
    }

    /// The disk's name: the instance's, with its `\xNN` escapes undone.
    pub fn name(&self) -> String {
        let mut parts = self.0.split("\\x");
        let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
        for part in parts {
            let byte = part.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok());
            match byte.filter(|byte| !matches!(byte, b'/' | 0)) {
                Some(byte) => bytes.extend([byte].into_iter().chain(part[2..].bytes())),
                None => bytes.extend("\\x".bytes().chain(part.bytes())),
            }
        }
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// The name of its unit of this `kind`, such as `service`.
    pub fn unit(&self, kind: &str) -> String {
        format!(
            "vblkd{}@{}.{kind}",
            if self.is_xen() && kind == "service" { "-xen" } else { "" },
            self.0
        )
    }

    /// Whether it is enabled as a Xen disk.
    pub fn is_xen(&self) -> bool {
        let link =
            format!("/etc/systemd/system/multi-user.target.wants/vblkd-xen@{}.service", self.0);
        Path::new(&link).is_symlink()
    }

    /// The file under the instance's own spelling if there is one, and else under the disk's name.
    pub fn settings_file(&self) -> PathBuf {
        let [escaped, plain] =
            [&self.0, &self.name()].map(|stem| Path::new(SETTINGS).join(format!("{stem}.conf")));
        if escaped.exists() { escaped } else { plain }
    }

    /// The value of `variable` in its settings file. The daemon's own reading of it may differ.
    pub fn setting(&self, variable: &str) -> Option<String> {
        let lines = env_file::read(&self.settings_file()).ok()?;
        let Line { value, .. } = lines.into_iter().rfind(|line| line.name == variable)?;
        Some(env_file::tidy(value?.to_str()?).to_owned()).filter(|value| !value.is_empty())
    }

    /// The path of its socket. The one under an escaped spelling may be a link.
    pub fn socket(&self) -> PathBuf {
        let path = Path::new(SOCKETS).join(format!("{}.sock", self.0));
        path.read_link().unwrap_or(path)
    }

    /// A file that makes the next start a migration's destination.
    pub fn incoming_mark(&self) -> PathBuf {
        Path::new(SOCKETS).join(format!("{}.incoming", self.name()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_means_the_same_name() {
        let spellings = Instance::spellings("my-db é");
        assert_eq!(spellings[1].0, r"my\x2ddb\x20\xc3\xa9");
        assert!(spellings.iter().all(|instance| instance.name() == "my-db é"));
        assert_eq!(Instance(r"..\x2fa\x".into()).name(), r"..\x2fa\x");
    }
}
