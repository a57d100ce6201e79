//! The image, on a filesystem of its own that can fill up and lose power.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use fastrand::Rng;
use rustix::fs::{FallocateFlags, fallocate};
use tempfile::NamedTempFile;

use super::model::{self, SECTOR, Word};
use super::plan::{Plan, Qcow2, Store};
use super::world::World;
use crate::support::host::{LoopDevice, Mount};
use crate::support::servers::{Ceph, Process};
use crate::support::web::Web;
use crate::support::*;

const IMAGE: &str = "mnt/disk.img";
const FILESYSTEM_SIZE: u64 = 512 * MIB;
/// The size of a qcow2 image's store, where that cannot grow. Each kill may leak some.
const ROOM: u64 = 256 * MIB;

pub struct Storage<'w> {
    site: &'w Site,
    plan: Plan,
    /// The cluster, and the image's name in it.
    ceph: Option<(&'w Ceph, String)>,
    web: Option<Web>,
    server: Option<Process>,
    /// It is kept open, since its last close would write its cache back.
    device: Option<(File, LoopDevice)>,
    mount: Option<Mount>,
    /// What the filesystem is on. It is in memory, which makes syncs quick.
    drive: NamedTempFile,
}

/// Keeps the filesystem full.
pub struct Filler(#[expect(dead_code)] File);

fn new_drive() -> NamedTempFile {
    tempfile::Builder::new().prefix("vblkd-").tempfile_in("/dev/shm").unwrap()
}

impl<'w> Storage<'w> {
    /// Makes the image, and returns what the disk holds.
    pub fn new(world: &'w World, rng: &mut Rng) -> (Self, Vec<Word>) {
        let (site, plan, drive) = (&world.site, world.plan, new_drive());
        let ceph = (plan.store == Store::Rbd)
            .then(|| (world.shared.ceph.get_or_init(Ceph::start), format!("life{}", world.seed)));
        let mut storage =
            Self { site, plan, ceph, web: None, server: None, device: None, mount: None, drive };
        storage.drive.as_file().set_len(FILESYSTEM_SIZE).unwrap();
        site.run(&format!(
            "PATH=$PATH:/sbin exec mkfs.ext4 -q -b 4096 -m 0 -N 512 -J size=4 -E lazy_journal_init {}",
            storage.drive.path().display()
        ));
        storage.mount();

        // Some parts of it are holes.
        let (len, run) = (plan.base().map_or(plan.size, |base| base.size), rng.usize(300..1500));
        let word = |at: usize| if at / run % 2 == 1 { Word::ZERO } else { Word::new(0, at) };
        let mut words: Vec<Word> = (0..len as usize / SECTOR).map(word).collect();
        site.set_len("source", len);
        let source = File::options().write(true).open(site.path("source")).unwrap();
        for (index, part) in words.chunks(run).enumerate().step_by(2) {
            let offset = (index * run * SECTOR) as u64;
            source.write_all_at(&model::encode(part.iter().copied()), offset).unwrap();
        }
        words.resize(plan.size as usize / SECTOR, Word::ZERO);

        match plan.qcow2 {
            Some(qcow2) => storage.make_qcow2(qcow2),
            None => _ = site.run(&format!("exec cp --sparse=always source {IMAGE}")),
        }
        if plan.qcow2.is_some() && plan.store != Store::File {
            site.set_len(IMAGE, ROOM);
        }
        rustix::fs::syncfs(File::open(site.path("mnt")).unwrap()).unwrap();
        if let Some((ceph, name)) = &storage.ceph {
            ceph.rbd(&format!("import --no-progress {} disks/{name}", storage.path(IMAGE)));
        }
        storage.offer();
        (storage, words)
    }

    fn path(&self, name: &str) -> String {
        self.site.path(name).display().to_string()
    }

    fn make_qcow2(&mut self, qcow2: Qcow2) {
        let Qcow2 { cluster_size, refcount_bits, .. } = qcow2;
        let options = [
            (true, format!("-o cluster_size={cluster_size},refcount_bits={refcount_bits}")),
            (qcow2.version == 2, ",compat=0.10".to_owned()),
            (qcow2.has_subclusters, ",extended_l2=on".to_owned()),
            (qcow2.has_data_file, format!(",data_file={}", self.path("mnt/data"))),
        ];
        let options: String = options.into_iter().filter(|it| it.0).map(|it| it.1).collect();
        let convert =
            format!("qemu-img convert -f raw {}", ["", "-c"][qcow2.is_compressed as usize]);
        let Some(base) = qcow2.base else {
            self.site.run(&format!("exec {convert} -O qcow2 {options} source {IMAGE}"));
            return;
        };
        match base.format {
            "raw" => fs::rename(self.site.path("source"), self.site.path("base")).unwrap(),
            _ => _ = self.site.run(&format!("exec {convert} -O qcow2 source base")),
        }
        self.web = base.is_by_url.then(|| Web::serving(self.site.read("base")));
        let name = self.web.as_ref().map_or(self.path("base"), |web| web.url("base"));
        self.site.run(&format!(
            "exec qemu-img create -f qcow2 {options} -u -b {name} -F {} {IMAGE} {}",
            base.format, self.plan.size
        ));
    }

    fn mount(&mut self) {
        let arguments = format!("-t ext4 -o loop,noinit_itable {}", self.drive.path().display());
        self.mount = Some(Mount::new(self.site, &arguments));
    }

    /// Puts the device or the server in front of the image's file.
    fn offer(&mut self) {
        if self.plan.store == Store::LoopDevice {
            let len = fs::metadata(self.site.path(IMAGE)).unwrap().len();
            let device = LoopDevice::new(self.site, IMAGE, len, 512);
            self.device = Some((File::open(&device.0).unwrap(), device));
        } else if self.plan.store == Store::Nbd {
            let socket = self.path("nbd.sock");
            let line = format!("qemu-nbd -t -e 0 -f raw --discard=unmap -k {socket} {IMAGE}");
            self.server = Some(Process::nbd(self.site, &line));
        }
    }

    /// Kills the NBD server, and starts it again after `outage`.
    pub fn restart_server(&mut self, outage: std::time::Duration) {
        self.server = None;
        std::thread::sleep(outage);
        self.offer();
    }

    /// The server of the base.
    pub fn web(&self) -> &Web {
        self.web.as_ref().unwrap()
    }

    pub fn flags(&self) -> String {
        let image = match (&self.device, &self.server, &self.ceph) {
            (Some((_, device)), ..) => device.0.clone(),
            (_, Some(_), _) => format!("nbd+unix:///?socket={}", self.path("nbd.sock")),
            (.., Some((ceph, name))) => ceph.name(name),
            _ => self.path(IMAGE),
        };
        let mut flags = format!("--blk-file {image}");
        if self.plan.qcow2.is_some() {
            flags += &format!(" --backing-dir {}", self.path(""));
        }
        if let Some(web) = &self.web {
            flags += &format!(" --backing-file {} --cache-dir cache", web.url("base"));
        }
        flags
    }

    /// Checks the image with `qemu-img`, and returns the disk as that reads it.
    pub fn read(&self) -> Vec<Word> {
        if let Some((ceph, name)) = &self.ceph {
            ceph.rbd(&format!("export --no-progress disks/{name} {}", self.path("exported")));
            fs::rename(self.site.path("exported"), self.site.path("image")).unwrap();
        }
        let file = if self.ceph.is_some() { "image" } else { IMAGE };
        let (driver, file) =
            self.device.as_ref().map_or(("file", file), |(_, device)| ("host_device", &device.0));
        if self.plan.qcow2.is_none() {
            return model::decode(&self.site.read(file));
        }
        let mut image = format!("driver=qcow2,file.driver={driver},file.filename={file}");
        // QEMU need not have been built with curl.
        if let Some(base) = self.plan.base().filter(|_| self.web.is_some() && self.has_base(file)) {
            image += &format!(",backing.driver={},backing.file.driver=file", base.format);
            image += ",backing.file.filename=base";
        }
        let mut check = self.site.command("qemu-img");
        let check = check.args(["check", "-U", "--image-opts", &image]).output().unwrap();
        // A kill may leak clusters.
        assert!(matches!(check.status.code(), Some(0 | 3)), "qemu-img check: {check:?}");
        restore(self.site, &["--image-opts", &image])
    }

    fn has_base(&self, file: &str) -> bool {
        let (file, mut fields, mut name) =
            (File::open(self.site.path(file)).unwrap(), [0; 12], [0]);
        file.read_exact_at(&mut fields, 8).unwrap();
        let (offset, len) = (u64::from_be_bytes(*fields.first_chunk().unwrap()), &fields[8..]);
        file.read_exact_at(&mut name, offset).unwrap();
        // A flatten that was killed may have left an empty name.
        offset != 0 && len != [0; 4] && name != [0]
    }

    /// Deletes the base, which a flattened image does not need.
    pub fn remove_base(&self) {
        let _ = fs::remove_file(self.site.path("base"));
        if let Some(web) = &self.web {
            web.manners().status = Some(404);
        }
    }

    /// Grows the loop device.
    pub fn extend_device(&self, size: u64) {
        self.site.set_len(IMAGE, size);
        File::open(self.site.path(IMAGE)).unwrap().sync_all().unwrap();
        self.site.run(&format!("losetup --set-capacity {}", self.device.as_ref().unwrap().1.0));
    }

    /// Takes all space but about `spare` bytes.
    pub fn fill(&self, spare: u64) -> Filler {
        let file = tempfile::tempfile_in(self.site.path("mnt")).unwrap();
        // What a deleted file had is free only once the journal has been committed.
        file.sync_all().unwrap();
        let mut len = 0;
        for step in [64 * MIB, MIB, 4 * KIB] {
            while fallocate(&file, FallocateFlags::empty(), len, step).is_ok() {
                len += step;
            }
        }
        file.set_len(len - spare).unwrap();
        Filler(file)
    }

    /// Loses what has not been synced, but for a random share of it. No daemon may be running.
    pub fn cut_power(&mut self, rng: &mut Rng) {
        const EXT4_IOC_SHUTDOWN: libc::Ioctl = 0x8004_587d_u32 as libc::Ioctl;
        const NO_LOG_FLUSH: u32 = 2;
        const WRITE_AND_WAIT: u32 = 7;
        self.server = None;
        let files = [IMAGE, "mnt/data"].map(|name| File::open(self.site.path(name)).ok());
        for file in files.iter().flatten().chain(self.device.as_ref().map(|it| &it.0)) {
            for _ in 0..rng.usize(..40) {
                let (start, len) = (rng.i64(0..2048) << 12, rng.i64(1..64) << 12);
                // SAFETY: the call takes no pointer.
                unsafe { libc::sync_file_range(file.as_raw_fd(), start, len, WRITE_AND_WAIT) };
            }
        }
        let root = File::open(self.site.path("mnt")).unwrap();
        if rng.bool() {
            // This commits the filesystem's journal, and so the sizes and extents of the files.
            tempfile::tempfile_in(self.site.path("mnt")).unwrap().sync_all().unwrap();
        }
        // SAFETY: the call reads one `u32`.
        assert_eq!(unsafe { libc::ioctl(root.as_raw_fd(), EXT4_IOC_SHUTDOWN, &NO_LOG_FLUSH) }, 0);
        // A copy is mounted, since the old filesystem lives on until the kernel has let go of it.
        let drive = new_drive();
        succeed(
            self.site
                .command("cp")
                .arg("--sparse=always")
                .args([&self.drive, &drive].map(|it| it.path())),
        );
        (self.device, self.mount, self.drive) = (None, None, drive);
        self.mount();
        self.offer();
    }
}

impl Drop for Storage<'_> {
    fn drop(&mut self) {
        if let Some((ceph, name)) = &self.ceph {
            let _ = ceph.command(&format!("rm --no-progress disks/{name}")).output();
        }
        // The server's thread ends at its next connection.
        if let Some(port) = self.web.take().map(|web| web.port) {
            let _ = std::net::TcpStream::connect(("127.0.0.1", port));
        }
    }
}

/// The disk that `qemu-img` reads from the `image` of these arguments.
pub fn try_restore(site: &Site, image: &[&str]) -> Result<Vec<Word>, String> {
    let (mut command, target) = (site.command("qemu-img"), new_drive());
    command.args(["convert", "-U", "-O", "raw"]).args(image).arg(target.path());
    let output = command.output().unwrap();
    match output.status.success() {
        true => Ok(model::decode(&fs::read(target.path()).unwrap())),
        false => Err(format!("qemu-img cannot read {image:?}: {output:?}")),
    }
}

pub fn restore(site: &Site, image: &[&str]) -> Vec<Word> {
    try_restore(site, image).unwrap()
}
