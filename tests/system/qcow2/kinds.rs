//! Images as their various producers make them.

use super::{FLAGS, check, differential, read_with_qemu};
use crate::support::host::Mount;
use crate::support::*;

const ZSTD: &str = "qemu-img convert -c -O qcow2 -o compression_type=zstd base.raw";
const OVERLAY: &str = "qemu-img create -f qcow2 -b base.raw -F raw";

#[test]
fn zstd_works_in_an_image_and_in_its_base() {
    differential(60, &format!("{ZSTD} disk.img"), "");
    differential(
        61,
        &format!("{ZSTD} base && qemu-img create -f qcow2 -b base -F qcow2 disk.img"),
        "--direct",
    );
}

#[test]
fn extended_l2_entries_work() {
    let convert = "qemu-img convert -O qcow2 -o extended_l2=on";
    differential(62, &format!("{OVERLAY} -o extended_l2=on,cluster_size=128K disk.img"), "");
    differential(
        63,
        &format!("{OVERLAY} -o extended_l2=on,cluster_size=16K,preallocation=metadata disk.img"),
        "--direct",
    );
    differential(64, &format!("{convert} -c base.raw disk.img"), "");
    differential(
        65,
        &format!("{convert} -S 512 base.raw disk.img && qemu-img snapshot -c before disk.img"),
        "",
    );
}

#[test]
fn a_write_to_a_subcluster_copies_only_that() {
    require_program!("qemu-img");
    let site = Site::new();
    site.write("base.raw", vec![1; 1 << 20]);
    site.run(&format!("{OVERLAY} -o extended_l2=on,cluster_size=128K disk.img"));
    let (daemon, mut driver) = site.serve(FLAGS);
    driver.ok(&Req::write(4608, &[2; 512]));
    daemon.stop();
    let map: serde_json::Value =
        serde_json::from_str(&site.run("qemu-img map --output json disk.img")).unwrap();
    assert_eq!(["start", "length", "depth"].map(|key| &map[1][key]), [4096, 4096, 0]);
}

#[test]
fn an_external_data_file_works() {
    let convert = "qemu-img convert -O qcow2 -o data_file=data";
    differential(66, &format!("{convert} base.raw disk.img"), "");
    differential(67, &format!("{convert},data_file_raw=on base.raw disk.img"), "--direct");
    differential(68, &format!("{OVERLAY} -o data_file=data,extended_l2=on disk.img"), "");
    differential(
        69,
        &format!("{convert} base.raw base && qemu-img create -f qcow2 -b base -F qcow2 disk.img"),
        "",
    );
}

#[test]
fn a_dirty_image_is_repaired_by_a_writer_and_by_nobody_else() {
    require_program!("qemu-io");
    let site = Site::new();
    site.write("base.raw", noise(1, MIB).repeat(2).iter().map(|byte| byte & 3).collect::<Vec<_>>());
    site.run(
        "qemu-img convert -c -O qcow2 -o lazy_refcounts=on base.raw disk.img && qemu-img resize disk.img 8M \
         && qemu-img snapshot -c a disk.img && qemu-img bitmap --add disk.img b && qemu-io -c 'write 2M 4K' disk.img \
         && ! qemu-io -c 'write -P 5 1M 3M' -c 'sigraise 9' disk.img && ! qemu-img check disk.img \
         && qemu-img create -f qcow2 -b disk.img -F qcow2 overlay",
    );
    let (before, disk) = (site.read("disk.img"), read_with_qemu(&site, "disk.img"));
    assert_eq!((before[79], disk[3 << 20]), (1, 5));
    for flags in ["--read-only", "--blk-file overlay"] {
        let (daemon, mut driver) = site.serve(&format!("{FLAGS} {flags}"));
        driver.expect(0, &disk);
        daemon.stop();
    }
    site.refusal(&format!("{FLAGS} --socket-path {}", "long".repeat(30)));
    assert!(site.read("disk.img") == before);

    let (daemon, mut driver) = site.serve(FLAGS);
    daemon.wait_for_log("marked dirty; repaired");
    driver.ok(&Req::write(4 * MIB, &noise(2, MIB)));
    driver.expect(0, &disk[..4 << 20]);
    daemon.stop();
    check(&site, "disk.img", false);
    assert_eq!(site.read("disk.img")[79], 0);
}

