//! Files that hold a disk in some other way, and must not be taken for a raw or qcow2 image.

use crate::support::*;

#[test]
fn a_luks_volume_is_served_only_if_it_is_stated_to_be_raw() {
    require_program!("qemu-img");
    let site = Site::new();
    site.run(
        "qemu-img create -f luks --object secret,id=key,data=word -o key-secret=key,iter-time=10 disk.img 1M",
    );
    let mut volume = site.read("disk.img");
    // The header of version 2 starts with the same mark.
    for version in [1, 2] {
        volume[7] = version;
        site.write("disk.img", &volume);
        assert_mentions(&site.refusal(""), &["LUKS", "cryptsetup open disk.img", "--format raw"]);
        let overlay = "--blk-file overlay --format qcow2 --create --backing-file disk.img";
        assert_mentions(&site.refusal(overlay), &["LUKS", "--backing-format raw"]);
        let (daemon, mut driver) = site.serve("--format raw");
        driver.expect(0, &volume[..4096]);
        daemon.stop();
    }
}

#[test]
fn the_footer_of_a_fixed_vhd_is_served_only_if_it_is_stated_to_be_raw() {
    require_program!("qemu-img");
    let site = Site::new();
    site.run("qemu-img create -f vpc -o subformat=fixed disk.img 1M");
    assert_mentions(&site.refusal(""), &["fixed VHD", "convert -f vpc", "--format raw"]);
    let (daemon, mut driver) = site.serve("--format raw");
    assert_eq!(driver.capacity(), site.read("disk.img").len() as u64);
    assert_mentions(&daemon.log(), &["warn", "fixed VHD"]);
}

#[test]
fn a_compressed_base_is_named_as_such_whatever_its_format_is_said_to_be() {
    require_program!("qemu-img");
    let site = Site::new();
    site.run(
        "qemu-img create -f qcow2 base.qcow2 1M && xz -k base.qcow2 && gzip <base.qcow2 >download \
         && truncate -s %512 base.qcow2.xz && truncate -s %512 download && echo >>download",
    );
    for (base, command) in [("base.qcow2.xz", "xz -d"), ("download", "gzip -d")] {
        for format in ["", "--backing-format qcow2", "--backing-format raw"] {
            let flags = format!("--format qcow2 --create --backing-file {base} {format}");
            assert_mentions(&site.refusal(&flags), &[base, command]);
        }
    }
    let flags = "--blk-file base.qcow2.xz --format";
    assert_mentions(&site.refusal(&format!("{flags} qcow2")), &["xz -d"]);
    assert_mentions(&site.start(&format!("{flags} raw")).log(), &["warn", "archive"]);

    // A guest may have written such a file to the start of its disk.
    site.run("cp download used && truncate -s 1M used");
    let daemon = site.start("--format qcow2 --create --backing-file used --backing-format raw");
    assert_mentions(&daemon.log(), &["warn", "archive"]);
    daemon.stop();
    site.run("qemu-img rebase -u -b base.qcow2.xz -F qcow2 disk.img");
    assert_mentions(&site.refusal("--format qcow2 --backing-dir ."), &["xz -d"]);
}
