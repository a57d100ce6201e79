//! Notices a path whose filesystem should be mounted, and is not.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use crate::base::fail;

/// Fails if `path` lies under a mount point of `/etc/fstab` that has nothing on it.
pub fn check_mounted(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let resolved = path
        .ancestors()
        .find_map(|known| Some(fs::canonicalize(known).ok()?.join(path.strip_prefix(known).ok()?)));
    let (path, mounted) = (resolved.unwrap_or(path), mount_points("/proc/self/mounts"));
    let planned = mount_points("/etc/fstab").into_iter().filter(|point| path.starts_with(point));
    match planned.max_by_key(|point| point.components().count()) {
        Some(point)
            if point.parent().is_some() && !mounted.is_empty() && !mounted.contains(&point) =>
        {
            fail!(NotFound, "{} is in /etc/fstab and is not mounted; mount it", point.display())
        }
        _ => Ok(()),
    }
}

fn mount_points(table: &str) -> Vec<PathBuf> {
    let text = fs::read(table).unwrap_or_default();
    let text = String::from_utf8_lossy(&text);
    let entries = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    let points = entries.filter_map(|line| line.split_whitespace().nth(1));
    let absolute = points.filter(|point| point.starts_with('/'));
    absolute.map(|point| point.replace("\\040", " ").into()).collect()
}
