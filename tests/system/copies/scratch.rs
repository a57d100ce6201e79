//! The files of a copy take neither the guest's space nor, when they hang, its daemon.

use std::ffi::OsStr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use fuser::{
    BackgroundSession, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation,
    INodeNo, LockOwner, OpenFlags, ReplyAttr, ReplyCreate, ReplyEmpty, ReplyEntry, ReplyWrite,
    Request, WriteFlags,
};
use rustix::process::Signal;

use super::*;

/// A disk of 96 MiB, whose first half holds data, on a filesystem of `size` at `mnt`.
fn half_full_disk(site: &Site, size: &str) -> (Daemon, Driver, Mount) {
    let mount = Mount::new(site, &format!("-t tmpfs -o size={size} tmpfs"));
    site.write("mnt/disk.img", noise(1, MIB).repeat(48));
    site.set_len("mnt/disk.img", 96 * MIB);
    let (daemon, driver) = site.serve("--blk-file mnt/disk.img");
    (daemon, driver, mount)
}

#[test]
fn the_scratch_file_leaves_the_guest_its_space() {
    require_root!();
    let site = Site::new();
    let (_daemon, mut driver, _mount) = half_full_disk(&site, "110M");
    let child = start_paused(&site, "snapshot disk s");
    overwrite(&mut driver, 96 * MIB);
    fails(&site, child, "for the guest's writes");
}

#[test]
fn a_destination_leaves_the_guest_its_space() {
    require_root!();
    let site = Site::new();
    let (_daemon, mut driver, _mount) = half_full_disk(&site, "110M");
    for command in ["snapshot disk mnt/s", "backup disk mnt/b"] {
        assert_mentions(&complaint(&mut site.vblkctl(command)), &["for the guest's writes"]);
    }
    site.run("mount -o remount,size=160M mnt");
    site.ask("snapshot disk mnt/s");
    overwrite(&mut driver, 96 * MIB);
}

#[test]
fn a_copy_gives_its_space_back_when_that_runs_short() {
    require_root!();
    let site = Site::new();
    let (_daemon, mut driver, _mount) = half_full_disk(&site, "160M");
    let (armed, child) = (site.points.arm("backup.before_name"), start(&site, "backup disk mnt/b"));
    armed.wait();
    site.run("fallocate -l 40M mnt/stranger");
    wait_until("the space is back", || {
        let stat = rustix::fs::statvfs(site.path("mnt")).unwrap();
        stat.f_bavail * stat.f_frsize > 48 * MIB
    });
    overwrite(&mut driver, 96 * MIB);
    drop(armed);
    let output = child.wait_with_output().unwrap();
    assert_mentions(&String::from_utf8_lossy(&output.stderr), &["for the guest's writes"]);
    assert_eq!((output.status.code(), &*site.run("ls -A mnt/b")), (Some(1), ""));
}

/// The replies that are held back, while it hangs.
type Held = Arc<Mutex<Option<Vec<Box<dyn Send>>>>>;

/// A folder at `mnt` in which files can be made, and then neither written nor closed.
struct HungFolder {
    held: Held,
    _session: BackgroundSession,
}

impl HungFolder {
    fn mount(site: &Site) -> Self {
        site.run("mkdir mnt");
        let (held, config) = (Held::default(), fuser::Config::default());
        let session = fuser::spawn_mount(Server(Arc::clone(&held)), site.path("mnt"), &config);
        Self { held, _session: session.unwrap() }
    }

    fn hang(&self) {
        *self.held.lock().unwrap() = Some(Vec::new());
    }

    fn wait_for_call(&self) {
        wait_until("a call hangs", || self.held.lock().unwrap().iter().flatten().count() > 0);
    }
}

impl Drop for HungFolder {
    /// A reply that is dropped is an I/O error.
    fn drop(&mut self) {
        self.held.lock().unwrap().take();
    }
}

struct Server(Held);

fn attributes(ino: INodeNo) -> FileAttr {
    let time = SystemTime::UNIX_EPOCH;
    FileAttr {
        ino,
        kind: if ino == INodeNo::ROOT { FileType::Directory } else { FileType::RegularFile },
        perm: 0o777,
        nlink: 1,
        blksize: 4096,
        size: 0,
        blocks: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        flags: 0,
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
    }
}

impl Filesystem for Server {
    fn lookup(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.error(Errno::ENOENT);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&TIMEOUT, &attributes(ino));
    }

    fn create(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: fuser::Owner,
        reply: ReplyCreate,
    ) {
        let (file, flags) = (attributes(INodeNo(2)), FopenFlags::empty());
        reply.created(&Duration::MAX, &file, Generation(0), FileHandle(0), flags);
    }

    fn unlink(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEmpty) {
        reply.ok();
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        _: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        if let Some(held) = &mut *self.0.lock().unwrap() {
            held.push(Box::new(reply));
        }
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        match &mut *self.0.lock().unwrap() {
            Some(held) => held.push(Box::new(reply)),
            None => reply.ok(),
        }
    }
}

#[test]
fn a_hung_destination_or_scratch_folder_holds_up_neither_guest_nor_successor() {
    require_root!();
    for arguments in ["mnt/s", "s --scratch mnt"] {
        let site = Site::new();
        site.write("disk.img", noise(1, MIB).repeat(48));
        let (mut daemon, mut driver) = site.serve("");
        let folder = HungFolder::mount(&site);
        let mut child = start_paused(&site, &format!("snapshot disk {arguments}"));
        folder.hang();
        if arguments == "mnt/s" {
            site.write("gate", "");
            folder.wait_for_call();
        }
        overwrite(&mut driver, 48 * MIB);
        folder.wait_for_call();

        daemon.signal(Signal::KILL);
        daemon.wait();
        drop(driver);
        let (_successor, mut driver) = site.serve("");
        driver.expect(47 * MIB, &[1; 512]);
        site.ask("snapshot disk elsewhere");
        drop(folder);
        if arguments != "mnt/s" {
            site.write("gate", "");
        }
        assert_eq!(child.wait().unwrap().code(), Some(1));
    }
}
