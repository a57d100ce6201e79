//! The Debian package on a live host: systemd, AppArmor, libvirt, and a guest under QEMU 7.2.

mod scenarios;

use std::path::Path;

use serde_json::Value;

use crate::support::guest::{Guest, KERNEL_ARGUMENTS};
use crate::support::*;

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");
/// As `systemd-escape my-db` gives it, quoted for the shell.
const UNIT: &str = r"vblkd@my\\x2ddb";
const SETTINGS: &str = "/etc/vblkd/my-db.conf";
const IMAGE: &str = "/srv/data/db.img";

/// A boot sector that counts, and writes its count to the next sector at each tick of the clock.
#[rustfmt::skip]
const COUNTER: &[u8] = &[
    0x31, 0xc0, 0x8e, 0xd8, 0x8e, 0xc0, 0xfb, // zero ds and es; sti
    0x66, 0xff, 0x06, 0x00, 0x80,             // inc dword [0x8000]
    0xb8, 0x01, 0x03, 0xbb, 0x00, 0x80,       // write one sector from there
    0xb9, 0x02, 0x00, 0xba, 0x80, 0x00,       // to sector 2 of the first disk
    0xcd, 0x13, 0xf4, 0xeb, 0xea,             // int 0x13; hlt; back to the inc
];

struct Host(Guest);

impl Host {
    /// Boots with `new.deb`, version 0.1.0 as `old.deb`, and `boot.img` in root's folder.
    fn boot(site: &Site, files: &Path) -> Self {
        let programs = Path::new(env!("CARGO_BIN_EXE_vblkd")).parent().unwrap().display();
        let mut sector = COUNTER.to_vec();
        sector.resize(510, 0);
        site.write("boot.img", [&sector[..], &[0x55, 0xaa]].concat());
        site.run(&format!(
            "set -e; umask 022; cp \"$(PACKAGE_DIR=$PWD '{CHECKOUT}/scripts/build-deb' '{programs}')\" new.deb
             install -D -s '{}' old/usr/bin/vblkd; mkdir -p old/DEBIAN old/usr/lib/systemd/system old/etc/vblkd
             for unit in vblkd@.service vblkd@.socket; do
                 git -c safe.directory='*' -C '{CHECKOUT}' show {}:packaging/$unit >old/usr/lib/systemd/system/$unit
             done
             dpkg-deb -f new.deb | sed 's/^Version:.*/Version: 0.1.0/' >old/DEBIAN/control
             dpkg-deb -Znone --build old old.deb; tar cf files.tar new.deb old.deb boot.img",
            released::V0_1.program("vblkd").display(),
            released::V0_1.0,
        ));
        let flags = format!(
            "-cpu max,la57=off -kernel '{files}/vmlinuz' -initrd '{files}/initrd' -append '{KERNEL_ARGUMENTS} root=/dev/nvme0n1 rw' \
             -drive file='{files}/root.img',format=raw,if=none,id=root,snapshot=on -device nvme,serial=root,drive=root \
             -drive file=files.tar,format=raw,if=virtio",
            files = files.display()
        );
        let mut host = Self(Guest::launch(site, "host", 2048, &flags));
        host.0.wait_for_shell();
        host.until("[ -b /dev/vda ]");
        host.run("tar xf /dev/vda");
        host
    }

    #[track_caller]
    fn attempt(&mut self, line: &str) -> (bool, String) {
        println!("host$ {line}");
        self.0.attempt(line)
    }

    #[track_caller]
    fn run(&mut self, line: &str) -> String {
        let (succeeded, output) = self.attempt(line);
        if !succeeded {
            let (_, diagnostics) = self.0.attempt(
                "vblkctl list; journalctl -n 50 --no-pager -o short-monotonic; tail /var/log/libvirt/qemu/*.log",
            );
            panic!("{line:?} failed:\n{output}\n{diagnostics}");
        }
        output
    }

    #[track_caller]
    fn complaint(&mut self, line: &str) -> String {
        self.run(&format!("! {line}"))
    }

    #[track_caller]
    fn until(&mut self, condition: &str) {
        self.run(&format!("(end=$((SECONDS + 240)); until {condition}; do ((SECONDS < end)) || exit; sleep 0.5; done)"));
    }

    #[track_caller]
    fn disk(&mut self, name: &str) -> Value {
        let disks: Value = serde_json::from_str(&self.run("vblkctl list --json")).unwrap();
        let row = disks.as_array().unwrap().iter().find(|disk| disk["name"] == name);
        row.unwrap_or_else(|| panic!("{name} has no row in {disks}")).clone()
    }

    /// Waits until the guest has written some more.
    #[track_caller]
    fn wait_for_progress(&mut self) {
        let count = format!("$(od -An -tu4 -j512 -N4 {IMAGE})");
        let before: u32 = self.run(&format!("echo {count}")).parse().unwrap();
        self.until(&format!("(({count} > {before} + 5))"));
    }

    fn start_guest(&mut self) {
        self.run(&format!("dd if=boot.img of={IMAGE} conv=notrunc status=none"));
        self.run(
            "echo \"<domain type='qemu'><name>vm</name><memory unit='MiB'>32</memory><os><type>hvm</type></os>\
             $(vblkctl attach my-db --for libvirt)</domain>\" >vm.xml && virsh create vm.xml",
        );
        self.run("grep -q enforce /proc/$(cat /run/libvirt/qemu/vm.pid)/attr/current");
        self.wait_for_progress();
    }
}

#[test]
#[ignore = "slow: needs a Debian host and the earlier releases"]
fn failures_only_pause_the_guest_and_are_reported() {
    require_root!();
    let site = Site::new();
    let host = &mut Host::boot(&site, &Bed::Host.build());
    scenarios::upgrade_from_0_1_0(host);
    scenarios::late_mount(host);
    host.start_guest();
    scenarios::bad_settings(host);
    scenarios::missing_files(host);
    scenarios::kills(host);
    scenarios::monitoring(host);
    scenarios::timed_backup(host);
    scenarios::reinstall(host);
    scenarios::migration(host);
    scenarios::root_squash(host);
    scenarios::network_base(host);
    scenarios::xen_disk(host);
    scenarios::purge(host);
}
