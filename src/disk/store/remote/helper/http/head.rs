//! What the head of a web server's reply says.

use std::ops::Range;

const MAX_VALIDATOR: usize = 256;

/// The fields that matter, of the last reply that was read.
#[derive(Clone, Debug, Default)]
pub struct Head {
    etag: Option<String>,
    last_modified: Option<String>,
    /// The bytes that follow, and the length of the whole file.
    pub range: Option<(Range<u64>, u64)>,
    /// Whether the body is not the file's own bytes.
    pub is_encoded: bool,
}

impl Head {
    /// Takes in one line. A status line starts afresh, since redirects and proxies come first.
    pub fn read_line(&mut self, line: &[u8]) {
        let line = String::from_utf8_lossy(line);
        if line.starts_with("HTTP/") {
            *self = Self::default();
        }
        let Some((name, value)) = line.split_once(':') else { return };
        let value = value.trim();
        let is_usable =
            (1..=MAX_VALIDATOR).contains(&value.len()) && !value.contains(char::is_control);
        let validator = is_usable.then(|| value.to_owned());
        match name.to_ascii_lowercase().as_str() {
            // A weak tag does not promise the same bytes.
            "etag" => self.etag = validator.filter(|tag| !tag.starts_with("W/")),
            "last-modified" => self.last_modified = validator,
            "content-range" => self.range = parse_range(value),
            "content-encoding" => self.is_encoded = !value.eq_ignore_ascii_case("identity"),
            _ => {}
        }
    }

    /// What tells this file from another at the same URL. Overlays store it.
    pub fn version(&self) -> Option<String> {
        let (_, length) = self.range.as_ref()?;
        let dated = || Some(format!("Last-Modified {}", self.last_modified.as_ref()?));
        let validator = self.etag.as_ref().map(|tag| format!("ETag {tag}")).or_else(dated)?;
        Some(format!("{length} bytes, {validator}"))
    }
}

fn parse_range(value: &str) -> Option<(Range<u64>, u64)> {
    let (bytes, length) = value.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = bytes.split_once('-')?;
    let [first, last, length] = [first, last, length].map(|number| number.parse::<u64>().ok());
    (first? <= last? && last? < length?).then(|| Some((first?..last? + 1, length?)))?
}
