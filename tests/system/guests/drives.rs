//! `vblkctl drives` and protection information, on emulated NVMe, against what nvme-cli reports.

use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use serde_json::{Value, json};

use crate::support::*;

const PROTECTED: &str = "/dev/nvme0n2";
/// The test damages this sector of the protected namespace, once it has been written.
const BAD_SECTOR: u64 = 2048 + 300;

const DRIVES: &str = "-device nvme,id=first,serial=A1,smart_critical_warning=5 \
    -drive file=plain,format=raw,if=none,id=plain -device nvme-ns,bus=first,drive=plain,logical_block_size=4096,physical_block_size=4096 \
    -drive file=protected,format=raw,if=none,id=protected -device nvme-ns,bus=first,drive=protected,ms=8,pi=1 \
    -device nvme-subsys,id=paths -device nvme,id=second,serial=B2,subsys=paths \
    -drive file=mirror,format=raw,if=none,id=mirror -device nvme-ns,bus=second,drive=mirror";

/// A filesystem on device mapper, on a mirror of a partition and another drive.
const STACK: &str = "until [ -b /dev/nvme0n2 -a -b /dev/nvme1n1 ]; do sleep 0.1; done; modprobe -a dm-mod raid1 \
    && (printf 'n\\np\\n1\\n\\n\\nw\\n' | fdisk /dev/nvme1n1; true) \
    && mdadm --create /dev/md0 --run --assume-clean --level 1 -n 2 /dev/nvme0n1 /dev/nvme1n1p1 \
    && dmsetup create top --noudevsync --table '0 32768 linear /dev/md0 0' && mkfs.ext4 -q -b 4096 /dev/dm-0 && mount /dev/dm-0 /mnt";

fn nvme(site: &Site, arguments: &str) -> Value {
    serde_json::from_str(&site.run(&format!("nvme {arguments} -o json"))).unwrap()
}

/// nvme-cli prints wide numbers as text.
fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| value.as_str().unwrap().parse().unwrap())
}

fn compare_with_nvme_cli(site: &Site, drive: &Value) {
    let name = drive["name"].as_str().unwrap();
    let identity = nvme(site, &format!("id-ctrl /dev/{name}"));
    for (ours, theirs) in [("model", "mn"), ("serial", "sn"), ("firmware", "fr")] {
        assert_eq!(drive[ours], identity[theirs].as_str().unwrap().trim());
    }
    assert_eq!(drive["capacity"].is_null(), number(&identity["tnvmcap"]) == 0);
    assert_mentions(&site.run("nvme list -v"), &[drive["address"].as_str().unwrap()]);

    let (health, log) = (&drive["health"], nvme(site, &format!("smart-log /dev/{name}")));
    assert_eq!(number(&health["temperature_celsius"]) + 273, number(&log["temperature"]));
    assert_eq!(
        health["warnings"].as_array().unwrap().len() as u32,
        number(&log["critical_warning"]).count_ones()
    );
    for (ours, theirs, unit) in [
        ("spare_percent", "avail_spare", 1),
        ("life_used_percent", "percent_used", 1),
        ("bytes_read", "data_units_read", 512_000),
        ("bytes_written", "data_units_written", 512_000),
        ("media_errors", "media_errors", 1),
        ("unsafe_shutdowns", "unsafe_shutdowns", 1),
    ] {
        assert_eq!(number(&health[ours]), number(&log[theirs]) * unit, "{ours}");
    }
    for namespace in drive["namespaces"].as_array().unwrap() {
        let identity = nvme(site, &format!("id-ns /dev/{}", namespace["name"].as_str().unwrap()));
        let formats = identity["lbafs"].as_array().unwrap().iter().enumerate().map(|(index, format)| {
            let is_in_use = index as u64 == number(&identity["flbas"]) & 15;
            json!({"index": index, "sector_size": 1 << number(&format["ds"]), "metadata_size": format["ms"], "is_in_use": is_in_use})
        });
        assert_eq!(namespace["formats"], formats.collect::<Value>());
        assert_eq!(
            namespace["size"],
            number(&identity["nsze"]) * number(&namespace["sector_size"])
        );
        assert_eq!(namespace["protection_type"], number(&identity["dps"]) & 7);
    }
}

/// Whether `write` comes to fail while `scribble` goes on.
fn fails_under(scribble: impl Fn(u64) + Sync, mut write: impl FnMut() -> bool) -> bool {
    let (is_over, start) = (AtomicBool::new(false), std::time::Instant::now());
    std::thread::scope(|scope| {
        scope.spawn(|| (0..).take_while(|_| !is_over.load(Relaxed)).for_each(&scribble));
        let has_failed = (0..).take_while(|_| start.elapsed() < TIMEOUT).any(|_| !write());
        is_over.store(true, Relaxed);
        has_failed
    })
}

