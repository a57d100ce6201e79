//! Booted Linux guests, and their firmware.

mod drives;
mod frontends;
mod migration;
mod nfs;

use std::path::Path;

use rustix::process::Signal;
use serde_json::json;

use crate::support::guest::{self, Guest, Qemu};
use crate::support::*;

/// Writes and verifies, from every CPU, until `/tmp/stop` appears.
pub const START_FIO: &str = "(while [ ! -e /tmp/stop ]; do \
    fio --name=load --filename=/dev/vda --direct=1 --ioengine=libaio --iodepth=16 --numjobs=$(nproc) \
        --cpus_allowed=0-$(($(nproc) - 1)) --cpus_allowed_policy=split --rw=randwrite --bsrange=512-64k --size=16M --offset_increment=16M --loops=2 --fsync=200 \
        --verify=crc32c --verify_backlog=64 --verify_fatal=1 --verify_state_save=0 --randrepeat=0 >/tmp/fio.log 2>&1 \
        || { touch /tmp/failed; break; }; done; touch /tmp/done) >/dev/null 2>&1 &";
/// Reads into pages that no CPU writes, so that only the dirty log tells of their changes.
const START_READER: &str = "fio --name=reader --filename=/dev/vda --direct=1 --rw=randread --bs=64k \
    --size=32M --rate_iops=200 --time_based --runtime=1h >/dev/null 2>&1 &";
pub const FINISH_FIO: &str = "touch /tmp/stop; until [ -e /tmp/done ]; do sleep 0.2; done; cat /tmp/fio.log; \
    [ ! -e /tmp/failed ] && ! dmesg | grep -iE 'I/O error|is not a head'";

/// Waits until the daemon called `name` has completed some more writes.
pub fn wait_for_progress(site: &Site, name: &str) {
    let writes =
        || site.ask(&format!("stats {name}"))["requests"]["write"]["count"].as_u64().unwrap();
    let before = writes();
    wait_until("the guest makes progress", || writes() >= before + 100);
}

/// Restarts the daemon of `disk` with these flags once for each signal, while its guest writes.
pub fn restart_under_fio(
    site: &Site,
    daemon: Daemon,
    flags: &str,
    signals: impl Iterator<Item = Signal>,
) -> Daemon {
    let restart = |daemon: Daemon, signal| {
        daemon.end(signal);
        site.start(flags)
    };
    restart_under_load(daemon, signals, |_| wait_for_progress(site, "disk"), restart)
}

fn use_a_filesystem(site: &Site, flags: &str) {
    let daemon = site.start(&format!("--create 256M --serial abc123 {flags}"));
    let mut guest = Guest::boot(site, &guest::attached(site, "--memory 512M"));
    assert_eq!(
        guest.run("cd /sys/block/vda; echo $(cat serial) $(cat size cache_type) $(ls mq)"),
        "abc123 524288 write back 0 1"
    );
    guest.run("mkfs.ext4 -q -F /dev/vda && mount /dev/vda /mnt");
    guest.run(
        "fio --name=files --directory=/mnt --size=12M --numjobs=2 --cpus_allowed=0,1 --cpus_allowed_policy=split --direct=1 \
         --ioengine=libaio --iodepth=16 --rw=randwrite --bsrange=4k-128k --verify=crc32c --verify_state_save=0 --end_fsync=1",
    );
    assert_eq!(
        site.ask("stats disk")["per_queue"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|queue| queue["requests"]["write"].is_object())
            .count(),
        2
    );

    for (cache_type, mode) in
        [("write back", "writeback"), ("write through", "writethrough")].repeat(2)
    {
        guest.run(&format!("echo '{cache_type}' >/sys/block/vda/cache_type"));
        assert_eq!(site.ask("stats disk")["cache_mode"], mode);
    }
    let sum = guest.run("sha256sum /mnt/files.0.0");
    let before = host::allocated_bytes(&site.path("disk.img"));
    guest.run("rm /mnt/files.1.0 && sync && fstrim /mnt");
    assert!(host::allocated_bytes(&site.path("disk.img")) < before - 8 * MIB);

    site.ask("resize disk 512M");
    guest.run(
        "until [ $(cat /sys/block/vda/size) = 1048576 ]; do sleep 0.1; done; resize2fs /dev/vda",
    );
    assert!(guest.run("df -m /mnt | awk 'END { print $2 }'").parse::<u32>().unwrap() > 450);

    guest.run("umount /mnt");
    guest.qmp("system_reset", json!({}));
    guest.wait_for_shell();
    assert_eq!(guest.run("cat /sys/block/vda/cache_type"), "write through", "QEMU remembers it");
    assert_eq!(site.ask("stats disk")["cache_mode"], "writethrough");
    assert_eq!(guest.run("e2fsck -fn /dev/vda >/dev/null 2>&1 && mount -o ro /dev/vda /mnt && sha256sum /mnt/files.0.0"), sum);
    drop(guest);
    assert!(!daemon.log().contains("warn") && !daemon.log().contains("error"));
    daemon.stop();
}

