//! Sizes as people type and read them.

const PREFIXES: [char; 6] = ['K', 'M', 'G', 'T', 'P', 'E'];

/// Reads `4096`, `1G`, `1GiB`, `1.5g` or `512 MB`, rounding up to a whole byte.
///
/// As in coreutils, `G` and `GiB` are powers of 1024 and `GB` is a power of 1000.
pub fn parse(text: &str) -> Result<u64, String> {
    let malformed = || "expected a size such as 4096, 512M, 1.5GiB or 20 GB".to_owned();
    let text = text.trim();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (number, unit) = text.split_at(digits);
    let unit = unit_bytes(unit.trim_start()).ok_or_else(malformed)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if fraction.len() > 18 || (unit == 1 && !fraction.is_empty()) {
        return Err(malformed());
    }
    let scaled: u128 = format!("{whole}{fraction}").parse().map_err(|_| malformed())?;
    scaled
        .checked_mul(unit)
        .map(|bytes| bytes.div_ceil(10u128.pow(fraction.len() as u32)))
        .and_then(|bytes| i64::try_from(bytes).ok())
        .map(i64::cast_unsigned)
        .ok_or_else(|| "the size must be below 8 EiB".to_owned())
}

/// Reads a size for each second, such as `100M` or `100 MB/s`.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    parse(text.trim_end().trim_end_matches("/s"))
}

fn unit_bytes(unit: &str) -> Option<u128> {
    let unit = unit.to_ascii_uppercase();
    if unit.is_empty() || unit == "B" {
        return Some(1);
    }
    let power = PREFIXES.iter().position(|prefix| unit.starts_with(*prefix))? as u32 + 1;
    match &unit[1..] {
        "" | "I" | "IB" => Some(1024u128.pow(power)),
        "B" => Some(1000u128.pow(power)),
        _ => None,
    }
}

/// Writes a size in binary units, such as `1.5 GiB`.
pub fn display(bytes: u64) -> String {
    let power = bytes.checked_ilog(1024).unwrap_or(0);
    if power == 0 {
        return format!("{bytes} B");
    }
    let value = format!("{:.1}", bytes as f64 / 1024f64.powi(power as i32));
    format!("{} {}iB", value.trim_end_matches(".0"), PREFIXES[power as usize - 1])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_people_type_them() {
        for (text, bytes) in [
            ("4096", 4096),
            ("1G", 1 << 30),
            ("1GiB", 1 << 30),
            ("1Gi", 1 << 30),
            ("1.5g", 3 << 29),
            (" 512 MB ", 512_000_000),
            ("512\u{a0}MiB", 512 << 20),
            (".5k", 512),
            ("0.001K", 2),
        ] {
            assert_eq!(parse(text), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn doubtful_sizes_are_refused() {
        for text in ["", "G", "-1G", "1,5G", "1.5", "1.2.3G", "1 GG", "8E", "1e3", "1é"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_display_in_binary_units() {
        assert_eq!([0, 1024, 3 << 29].map(display), ["0 B", "1 KiB", "1.5 GiB"]);
    }
}
