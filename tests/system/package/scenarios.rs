//! The failures and maintenance of a host, in the order in which the test runs them.

use super::{Host, IMAGE, SETTINGS, UNIT};
use crate::support::*;

pub fn upgrade_from_0_1_0(host: &mut Host) {
    host.run("dpkg -i old.deb && systemctl daemon-reload");
    host.run(r"printf '%s\n' 'VBLKD_BLK_FILE=/root/a.img # mine' VBLKD_CREATE=1M VBLKD_USER=nobody >/etc/vblkd/a.conf");
    host.run("systemctl enable --now vblkd@a.socket vblkd@a.service");
    assert_mentions(&host.run("dpkg -i new.deb"), &["vblkd@a.service still runs the old version"]);
    assert_eq!(host.disk("a")["daemon_version"], "0.1.0");
    host.run("systemctl reload vblkd@a");
    host.until(&format!("vblkctl stats a --json | grep -q '\"{}\"'", env!("CARGO_PKG_VERSION")));
    assert_eq!(host.disk("a")["image"], "/root/a.img # mine", "that file holds the data");

    host.run("echo VBLKD_SOCKET_GROUP=disk >>/etc/vblkd/a.conf && systemctl restart vblkd@a");
    assert_eq!(host.run("stat -c %G /run/vblkd-disks/a.sock"), "disk");
    host.run("systemctl disable --now vblkd@a.socket vblkd@a.service");
}

pub fn late_mount(host: &mut Host) {
    host.run("mkdir /srv/data && mkfs.ext4 -q later.fs 64M && echo '/srv/data.fs /srv/data ext4 loop,nofail,_netdev 0 0' >>/etc/fstab");
    host.run(&format!("sed 's|=/var/lib/vblkd/example.img|={IMAGE} # the database|; s/=10G/=8M/' /usr/share/doc/vblkd/example.conf >{SETTINGS}"));
    host.run(&format!("systemctl enable --now {UNIT}.socket"));
    assert_eq!(host.disk("my-db")["state"], "standby");
    host.complaint(&format!("systemctl start {UNIT}"));
    assert_mentions(&host.disk("my-db")["reason"].to_string(), &["/srv/data", "not mounted"]);
    assert_eq!(host.run("ls /srv/data"), "");

    host.run(&format!("mv later.fs /srv/data.fs && systemctl start {UNIT}"));
    host.until(&format!("journalctl -t vblkd | grep -q 'created the new image {IMAGE};'"));
    // Unmounting would fail while the daemon runs.
    host.run(&format!(
        "systemctl stop srv-data.mount && ! mountpoint -q /srv/data && systemctl start {UNIT}"
    ));
    let pid = host.disk("my-db")["pid"].clone();
    assert_eq!(
        host.run(&format!("echo $(ps -o user= {pid}) $(cat /proc/{pid}/oom_score_adj)")),
        "vblkd -900"
    );
    host.complaint(&format!("journalctl -u {UNIT} | grep warn:"));
}

/// The start has failed once, everyone can see why, and the VMM still answers.
fn check_outage(host: &mut Host, words: &[&str]) {
    host.until("vblkctl list | grep -q 'my-db.* failed '");
    host.until(&format!("systemctl -q is-failed {UNIT}"));
    assert_mentions(&host.disk("my-db")["reason"].to_string(), words);
    assert_mentions(&host.run("vblkctl metrics"), &["vblkd_up{name=\"my-db\"} 0"]);
    let invocation = format!("systemctl show -P InvocationID {UNIT}");
    let before = host.run(&invocation);
    for _ in 0..3 {
        assert_mentions(
            &host.run("sleep 1; timeout 60 virsh qemu-monitor-command vm --hmp 'info status'"),
            &["running"],
        );
    }
    assert_eq!(host.run(&invocation), before, "it is not started again and again");
}