#[test]
fn ext4_lives_its_whole_life_on_a_raw_image() {
    require_guest!();
    let site = Site::with_engine("io-uring");
    use_a_filesystem(&site, "");
    site.run("PATH=$PATH:/sbin e2fsck -fn disk.img");
}

#[test]
#[ignore = "slow: keeps an emulated guest busy for long"]
fn ext4_lives_its_whole_life_on_qcow2_with_threads_and_direct_io() {
    require_guest!();
    let site = Site::with_engine("threads");
    use_a_filesystem(&site, "--format qcow2 --direct");
    crate::qcow2::check(&site, "disk.img", false);
}

#[test]
fn a_backup_under_fio_holds_a_sound_filesystem() {
    require_guest!();
    let site = Site::new();
    let _daemon = site.start("--create 128M --format qcow2");
    let mut guest = Guest::boot(&site, &guest::attached(&site, "--memory 512M"));
    guest.run("mkfs.ext4 -q -F /dev/vda && mount /dev/vda /mnt && echo kept >/mnt/note && sync");
    guest.run(
        "fio --name=files --directory=/mnt --size=8M --nrfiles=50 --numjobs=2 --create_on_open=1 --unlink_each_loop=1 \
         --rw=randwrite --fsync=8 --loops=100000 >/dev/null 2>&1 &",
    );
    for kind in ["full", "incremental", "incremental"] {
        wait_for_progress(&site, "disk");
        let backup = site.ask("backup disk b --bandwidth 20M");
        assert_eq!(backup["kind"], kind);
        site.run(&format!("qemu-img convert -O raw {} it", backup["path"]));
        let check = "PATH=$PATH:/sbin; e2fsck -pE journal_only it >&2; e2fsck -fn it >&2 && debugfs -R 'cat note' it";
        assert_eq!(site.run(check).trim(), "kept");
    }
}

#[test]
fn a_read_only_disk_with_large_blocks_serves_many_queues() {
    require_guest!();
    let site = Site::new();
    site.write("disk.img", noise(1, 4 * MIB));
    let _daemon = site.start("--read-only --logical-block-size 4096");
    let mut guest = Guest::boot(
        &site,
        &(guest::attached(&site, "--disk-only --queues 128") + ",queue-size=1024"),
    );
    assert_eq!(guest.run("cd /sys/block/vda; echo $(cat ro queue/logical_block_size)"), "1 4096");
    assert_eq!(guest.run("sha256sum </dev/vda"), site.run("sha256sum <disk.img").trim());
    assert!(!guest.attempt("echo x >/dev/vda").0);
}

#[test]
fn seabios_boots_from_the_disk() {
    require_program!("qemu-system-x86_64");
    let site = Site::new();
    // mov dx, 0x3f8; then for each letter mov al, letter; out dx, al; and at last jmp $.
    let mut image: Vec<u8> = [0xba, 0xf8, 0x03]
        .into_iter()
        .chain("booted".bytes().flat_map(|c| [0xb0, c, 0xee]))
        .chain([0xeb, 0xfe])
        .collect();
    image.resize(MIB as usize, 0);
    image[510..512].copy_from_slice(&[0x55, 0xaa]);
    site.write("disk.img", image);
    // A path that needs quoting twice over, and fewer queues than QEMU would ask for.
    let mut command = site.vblkd("--direct --name disk --num-queues 1");
    command.args(["--socket-path", "it's a, b.sock"]);
    let _daemon = site.spawn(command).ready();
    let flags = guest::attached(&site, "--memory 128M") + " -smp 2";
    let qemu = Qemu::start(&site, "bios", 128, &flags);
    qemu.wait_for_console("booted");
}

#[test]
fn ovmf_reads_a_script_from_the_disk() {
    let firmware = Path::new("/usr/share/ovmf/OVMF.fd");
    require!(firmware.exists(), "OVMF");
    require_program!("qemu-system-x86_64");
    let site = Site::new();
    site.run("mkdir files && echo '@echo -off\necho read-by-firmware' >files/startup.nsh && qemu-img convert fat:files disk.img");
    let _daemon = site.start("");
    let qemu = Qemu::start(
        &site,
        "uefi",
        256,
        &format!("-bios {} {}", firmware.display(), guest::attached(&site, "--memory 256M")),
    );
    qemu.wait_for_console("read-by-firmware");
}

fn our_programs() -> [(&'static str, &'static Path); 2] {
    [
        ("vblkd", Path::new(env!("CARGO_BIN_EXE_vblkd"))),
        ("vblkctl", Path::new(env!("CARGO_BIN_EXE_vblkctl"))),
    ]
}

