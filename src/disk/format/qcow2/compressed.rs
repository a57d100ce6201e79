//! Unpacks compressed clusters, in parallel, and keeps the last few.

use std::io;
use std::ops::Range;
use std::sync::Mutex;

use zlib_rs::{Inflate, InflateFlush};

use super::chain::Chain;
use super::header::damaged;
use crate::base::{Context, lock};
use crate::disk::layer::Buffers;

const CACHE_BYTES: u64 = 4 << 20;

/// A compressed cluster: these bytes of a level's file, whose end may belong to the next one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cluster {
    pub level: usize,
    pub offset: u64,
    pub len: u64,
}

#[derive(Debug, Default)]
struct Slot {
    cluster: Option<Cluster>,
    /// How much of its start `bytes` holds.
    unpacked: usize,
    bytes: Vec<u8>,
}

/// A cluster is unpacked under the lock of its slot. That bounds the memory, and lets requests for
/// one cluster share the work.
#[derive(Debug)]
pub struct DecompressionCache(Box<[Mutex<Slot>]>);

impl DecompressionCache {
    pub fn new(chain: &Chain) -> Self {
        let largest =
            chain.levels.iter().map(|level| level.geometry.cluster_size()).fold(1, u64::max);
        Self((0..(CACHE_BYTES / largest).clamp(4, 64)).map(|_| Mutex::default()).collect())
    }

    pub fn clear(&self) {
        self.0.iter().for_each(|slot| lock(slot).cluster = None);
    }

    /// Fills the next bytes of `buffers` from `range` of the disk, which lies in `cluster`.
    pub fn read(
        &self,
        chain: &Chain,
        cluster: Cluster,
        range: Range<u64>,
        buffers: &mut Buffers,
    ) -> io::Result<()> {
        let level = &chain.levels[cluster.level];
        let (size, store) = (level.geometry.cluster_size() as usize, &chain.stores[level.store]);
        let start = range.start as usize % size;
        let end = start + (range.end - range.start) as usize;
        let slot = &mut *lock(&self.0[range.start as usize / size % self.0.len()]);
        let is_known = slot.cluster == Some(cluster);
        if !is_known || slot.unpacked < end {
            // A lone read needs only the stream up to its own end. After a second, more are likely.
            let is_whole = is_known || level.geometry.is_zstd || end > size / 4 * 3;
            let wanted = if is_whole { size } else { end };
            let packed = store.read_bytes(cluster.offset, cluster.len as usize)?;
            slot.cluster = None;
            slot.bytes.resize(size.max(slot.bytes.len()), 0);
            let unpack = if level.geometry.is_zstd {
                unpack_zstd
            } else if is_whole {
                unpack_deflate
            } else {
                unpack_start_of_deflate
            };
            unpack(&packed, &mut slot.bytes[..wanted])
                .ok_or_else(|| damaged("a compressed cluster"))
                .context(store)?;
            (slot.cluster, slot.unpacked) = (Some(cluster), wanted);
        }
        buffers.fill_from(&slot.bytes[start..end]);
        Ok(())
    }
}

/// libdeflate is the faster, and takes only whole streams. As in QEMU, one need not end where the
/// cluster does.
fn unpack_deflate(packed: &[u8], target: &mut [u8]) -> Option<()> {
    match libdeflater::Decompressor::new().deflate_decompress(packed, target) {
        Ok(len) if len == target.len() => Some(()),
        _ => unpack_start_of_deflate(packed, target),
    }
}

fn unpack_start_of_deflate(packed: &[u8], target: &mut [u8]) -> Option<()> {
    let mut stream = Inflate::new(false, 15);
    let _ = stream.decompress(packed, target, InflateFlush::Finish);
    (stream.total_out() == target.len() as u64).then_some(())
}

/// Whole frames are unpacked in place, so that none can ask for a window of its own.
fn unpack_zstd(mut packed: &[u8], mut target: &mut [u8]) -> Option<()> {
    let mut context = zstd_safe::DCtx::try_create()?;
    while !target.is_empty() {
        let len = zstd_safe::find_frame_compressed_size(packed).ok()?;
        let unpacked = context.decompress(target, packed.split_off(..len)?).ok()?;
        target = &mut target[unpacked..];
    }
    Some(())
}
