//! Compares the reference counts with the tables, before a cluster with a refcount of zero is reused.

use std::io;

use super::refcounts::Refcounts;
use super::references;

/// A write or a stop waits for the comparison, which reads all metadata. So it is made only up to
/// these sizes. 32 MiB map about 200 GiB of 64 KiB clusters.
const MAX_METADATA_BYTES: u64 = 32 << 20;
const MAX_METADATA_CLUSTERS: u64 = 1024;
/// Counting their references takes 16 MiB.
const MAX_CLUSTERS: u64 = 1 << 22;

/// Whether [`audit`] is quick for an image whose last count is that of the cluster before `end`.
pub fn is_quick(refcounts: &Refcounts, end: u64) -> bool {
    let most = MAX_METADATA_CLUSTERS.min(MAX_METADATA_BYTES >> refcounts.geometry.cluster_bits);
    refcounts.file.metadata.cluster_count() <= most && end <= MAX_CLUSTERS
}

/// Marks the image corrupt, and fails, if a cluster has more references than its count says. Those
/// from `end` on have no count, and those from `beyond` on were never part of the file.
pub fn audit(refcounts: &Refcounts, end: u64, beyond: u64) -> io::Result<()> {
    // Entries change meanwhile, and one that is read as it is written may be torn.
    if first_undercounted(refcounts, end, beyond)?.is_some()
        && let Some(cluster) = first_undercounted(refcounts, end, beyond)?
    {
        return Err(refcounts.file.mark_corrupt("a reference count is too low", cluster));
    }
    Ok(())
}

fn first_undercounted(refcounts: &Refcounts, end: u64, beyond: u64) -> io::Result<Option<u64>> {
    let file = &refcounts.file;
    let (mut found, mut first) = (vec![0u32; end as usize], None);
    references::walk(&*file.store, &file.header()?, &mut |clusters, references| {
        for cluster in clusters {
            match found.get_mut(cluster as usize) {
                Some(found) => *found = found.saturating_add(references),
                None if cluster < beyond => first = first.or(Some(cluster)),
                None => {}
            }
        }
    })?;
    refcounts.update(0..end, |cluster, count| {
        if count < found[cluster as usize].into() {
            first = first.or(Some(cluster));
        }
        count
    })?;
    Ok(first)
}
