//! What tells one file from another at the same URL. Overlays store it as text, which
//! `docs/formats.md` describes.

use std::fmt;

use sha2::{Digest, Sha256};

use super::head::{Head, MAX_VALIDATOR};
use crate::disk::store::remote::url;

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Half of the SHA-256.
pub fn digest(bytes: impl AsRef<[u8]>) -> String {
    hex(&Sha256::digest(bytes)[..16])
}

/// A digest of where `url` has led. A token may choose another file at the same location.
pub fn place(url: &str, last: &str) -> String {
    digest(format!("{}?{}", url::location(last), url::unsigned_query(url)))
}

/// The headers by which a server identifies a version of its file. At least one of the two is
/// there.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Validators {
    pub etag: Option<String>,
    pub last_modified: Option<String>,
}

impl Validators {
    pub fn of(head: &Head) -> Option<Self> {
        let found = Self { etag: head.etag.clone(), last_modified: head.last_modified.clone() };
        (found != Self::default()).then_some(found)
    }

    /// The length and the better validator. The cache's keys and the pins hold this text, so it
    /// must not change.
    pub fn summary(&self, length: u64) -> String {
        match &self.etag {
            Some(tag) => format!("{length} bytes, ETag {tag}"),
            None => {
                let date = self.last_modified.as_deref().unwrap_or_default();
                format!("{length} bytes, Last-Modified {date}")
            }
        }
    }
}

/// One version of a URL's file. A stored pin may have only the length and one validator.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Version {
    pub length: u64,
    pub validators: Validators,
    /// A digest of where the redirects led. An ETag means nothing anywhere else.
    pub place: Option<String>,
    /// A digest of the file's name there.
    pub name: Option<String>,
    /// A digest of the parameters that choose the file.
    pub query: Option<String>,
    /// A digest of the first chunk.
    pub start: Option<String>,
    /// The SHA-256 that the user expects of the whole.
    pub sha256: Option<String>,
}

impl Version {
    pub fn summary(&self) -> String {
        self.validators.summary(self.length)
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (length, fields) = text.split_once(" bytes, ")?;
        let mut version = Self { length: length.parse().ok()?, ..Self::default() };
        for line in fields.split('\n') {
            let (key, value) = line.split_once(' ')?;
            if value.len() > MAX_VALIDATOR || value.contains(char::is_control) {
                return None;
            }
            *match key {
                "ETag" => &mut version.validators.etag,
                "Last-Modified" => &mut version.validators.last_modified,
                "place" => &mut version.place,
                "name" => &mut version.name,
                "query" => &mut version.query,
                "start" => &mut version.start,
                "sha256" => &mut version.sha256,
                _ => return None,
            } = Some(value.to_owned());
        }
        (version.validators != Validators::default()).then_some(version)
    }
}

/// The summary, and then a line for each other field.
impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Validators { etag, last_modified } = &self.validators;
        f.write_str(&self.summary())?;
        for (key, value) in [
            ("Last-Modified", etag.as_ref().and(last_modified.as_ref())),
            ("place", self.place.as_ref()),
            ("name", self.name.as_ref()),
            ("query", self.query.as_ref()),
            ("start", self.start.as_ref()),
            ("sha256", self.sha256.as_ref()),
        ] {
            if let Some(value) = value {
                write!(f, "\n{key} {value}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_text_is_read_back_and_damage_is_not() {
        for text in [
            "5 bytes, ETag \"a bytes, b\"",
            "5 bytes, Last-Modified Tue, 01 Jan 2030 00:00:00 GMT",
            "5 bytes, ETag \"a\"\nLast-Modified then\nplace 1\nname 2\nquery 3\nstart 4\nsha256 5",
        ] {
            assert_eq!(Version::parse(text).unwrap().to_string(), text);
        }
        for text in ["", "5 bytes, place 1", "x bytes, ETag a", "5 bytes, ETag a\ncolour red"] {
            assert_eq!(Version::parse(text), None);
        }
    }
}
