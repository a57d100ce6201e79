//! Switches and counts as people type them.

use super::size;

/// The other ways to write `on`.
pub const YES: [&str; 7] = ["true", "t", "yes", "y", "1", "enable", "enabled"];
/// The other ways to write `off`.
pub const NO: [&str; 7] = ["false", "f", "no", "n", "0", "disable", "disabled"];

/// Reads `on`, `False`, `1` and the like.
pub fn switch(text: &str) -> Option<bool> {
    let is = |word: &&str| text.eq_ignore_ascii_case(word);
    let [yes, no] = [("on", YES), ("off", NO)].map(|(main, more)| is(&main) || more.iter().any(is));
    (yes || no).then_some(yes)
}

/// Reads `5000`, `5_000`, `5,000` or `5k`.
pub fn count(text: &str) -> Result<u64, String> {
    let (number, unit) = match text.strip_suffix(['k', 'K']) {
        Some(thousands) => (thousands.trim_end(), 1000),
        None => (text, 1),
    };
    let is_grouped = number.split([',', '_', ' ']).skip(1).all(|group| group.len() == 3);
    let plain = number.replace([',', '_', ' '], "").parse::<u64>().ok().filter(|_| is_grouped);
    let count = plain.and_then(|plain| plain.checked_mul(unit));
    count.ok_or_else(|| "expected a whole number, such as 5000 or 5k".to_owned())
}

fn is_no_limit(text: &str) -> bool {
    switch(text) == Some(false) || ["none", "unlimited"].contains(&text.to_lowercase().as_str())
}

/// Reads a [`count`], or `off` as zero.
pub fn count_or_off(text: &str) -> Result<u64, String> {
    if is_no_limit(text) { Ok(0) } else { count(text) }
}

/// Reads a size for each second, or `off` as zero.
pub fn rate_or_off(text: &str) -> Result<u64, String> {
    if is_no_limit(text) { Ok(0) } else { size::parse_rate(text) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_read_unless_they_are_doubtful() {
        for text in ["5000", "5k", "5 K", "5,000", "5_000"] {
            assert_eq!(count(text), Ok(5000), "{text}");
        }
        for text in ["5k0", "5,0", "5.000", "", "-5", "1,5k"] {
            assert!(count(text).is_err(), "{text}");
        }
    }
}
