//! Follows a disk down through filesystems, partitions, device mapper, md and loop devices.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::{files_in, name_of, text};
use crate::control::placement::Placement;
use crate::control::registry::Card;

/// The names of all block devices below a disk's files.
pub fn devices_below(card: &Card) -> BTreeSet<String> {
    // The first release did not say where its image lies. A disk with no daemon is not looked up,
    // since its storage may be why.
    let is_of_first_release = card.daemon_version.is_none() && card.pid.is_some();
    let looked_up = || {
        is_of_first_release
            .then(|| Placement::of(Path::new(&card.image)))
            .into_iter()
            .flatten()
            .collect()
    };
    let placements: Vec<Placement> = card.placements.clone().unwrap_or_else(looked_up);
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
