//! qcow2 images that must not be served, and files that an image must not reach.

use crate::support::*;

/// A shell command that sets one byte of the image.
fn poke(offset: u32, byte: u8) -> String {
    format!(
        "qemu-img create -f qcow2 disk.img 1M && printf '\\{byte:03o}' | dd of=disk.img bs=1 seek={offset} conv=notrunc"
    )
}

#[test]
fn an_image_that_cannot_be_served_safely_is_refused_untouched() {
    require_program!("qemu-img");
    let create = |options: &str| format!("qemu-img create -f qcow2 {options} disk.img 1M");
    let site = Site::new();
    for (make, words) in [
        (poke(35, 2), ["encrypted", "qemu-img convert"]),
        (poke(79, 2), ["corrupt", "qemu-img check -r all"]),
        (poke(78, 1), ["unknown incompatible feature 8", "qemu-img convert"]),
        (poke(7, 4), ["version 4", "qemu-img convert"]),
        (poke(23, 40), ["damaged", "qemu-img check"]),
        (poke(36, 0xff), ["damaged", "qemu-img check"]),
        (create("") + " && truncate -s 1000 disk.img", ["cut short", "qemu-img check"]),
        (create("-u -b missing -F raw"), ["missing", "qemu-img rebase"]),
        (create("-u -b other -F vmdk") + " && touch other", ["vmdk", "qemu-img convert"]),
        (create("-o data_file=data") + " && rm data", ["data file", "qemu-img amend"]),
        (
            create(r#"-u -F raw -b 'json:{"driver":"raw","offset":512,"file.filename":"other"}'"#),
            ["plain local file", "qemu-img rebase"],
        ),
        (
            create("") + " && dd if=/dev/zero of=disk.img bs=64K seek=2 count=1 conv=notrunc",
            ["reference counts", "qemu-img check -r all"],
        ),
        (
            create("-u -b b -F qcow2")
                + " && qemu-img create -f qcow2 -u -b disk.img -F qcow2 b 1M",
            ["loop", "qemu-img rebase"],
        ),
    ] {
        site.run(&format!("rm -f disk.img && {make}"));
        let before = site.read("disk.img");
        assert_mentions(&site.refusal("--format qcow2 --backing-dir ."), &words);
        assert!(site.read("disk.img") == before);
    }
}

#[test]
fn a_backing_file_is_opened_only_if_it_is_allowed() {
    require_program!("qemu-img");
    let site = Site::new();
    site.run("mkdir bases bases-not && truncate -s 1M secret bases/base bases-not/base && ln -s ../secret bases/link");
    for (name, real_name) in [
        ("secret", "secret"),
        ("bases/link", "secret"),
        ("bases/../secret", "secret"),
        ("bases-not/base", "bases-not/base"),
    ] {
        site.run(&format!("qemu-img create -f qcow2 -b {name} -F raw disk.img"));
        let refusal = site.refusal("--format qcow2 --backing-dir bases --backing-file bases/base");
        assert_mentions(&refusal, &[site.path(real_name).to_str().unwrap(), "--backing-dir"]);
        site.start(&format!("--format qcow2 --backing-file {real_name}")).stop();
    }
}

#[test]
fn the_format_of_a_backing_file_is_never_guessed() {
    require_program!("qemu-img");
    let site = Site::new();
    site.run(
        "qemu-img create -f qcow2 base 1M && qemu-img create -f qcow2 -b base -F raw disk.img 1M",
    );
    let serve = |flags: &str| {
        let (_daemon, mut driver) = site.serve(&format!("--format qcow2 --backing-dir . {flags}"));
        driver.ok(&Req::read(0, 512))
    };
    assert!(serve("").starts_with(b"QFI"), "it is recorded as raw");

    // Turn the extension that records the format into one that nobody knows.
    let mut image = site.read("disk.img");
    let extension = image.windows(4).position(|bytes| bytes == [0xe2, 0x79, 0x2a, 0xca]).unwrap();
    image[extension] = 0x11;
    site.write("disk.img", image);
    assert_mentions(
        &site.refusal("--format qcow2 --backing-dir ."),
        &["never guessed", "qemu-img rebase"],
    );
    assert_eq!(serve("--backing-format qcow2"), [0; 512]);
}

#[test]
fn a_data_file_is_opened_only_if_it_is_allowed_and_is_locked() {
    require_program!("qemu-img");
    let site = Site::new();
    site.run("qemu-img create -f qcow2 -o data_file=data disk.img 1M");
    assert_mentions(&site.refusal("--format qcow2"), &["data file", "--backing-dir"]);
    let _daemon = site.start("--format qcow2 --backing-file data");
    assert!(host::is_locked(&site, "data"));
}

#[test]
fn a_corrupt_image_can_be_rescued_and_a_damaged_entry_fails_only_its_cluster() {
    require_program!("qemu-io");
    let site = Site::new();
    site.run("qemu-img create -f qcow2 disk.img 1M && qemu-io -c 'write -P 7 0 128K' disk.img");
    let mut image = site.read("disk.img");
    image[79] = 2;
    image[4 * 65536 + 6] = 2;
    site.write("disk.img", &image);
    let (daemon, mut driver) = site.serve("--format qcow2 --read-only");
    assert_eq!(driver.status(&Req::read(0, 512)), IOERR);
    driver.expect(64 * KIB, &[7; 65536]);
    daemon.wait_for_log("L2 table is damaged");
    daemon.stop();
    assert!(site.read("disk.img") == image);
}

#[test]
fn a_version_2_image_with_snapshots_does_not_grow() {
    require_program!("qemu-img");
    let site = Site::new();
    site.run(
        "qemu-img create -f qcow2 -o compat=0.10 disk.img 1M && qemu-img snapshot -c a disk.img",
    );
    let daemon = site.start("--format qcow2");
    assert_mentions(&complaint(&mut site.vblkctl("resize disk 2M")), &["snapshots", "compat=1.1"]);
    daemon.stop();
    site.run("qemu-img snapshot -a a disk.img");
}
