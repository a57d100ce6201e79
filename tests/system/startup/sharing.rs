//! Disks that keep their space, take no lock, or have two guests.

use std::collections::BTreeMap;
use std::os::unix::process::CommandExt;

use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

use crate::support::driver::Resume;
use crate::support::host::{LoopDevice, allocated_bytes};
use crate::support::*;

#[test]
fn with_discard_off_no_space_is_given_back() {
    let site = Site::new();
    site.write("disk.img", noise(1, MIB));
    let (daemon, mut driver) = site.serve("");
    daemon.stop();
    let _daemon = site.start("--discard off");
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    driver.ok(&Req::ranges(kind::DISCARD, &[(0, MIB / 2, 0)]));
    driver.ok(&Req::ranges(kind::WRITE_ZEROES, &[(MIB / 2, MIB / 2, 1)]));
    driver.expect(MIB / 2, &[0; 4096]);
    assert!(allocated_bytes(&site.path("disk.img")) >= MIB);
    drop(driver);
    assert_eq!(site.connect(Setup::default()).features & feature::DISCARD, 0);
}

#[test]
fn storage_with_no_locks_is_served_once_that_is_said() {
    let site = Site::new();
    site.set_len("disk.img", MIB);
    // As NFS answers without a lock service.
    let without_locks = |flags: &str| {
        let rule = |command: i32| {
            let test =
                SeccompCondition::new(1, SeccompCmpArgLen::Dword, SeccompCmpOp::Eq, command as u64);
            SeccompRule::new(vec![test.unwrap()]).unwrap()
        };
        let rules = BTreeMap::from([(
            libc::SYS_fcntl,
            [libc::F_OFD_SETLK, libc::F_OFD_GETLK].map(rule).into(),
        )]);
        let (refusal, arch) =
            (SeccompAction::Errno(libc::ENOLCK as u32), std::env::consts::ARCH.try_into().unwrap());
        let filter = SeccompFilter::new(rules, SeccompAction::Allow, refusal, arch).unwrap();
        let (filter, mut command) = (BpfProgram::try_from(filter).unwrap(), site.vblkd(flags));
        // SAFETY: applying a filter makes two system calls, and allocates nothing.
        unsafe {
            command
                .pre_exec(move || seccompiler::apply_filter(&filter).map_err(std::io::Error::other))
        };
        command
    };
    assert_mentions(&site.refusal_of(without_locks("")), &["--locking off"]);
    let daemon = site.spawn(without_locks("--locking off")).ready();
    let mut driver = site.connect(Setup::default());
    driver.set_writeback(0);
    driver.ok(&Req::write(0, &[1; 512]));
    daemon.kill();
    let daemon = site.spawn(without_locks("--locking off")).ready();
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    driver.expect(0, &[1; 512]);
    assert_eq!(daemon.log().lines().count(), 1);
}

#[test]
fn two_guests_share_a_raw_disk_if_both_agree() {
    require_root!();
    let site = Site::new();
    site.set_len("disk.img", MIB);
    let device = LoopDevice::new(&site, "backing", MIB, 4096);
    for image in ["disk.img", &device.0] {
        let [first, second] = ["disk", "b"]
            .map(|name| format!("--blk-file {image} --socket-path {name}.sock --direct"));
        let alone = site.start(&first);
        assert_mentions(&site.refusal(&format!("{second} --share-rw")), &["locked", "--share-rw"]);
        alone.stop();

        let (_one, mut driver) = site.serve(&format!("{first} --share-rw"));
        assert_mentions(&site.refusal(&second), &["locked"]);
        let _other = site.start(&format!("{second} --share-rw"));
        Driver::start(&site.path("b.sock"), Setup::default()).ok(&Req::write(0, &[7; 4096]));
        driver.expect(0, &[7; 4096]);
    }
    let flags = format!("--blk-file {} --share-rw --direct --logical-block-size 512", device.0);
    assert_mentions(&site.refusal(&flags), &["--logical-block-size 4096"]);
}
