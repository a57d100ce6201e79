//! `vblkd` on a fake for Xen's grants and event channels, for the tests.
//!
//! The guest is the file `guest.memory`. A grant is the number of a page, and that byte of the file
//! says how it is granted. Port N is the FIFOs `kick-N` and `call-N`.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::process::ExitCode;
use std::sync::Arc;

use vblkd::base::shared_memory;
use vblkd::disk::Segment;
use vblkd::xen::{
    Direction, Domain, EventChannel, GrantSpan, Hypervisor, MAX_QUEUES, Mapping, PAGE,
};
use vm_memory::MmapRegion;

const READABLE: u8 = 1;
const WRITABLE: u8 = 2;

#[derive(Debug)]
struct Pages(MmapRegion);

impl Mapping for Pages {
    fn region(&self) -> &MmapRegion {
        &self.0
    }
}

#[derive(Debug)]
struct Port {
    kick: File,
    call: File,
}

impl EventChannel for Port {
    fn notify(&self) {
        let _ = (&self.call).write(&[1]);
    }

    fn unmask(&self) {
        let _ = (&self.kick).read(&mut [0; 65536]);
    }
}

impl AsRawFd for Port {
    fn as_raw_fd(&self) -> RawFd {
        self.kick.as_raw_fd()
    }
}

#[derive(Debug)]
struct Fake {
    memory: File,
    ports: Vec<Port>,
}

impl Fake {
    fn connect() -> io::Result<Arc<dyn Hypervisor>> {
        let open = |name: &str| {
            OpenOptions::new().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(name)
        };
        let port = |n: u16| {
            Ok(Port { kick: open(&format!("kick-{n}"))?, call: open(&format!("call-{n}"))? })
        };
        let ports = (0..MAX_QUEUES).map(port).collect::<io::Result<_>>()?;
        Ok(Arc::new(Self { memory: open("guest.memory")?, ports }))
    }

    /// The offset of a page that is granted with `rights`.
    fn page(&self, grant: u32, rights: u8) -> io::Result<u64> {
        let mut granted = [0];
        if u64::from(grant) < self.memory.metadata()?.len() / PAGE as u64 {
            self.memory.read_exact_at(&mut granted, grant.into())?;
        }
        let offset = (granted[0] & rights == rights).then_some(u64::from(grant) * PAGE as u64);
        offset.ok_or(io::ErrorKind::PermissionDenied.into())
    }
}

impl Hypervisor for Fake {
    fn map(&self, _: Domain, grants: &[u32]) -> io::Result<Box<dyn Mapping>> {
        let pages = grants.iter().map(|grant| self.page(*grant, READABLE | WRITABLE));
        let pages = pages.collect::<io::Result<Vec<u64>>>()?;
        assert!(pages.windows(2).all(|pair| pair[0] + PAGE as u64 == pair[1]));
        let len = (grants.len() * PAGE) as u64;
        Ok(Box::new(Pages(shared_memory::map(self.memory.try_clone()?, pages[0], len)?)))
    }

    unsafe fn copy(
        &self,
        _: Domain,
        spans: &[GrantSpan],
        local: Segment,
        direction: Direction,
    ) -> io::Result<()> {
        // SAFETY: the caller vouches for the memory.
        let mut local = unsafe { std::slice::from_raw_parts_mut(local.start, local.len) };
        spans.iter().try_for_each(|&GrantSpan { grant, offset, len }| {
            assert!(usize::from(offset + len) <= PAGE);
            let (bytes, offset) = (local.split_off_mut(..len.into()).unwrap(), u64::from(offset));
            match direction {
                Direction::FromGuest => {
                    self.memory.read_exact_at(bytes, self.page(grant, READABLE)? + offset)
                }
                Direction::ToGuest => {
                    self.memory.write_all_at(bytes, self.page(grant, WRITABLE)? + offset)
                }
            }
        })
    }

    fn bind(&self, _: u16, _: Domain, port: u32) -> io::Result<Box<dyn EventChannel>> {
        let Port { kick, call } =
            self.ports.get(port as usize).ok_or(io::ErrorKind::InvalidInput)?;
        Ok(Box::new(Port { kick: kick.try_clone()?, call: call.try_clone()? }))
    }

    fn host_file(&self) -> &File {
        &self.memory
    }
}

fn main() -> ExitCode {
    vblkd::daemon::main(&std::env::args_os().collect::<Vec<_>>(), Fake::connect)
}