/// Boots a guest that has our programs and these tests, for storage that only a guest can have.
fn boot_with_tests(site: &Site, flags: &str) -> Guest {
    let tests = std::env::current_exe().unwrap();
    let tools = site.run("PATH=$PATH:/usr/sbin:/sbin; for tool in nvme mdadm dmsetup; do command -v $tool || true; done");
    let tools = tools.lines().map(|path| (path.rsplit('/').next().unwrap(), Path::new(path)));
    let programs: Vec<_> =
        our_programs().into_iter().chain(tools).chain([("tests", &*tests)]).collect();
    let initrd = guest::with_programs(site, &programs);
    let mut guest = Guest::launch(site, "guest", 1024, &format!("{initrd} {flags}"));
    guest.wait_for_shell();
    guest
}

#[test]
fn lifetime_comes_from_an_nvme_health_log() {
    // Only a guest has an NVMe device to spare, so this test runs itself inside one.
    if let Ok(device) = std::env::var("NVME_UNDER_TEST") {
        return crate::storage::check_nvme_lifetime(&device);
    }
    require_guest!();
    let site = Site::new();
    site.set_len("nvme.img", 16 * MIB);
    let nvme = "-drive file=nvme.img,format=raw,if=none,id=flash -device nvme,serial=1,drive=flash,smart_critical_warning=1";
    let mut guest = boot_with_tests(&site, nvme);
    let output = guest.run("until [ -b /dev/nvme0n1 ]; do sleep 0.1; done; INSTALLED_PROGRAMS=/bin NVME_UNDER_TEST=/dev/nvme0n1 tests lifetime_comes_from");
    assert_mentions(&output, &["1 passed"]);
}

/// cloud-hypervisor needs KVM, so it runs inside an emulated guest, with the daemon beside it.
/// Its own guest has one CPU, since more do not boot there.
#[test]
fn fio_survives_kills_under_cloud_hypervisor() {
    let Some(program) = std::env::var_os("CLOUD_HYPERVISOR") else {
        return report_skipped("CLOUD_HYPERVISOR to name a binary");
    };
    require_guest!();
    let site = Site::new();
    let [kernel, initrd] = ["vmlinuz", "initrd"].map(|name| guest::files().join(name));
    let extras =
        [("cloud-hypervisor", Path::new(&program)), ("vmlinuz", &kernel), ("initrd", &initrd)];
    let mut host = Guest::launch(
        &site,
        "host",
        2048,
        &guest::with_programs(&site, &[&our_programs()[..], &extras].concat()),
    );
    host.wait_for_shell();
    let start_daemon = "vblkd --socket-path /tmp/disk.sock --blk-file /tmp/disk --format raw --create 64M 2>>/tmp/log & echo $! >/tmp/pid";
    let until = |condition: &str| {
        format!(
            "for _ in $(seq 120); do {condition} && exit; sleep 1; done; tail /tmp/log /tmp/errors /tmp/console /tmp/output | tr @ =; false"
        )
    };
    let wait_for_writes = until("vblkctl metrics | grep -q 'requests_total.*write\"} [0-9][0-9]'");
    let tell = |line: &str| format!("echo '{}' >/dev/pts/0", line.replace('\'', "'\\''"));
    let wait_for_replies = |count: u32| until(&format!("[ $(grep -c @@ /tmp/output) = {count} ]"));

    host.run(start_daemon);
    host.run(&until("vblkctl health disk"));
    host.run(&format!(
        "modprobe kvm-amd && mkdir /dev/pts && mount -t devpts pts /dev/pts || exit; \
         cloud-hypervisor --kernel /bin/vmlinuz --initramfs /bin/initrd \
         --cmdline '{} port=hvc0' --cpus boot=1 --serial file=/tmp/console --console pty \
         $(vblkctl attach disk --for cloud-hypervisor --memory 512M) >/tmp/errors 2>&1 &",
        guest::KERNEL_ARGUMENTS
    ));
    host.run(&until("[ -c /dev/pts/0 ]"));
    host.run("stty -F /dev/pts/0 raw -echo; touch /tmp/output; cat /dev/pts/0 >/tmp/output 2>&1 &");
    host.run(&wait_for_replies(1));
    host.run(&tell(START_FIO));
    let restart = |mut host: Guest, signal: Signal| {
        host.run(&format!("kill -{} $(cat /tmp/pid); {start_daemon}", signal.as_raw()));
        host
    };
    host = restart_under_load(host, kills(5), |host| drop(host.run(&wait_for_writes)), restart);
    host.run(&tell(FINISH_FIO));
    host.run(&wait_for_replies(3));
    host.run("tr @ = </tmp/output; tail -n 1 /tmp/output | grep -q @@0 && ! grep -E 'warn|error' /tmp/log");
}
