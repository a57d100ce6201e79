//! Refuses a destination that looks like a URL or an address, and would become a local file.

use std::io;
use std::net::IpAddr;
use std::path::Path;

use crate::base::fail;

/// How QEMU, rclone and socat begin the name of something that is no file.
const PREFIXES: [&str; 10] =
    ["file", "inet", "json", "nbd", "rbd", "s3", "sftp", "ssh", "tcp", "unix"];

/// Fails unless `path` is plainly meant as a path: of a socket, or else of a file or folder.
pub fn check(path: &Path, is_socket: bool) -> io::Result<()> {
    let text = path.to_string_lossy();
    let first = text.split('/').next().unwrap_or_default();
    let is_digit = |c: char| c.is_ascii_digit();
    let is_remote = first.split_once(':').is_some_and(|(before, after)| {
        // Snapshots are often named as in `db@2026-01-31T02:00`.
        let is_time = before.ends_with(is_digit) && after.starts_with(is_digit);
        after.is_empty()
            || before.contains('@') && !is_time
            || PREFIXES.contains(&&*before.to_lowercase())
    });
    let is_port = |text: &str| text.parse::<u16>().is_ok();
    let is_address = text.parse::<IpAddr>().is_ok()
        || text == "localhost"
        || !text.contains('/') && text.rsplit(':').next().is_some_and(is_port);
    let problem = if text == "-" {
        "a copy cannot go to standard output; give a path"
    } else if first.starts_with('~') {
        "the shell has not made that a home folder; write $HOME"
    } else if is_socket && is_address {
        "an export does not listen on TCP; give the path of a Unix socket"
    } else if is_socket && (is_remote || first.starts_with('@')) {
        "give the plain path of a Unix socket"
    } else if is_remote {
        "a copy goes only to a local path; mount that storage, or copy the file afterwards"
    } else {
        return Ok(());
    };
    // A password may be in the rest.
    let shown = if text.contains("://") { format!("{first}//...") } else { text.to_string() };
    fail!(InvalidArgument, "{shown}: {problem}. If that really is its name, put ./ before it")
}
