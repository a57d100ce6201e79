//! Paths that start with what a shell would have expanded. None expands `--flag=~/x`, nor anything
//! in a settings file.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use nix::unistd::User;

/// `path` with its `~`, `~USER` or `$HOME` replaced. One that exists as typed is left alone, since
/// it may hold a guest's data.
pub fn expand(path: PathBuf) -> Result<PathBuf, String> {
    let bytes = path.as_os_str().as_bytes();
    if !matches!(bytes.first(), Some(b'~' | b'$')) || path.symlink_metadata().is_ok() {
        return Ok(path);
    }
    let (first, rest) =
        bytes.split_at(bytes.iter().position(|it| *it == b'/').unwrap_or(bytes.len()));
    let first = String::from_utf8_lossy(first);
    let home = match &*first {
        "~" | "$HOME" | "${HOME}" => std::env::var_os("HOME").filter(|home| !home.is_empty()),
        // A file's own name may start with either.
        _ if rest.is_empty() || PathBuf::from(&*first).is_dir() => return Ok(path),
        other => other
            .strip_prefix('~')
            .and_then(|name| Some(User::from_name(name).ok()??.dir.into_os_string())),
    };
    let Some(mut expanded) = home else {
        return Err(format!("no shell has expanded {first}; write the whole path"));
    };
    expanded.push(OsStr::from_bytes(rest));
    Ok(expanded.into())
}
