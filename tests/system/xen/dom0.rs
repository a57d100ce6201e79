//! Real Xen under emulation: dom0, stock `xl`, and what its PV guest does with a disk.

use std::sync::{Mutex, MutexGuard, PoisonError};

use serde_json::Value;

use crate::support::guest::Guest;
use crate::support::*;

/// Two hosts at once starve each other's guests.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

pub struct Dom0 {
    shell: Guest,
    /// The flags that choose the protocol.
    front_end: &'static str,
    _exclusive: MutexGuard<'static, ()>,
}

impl Dom0 {
    /// Boots with an NVMe drive, mounted on `/mnt`.
    pub fn boot(site: &Site, front_end: &'static str) -> Self {
        let (files, _exclusive) =
            (Bed::Xen.build(), ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner));
        site.run(&format!(
            "truncate -s 1G drive && strip -o vblkd '{}' && strip -o vblkctl '{}' \
             && '{}/scripts/build-xen' '{}' initrd vblkd=vblkd vblkctl=vblkctl",
            env!("CARGO_BIN_EXE_vblkd"),
            env!("CARGO_BIN_EXE_vblkctl"),
            env!("CARGO_MANIFEST_DIR"),
            files.display()
        ));
        let flags = format!(
            "-cpu qemu64 -m 2816 -kernel '{files}/xen' -append 'console=com1 dom0_mem=1536M,max:1536M' \
             -initrd '{files}/vmlinux console=hvc0 quiet mitigations=off port=ttyS1,initrd' \
             -drive file=drive,format=raw,if=none,id=drive,discard=unmap -device nvme,serial=drive,drive=drive",
            files = files.display()
        );
        let mut dom0 =
            Self { shell: Guest::launch(site, "dom0", 0, &flags), front_end, _exclusive };
        dom0.shell.wait_for_shell();
        dom0.run("xen-dom0 start");
        dom0.until("[ -b /dev/nvme0n1 ]");
        // The long commit interval keeps ext4 from flushing by itself, since the test counts flushes.
        dom0.run("mkfs.ext4 -q /dev/nvme0n1 && mount -o commit=600 /dev/nvme0n1 /mnt");
        dom0
    }

    #[track_caller]
    pub fn run(&mut self, line: &str) -> String {
        println!("dom0$ {line}");
        let (succeeded, output) = self.shell.attempt(line);
        if !succeeded {
            let diagnostics = "tail -n 20 /tmp/*.log /var/log/xen/*.log; xenstore-ls -f | grep 'vbd\\|scsi'; dmesg | tail; xl list; vblkctl stats db";
            panic!("{line:?} failed:\n{output}\n{}", self.shell.attempt(diagnostics).1);
        }
        output
    }

    #[track_caller]
    pub fn until(&mut self, condition: &str) {
        self.run(&format!(
            "n=0; until {condition}; do [ $((n += 1)) -lt 600 ] || exit; sleep 0.2; done"
        ));
    }

    #[track_caller]
    pub fn in_guest(&mut self, line: &str) -> String {
        self.run(&format!("xen-dom0 ask vm '{line}'"))
    }

    pub fn serve(&mut self, name: &str) {
        let format = if name == "db" { "qcow2" } else { "raw --direct --num-queues 1" };
        self.serve_with(name, &format!("--blk-file /mnt/{name} --format {format}"));
    }

    pub fn serve_with(&mut self, name: &str, flags: &str) {
        let front_end = self.front_end;
        self.run(&format!(
            "vblkd {front_end} --name {name} {flags} --create 128M --user 65534 >>/tmp/{name}.log 2>&1 &"
        ));
        self.until(&format!("vblkctl stats {name} >/dev/null 2>&1"));
    }

    pub fn stats(&mut self, name: &str) -> Value {
        serde_json::from_str(&self.run(&format!("vblkctl stats {name} --json"))).unwrap()
    }

    pub fn wait_for_writes(&mut self, name: &str) {
        let writes = format!(
            "vblkctl stats {name} | awk '/^all +write / {{ n = $3 }} END {{ print n + 0 }}'"
        );
        let before: u64 = self.run(&writes).parse().unwrap();
        self.until(&format!("[ $({writes}) -gt {} ]", before + 30));
    }

    pub fn drive_flushes(&mut self) -> u64 {
        self.run("awk '{ sum += $16 } END { print sum }' /sys/block/nvme*/stat").parse().unwrap()
    }
}

/// Writes and verifies until `/tmp/stop` appears.
pub fn start_load(dom0: &mut Dom0, device: &str) {
    dom0.in_guest(&format!(
        "rm -f /tmp/stop /tmp/verdict; (until [ -e /tmp/stop ]; do fio --name=load --filename=/dev/{device} --offset=64M --size=8M \
         --rw=randwrite --bsrange=4k-128k --iodepth=16 --direct=1 --ioengine=libaio --verify=crc32c --randrepeat=0 || exit; \
         done; echo good >/tmp/verdict) >/tmp/fio 2>&1 &"
    ));
}

