//! Grants and event channels, as traits that the kernel's devices and the tests' fake implement.

use std::fmt::Debug;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use vm_memory::MmapRegion;

use crate::disk::Segment;

/// The size of what a grant covers.
pub const PAGE: usize = 4096;
/// The most queues that a guest may use.
pub const MAX_QUEUES: u16 = crate::queue::MAX_XEN_QUEUES;

/// The number of a domain.
pub type Domain = u16;

/// Some bytes of a page that the guest has granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GrantSpan {
    /// The grant's reference.
    pub grant: u32,
    /// The first byte in the page.
    pub offset: u16,
    /// How many bytes, within the page.
    pub len: u16,
}

impl GrantSpan {
    /// The total length of the `spans`.
    pub fn total(spans: &[Self]) -> usize {
        spans.iter().map(|span| usize::from(span.len)).sum()
    }
}

/// Which way bytes are copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it")]
pub enum Direction {
    FromGuest,
    ToGuest,
}

/// Granted pages in our address space, until this is dropped.
pub trait Mapping: Debug + Send {
    /// The memory.
    fn region(&self) -> &MmapRegion;
}

/// A bound event channel, until this is dropped. Its descriptor becomes readable at an event.
pub trait EventChannel: AsRawFd + Debug + Send {
    /// Signals the guest.
    fn notify(&self);

    /// Lets the next event through. After one, all others are held back until this is called.
    fn unmask(&self);
}

/// Grants and event channels.
pub trait Hypervisor: Debug + Send + Sync {
    /// Maps `grants` side by side, for reading and writing.
    fn map(&self, domain: Domain, grants: &[u32]) -> io::Result<Box<dyn Mapping>>;

    /// Copies between `spans`, one after the other, and `local`.
    ///
    /// # Safety
    /// `local` must be as long as all the spans, and valid for that copy.
    unsafe fn copy(
        &self,
        domain: Domain,
        spans: &[GrantSpan],
        local: Segment,
        direction: Direction,
    ) -> io::Result<()>;

    /// Binds the guest's `port` for `queue`, which has no other channel.
    fn bind(&self, queue: u16, domain: Domain, port: u32) -> io::Result<Box<dyn EventChannel>>;

    /// A file that every daemon of this host opens for itself, and keeps open for writing.
    fn host_file(&self) -> &File;
}

/// Opens the hypervisor's devices. It is called before the sandbox closes.
pub type Connect = fn() -> io::Result<Arc<dyn Hypervisor>>;
