//! Keeps names and paths from acting on a terminal or splitting a log line.

/// `text` with its control and direction-changing characters written as escapes.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}

/// The bytes that hexadecimal `text` spells, for tests. Spaces are ignored, and `00*3` is `000000`.
#[cfg(test)]
pub fn hex(text: &str) -> Vec<u8> {
    let expand = |word: &str| match word.split_once('*') {
        Some((digits, count)) => digits.repeat(count.parse().unwrap()),
        None => word.to_owned(),
    };
    let digits: String = text.split_whitespace().map(expand).collect();
    let byte = |at: usize| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_dangerous_characters_are_escaped() {
        assert_eq!(super::printable("é \"a\"\n\x1b[2J"), "é \"a\"\\n\\u{1b}[2J");
    }
}