pub fn bad_settings(host: &mut Host) {
    let pid = host.disk("my-db")["pid"].clone();
    host.run(&format!("cp {SETTINGS} good.conf && echo VBLKD_IOPS=5k0 >>{SETTINGS}"));
    assert_mentions(&host.complaint("vblkd --check --instance my-db"), &["VBLKD_IOPS", SETTINGS]);
    host.complaint(&format!("systemctl reload {UNIT}"));
    assert_eq!(host.disk("my-db")["pid"], pid);

    // The VMM is let in first, as it is when the start is slow.
    host.run(&format!("systemctl stop {UNIT}"));
    check_outage(host, &["VBLKD_IOPS", SETTINGS]);
    host.run(&format!("sed -i s/5k0/5k/ {SETTINGS}"));
    host.wait_for_progress();
    assert_eq!(host.disk("my-db")["limits"]["iops"], 5000);

    host.run(&format!("cp good.conf {SETTINGS} && systemctl reload {UNIT}"));
    host.until("vblkctl limit my-db | grep -q 'iops: *unlimited'");
    host.wait_for_progress();
}

pub fn missing_files(host: &mut Host) {
    host.run(&format!("sed -i /^VBLKD_CREATE/d {SETTINGS}"));
    for file in [SETTINGS, IMAGE] {
        host.run(&format!("mv {file} {file}.away"));
        host.complaint(&format!("systemctl restart {UNIT}"));
        check_outage(host, &[file]);
        host.run(&format!("mv {file}.away {file}"));
        host.wait_for_progress();
    }
}

pub fn kills(host: &mut Host) {
    let host = restart_under_load(
        host,
        kill_loop::kills(6),
        |host| host.wait_for_progress(),
        |host, signal| {
            // systemd starts the successor.
            host.run(&format!("kill -{} $(systemctl show -P MainPID {UNIT})", signal.as_raw()));
            host
        },
    );
    // Each of these comes as soon as QEMU has begun to set the device up.
    for _ in 0..3 {
        host.run(&format!("systemctl restart {UNIT}"));
        host.run("timeout 200 sh -c 'while vblkctl list | grep -q listening; do :; done'");
    }
    host.wait_for_progress();
}

pub fn monitoring(host: &mut Host) {
    host.run("useradd plain && useradd -G vblkd-monitor watcher");
    assert_mentions(&host.complaint("runuser -u plain vblkctl list"), &["hidden", "vblkd-monitor"]);
    assert_mentions(&host.run("runuser -u watcher vblkctl list"), &["my-db", "serving"]);
    assert_mentions(&host.complaint("runuser -u watcher vblkctl resize my-db 1G"), &["read-only"]);

    let scrape = "busybox wget -qO- http://127.0.0.1:9586/metrics";
    host.run("systemctl enable --now vblkd-exporter");
    host.until(&format!("{scrape} | grep -q 'drive_disk_info.drive=.nvme0.,name=.my-db.. 1'"));
    assert_mentions(
        &host.run(scrape),
        &["vblkd_up{name=\"my-db\"} 1", "health_readable{drive=\"nvme0\"} 0"],
    );
    host.run("install -D -t /etc/systemd/system/vblkd-exporter.service.d /usr/share/doc/vblkd/drive-health.conf");
    host.run("systemctl daemon-reload && systemctl restart vblkd-exporter");
    host.until(&format!("{scrape} | grep -q 'drive_temperature_celsius.drive=.nvme0'"));

    let completion = ". /usr/share/bash-completion/completions/vblkctl; _vblkctl_with_disks vblkctl m stats; echo ${COMPREPLY[*]}";
    assert_eq!(host.run(completion), "my-db");
}

pub fn timed_backup(host: &mut Host) {
    let unit = UNIT.replace('@', "-backup@");
    host.run(&format!("systemctl start {unit}.timer && systemctl start {unit}"));
    host.run(&format!("systemctl reload {UNIT}"));
    host.wait_for_progress();
    host.run(&format!("systemctl start {unit}"));
    host.until("journalctl -t vblkctl | grep -q 'my-db: /var/backups/vblkd/my.*incremental'");
}

pub fn reinstall(host: &mut Host) {
    host.run("dpkg --remove vblkd");
    host.until("! pgrep vblk");
    host.complaint("test -e /run/vblkd-disks/my-db.sock");
    host.run("dpkg -i new.deb");
    host.wait_for_progress();
}

