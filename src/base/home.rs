//! Expands `~` and `$HOME` at the start of a path. A shell does not expand `--flag=~/x`, and
//! nothing expands the values in a settings file.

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
        // The name of a file or directory may itself start with `~` or `$`.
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