#[test]
fn a_long_chain_works() {
    let days = "mv base.raw 0 && ln 0 base.raw && format=raw && for day in $(seq 60); do \
                qemu-img create -q -f qcow2 -b $((day - 1)) -F $format $day && format=qcow2; done && mv 60 disk.img";
    differential(70, days, "");
}

#[test]
fn a_backing_name_may_have_any_form_that_names_a_local_file() {
    require_program!("qemu-img");
    let site = Site::new();
    site.write("base", noise(1, MIB));
    site.run("qemu-img convert -O qcow2 base top && ln base odd:name");
    let here = site.path("").display().to_string();
    for (name, format) in [
        ("file:HERE/base", "raw"),
        ("file://HERE/base", "raw"),
        ("./odd:name", "raw"),
        (r#"json:{"driver":"raw","file":{"driver":"file","filename":"HERE/base"}}"#, "raw"),
        (r#"json:{"file.driver":"file","file.filename":"HERE/top","file.locking":"off"}"#, "qcow2"),
        (
            r#"json:{"backing":null,"driver":"qcow2","file":{"driver":"file","filename":"HERE/top"}}"#,
            "qcow2",
        ),
    ] {
        site.run(&format!(
            "qemu-img create -f qcow2 -b '{}' -F {format} disk.img",
            name.replace("HERE", &here)
        ));
        assert_mentions(&site.refusal("--format qcow2"), &["--backing-dir"]);
        let (daemon, mut driver) = site.serve(FLAGS);
        driver.expect(0, &read_with_qemu(&site, "disk.img"));
        daemon.stop();
    }
}

#[test]
fn a_base_that_cannot_do_direct_io_is_read_through_the_cache() {
    require_root!();
    let site = Site::new();
    let _mount = Mount::new(&site, "-t ramfs none");
    site.write("mnt/base", noise(1, MIB));
    assert_mentions(&site.refusal("--blk-file mnt/base --direct"), &["direct I/O"]);
    let (_daemon, mut driver) =
        site.serve("--format qcow2 --create --backing-file mnt/base --direct");
    driver.expect(0, &noise(1, MIB));
}

#[test]
fn a_base_on_overlayfs_over_such_storage_is_read_through_the_cache() {
    require_root!();
    let site = Site::new();
    let _below = Mount::new(&site, "-t ramfs none");
    site.run("mkdir mnt/a mnt/b");
    site.write("mnt/a/base", noise(1, MIB));
    let _above = Mount::at(&site, "merged", "-t overlay -o lowerdir=mnt/a:mnt/b overlay");
    let as_image = "--blk-file merged/base --format raw --read-only --direct";
    assert_mentions(&site.refusal(as_image), &["direct I/O"]);
    let (_daemon, mut driver) =
        site.serve("--format qcow2 --create --backing-file merged/base --direct");
    driver.expect(0, &noise(1, MIB));
}

#[test]
fn a_raw_data_file_that_has_grown_holds_what_the_guest_reads() {
    require_program!("qemu-img");
    for flags in ["", "--discard off"] {
        let site = Site::new();
        site.run("qemu-img create -f qcow2 -o data_file=data,data_file_raw=on disk.img 1000K");
        site.write("data", vec![1; 8 << 20]);
        let (daemon, mut driver) = site.serve(&format!("{FLAGS} --secure-erase overwrite {flags}"));
        site.ask("resize disk 4M");
        let grown = [vec![1; 1000 << 10], vec![0; 3096 << 10]].concat();
        driver.expect(0, &grown);
        assert!(site.read("data") == [grown, vec![1; 4 << 20]].concat());
        daemon.stop();

        // Version 0.2 left old data there.
        site.write("data", vec![1; 8 << 20]);
        let (daemon, mut driver) = site.serve(&format!("{FLAGS} --secure-erase overwrite {flags}"));
        driver.ok(&Req::ranges(kind::WRITE_ZEROES, &[(1000 * KIB, 1052 * KIB, 0)]));
        driver.ok(&Req::ranges(kind::WRITE_ZEROES, &[(2052 * KIB, 1020 * KIB, 1)]));
        driver.ok(&Req::ranges(kind::SECURE_ERASE, &[(3 * MIB, MIB, 0)]));
        daemon.stop();
        check(&site, "disk.img", false);
        assert!(site.read("data")[1000 << 10..4 << 20] == [0; 3096 << 10]);
    }
}
