//! Room for a queue's requests in flight, reused so that serving one allocates nothing, and
//! bounded so that no guest can make it large.

use crate::disk::Operation;
use crate::disk::engine::MAX_IN_FLIGHT;

/// Once the operations' lists take this much memory, new requests wait for old ones to finish.
const HEAP_BUDGET: usize = 48 << 10;
/// Likewise once their weights add up to this, which bounds how long a stop takes.
const TRANSFER_BUDGET: usize = 32 << 20;

struct Slot<T> {
    request: Option<T>,
    /// What its operation counts against the two budgets.
    heap_bytes: usize,
    transfer_bytes: usize,
}

/// Operations, each with the `T` that its request needs at completion.
pub struct Slots<T> {
    slots: Vec<Slot<T>>,
    #[expect(clippy::vec_box, reason = "operations move between threads, and stay boxed")]
    idle: Vec<Box<Operation>>,
    heap_bytes: usize,
    transfer_bytes: usize,
}

impl<T> Slots<T> {
    pub fn new() -> Self {
        Self { slots: Vec::new(), idle: Vec::new(), heap_bytes: 0, transfer_bytes: 0 }
    }

    /// The number of operations that are out.
    #[inline]
    pub fn in_use(&self) -> usize {
        self.slots.len() - self.idle.len()
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        self.in_use() < MAX_IN_FLIGHT
            && self.transfer_bytes < TRANSFER_BUDGET
            && self.heap_bytes <= HEAP_BUDGET
    }

    /// An empty operation. It must come back through [`Self::release`].
    #[inline]
    pub fn acquire(&mut self) -> Box<Operation> {
        self.idle.pop().unwrap_or_else(|| {
            self.slots.push(Slot { request: None, heap_bytes: 0, transfer_bytes: 0 });
            Box::new(Operation { slot: self.slots.len() as u16 - 1, ..Operation::default() })
        })
    }

    /// Keeps `request` until its `operation` is released.
    #[inline]
    pub fn attach(&mut self, operation: &Operation, request: T) {
        let slot = &mut self.slots[usize::from(operation.slot)];
        slot.request = Some(request);
        slot.transfer_bytes = operation.weight();
        self.transfer_bytes += slot.transfer_bytes;
        self.count_heap(operation);
    }

    /// The request of an operation that has one.
    pub fn request(&self, operation: &Operation) -> Option<&T> {
        self.slots[usize::from(operation.slot)].request.as_ref()
    }

    #[inline]
    pub fn request_mut(&mut self, operation: &Operation) -> Option<&mut T> {
        self.slots[usize::from(operation.slot)].request.as_mut()
    }

    /// Takes the request away from its operation.
    #[inline]
    pub fn detach(&mut self, operation: &Operation) -> Option<T> {
        let slot = &mut self.slots[usize::from(operation.slot)];
        self.transfer_bytes -= std::mem::take(&mut slot.transfer_bytes);
        slot.request.take()
    }

    #[inline]
    pub fn release(&mut self, mut operation: Box<Operation>) {
        operation.buffers.clear();
        operation.spans.clear();
        self.count_heap(&operation);
        self.idle.push(operation);
        if self.heap_bytes > HEAP_BUDGET {
            self.free_idle_lists();
        }
    }

    #[inline]
    fn count_heap(&mut self, operation: &Operation) {
        let counted = std::mem::replace(
            &mut self.slots[usize::from(operation.slot)].heap_bytes,
            operation.heap_bytes(),
        );
        self.heap_bytes = self.heap_bytes - counted + operation.heap_bytes();
    }

    #[cold]
    fn free_idle_lists(&mut self) {
        for operation in &mut self.idle {
            self.heap_bytes -=
                std::mem::take(&mut self.slots[usize::from(operation.slot)].heap_bytes);
            **operation = Operation { slot: operation.slot, ..Operation::default() };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::{Action, Span};

    #[test]
    fn zeroing_in_flight_is_bounded_and_discarding_is_free() {
        for (action, expected) in
            [(Action::Zero, 4), (Action::Erase, 4), (Action::Discard, MAX_IN_FLIGHT)]
        {
            let mut slots = Slots::new();
            while slots.has_room() {
                let mut operation = slots.acquire();
                operation.action = action;
                operation.spans.push(Span { offset: 0, len: 64 << 20, unmap: false });
                slots.attach(&operation, ());
            }
            assert_eq!(slots.in_use(), expected, "{action:?}");
        }
    }
}