pub fn finish_load(dom0: &mut Dom0) {
    dom0.in_guest("touch /tmp/stop; while pidof fio >/dev/null || ! sleep 1 || pidof fio >/dev/null; do sleep 0.2; done; cat /tmp/verdict || ! cat /tmp/fio");
}

pub fn use_a_disk(dom0: &mut Dom0, name: &str, device: &str) {
    dom0.in_guest(&format!(
        "until [ -b /dev/{device} ]; do sleep 0.1; done; mkfs.ext4 -q /dev/{device} 32M && mount /dev/{device} /mnt \
         && dd if=/dev/urandom of=/mnt/file bs=1M count=4 && cp /mnt/file /mnt/junk && md5sum /mnt/file >/tmp/sum && sync"
    ));
    let flushes = dom0.drive_flushes();
    dom0.in_guest("echo x | dd of=/mnt/small conv=fsync");
    assert!(dom0.drive_flushes() > flushes, "a flush reaches the host's drive");
    // That filesystem's blocks are smaller than a page, which tests the limits that the frontend was given.
    dom0.in_guest("! dmesg | grep \"I/O error\"");
    let blocks = format!("sync; stat -c %b /mnt/{name}");
    let before: u64 = dom0.run(&blocks).parse().unwrap();
    dom0.in_guest("rm /mnt/junk && sync && fstrim /mnt && umount /mnt");
    let after: u64 = dom0.run(&blocks).parse().unwrap();
    assert!(after + 4096 < before, "{before} sectors, and then {after}: {}", dom0.stats(name));

    start_load(dom0, device);
    let dom0 = restart_under_load(
        dom0,
        kills_and_stops(4, 3),
        |dom0| dom0.wait_for_writes(name),
        |dom0, signal| {
            let pid = dom0.stats(name)["pid"].clone();
            dom0.run(&format!("kill -{} {pid}", signal.as_raw()));
            dom0.until(&format!("! grep -qs 'State:.[^Z]' /proc/{pid}/task/*/status"));
            dom0.serve(name);
            dom0
        },
    );
    finish_load(dom0);
    dom0.run(&format!("vblkctl resize {name} 200M"));
    if device.starts_with("sd") {
        // Linux reports the unit attention, and leaves the rest to udev.
        dom0.in_guest(&format!(
            "sg_turs /dev/{device}; dmesg | grep \"Capacity data has changed\" && echo 1 >/sys/block/{device}/device/rescan"
        ));
    }
    dom0.in_guest(&format!(
        "until grep -q 409600 /sys/block/{device}/size; do sleep 0.1; done; e2fsck -fn /dev/{device} \
         && mount /dev/{device} /mnt && md5sum -c /tmp/sum && umount /mnt && ! dmesg | grep -i \"I/O error\\|blkif:\""
    ));
}

pub fn check_nothing_is_left(dom0: &mut Dom0) {
    dom0.until("[ $(xl list | wc -l) = 2 ] && vblkctl list >/tmp/list && grep -q listening /tmp/list && ! sed 1d /tmp/list | grep -v listening");
    dom0.until("! xenstore-ls -f | grep -q 'vbd/[0-9]*/\\|scsi/[0-9]'");
    dom0.run("! grep -h '^queue-\\|^pool-\\|gntdev' /proc/[0-9]*/task/*/comm /proc/[0-9]*/maps 2>/dev/null | grep . && ! grep evtchn:vblk /proc/interrupts");
    dom0.run(
        "! grep 'error:\\|warn:' /tmp/db.log /tmp/raw.log | grep -v 'in use as\\|sandbox lacks'",
    );
}

/// Saves and restores the guest under load, and reboots it.
pub fn save_and_reboot(dom0: &mut Dom0, name: &str, device: &str) {
    start_load(dom0, device);
    dom0.wait_for_writes(name);
    dom0.run("xl save vm /mnt/saved && xl restore /mnt/saved >/tmp/xl.log 2>&1");
    dom0.wait_for_writes(name);
    finish_load(dom0);

    let domain = dom0.run("xl domid vm");
    dom0.in_guest("(sleep 1; reboot -f) &");
    dom0.until(&format!(
        "xenstore-read /local/domain/$(({domain} + 1))/console/tty 2>/dev/null | grep -q pts"
    ));
    dom0.run("xen-dom0 ask vm");
}

/// Destroys the guest under load, and checks what is left of it and of the image `db`.
pub fn tear_down(dom0: &mut Dom0, site: &Site, device: &str) {
    dom0.in_guest(&format!("e2fsck -fn /dev/{device}"));
    start_load(dom0, device);
    dom0.wait_for_writes("db");
    dom0.run("xl destroy vm");
    check_nothing_is_left(dom0);

    dom0.run("killall vblkd");
    dom0.until("! vblkctl list | grep -q db");
    dom0.run("n=0; until umount /mnt; do [ $((n += 1)) -lt 100 ] || exit; sleep 0.2; done");
    site.run("debugfs -R 'dump db db.qcow2' drive");
    crate::qcow2::check(site, "db.qcow2", true);
}
