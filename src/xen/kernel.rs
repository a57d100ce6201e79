//! Grants and event channels, through Linux's `gntdev` and `evtchn` devices.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use vm_memory::{FileOffset, MmapRegion};
use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

use super::{Direction, Domain, EventChannel, GrantSpan, Hypervisor, MAX_QUEUES, Mapping, PAGE};
use crate::base::{Code, Context, fail, retry_interrupted};
use crate::disk::Segment;

/// An ioctl number. Those of these devices encode no direction, only the size of their argument.
const fn request(kind: u8, number: u32, size: usize) -> u32 {
    (size as u32) << 16 | (kind as u32) << 8 | number
}

const MAP_GRANTS: u32 = request(b'G', 0, size_of::<MapGrants>() + size_of::<GrantRef>());
const UNMAP_GRANTS: u32 = request(b'G', 1, size_of::<UnmapGrants>());
const COPY_GRANTS: u32 = request(b'G', 8, size_of::<CopyGrants>());
const BIND: u32 = request(b'E', 1, size_of::<BindInterdomain>());
const UNBIND: u32 = request(b'E', 3, size_of::<u32>());
const NOTIFY: u32 = request(b'E', 4, size_of::<u32>());
/// Every call that is made on the two devices.
pub const IOCTLS: [u32; 6] = [MAP_GRANTS, UNMAP_GRANTS, COPY_GRANTS, BIND, UNBIND, NOTIFY];

const SOURCE_IS_GRANT: u16 = 1;
const DESTINATION_IS_GRANT: u16 = 2;

/// `ioctl_gntdev_map_grant_ref`, which `count` [`GrantRef`]s follow. The kernel sets `offset`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct MapGrants {
    count: u32,
    padding: u32,
    offset: u64,
}

/// `ioctl_gntdev_grant_ref`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct GrantRef {
    domain: u32,
    grant: u32,
}

/// `ioctl_gntdev_unmap_grant_ref`.
#[repr(C)]
struct UnmapGrants {
    offset: u64,
    count: u32,
    padding: u32,
}

/// `ioctl_gntdev_grant_copy`.
#[repr(C)]
struct CopyGrants {
    count: u32,
    segments: *mut CopySegment,
}

/// `ioctl_evtchn_bind_interdomain`.
#[repr(C)]
struct BindInterdomain {
    domain: u32,
    port: u32,
}

/// The guest's end of a copy.
#[derive(IntoBytes)]
#[repr(C)]
struct Foreign {
    grant: u32,
    offset: u16,
    domain: Domain,
}

/// `gntdev_grant_copy_segment`. Each end is either our address or a [`Foreign`].
#[repr(C)]
struct CopySegment {
    source: u64,
    destination: u64,
    len: u16,
    flags: u16,
    status: i16,
}
const _: () = assert!(size_of::<CopySegment>() == 24);
const _: () =
    assert!(matches!(IOCTLS, [0x18_4700, 0x10_4701, 0x10_4708, 0x8_4501, 0x4_4503, 0x4_4504]));

/// # Safety
/// `argument` must be what `request` takes, and whatever it points to must be valid for the call.
unsafe fn ioctl<T: ?Sized>(device: &File, request: u32, argument: &mut T) -> io::Result<u32> {
    let argument = std::ptr::from_mut(argument).cast::<libc::c_void>();
    retry_interrupted(|| {
        // SAFETY: the caller vouches for the argument.
        let result = unsafe { libc::ioctl(device.as_raw_fd(), request as _, argument) };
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
    count: u32,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut argument = UnmapGrants { offset: self.offset, count: self.count, padding: 0 };
        // SAFETY: the call takes this structure.
        let _ = unsafe { ioctl(&self.device, UNMAP_GRANTS, &mut argument) };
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
        // The ports that are read may include one that was bound earlier, so only ours is written.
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
        let mut header = MapGrants { count: grants.len() as u32, padding: 0, offset: 0 };
        let list =
            Vec::from_iter(grants.iter().map(|&grant| GrantRef { domain: domain.into(), grant }));
        let mut argument = [header.as_bytes(), list.as_bytes()].concat();
        // SAFETY: the call takes the header, and as many references as that counts.
        unsafe { ioctl(&self.grants, MAP_GRANTS, argument.as_mut_slice()) }?;
        header.as_mut_bytes().copy_from_slice(&argument[..size_of::<MapGrants>()]);
        let MapGrants { count, offset, .. } = header;
        let reservation = Reservation { device: Arc::clone(&self.grants), offset, count };
        let place = FileOffset::from_arc(Arc::clone(&self.grants), reservation.offset);
        let region = MmapRegion::from_file(place, grants.len() * PAGE)
            .map_err(|error| Code::Io.error(error))?;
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
            let theirs: u64 = transmute!(Foreign { grant, offset, domain });
            let (source, destination, flags) = match direction {
                Direction::FromGuest => (theirs, ours, SOURCE_IS_GRANT),
                Direction::ToGuest => (ours, theirs, DESTINATION_IS_GRANT),
            };
            CopySegment { source, destination, len, flags, status: 0 }
        };
        let mut copies: Vec<CopySegment> = spans.iter().map(describe).collect();
        let mut argument = CopyGrants { count: copies.len() as u32, segments: copies.as_mut_ptr() };
        // SAFETY: the call takes a count and a list, whose addresses the caller vouches for.
        unsafe { ioctl(&self.grants, COPY_GRANTS, &mut argument) }?;
        if let Some((copy, span)) = copies.iter().zip(spans).find(|(copy, _)| copy.status != 0) {
            fail!(Protocol, "grant {} is refused with status {}", span.grant, copy.status);
        }
        Ok(())
    }

    fn bind(&self, queue: u16, domain: Domain, port: u32) -> io::Result<Box<dyn EventChannel>> {
        let device = Arc::clone(&self.channels[usize::from(queue)]);
        let mut argument = BindInterdomain { domain: domain.into(), port };
        // SAFETY: the call takes this structure.
        let number = unsafe { ioctl(&device, BIND, &mut argument) }?;
        Ok(Box::new(Port { device, number }))
    }

    fn host_file(&self) -> &File {
        &self.grants
    }
}
