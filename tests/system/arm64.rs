//! The daemon on arm64. These tests are cross-compiled too, and run beside it in an emulated guest.

use crate::crash::kill_repeatedly;
use crate::support::daemon::field;
use crate::support::guest::Guest;
use crate::support::*;

/// These run in the guest too. They need no tool beyond busybox.
const OTHER_TESTS: &[&str] = &[
    "control::a_resize_grows_the_disk_and_tells_the_frontend",
    "control::list_shows_each_disk_and_follows_its_state",
    "libblkio::libblkio_reads_writes_zeroes_discards_and_flushes",
    "sandbox::a_kernel_that_lacks_something_gets_one_warning",
    "sandbox::forbidden_calls_fail_inside_the_sandbox",
];

fn check_inside_the_guest() {
    assert_eq!(std::env::consts::ARCH, "aarch64");
    for (seed, flags) in (0..).zip(["--format raw --direct", "--format qcow2"]) {
        for site in Site::on_each_engine() {
            let flags = format!("--create 4M --user 65534 {flags}");
            let daemon = site.start(&flags);
            for status in daemon.threads("") {
                assert_eq!([field(&status, "Seccomp"), field(&status, "NoNewPrivs")], ["2", "1"]);
            }
            assert_eq!(daemon.log().lines().count(), 1, "the log names any layer that is missing");
            daemon.stop();

            let mut workload = Workload::on_empty_disk(seed, 4 * MIB);
            kill_repeatedly(&site, &flags, true, &mut workload, 4, |_| ());
            let (daemon, mut driver) = site.serve(&flags);
            workload.finish(&mut driver);
            daemon.stop();
        }
    }
}

#[test]
#[ignore = "slow: needs an arm64 build"]
fn a_sandboxed_daemon_loses_nothing_through_kills() {
    if std::env::var_os("ARM64_UNDER_TEST").is_some() {
        return check_inside_the_guest();
    }
    let site = Site::new();
    site.run("PATH=$PATH:/sbin mkfs.ext4 -q drive 256M");
    let drive =
        "-drive file=drive,format=raw,if=none,id=drive -device virtio-blk-device,drive=drive";
    let mut guest = Guest::boot_arm64(&site, drive);
    guest.run("until [ -b /dev/vda ]; do sleep 0.1; done; mount -t ext4 /dev/vda /var/tmp");
    let output = guest.run(&format!(
        "ARM64_UNDER_TEST=1 INSTALLED_PROGRAMS=/bin CI=1 tests --include-ignored --show-output --exact \
         arm64::a_sandboxed_daemon_loses_nothing_through_kills {}",
        OTHER_TESTS.join(" ")
    ));
    println!("{output}");
    assert_mentions(&output, &[&format!("ok. {} passed", 1 + OTHER_TESTS.len())]);
}
