//! The memory through which a queue's data is copied, reused and bounded.

use crate::base::zeroed::AlignedBytes;
use crate::xen::{GrantSpan, PAGE};

/// New requests wait while so much is in use, and no more than this is kept for later.
const BUDGET: usize = 8 << 20;

/// One request's data, and where it comes from or goes to.
#[derive(Debug)]
pub struct BounceBuffer {
    pub memory: AlignedBytes,
    pub spans: Vec<GrantSpan>,
}

#[derive(Debug, Default)]
pub struct BouncePool {
    /// By the logarithm of their number of pages.
    idle: [Vec<BounceBuffer>; 9],
    idle_bytes: usize,
    used_bytes: usize,
}

impl BouncePool {
    pub fn has_room(&self) -> bool {
        self.used_bytes < BUDGET
    }

    /// A buffer for `len` bytes of `spans`, at most 1 MiB.
    pub fn acquire(&mut self, spans: &[GrantSpan], len: usize) -> BounceBuffer {
        let len = len.next_power_of_two().max(PAGE);
        let mut bounce = match self.idle[(len / PAGE).ilog2() as usize].pop() {
            Some(idle) => {
                self.idle_bytes -= len;
                idle
            }
            None => BounceBuffer { memory: AlignedBytes::new(len, PAGE), spans: Vec::new() },
        };
        self.used_bytes += len;
        spans.clone_into(&mut bounce.spans);
        bounce
    }

    pub fn release(&mut self, bounce: BounceBuffer) {
        let len = bounce.memory.len();
        self.used_bytes -= len;
        if self.idle_bytes + len > BUDGET {
            // What is kept may be of sizes that the guest no longer uses.
            (self.idle, self.idle_bytes) = Default::default();
        }
        self.idle_bytes += len;
        self.idle[(len / PAGE).ilog2() as usize].push(bounce);
    }
}
