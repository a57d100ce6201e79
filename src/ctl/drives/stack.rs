//! Follows a disk down through filesystems, partitions, device mapper, md and loop devices.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::sysfs::{name_of, text};
use crate::control::placement::Placement;
use crate::control::registry::DaemonInfo;
use crate::ctl::units::files_in;

/// The names of all block devices below a disk's files.
pub fn devices_below(info: &DaemonInfo) -> BTreeSet<String> {
    // Version 0.1.0 does not record its placements. The image of a disk with no daemon is not
    // looked up, since hung storage may be why it has none.
    let lacks_placements = info.daemon_version.is_none() && info.pid.is_some();
    let looked_up = || {
        lacks_placements
            .then(|| Placement::of(Path::new(&info.image)))
            .into_iter()
            .flatten()
            .collect()
    };
    let placements: Vec<Placement> = info.placements.clone().unwrap_or_else(looked_up);
    let mut pending: Vec<PathBuf> = placements.iter().flat_map(directories).collect();
    let mut seen = BTreeSet::new();
    while let Some(link) = pending.pop() {
        let Ok(device) = link.canonicalize() else { continue };
        if !seen.insert(name_of(&device)) {
            continue;
        }
        pending.extend(device.join("partition").exists().then(|| device.join("..")));
        pending.extend(files_in(device.join("slaves")));
        let backing =
            text(&device, "loop/backing_file").map(|file| Placement::of(Path::new(&file)));
        pending.extend(backing.iter().flatten().flat_map(directories));
    }
    seen
}

fn directories(placement: &Placement) -> Vec<PathBuf> {
    match placement {
        Placement::Device(number) => vec![format!("/sys/dev/block/{number}").into()],
        Placement::Btrfs(uuid) => files_in(format!("/sys/fs/btrfs/{uuid}/devices")).collect(),
    }
}
