//! Transports and frontends other than a plain PCI device under QEMU.

use serde_json::json;

use super::{FINISH_FIO, START_FIO, restart_under_fio};
use crate::support::guest::{self, Guest};
use crate::support::*;

#[test]
fn a_microvm_boots_and_survives_kills() {
    require_guest!();
    let site = Site::new();
    let daemon = site.start("--create 64M");
    let disk = guest::disk("disk.sock").replace("vhost-user-blk-pci", "vhost-user-blk");
    // On a busy host this machine fails to measure its clock, and hangs. The last `-append` counts.
    let arguments = format!("{} port=ttyS1 tsc_early_khz=1000000", guest::KERNEL_ARGUMENTS);
    let mut guest = Guest::boot(&site, &format!("-M microvm {disk} -append '{arguments}'"));
    assert_mentions(&guest.run("cat /proc/cmdline"), &["tsc_early_khz"]);
    guest.run("until [ -b /dev/vda ]; do sleep 0.1; done");
    assert_eq!(guest.run("cat /sys/block/vda/mq/0/nr_tags"), "1024");
    guest.run(START_FIO);
    let _daemon = restart_under_fio(&site, daemon, "", kills(3));
    guest.run(FINISH_FIO);
}

#[test]
fn a_disk_comes_back_after_an_unplug_with_a_ring_that_just_holds_seg_max() {
    require_guest!();
    let site = Site::new();
    site.write("disk.img", noise(1, 8 * MIB));
    let daemon = site.start("--seg-max 62");
    // QEMU 10.0's emulator can abort if a CPU uses the memory map while another changes it.
    let flags = format!(
        "-smp 1 -device pcie-pci-bridge,id=slots {},bus=slots,addr=1",
        guest::disk("disk.sock")
    );
    let mut guest = Guest::boot(&site, &flags);
    guest.qmp("device_del", json!({"id": "vda"}));
    wait_until("QEMU has removed it", || {
        !guest.qmp("qom-list", json!({"path": "/machine/peripheral"})).to_string().contains("vda")
    });
    let device = json!({"driver": "vhost-user-blk-pci", "chardev": "disk", "bus": "slots", "addr": "1", "queue-size": 64, "indirect_desc": false});
    wait_until("QEMU has let go of the socket", || {
        guest.try_qmp("device_add", device.clone()).is_ok()
    });
    let read = "until [ -b /dev/vda ]; do sleep 0.1; done; dd if=/dev/vda bs=4M iflag=direct status=none | sha256sum";
    assert_eq!(guest.run(read), site.run("sha256sum <disk.img").trim());
    assert!(!daemon.log().contains("warn"));
}

#[test]
fn user_mode_linux_reads_and_writes() {
    require_guest!();
    let [kernel, module] = ["linux.uml", "uml-virtio_blk.ko"].map(|name| guest::files().join(name));
    require!(kernel.exists(), "User-Mode Linux (see scripts/build-guest)");
    let site = Site::new();
    site.write("disk.img", [noise(1, MIB), vec![0; MIB as usize]].concat());
    site.write(
        "copy",
        "#!/bin/busybox sh\nbusybox mkdir -p /dev; busybox mount -t devtmpfs dev /dev; busybox insmod /bin/virtio_blk.ko\n\
         busybox dd if=/dev/vda of=/dev/vda bs=1M seek=1 count=1 conv=fsync; busybox poweroff -f\n",
    );
    guest::with_programs(&site, &[("copy", &site.path("copy")), ("virtio_blk.ko", &module)]);
    let daemon = site.start("");
    // It ends by signalling its whole process group.
    let line = format!(
        "TMPDIR=$PWD timeout -s KILL 300 setsid -w '{}' mem=512M uml_dir=$PWD initrd=initrd rdinit=/bin/copy con=null con0=null,fd:1 \
         virtio_uml.device=disk.sock:2 >console 2>&1 || cat console",
        kernel.display()
    );
    let console = site.run(&line);
    assert!(site.read("disk.img") == noise(1, MIB).repeat(2), "{console}");
    assert!(!daemon.log().contains("warn"));
}