/// The destination is another unit on the same host, with the source's settings.
pub fn migration(host: &mut Host) {
    host.run(&format!("echo VBLKD_CREATE=8M >>{SETTINGS} && cp {SETTINGS} /etc/vblkd/there.conf"));
    assert_mentions(&host.complaint("vblkctl incoming my-db"), &["destination"]);
    assert_mentions(&host.run("vblkctl incoming there"), &["migrating"]);
    host.run("virsh save vm /root/vm.state && virsh save-image-dumpxml /root/vm.state | sed s/my-db.sock/there.sock/ >moved.xml");
    host.run("virsh restore /root/vm.state --xml moved.xml");
    host.wait_for_progress();
    host.run(&format!("systemctl disable --now {UNIT}.socket"));
    host.until("! vblkctl list | grep -q my-db");

    host.run("virsh destroy vm && systemctl restart vblkd@there");
    assert_eq!(host.disk("there")["state"], "listening", "the next start locks the image");
}

pub fn root_squash(host: &mut Host) {
    host.run("install -d -o vblkd -m 700 /export /nfs && mount -t tmpfs -o uid=vblkd,mode=700 none /export");
    host.run(
        r"printf '[nfsd]\nhost=127.0.0.1\nvers3=n\ngrace-time=10\nlease-time=10\n' >/etc/nfs.conf",
    );
    host.run("echo '/export 127.0.0.1(rw,fsid=0,root_squash,no_subtree_check)' >/etc/exports && systemctl start nfs-server");
    host.run("chmod 711 /export && mount -t nfs4 127.0.0.1:/ /nfs && ! touch /nfs/file");
    host.run(r"printf '%s\n' VBLKD_BLK_FILE=/nfs/disk VBLKD_CREATE=1M >/etc/vblkd/nfs.conf");
    host.run("vblkd --check --instance nfs && systemctl enable --now vblkd@nfs.socket && systemctl start vblkd@nfs");
    host.run("systemctl restart vblkd@nfs && vblkctl resize nfs 2M");
    assert_eq!(host.run("stat -c '%U %s' /export/disk"), "vblkd 2097152");
}

/// This host has no Xen, so the unit gets as far as saying so.
pub fn xen_disk(host: &mut Host) {
    host.run(r"printf '%s\n' VBLKD_BLK_FILE=/srv/xen.img VBLKD_CREATE=1M >/etc/vblkd/pv.conf && test -x /etc/xen/scripts/block-vblkd");
    host.complaint("systemctl enable --now vblkd-xen@pv");
    assert_mentions(&host.disk("pv")["reason"].to_string(), &["xenstored", "dom0"]);
    assert_mentions(&host.run("vblkctl attach pv --for xl"), &["target=pv"]);
    host.until("systemctl -q is-active vblkd-xen-retry@pv");
    host.complaint("test -e /srv/xen.img");
}

pub fn purge(host: &mut Host) {
    host.run("dpkg --purge vblkd");
    host.until("! pgrep vblk");
    assert_eq!(
        host.run("find /etc/systemd/system /run/vblkd-disks -name '*vblkd*' -type l -o -type s"),
        ""
    );
    host.run(&format!("test -s {IMAGE} -a -s {SETTINGS}"));
}

pub fn network_base(host: &mut Host) {
    host.run("mkdir -p /srv/www && seq 100000 >/srv/www/base && systemd-run busybox httpd -f -p 127.0.0.1:8000 -h /srv/www");
    host.run(
        "printf 'VBLKD_%s\\n' BLK_FILE=/var/lib/vblkd/web.qcow2 FORMAT=qcow2 CREATE=backing \
         BACKING_FILE=http://127.0.0.1:8000/base?sig=SECRET >/etc/vblkd/web.conf",
    );
    host.complaint("systemctl start vblkd@web");
    host.run(
        "for unit in vblkd vblkd-retry; do \
         install -D -m 644 -t /etc/systemd/system/$unit@web.service.d /usr/share/doc/vblkd/network.conf; done",
    );
    host.run("systemctl daemon-reload && systemctl restart vblkd@web && vblkctl flatten web");
    host.run("grep -aq ^99999 /var/lib/vblkd/web.qcow2 && ls /var/cache/vblkd/v1/*.chunk");
    host.complaint("journalctl -u vblkd@web | grep SECRET");
    host.run("systemctl stop vblkd@web.socket vblkd@web && rm /etc/vblkd/web.conf");
}
