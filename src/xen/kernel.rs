//! Grants and event channels, through Linux's `gntdev` and `evtchn` devices.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use vm_memory::{FileOffset, MmapRegion};

use super::{Direction, Domain, EventChannel, GrantSpan, Hypervisor, MAX_QUEUES, Mapping, PAGE};
use crate::base::{Context, fail, retry_interrupted};
use crate::disk::Segment;

/// These calls declare no direction, and only the size of their argument.
const fn request(kind: u8, number: u32, size: u32) -> u32 {
    size << 16 | (kind as u32) << 8 | number
}

const MAP_GRANTS: u32 = request(b'G', 0, 24);
const UNMAP_GRANTS: u32 = request(b'G', 1, 16);
const COPY_GRANTS: u32 = request(b'G', 8, 16);
const BIND: u32 = request(b'E', 1, 8);
const UNBIND: u32 = request(b'E', 3, 4);
const NOTIFY: u32 = request(b'E', 4, 4);
/// Every call that is made on the two devices.
pub const IOCTLS: [u32; 6] = [MAP_GRANTS, UNMAP_GRANTS, COPY_GRANTS, BIND, UNBIND, NOTIFY];

const SOURCE_IS_GRANT: u16 = 1;
const DESTINATION_IS_GRANT: u16 = 2;

/// `gntdev_grant_copy_segment`. Each end is an address, or else a grant, an offset and a domain.
#[repr(C)]
struct CopySegment {
    source: u64,
    destination: u64,
    len: u16,
    flags: u16,
    status: i16,
}

/// # Safety
/// `argument` must be what `request` takes, and whatever it points to must be valid for the call.
unsafe fn ioctl<T>(device: &File, request: u32, argument: &mut [T]) -> io::Result<u32> {
    retry_interrupted(|| {
        // SAFETY: see above.
        let result =
            unsafe { libc::ioctl(device.as_raw_fd(), request as _, argument.as_mut_ptr()) };
        result.try_into().map_err(|_| io::Error::last_os_error())
    })
}

/// The devices. The sandbox lets none be opened later, so each queue has its own from the start.
#[derive(Debug)]
pub struct Kernel {
    grants: Arc<File>,
    channels: Vec<Arc<File>>,
}

impl Kernel {
    /// Opens the devices.
    pub fn connect() -> io::Result<Arc<dyn Hypervisor>> {
        let open = |name: &str| {
            let mut options = OpenOptions::new();
            options.read(true).write(true).custom_flags(libc::O_NONBLOCK);
            options.open(format!("/dev/xen/{name}")).map(Arc::new).context(format_args!(
                "cannot open /dev/xen/{name} (--xen needs root in dom0, and `modprobe xen-{name}`)"
            ))
        };
        let channels = (0..MAX_QUEUES).map(|_| open("evtchn")).collect::<io::Result<_>>()?;
        Ok(Arc::new(Self { grants: open("gntdev")?, channels }))
    }
}

/// A range of offsets in the device, which stands for some grants.
#[derive(Debug)]
struct Reservation {
    device: Arc<File>,
    offset: u64,
    count: u64,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        // SAFETY: the call takes an offset, and a count with its padding.
        let _ = unsafe { ioctl(&self.device, UNMAP_GRANTS, &mut [self.offset, self.count]) };
    }
}

#[derive(Debug)]
struct Pages {
    /// Declared first, since it must be unmapped first.
    region: MmapRegion,
    _reservation: Reservation,
}

impl Mapping for Pages {
    fn region(&self) -> &MmapRegion {
        &self.region
    }
}

#[derive(Debug)]
struct Port {
    device: Arc<File>,
    number: u32,
}

impl EventChannel for Port {
    fn notify(&self) {
        // SAFETY: the call takes a port.
        let _ = unsafe { ioctl(&self.device, NOTIFY, &mut [self.number]) };
    }

    fn unmask(&self) {
        // What is read may be left from a port that this device had before.
        if rustix::io::read(&self.device, &mut [0; 64]).is_ok() {
            let _ = rustix::io::write(&self.device, &self.number.to_ne_bytes());
        }
    }
}

impl AsRawFd for Port {
    fn as_raw_fd(&self) -> RawFd {
        self.device.as_raw_fd()
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        // SAFETY: the call takes a port.
        let _ = unsafe { ioctl(&self.device, UNBIND, &mut [self.number]) };
    }
}

impl Hypervisor for Kernel {
    fn map(&self, domain: Domain, grants: &[u32]) -> io::Result<Box<dyn Mapping>> {
        let count = grants.len() as u64;
        let references = grants.iter().map(|grant| u64::from(*grant) << 32 | u64::from(domain));
        let mut argument: Vec<u64> = [count, 0].into_iter().chain(references).collect();
        // SAFETY: the call takes a count, returns an offset, and reads so many domains and grants.
        unsafe { ioctl(&self.grants, MAP_GRANTS, &mut argument) }?;
        let reservation =
            Reservation { device: Arc::clone(&self.grants), offset: argument[1], count };
        let place = FileOffset::from_arc(Arc::clone(&self.grants), reservation.offset);
        let region = MmapRegion::from_file(place, grants.len() * PAGE).map_err(io::Error::other)?;
        Ok(Box::new(Pages { region, _reservation: reservation }))
    }

    unsafe fn copy(
        &self,
        domain: Domain,
        spans: &[GrantSpan],
        local: Segment,
        direction: Direction,
    ) -> io::Result<()> {
        let mut address = local.start.expose_provenance() as u64;
        let describe = |&GrantSpan { grant, offset, len }: &GrantSpan| {
            let ours = address;
            address += u64::from(len);
            let theirs = u64::from(grant) | u64::from(offset) << 32 | u64::from(domain) << 48;
            let (source, destination, flags) = match direction {
                Direction::FromGuest => (theirs, ours, SOURCE_IS_GRANT),
                Direction::ToGuest => (ours, theirs, DESTINATION_IS_GRANT),
            };
            CopySegment { source, destination, len, flags, status: 0 }
        };
        let mut copies: Vec<CopySegment> = spans.iter().map(describe).collect();
        let mut argument = [copies.len() as u64, copies.as_mut_ptr().expose_provenance() as u64];
        // SAFETY: the call takes a count and a list, whose addresses the caller vouches for.
        unsafe { ioctl(&self.grants, COPY_GRANTS, &mut argument) }?;
        if let Some((copy, span)) = copies.iter().zip(spans).find(|(copy, _)| copy.status != 0) {
            fail!(Protocol, "grant {} is refused with status {}", span.grant, copy.status);
        }
        Ok(())
    }

    fn bind(&self, queue: u16, domain: Domain, port: u32) -> io::Result<Box<dyn EventChannel>> {
        let device = Arc::clone(&self.channels[usize::from(queue)]);
        // SAFETY: the call takes a domain and a port.
        let number = unsafe { ioctl(&device, BIND, &mut [domain.into(), port]) }?;
        Ok(Box::new(Port { device, number }))
    }

    fn host_file(&self) -> &File {
        &self.grants
    }
}
