//! Linux's own frontends, on real Xen.

use super::dom0::{Dom0, finish_load, save_and_reboot, start_load, tear_down, use_a_disk};
use crate::support::*;

const DISK: &str = "script=block-vblkd,target";
/// The suites of `iscsi-test-cu` for the commands that the unit has.
const SUITES: &str = "CompareAndWrite Inquiry Mandatory ModeSense6 NoMedia Read6 Read10 Read12 Read16 \
    ReadCapacity10 ReadCapacity16 ReportSupportedOpcodes StartStopUnit TestUnitReady Unmap Verify10 Verify12 Verify16 \
    Write10 Write12 Write16 WriteSame10 WriteSame16";

#[test]
#[ignore = "slow: needs Xen"]
fn a_pv_guest_lives_its_whole_life() {
    let site = Site::new();
    let dom0 = &mut Dom0::boot(&site, "--xen");
    ["db", "raw"].iter().for_each(|name| dom0.serve(name));

    // The first disk comes before xen-blkback is loaded, and the second after.
    dom0.run("VCPUS=2 GUEST_ARGUMENTS=xen_blkfront.max_ring_page_order=2 xen-dom0 create vm \"$(vblkctl attach db --for xl)\" && xen-dom0 ask vm");
    assert_eq!(dom0.stats("db")["queues"], 2);
    assert_mentions(
        &dom0.run("! vblkd --xen --name db --runtime-dir /tmp/other --blk-file /tmp/other.img --create 1M"),
        &["another daemon"],
    );
    use_a_disk(dom0, "db", "xvda");
    // The guest takes this offer before the daemon makes its own.
    dom0.run("echo 2 >/sys/module/xen_blkback/parameters/max_queues");
    dom0.run("grep xen_blkback /proc/modules && xl block-attach vm $(vblkctl attach raw --for xl --disk-only --target xvdb | tr -d \\')");
    use_a_disk(dom0, "raw", "xvdb");
    assert_eq!(dom0.stats("raw")["queues"], 2);
    assert_mentions(
        &dom0.run(&format!("! xl block-attach vm vdev=xvdc,{DISK}=db")),
        &["db is in use as device 51712"],
    );
    dom0.run("xl block-detach vm xvdc");

    let switches =
        format!("cat /proc/{}/task/*/status | grep ctxt_switches", dom0.stats("raw")["pid"]);
    dom0.until(&format!("[ \"$({switches})\" = \"$(sleep 2; {switches})\" ]"));
    dom0.run("xl block-detach vm xvdb");
    dom0.until("vblkctl list | grep -q 'raw.*listening'");

    save_and_reboot(dom0, "db", "xvda");
    tear_down(dom0, &site, "xvda");
}

/// Loads the guest's drivers, and returns the device that has this `serial`.
fn find_scsi_disk(dom0: &mut Dom0, serial: &str) -> String {
    dom0.in_guest(&format!(
        "modprobe -a sd_mod sg xen-scsifront; until grep -ls {serial} /sys/block/sd?/device/vpd_pg80 >/tmp/found; \
         do sleep 0.1; done; cut -d/ -f4 /tmp/found"
    ))
}

fn decode_every_page(dom0: &mut Dom0, device: &str) {
    let text = dom0.in_guest(&format!(
        "for tool in \"sg_inq -d\" \"sg_vpd -a\" \"sg_modes -a\" \"sg_modes -6 -a\" sg_readcap \"sg_readcap -l\" sg_luns \
         sg_turs \"sg_opcodes -R -m\" \"sg_get_lba_status -m 256\"; do $tool /dev/{device} 2>>/tmp/complaints || exit; done; \
         sg_requests /dev/{device} 2>&1 && ! grep . /tmp/complaints"
    ));
    assert_mentions(
        &text,
        &["SPC-4", "SBC-3", "NAA", "Block limits", "Caching", "lbpme=1", "deallocated", "No Sense"],
    );
}

fn pass_suites(dom0: &mut Dom0, device: &str, suites: &str, tests: usize) {
    let suites = Vec::from_iter(suites.split_whitespace().map(|it| format!("SCSI.{it}"))).join(",");
    let report = dom0.in_guest(&format!("iscsi-test-cu --dataloss --test={suites} /dev/{device}"));
    let summary = report.lines().find(|line| line.trim().starts_with("tests ")).unwrap_or_default();
    let counts: Vec<usize> = summary.split_whitespace().flat_map(str::parse).collect();
    assert_eq!(counts, [tests, tests, tests, 0, 0], "{report}");
    // A test that is skipped counts as passed.
    let is_absent = |line: &&str| line.contains("not implemented") && !line.contains("RESERVE");
    assert_eq!(report.lines().find(is_absent), None);
}

#[test]
#[ignore = "slow: needs Xen"]
fn a_scsi_guest_lives_its_whole_life() {
    let site = Site::new();
    let dom0 = &mut Dom0::boot(&site, "--xen-scsi vm");
    // One disk is there before the guest, and the other comes after it.
    dom0.run("modprobe xen-scsiback");
    dom0.serve("db");
    // With one CPU, Linux 6.1 deadlocks when a command ends during a reset.
    dom0.run("VCPUS=2 xen-dom0 create vm '' && xen-dom0 ask vm");
    let db = find_scsi_disk(dom0, "db");
    // The last suite misreads a unit whose physical blocks are larger than its logical ones.
    dom0.run("modprobe brd rd_nr=1 rd_size=32768 && mkfs.ext4 -q -b 1024 /dev/ram0");
    dom0.run("mkdir /small && mount /dev/ram0 /small");
    for (flags, address, suites, tests) in [
        ("/tmp/raw", "0:3:7", SUITES, 113),
        ("/small/raw --logical-block-size 1K", "0:0:1", "GetLBAStatus", 3),
    ] {
        dom0.serve_with("raw", &format!("--blk-file {flags} --scsi-address {address}"));
        let raw = find_scsi_disk(dom0, "raw");
        dom0.in_guest(&format!("ls -l /sys/block/{raw}/device | grep :{address}$"));
        decode_every_page(dom0, &raw);
        pass_suites(dom0, &raw, suites, tests);
        dom0.run("vblkctl detach raw");
        dom0.in_guest(&format!(
            "[ ! -e /dev/{raw} ] && ! dmesg | grep WARNING: && dmesg -c >/dev/null"
        ));
        let pid = dom0.stats("raw")["pid"].clone();
        dom0.run(&format!("kill {pid}"));
        dom0.until("! vblkctl list | grep -q raw");
    }

    use_a_disk(dom0, "db", &db);
    start_load(dom0, &db);
    for change in [
        format!("sg_reset --no-esc --device /dev/{db}"),
        format!("echo write through >$(echo /sys/block/{db}/device/scsi_disk/*/cache_type)"),
    ] {
        dom0.wait_for_writes("db");
        dom0.in_guest(&change);
    }
    finish_load(dom0);
    assert_eq!(dom0.stats("db")["cache_mode"], "writethrough");

    save_and_reboot(dom0, "db", &db);
    let db = find_scsi_disk(dom0, "db");
    tear_down(dom0, &site, &db);
}
