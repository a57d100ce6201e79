//! What the frontend has told us of one ring, and the worker that serves it.

use std::io;
use std::sync::Arc;

use vhost_user_backend::{VringMutex, VringT};
use virtio_queue::QueueT;
use vm_memory::{GuestMemoryAtomic, GuestMemoryMmap};

use crate::base::{Code, fail};
use crate::queue::{Stop, Worker};
use crate::virtio::ring::{GuestMemory, MAX_RING_SIZE, Notifier, Ring, Virtqueue};

pub struct Vring {
    /// The ring's shape, its kick and whether it is enabled. It is "ready" once it has
    /// addresses. The worker gets its own view of memory, so this one's stays empty.
    pub state: VringMutex,
    /// Where to go on, once the frontend has said so or the ring has stopped.
    pub base: Option<u16>,
    pub used_log_address: Option<u64>,
    pub call: Option<Arc<Notifier>>,
    pub error: Option<Arc<Notifier>>,
    pub worker: Option<Worker<Virtqueue>>,
    /// Where this connection last stopped the ring.
    pub stopped_at: Option<u16>,
}

impl Vring {
    pub fn new() -> Self {
        let state = VringMutex::new(GuestMemoryAtomic::new(GuestMemoryMmap::new()), MAX_RING_SIZE);
        Self {
            state: state.expect("the largest ring size is valid"),
            base: None,
            used_log_address: None,
            call: None,
            error: None,
            worker: None,
            stopped_at: None,
        }
    }

    pub fn set_size(&self, size: u32) -> io::Result<()> {
        let set = |size: u16| self.state.get_mut().get_queue_mut().try_set_size(size).ok();
        if u16::try_from(size).ok().and_then(set).is_none() {
            fail!(Protocol, "the ring size {size} is not a power of two up to {MAX_RING_SIZE}");
        }
        Ok(())
    }

    /// The guest addresses of the descriptor table, the available ring and the used ring.
    pub fn addresses(&self) -> [u64; 3] {
        let state = self.state.get_ref();
        let queue = state.get_queue();
        [queue.desc_table(), queue.avail_ring(), queue.used_ring()]
    }

    pub fn set_addresses(&self, [descriptors, available, used]: [u64; 3]) -> io::Result<()> {
        self.state
            .set_queue_info(descriptors, available, used)
            .map_err(|error| Code::Protocol.error(error))?;
        self.state.set_queue_ready(true);
        Ok(())
    }

    /// Whether the ring has all that it needs, and no worker yet. No kick is waited for: none
    /// follows a reconnect.
    pub fn should_start(&self) -> bool {
        let state = self.state.get_ref();
        self.worker.is_none()
            && state.is_enabled()
            && state.get_kick().is_some()
            && state.get_queue().ready()
    }

    /// Whether no request was left on the ring where it stopped.
    pub fn is_empty(&self, memory: &Arc<GuestMemory>) -> bool {
        let ring = || Ring::new(self.state.get_ref().get_queue(), memory);
        self.stopped_at.is_none_or(|base| ring().is_ok_and(|ring| ring.available_index() == base))
    }

    pub fn begin_stop(&self, reason: Stop) {
        if let Some(worker) = &self.worker {
            worker.begin_stop(reason);
        }
    }

    /// Forgets all but the call and error descriptors, which QEMU does not send again.
    pub fn reset(&mut self) {
        *self = Self { call: self.call.take(), error: self.error.take(), ..Self::new() };
    }
}
