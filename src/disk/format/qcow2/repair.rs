//! Repairs the reference counts of an image that is marked dirty.
//!
//! Lazy reference counts only put off the writing of counts: each has its block. So they are
//! corrected in place, and a repair that is cut short is simply done again.

use std::io;

use super::header::{DIRTY, Header, damaged};
use super::layout::field;
use super::refcounts::Refcounts;
use super::references;
use crate::base::fail;

/// How many clusters are counted in one walk. That takes 16 MiB.
const WINDOW: u64 = 1 << 22;
const MAX_WINDOWS: u64 = 64;

pub const TOO_DAMAGED: &str =
    "it is marked dirty, and damaged; repair it with `qemu-img check -r all IMAGE`";

/// Returns how many counts were wrong.
pub fn repair(refcounts: &Refcounts, header: &Header) -> io::Result<u64> {
    let file = &refcounts.file;
    // A table or a compressed cluster may reach past the end, and stale counts may lie there.
    let in_file = file.store.length().div_ceil(header.geometry.cluster_size());
    let end = refcounts.chunk_from(in_file + 2).end;
    if end > WINDOW * MAX_WINDOWS {
        fail!(
            LimitExceeded,
            "it is marked dirty, and very large; repair it with `qemu-img check -r all IMAGE`"
        );
    }
    let mut wrong = 0;
    for start in (0..end).step_by(WINDOW as usize) {
        let window = start..end.min(start + WINDOW);
        let mut counts = vec![0u32; (window.end - start) as usize];
        let mut is_covered = true;
        let damage = references::walk(&*file.store, header, &mut |clusters, references| {
            for cluster in clusters {
                is_covered &= refcounts.covers(cluster);
                if window.contains(&cluster) {
                    let count = &mut counts[(cluster - start) as usize];
                    *count = count.saturating_add(references);
                }
            }
        })?;
        if let Some(what) = damage {
            return Err(damaged(what));
        }
        let most = u64::MAX >> (64 - header.geometry.refcount_bits);
        if !is_covered || counts.iter().any(|count| u64::from(*count) > most) {
            fail!(Corrupt, "{TOO_DAMAGED}");
        }
        refcounts.update(window, |cluster, old| {
            let count = counts[(cluster - start) as usize].into();
            wrong += u64::from(count != old);
            count
        })?;
    }
    file.patch_with_barriers(field::INCOMPATIBLE, &(header.incompatible & !DIRTY).to_be_bytes())?;
    Ok(wrong)
}
