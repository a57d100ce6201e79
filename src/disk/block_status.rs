//! Tells the blocks that hold data from those that do not.

use std::io;

use crate::disk::layer::{Layer, Span};

/// The most runs that one request finds, and the most lookups that it makes for each.
pub const MAX_RUNS: usize = 64;
const LOOKUPS: usize = 16;

/// Answers a request for block status, in whole blocks of `block` bytes. The image ends at `end`.
pub fn find_runs(layer: &dyn Layer, end: u64, block: u64, spans: &mut Vec<Span>) -> io::Result<()> {
    let Some(mut rest) = spans.pop().map(|span| span.range()) else { return Ok(()) };
    for _ in 0..MAX_RUNS * LOOKUPS {
        if rest.is_empty() || spans.len() == MAX_RUNS {
            break;
        }
        // The last block may reach past the image's end.
        let stored = rest.start..rest.end.min(end);
        let extent = (!stored.is_empty()).then(|| layer.block_status(stored)).transpose()?;
        let (len, unmap) = match extent {
            Some(it) if !it.has_data && it.len >= block => (it.len - it.len % block, true),
            extent => (extent.map_or(block, |it| it.len.next_multiple_of(block)), false),
        };
        match spans.last_mut().filter(|last| last.unmap == unmap) {
            Some(last) => last.len += len,
            None => spans.push(Span { offset: rest.start, len, unmap }),
        }
        rest.start += len;
    }
    Ok(())
}
