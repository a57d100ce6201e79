//! What serves the images that are no plain files. Each starts at its first use.

use std::cell::{LazyCell, OnceCell};
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::backend::on_any_cpu;
use crate::support::host::LoopDevice;
use crate::support::servers::{Ceph, Process};
use crate::support::{Site, wait_until};
use crate::workloads::IMAGE_BYTES;

/// Little enough for the OSD to cache.
pub const CEPH_BYTES: u64 = 128 << 20;

pub struct Servers {
    device: OnceCell<LoopDevice>,
    nbd: OnceCell<(Process, u16)>,
    ceph: OnceCell<Ceph>,
    site: LazyCell<Site>,
}

impl Default for Servers {
    fn default() -> Self {
        Self {
            device: OnceCell::new(),
            nbd: OnceCell::new(),
            ceph: OnceCell::new(),
            site: LazyCell::new(Site::new),
        }
    }
}

impl Servers {
    pub fn loop_device(&self, file: &Path) -> &str {
        let attach = || LoopDevice::new(&self.site, &file.to_string_lossy(), IMAGE_BYTES, 512);
        let device = &self.device.get_or_init(attach).0;
        // The kernel closes a backend's io_uring, and with it the device, only after its exit.
        let claim = || File::options().read(true).custom_flags(libc::O_EXCL).open(device);
        wait_until("the device is free", || claim().is_ok());
        device
    }

    pub fn nbd_port(&self, file: &Path) -> u16 {
        let line = format!("qemu-nbd -f raw -t -e 0 -b 127.0.0.1 -p PORT '{}'", file.display());
        self.nbd.get_or_init(|| on_any_cpu(|| Process::tcp(&self.site, &line))).1
    }

    /// A cluster whose image `disk` holds the start of `file`.
    pub fn ceph(&self, file: &Path) -> &Ceph {
        self.ceph.get_or_init(|| {
            let ceph = on_any_cpu(Ceph::start);
            ceph.site.run(&format!("head -c {CEPH_BYTES} '{}' >disk", file.display()));
            ceph.rbd("import disk disks/disk");
            ceph
        })
    }
}
