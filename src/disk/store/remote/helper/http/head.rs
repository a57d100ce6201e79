//! What the head of a web server's reply says. Section numbers are those of RFC 9110.

use std::ops::Range;

use jiff::civil;
use jiff::fmt::{rfc2822, strtime};

pub const MAX_VALIDATOR: usize = 256;

/// The fields that matter, of the last reply that was read.
#[derive(Clone, Debug, Default)]
pub struct Head {
    pub(super) status: u16,
    /// Whether the empty line has come. Until then, a field that is missing means nothing.
    pub(super) is_whole: bool,
    /// Only a strong one: a weak tag does not promise the same bytes.
    pub etag: Option<String>,
    /// As the server wrote it.
    pub last_modified: Option<String>,
    pub(super) date: Option<String>,
    pub(super) retry_after: Option<String>,
    content_length: Option<u64>,
    content_range: Option<Range<u64>>,
    complete_length: Option<u64>,
    /// Whether the body is not the file's own bytes.
    pub(super) is_encoded: bool,
}

impl Head {
    /// Takes in one line. A status line starts afresh, since redirects and proxies come first.
    pub fn read_line(&mut self, line: &[u8]) {
        let line = String::from_utf8_lossy(line);
        if line.starts_with("HTTP/") {
            let status = line.split_whitespace().nth(1).and_then(|code| code.parse().ok());
            *self = Self { status: status.unwrap_or_default(), ..Self::default() };
        }
        // What follows the empty line is a trailer, which may not pass for a header (6.5.1).
        self.is_whole |= line.trim_end_matches(['\r', '\n']).is_empty();
        let Some((name, value)) = line.split_once(':').filter(|_| !self.is_whole) else { return };
        let value = value.trim();
        let is_usable =
            (1..=MAX_VALIDATOR).contains(&value.len()) && !value.contains(char::is_control);
        let text = is_usable.then(|| value.to_owned());
        match name.to_ascii_lowercase().as_str() {
            "etag" => self.etag = text.filter(|tag| !tag.starts_with("W/")),
            "last-modified" => self.last_modified = text,
            "date" => self.date = text,
            "retry-after" => self.retry_after = text,
            "content-length" => self.content_length = value.parse().ok(),
            "content-range" => {
                (self.content_range, self.complete_length) = parse_range(value).unwrap_or_default()
            }
            "content-encoding" => {
                let is_coding = |it: &str| !it.is_empty() && !it.eq_ignore_ascii_case("identity");
                self.is_encoded |= value.split(',').map(str::trim).any(is_coding);
            }
            _ => {}
        }
    }

    /// Which bytes of the file the body holds. A server may send others than were asked for.
    pub fn bytes(&self) -> Option<Range<u64>> {
        match self.status {
            200 => Some(0..self.content_length.unwrap_or(u64::MAX)),
            206 => self.content_range.clone().filter(|bytes| {
                self.content_length.is_none_or(|len| len == bytes.end - bytes.start)
            }),
            _ => None,
        }
    }

    /// The length of the whole file, which a server need not know (14.4).
    pub fn length(&self) -> Option<u64> {
        if self.status == 200 { self.content_length } else { self.complete_length }
    }
}

/// `bytes FIRST-LAST/LENGTH`, where either side of the slash may be `*`.
fn parse_range(value: &str) -> Option<(Option<Range<u64>>, Option<u64>)> {
    let (_, range) =
        value.split_once(' ').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
    let (bytes, length) = range.split_once('/')?;
    let length = if length == "*" { None } else { Some(length.parse().ok()?) };
    if bytes == "*" {
        return Some((None, length));
    }
    let (first, last) = bytes.split_once('-')?;
    let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
    (first <= last && last < length.unwrap_or(u64::MAX)).then(|| (Some(first..last + 1), length))
}

/// Seconds since 1970, from any of the three forms that a server may write (5.6.7).
pub fn parse_date(text: &str) -> Option<u64> {
    let obsolete = |format: &str| {
        let (_weekday, rest) = text.split_once(' ')?;
        let time = strtime::parse(format, rest).ok()?.to_datetime().ok()?;
        Some(time.duration_since(civil::date(1970, 1, 1).at(0, 0, 0, 0)).as_secs())
    };
    let seconds = match rfc2822::DateTimeParser::new().relaxed_weekday(true).parse_timestamp(text) {
        Ok(time) => time.as_second(),
        Err(_) => {
            ["%d-%b-%y %T GMT", "%d-%b-%Y %T GMT", "%b %e %T %Y"].into_iter().find_map(obsolete)?
        }
    };
    seconds.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::parse_date;

    #[test]
    fn every_form_of_a_date_is_read() {
        for text in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
            "Sun, 06-Nov-1994 08:49:37 GMT",
            "Sun, 06 Nov 1994 08:49:37 UTC",
            "Mon, 6 Nov 1994 09:49:37 +0100",
        ] {
            assert_eq!(parse_date(text), Some(784_111_777), "{text}");
        }
        for text in ["", "120", "Sun, 31 Nov 1994 08:49:37 GMT", "Sun Nov  6 08:49:37 1960"] {
            assert_eq!(parse_date(text), None, "{text}");
        }
    }
}