fn change_buffers_during_writes(driver: &mut Driver) {
    #[repr(align(4096))]
    struct Page([AtomicU64; 512]);
    let page = Page(std::array::from_fn(|_| AtomicU64::new(0)));
    let device =
        std::fs::File::options().write(true).custom_flags(libc::O_DIRECT).open(PROTECTED).unwrap();
    let fd = std::os::fd::AsRawFd::as_raw_fd(&device);
    // Not at the start: QEMU lets a bad checksum pass in the first sector.
    // SAFETY: the page is readable, and only the kernel reads it.
    let write = || unsafe { libc::pwrite(fd, page.0.as_ptr().cast(), 4096, 4096) } == 4096;
    assert!(fails_under(|count| page.0[0].store(count, Relaxed), write), "a bare write fails");

    for _ in 0..50 {
        let (_, head) = driver.submit(0, &Req::write(4096, &[0; 4096]));
        let descriptor = |index: u16| driver.queues[0].table + 16 * u64::from(index);
        let next =
            u16::from_le_bytes(driver.memory.read(descriptor(head) + 14, 2).try_into().unwrap());
        let data = u64::from_le_bytes(driver.memory.read(descriptor(next), 8).try_into().unwrap());
        let mut count = 0u16;
        while driver.queues[0].used_index(&driver.memory) != driver.queues[0].next_available {
            count = count.wrapping_add(1);
            driver.memory.store(data, count);
        }
        driver.memory.store(data, 0);
        assert_eq!(driver.reap().status, OK);
    }
}

fn check_inside_the_guest(phase: &str) {
    let site = Site::new();
    let (_daemon, mut driver) = site.serve(&format!("--blk-file {PROTECTED} --direct"));
    if phase == "damaged" {
        assert_eq!(driver.status(&Req::read(MIB, 256 * KIB)), IOERR);
        let error = &site.ask("health disk")["errors"][0];
        assert_eq!((&error["kind"], &error["sector"]), (&json!("protection"), &json!(BAD_SECTOR)));
        return assert_mentions(
            &succeed(&mut site.vblkctl("metrics")),
            &["protection_errors_total{name=\"disk\"} 1"],
        );
    }
    change_buffers_during_writes(&mut driver);
    driver.ok(&Req::write(MIB, &noise(1, 256 * KIB)));
    let ragged = Req::read(MIB, 256 * KIB).laid_out(Layout::Ragged(1));
    assert!(driver.ok(&ragged) == noise(1, 256 * KIB));
    driver.ok(&Req::flush());

    let _stacked = site.start("--blk-file /mnt/image --create 1M --socket-path stacked.sock");
    site.run("fsfreeze --freeze /mnt");
    let drives = site.ask("drives");
    assert_eq!(
        (&drives[0]["disks"], &drives[1]["disks"]),
        (&json!(["disk", "stacked"]), &json!(["stacked"]))
    );
    for (index, is_protected) in [(0, false), (1, true)] {
        let namespace = &drives[0]["namespaces"][index];
        let facts =
            ["kernel_generates_protection", "kernel_checks_protection"].map(|it| &namespace[it]);
        assert_eq!(facts, [is_protected; 2]);
        assert_eq!(namespace["metadata_size"], if is_protected { 8 } else { 0 });
    }
    ["nvme0", "/dev/nvme1n1"].iter().for_each(|name| {
        compare_with_nvme_cli(&site, &site.ask(&format!("drives {name} --interval 0.05")))
    });
    site.run("fsfreeze --unfreeze /mnt");
    assert_mentions(
        &succeed(&mut site.vblkctl("drives nvme0 --interval 0.05")),
        &["SPARE, RELIABILITY", "type 1, kernel generates and checks", "reads zeroes", "50 °C"],
    );
    let mut watcher =
        site.vblkctl("drives nvme0 --json").stdout(std::process::Stdio::piped()).spawn().unwrap();
    while watcher.try_wait().unwrap().is_none() {
        driver.ok(&Req::read(MIB, 4096));
    }
    let rates: Value = serde_json::from_slice(&watcher.wait_with_output().unwrap().stdout).unwrap();
    assert!(rates["rates"]["read"]["iops"].as_f64() > Some(0.0), "{rates}");
    site.write("/tmp/metrics", succeed(&mut site.vblkctl("metrics")));
}

#[test]
#[ignore = "slow: keeps an emulated guest busy for long"]
fn drives_agree_with_nvme_cli_and_protection_is_checked() {
    if let Ok(phase) = std::env::var("DRIVES_UNDER_TEST") {
        return check_inside_the_guest(&phase);
    }
    require_guest!();
    require_program!("promtool");
    let site = Site::new();
    ["plain", "protected", "mirror"].iter().for_each(|file| site.set_len(file, 32 * MIB));
    let mut guest = super::boot_with_tests(&site, DRIVES);
    guest.run(STACK);
    let inside = |phase: &str| {
        format!("INSTALLED_PROGRAMS=/bin DRIVES_UNDER_TEST={phase} tests --ignored drives_agree")
    };
    assert_mentions(&guest.run(&inside("sound")), &["1 passed"]);
    let metrics = guest.run("cat /tmp/metrics") + "\n";
    assert_mentions(&metrics, &["vblkd_drive_warning{drive=\"nvme0\",warning=\"spare\"} 1"]);
    site.write("metrics", metrics);
    site.run("promtool check metrics <metrics");

    let image = std::fs::File::options().write(true).open(site.path("protected")).unwrap();
    image.write_all_at(b"rot", BAD_SECTOR * 512).unwrap();
    assert_mentions(&guest.run(&inside("damaged")), &["1 passed"]);
}
