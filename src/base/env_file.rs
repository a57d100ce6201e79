//! Files of `NAME=value` lines, as systemd reads them and as editors save them.

use std::ffi::OsString;
use std::io;
use std::iter::Peekable;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use super::Context;

/// A line that is neither empty nor a comment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    /// Counted from 1.
    pub number: usize,
    /// What stands before the `=`, or else all of the line.
    pub name: String,
    /// What follows the `=`, if there is one. As in systemd, a comment after it is a part of it.
    pub value: Option<OsString>,
}

/// The lines of the file at `path`.
pub fn read(path: &Path) -> io::Result<Vec<Line>> {
    Ok(parse(&std::fs::read(path).context(format_args!("cannot read {}", path.display()))?))
}

/// The lines of a file's `bytes`.
pub fn parse(bytes: &[u8]) -> Vec<Line> {
    let mut text = decode(bytes);
    if !text.contains(&b'\n') {
        text.iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
    }
    let numbered = text.iter().scan(1, |number, &byte| {
        Some((std::mem::replace(number, *number + usize::from(byte == b'\n')), byte))
    });
    let mut rest = numbered.filter(|(_, byte)| *byte != b'\r').peekable();
    let mut lines = Vec::new();
    while let Some(&(number, _)) = rest.peek() {
        let name = String::from_utf8_lossy(&take_until(&mut rest, b"=\n")).into_owned();
        let name = name.trim_matches(is_blank);
        let name = name.strip_prefix("export ").unwrap_or(name).trim_start().to_owned();
        let is_comment = name.starts_with(['#', ';']);
        if is_comment {
            take_until(&mut rest, b"\n");
        }
        let value = matches!(rest.next(), Some((_, b'='))).then(|| take_value(&mut rest));
        if !is_comment && (!name.is_empty() || value.is_some()) {
            lines.push(Line { number, name, value });
        }
    }
    lines
}

/// Whether `c` is white space or otherwise invisible.
pub fn is_blank(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}' | '\0')
}

/// Leaves every encoding but UTF-16 as it is, since a path is bytes.
fn decode(bytes: &[u8]) -> Vec<u8> {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [1..0x80, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return bytes.to_vec(),
    };
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units).into_bytes()
}

fn take_until(rest: &mut Peekable<impl Iterator<Item = (usize, u8)>>, ends: &[u8]) -> Vec<u8> {
    std::iter::from_fn(|| rest.next_if(|(_, byte)| !ends.contains(byte))).map(|(_, b)| b).collect()
}

/// Reads a value: any quoted parts, and then the unquoted rest of the line.
fn take_value(rest: &mut Peekable<impl Iterator<Item = (usize, u8)>>) -> OsString {
    let mut rest = rest.map(|(_, byte)| byte);
    let (mut value, mut gap) = (Vec::new(), Vec::new());
    let (mut quote, mut is_bare): (Option<u8>, bool) = (None, false);
    while let Some(byte) = rest.next() {
        match (quote, byte) {
            (Some(open), _) if byte == open => quote = None,
            (Some(b'"'), b'\\') => match rest.next() {
                Some(escaped @ (b'"' | b'\\' | b'`' | b'$')) => value.push(escaped),
                Some(b'\n') | None => {}
                Some(other) => value.extend([byte, other]),
            },
            (Some(_), _) => value.push(byte),
            (None, b'\n') => break,
            (None, b' ' | b'\t') => gap.extend(is_bare.then_some(byte)),
            (None, b'"' | b'\'') if !is_bare => quote = Some(byte),
            (None, _) => {
                value.append(&mut gap);
                value.extend(
                    if byte == b'\\' { rest.next() } else { Some(byte) }.filter(|b| *b != b'\n'),
                );
                is_bare = true;
            }
        }
    }
    OsString::from_vec(value)
}

/// `value` without a comment after it, invisible characters around it, and its quotes.
pub fn tidy(value: &str) -> &str {
    let starts_comment = |(at, mark): &(usize, &str)| {
        let (before, after) = (&value[..*at], &value[at + mark.len()..]);
        // `disk #1.img` is a name. systemd drops the space between a closing quote and the mark.
        after.starts_with(is_blank)
            || (before.is_empty() || before.ends_with(is_blank)) && !after.contains(['.', '/'])
    };
    let end = value.match_indices(['#', ';']).find(starts_comment).map_or(value.len(), |it| it.0);
    let value = value[..end].trim_matches(is_blank);
    let pairs = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];
    let unquoted = pairs.iter().find_map(|pair| value.strip_prefix(pair.0)?.strip_suffix(pair.1));
    unquoted.unwrap_or(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs(bytes: &[u8]) -> Vec<String> {
        let show = |line: Line| format!("{} {} {:?}", line.number, line.name, line.value);
        parse(bytes).into_iter().map(show).collect()
    }

    #[test]
    fn values_read_as_in_systemd() {
        let text = "# a=b\n\n A = x  y \nB=\"a \\\"b\\q\" 'c\\'\nC=one\\\ntwo\\ \nD=x # y\nstray";
        assert_eq!(
            pairs(text.as_bytes()),
            [
                r#"3 A Some("x  y")"#,
                r#"4 B Some("a \"b\\qc\\")"#,
                r#"5 C Some("onetwo ")"#,
                r#"7 D Some("x # y")"#,
                "8 stray None"
            ]
        );
    }

    #[test]
    fn an_editors_habits_change_nothing() {
        let utf16 = "\u{feff}A=1\r\nB=2\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in ["\u{feff}A=1\nexport B=2".into(), "A=1\rB=2\r".into(), utf16] {
            let bytes: Vec<u8> = bytes;
            assert_eq!(pairs(&bytes), pairs(b"A=1\nB=2\n"));
        }
    }

    #[test]
    fn a_comment_is_told_from_a_name() {
        for text in
            ["/x.img # the db.", "/x.img\t#db", "/x.img# db", "\"/x.img\" ; db", "“/x.img”\r"]
        {
            assert_eq!(tidy(text), "/x.img");
        }
        for text in ["/disk #1.img", "/a#b", "/a;b"] {
            assert_eq!(tidy(text), text);
        }
    }
}
