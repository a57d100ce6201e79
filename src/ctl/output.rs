//! Results on standard output, and warnings on standard error.

use std::fmt::Display;
use std::io::{self, Write};

use serde::Serialize;

use crate::base::text::printable;

pub fn warn(message: impl Display) {
    let _ = writeln!(io::stderr(), "vblkctl: warning: {}", printable(&message.to_string()));
}

pub fn print<T: Serialize>(
    json: bool,
    value: &T,
    as_text: impl FnOnce(&T) -> String,
) -> io::Result<()> {
    let text = if json { to_json(value)? } else { as_text(value) };
    io::stdout().write_all(text.as_bytes())
}

/// One line of JSON that is safe on a terminal: serde leaves DEL and the C1 controls as they are.
fn to_json(value: &impl Serialize) -> io::Result<String> {
    let escape =
        |c: char| if c.is_control() { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
    Ok(serde_json::to_string(value)?.chars().map(escape).collect::<String>() + "\n")
}
