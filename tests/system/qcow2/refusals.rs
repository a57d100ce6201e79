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
        (poke(79, 1), ["dirty", "qemu-img check -r all"]),
        (poke(79, 2), ["corrupt", "qemu-img check -r all"]),
        (poke(78, 1), ["unknown incompatible feature 8", "qemu-img convert"]),
        (poke(7, 4), ["version 4", "qemu-img convert"]),
        (poke(23, 40), ["damaged", "qemu-img check"]),
        (poke(36, 0xff), ["damaged", "qemu-img check"]),
        (create("") + " && truncate -s 1000 disk.img", ["cut short", "qemu-img check"]),
        (create("-o compression_type=zstd"), ["zstd", "qemu-img convert"]),
        (create("-o extended_l2=on"), ["extended L2", "qemu-img convert"]),
        (create("-o data_file=data"), ["external file", "qemu-img convert"]),
        (create("-u -b missing -F raw"), ["missing", "qemu-img rebase"]),
        (create("-u -b data -F vmdk"), ["vmdk", "qemu-img convert"]),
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
