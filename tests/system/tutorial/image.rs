//! A small substitute for a cloud image. Like one, it is a compressed qcow2 file that the firmware
//! boots, with its root filesystem on the disk and a login on the serial console.

use std::path::PathBuf;

use crate::support::guest::{self, KERNEL_ARGUMENTS};
use crate::support::*;

/// The initrd's only job is to mount the disk.
const INIT: &str = "#!/bin/busybox sh
/bin/busybox --install -s /bin
mkdir -p /dev /proc /root
mount -t proc proc /proc
mount -t devtmpfs dev /dev
modprobe -a virtio_pci virtio_blk
mount -t ext4 /dev/vda2 /root
mount --move /dev /root/dev
mount --move /proc /root/proc
exec switch_root /root /bin/init
";

const INITTAB: &str = "::respawn:/bin/getty -L 115200 ttyS0\n::shutdown:/bin/umount -a -r\n";
/// Leaves only the output of commands on the console, and reports the login as `Terminal` expects.
const PROFILE: &str = "stty -echo; PS1= PS2=; echo @@0\n";

/// Starts the boot sector of the first partition. The usual code reads that straight over itself,
/// and the emulator would go on with its old translation: it does not see a daemon's writes.
#[rustfmt::skip]
const BOOT_CODE: &[u8] = &[
    0x31, 0xc0, 0x8e, 0xd8, 0x8e, 0xc0, 0xfc,             // zero ds and es; cld
    0xb8, 0x01, 0x02, 0xbb, 0x00, 0x80,                   // read one sector to 0x8000
    0xb9, 0x02, 0x00, 0xb6, 0x00, 0xcd, 0x13,             // the disk's second; int 0x13
    0x89, 0xde, 0xbb, 0x00, 0x7c, 0x89, 0xdf,             // si = 0x8000; di = bx = 0x7c00
    0xb9, 0x00, 0x01,                                     // cx = 256
    0x66, 0xc7, 0x06, 0x00, 0x06, 0xf3, 0xa5, 0xff, 0xe3, // put "rep movsw; jmp bx" at 0x600
    0xea, 0x00, 0x06, 0x00, 0x00,                         // jmp 0x600
];
const BOOT_START: u32 = 1;
const BOOT_SECTORS: u32 = 65536 - BOOT_START;
const ROOT_SECTORS: u32 = 8 * 65536;

/// Builds the image out of the test guest's kernel, modules and BusyBox, and returns its path.
pub fn build(site: &Site) -> PathBuf {
    let files = guest::files();
    let files = files.display();
    site.run(&format!(
        "mkdir initrd root && cd initrd && \
         cpio --quiet -id bin/busybox '*/virtio*.ko' '*/modules.dep' <'{files}/initrd'"
    ));
    site.write("initrd/init", INIT);
    // A panic must not reboot: the console would never fall silent, and the test never end.
    site.write(
        "syslinux.cfg",
        format!("default vmlinuz initrd=initrd.img {KERNEL_ARGUMENTS} panic=0\n"),
    );
    site.run(&format!(
        "set -e; chmod +x initrd/init
         (cd initrd && find . | cpio --quiet -o -H newc) >initrd.img
         mformat -C -i boot.fs -T {BOOT_SECTORS} -h 16 -s 32 -H {BOOT_START} ::
         mcopy -i boot.fs '{files}/vmlinuz' initrd.img syslinux.cfg ::
         syslinux --install boot.fs"
    ));

    site.run("cd root && mkdir bin dev etc proc root && cp ../initrd/bin/busybox bin");
    site.run("cd root/bin && ./busybox --list | grep -vx busybox | xargs -n 1 ln -s busybox");
    site.write("root/etc/inittab", INITTAB);
    site.write("root/etc/profile", PROFILE);
    site.write("root/etc/passwd", "root::0:0:root:/root:/bin/sh\n");
    site.write("root/etc/group", "root:x:0:\n");
    site.set_len("root.fs", u64::from(ROOT_SECTORS) * 512);
    site.run("PATH=$PATH:/sbin mkfs.ext4 -q -b 4096 -d root root.fs");

    site.set_len("boot.fs", u64::from(BOOT_SECTORS) * 512);
    site.write("mbr", master_boot_record());
    site.run("qemu-img convert -c -f raw -O qcow2 mbr boot.fs root.fs cloud.qcow2");
    site.path("cloud.qcow2")
}

/// Has a bootable FAT partition, and a Linux one after it.
fn master_boot_record() -> Vec<u8> {
    let partition = |status: u8, kind: u8, start: u32, sectors: u32| {
        [[status, 0, 0, 0], [kind, 0, 0, 0], start.to_le_bytes(), sectors.to_le_bytes()].concat()
    };
    let mut sector = BOOT_CODE.to_vec();
    sector.resize(446, 0);
    sector.extend(partition(0x80, 0x0e, BOOT_START, BOOT_SECTORS));
    sector.extend(partition(0, 0x83, BOOT_START + BOOT_SECTORS, ROOT_SECTORS));
    sector.resize(510, 0);
    sector.extend([0x55, 0xaa]);
    sector
}
