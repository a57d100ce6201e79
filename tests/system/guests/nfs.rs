//! Images on NFS. The host may have none, so server, client and tests all run in one guest.

use crate::support::*;
use crate::write_back::{lose_a_write, use_every_request};

/// Exports a small tmpfs to the loopback address. The kernel's caches are filled as `rpc.mountd`
/// would fill them.
const SERVE: &str = "modprobe -a nfsd nfsv4 && ip link set lo up && mkdir /export /nfs \
    && mount -t tmpfs -o size=48M tmpfs /export && mount -t nfsd nfsd /proc/fs/nfsd && cd /proc/net/rpc \
    && echo 'nfsd 127.0.0.1 2000000000 local' >auth.unix.ip/channel \
    && echo 'local /export 2000000000 9218 65534 65534 0' >nfsd.export/channel \
    && printf '%s\\n' 'local 1 \\x00000000 2000000000 /export' >nfsd.fh/channel \
    && echo '0 2000000000 0' >auth.unix.gid/channel \
    && cd /proc/fs/nfsd && echo '-3 +4' >versions && echo 10 >nfsv4leasetime && echo 10 >nfsv4gracetime \
    && echo 'tcp 2049' >portlist && echo 4 >threads \
    && mount -t nfs4 -o vers=4.2,addr=127.0.0.1,clientaddr=127.0.0.1 127.0.0.1:/ /nfs && touch /nfs/ready";

fn check_inside_the_guest() {
    for site in Site::on_each_engine() {
        for (flags, is_killed) in
            [("", false), ("--on-enospc wait", false), ("--on-enospc wait", true)]
        {
            site.run("rm -f /nfs/disk; truncate -s 64M /nfs/disk");
            lose_a_write(&site, "/export", "/nfs/disk", flags, is_killed);
        }
    }
    let site = Site::new();
    use_every_request(&site, "/nfs/model", 60);

    // The queue and the control socket go on while the server is away.
    site.write("/nfs/disk", noise(1, 4 * MIB));
    let (daemon, mut driver) = site.serve("--blk-file /nfs/disk --direct");
    site.run("ip link set lo down");
    driver.submit(0, &Req::read(0, 4096));
    driver.submit(0, &Req::write(4096, &[1; 4096]));
    driver.ok(&Req::new(kind::GET_ID, vec![], 20));
    site.ask("list");
    site.run("ip link set lo up");
    (0..2).for_each(|_| assert_eq!(driver.reap().status, OK));
    site.run("rm /nfs/disk");
    wait_until("the loss shows", || site.ask("health disk")["image_state"] != "present");
    daemon.stop();
}

#[test]
#[ignore = "slow: keeps an emulated guest busy for long"]
fn nfs_hides_no_lost_write_and_serves_every_request() {
    if std::env::var_os("NFS_UNDER_TEST").is_some() {
        return check_inside_the_guest();
    }
    require_guest!();
    let site = Site::new();
    let mut guest = super::boot_with_tests(&site, "");
    guest.run(SERVE);
    let output = guest.run("INSTALLED_PROGRAMS=/bin NFS_UNDER_TEST=1 tests --ignored nfs_hides_no");
    assert_mentions(&output, &["1 passed"]);
}
