//! What `vblkctl attach` prints. The guest tests boot from it.

use serde_json::json;

use crate::support::*;

#[test]
fn qemu_gets_the_reconnect_option_of_its_version() {
    let site = Site::new();
    let _daemon = site.start("--create 1M");
    let socket = site.path("disk.sock").display().to_string();
    for (version, reconnect) in
        [("7.2.19", "reconnect=1"), ("9.1.50", "reconnect=1"), ("10.0.2", "reconnect-ms=100")]
    {
        site.run(&format!(
            "printf '#!/bin/sh\\necho QEMU emulator version {version} \\\\(Debian 1:2.3\\\\)' >qemu; chmod +x qemu"
        ));
        for flag in ["--vmm ./qemu", &format!("--qemu-version {version}")] {
            assert_eq!(
                succeed(&mut site.vblkctl(&format!("attach disk --for qemu --disk-only {flag}"))),
                format!(
                    "-chardev socket,id=vblkd-disk,path={socket},{reconnect} \
                     -device vhost-user-blk-pci,id=vblkd-disk,chardev=vblkd-disk\n"
                )
            );
        }
    }
    let output = site.vblkctl("attach disk --for qemu").env("PATH", "/nowhere").output().unwrap();
    assert_mentions(&String::from_utf8_lossy(&output.stdout), &["-m 2G", "size=2G,share=on"]);
    assert!(output.status.success());
}

#[test]
fn libvirt_and_cloud_hypervisor_get_shared_memory_and_the_socket() {
    let site = Site::new();
    let _daemon = site.start("--create 1M --name disk --socket-path a&b.sock --num-queues 4");
    let folder = site.path("").display().to_string();
    assert_eq!(
        site.ask("attach disk --for cloud-hypervisor --memory 1.5G --queues 2"),
        json!({"arguments": [
            "--memory", "size=1536M,shared=on",
            "--disk", format!("vhost_user=on,socket={folder}a&b.sock,num_queues=2"),
        ]})
    );
    let xml = succeed(&mut site.vblkctl("attach disk --for libvirt --target vdc"));
    let path = format!("path='{folder}a&amp;b.sock'");
    assert_mentions(&xml, &["<access mode='shared'/>", "queues='4'", &path, "dev='vdc'"]);
    let device = succeed(&mut site.vblkctl("attach disk --for libvirt --disk-only"));
    assert!(device.starts_with("<disk ") && device.ends_with("</disk>\n"), "{device}");

    for (arguments, words) in [
        ("--for qemu --queues 5", "--num-queues"),
        ("--for qemu --memory 4096", "give a unit"),
        ("--for qemu --vmm ./missing", "cannot get the version of ./missing"),
    ] {
        assert_mentions(
            &complaint(&mut site.vblkctl(&format!("attach disk {arguments}"))),
            &[words],
        );
    }
}
