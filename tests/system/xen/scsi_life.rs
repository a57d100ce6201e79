//! A SCSI host, from the guest's first nodes to its last.

use super::host::{Front, Host};
use super::scsifront::{Cmd, Scsifront, UNIT_STATE, serve};
use crate::support::workload::Requester;
use crate::support::*;

fn wait_until_nothing_is_left(host: &Host) {
    wait_until("the nodes have gone", || host.store.children("backend/vblkd-scsi").is_empty());
    host.scsi_hosts(1, 0);
    host.site.wait_for_state("disk", "listening");
}

#[test]
fn the_disk_follows_its_guest_through_reboots() {
    require_fake!();
    let host = Host::of::<Scsifront>(Site::new());
    host.create_domain(1, "db");
    host.create_domain(2, "db2");
    let flags = "--xen-scsi 1 --create 1M --scsi-address 1:2:3";
    let daemon = host.start(flags);
    let first = host.scsi_hosts(1, 1).remove(0);
    assert_eq!(
        [&first.back, &first.front].map(|it| host.store.permissions(it)),
        ["n0 r1 ", "n1 r0 "]
    );
    assert!(first.get("vscsi-devs/dev-0/v-dev").ends_with(":1:2:3"));
    let mut guest = Scsifront::resume(&host.site, &first);
    let luns =
        Cmd { numbers: [1, 2, 0, 0], ..Cmd::new("a0 00 00 000000 00000100 0000").reading(16) };
    assert_eq!(guest.ask(&luns).data[9], 3);

    // A successor leaves the unit where the guest has it.
    daemon.stop();
    let daemon = host.start(&format!("{flags} --scsi-address 0:0:0"));
    assert_eq!(guest.ask(&luns).data[9], 3);
    for (front, back) in [(5, 5), (6, 2)] {
        first.set_front("state", front);
        first.wait_for("state", back);
    }
    assert_eq!(Scsifront::resume(&host.site, &first).ask(&luns).result, 0);

    host.store.remove("/local/domain/1");
    wait_until_nothing_is_left(&host);
    daemon.wait_until_asleep();
    host.create_domain(3, "db--incoming");
    let second = host.scsi_hosts(3, 1).remove(0);
    assert_eq!(second.front, first.front.replace("/1/", "/3/"));
    Scsifront::resume(&host.site, &second).ok(&Req::flush());

    // It reboots while the daemon is down.
    daemon.kill();
    host.store.remove("/local/domain/3");
    host.create_domain(4, "db");
    let _daemon = host.start("--xen-scsi db");
    Scsifront::resume(&host.site, &host.scsi_hosts(4, 1)[0]).ok(&Req::flush());
    assert_eq!(host.store.children("backend/vblkd-scsi").len(), 1);
    host.scsi_hosts(2, 0);
}

#[test]
fn each_daemon_takes_a_free_host() {
    require_fake!();
    let (host, daemon, guest) = serve(Site::new(), "--create 1M");
    let _other = host.start("--create 1M --name other --blk-file other.img");
    host.scsi_hosts(1, 2);
    daemon.stop();
    host.store.remove(&guest.vbd.back);
    let _daemon = host.start("");
    host.scsi_hosts(1, 3);
    assert_eq!(host.store.get(&format!("{}/state", guest.vbd.front)).unwrap(), "4");
}

#[test]
fn xl_gets_no_line_for_a_disk_that_attaches_itself() {
    require_fake!();
    let (host, _daemon, _guest) = serve(Site::new(), "--create 1M");
    assert_eq!(host.site.ask("stats disk")["front_end"], "xen-scsi");
    let refusal = complaint(&mut host.site.vblkctl("attach disk --for xl"));
    assert_mentions(&refusal, &["attaches itself", "--xen"]);
}

#[test]
fn a_detach_removes_the_unit_and_then_the_host_even_across_a_kill() {
    require_fake!();
    let (host, daemon, mut guest) = serve(Site::new(), "--create 1M");
    let mut detach = host.site.vblkctl("detach disk").spawn().unwrap();
    guest.vbd.wait_for("state", 7);
    assert_eq!(guest.vbd.get(UNIT_STATE), "5");
    daemon.kill();
    assert!(!detach.wait().unwrap().success());
    let daemon = host.start("");
    guest.ok(&Req::flush());
    guest.vbd.set_front("state", 7);
    guest.vbd.wait_for("state", 5);
    guest.vbd.set_front("state", 6);
    assert_eq!(host.site.ask("detach disk")["is_attached"], false);
    host.create_domain(2, "other");
    daemon.wait_until_asleep();
    wait_until_nothing_is_left(&host);

    // A guest that has no driver need not answer.
    daemon.stop();
    let daemon = host.start("");
    host.scsi_hosts(1, 1);
    host.site.ask("detach disk");
    wait_until_nothing_is_left(&host);
    daemon.stop();
    let _daemon = host.site.start("");
    assert_mentions(&complaint(&mut host.site.vblkctl("detach disk")), &["--xen-scsi"]);
}

#[test]
fn junk_in_xenstore_costs_the_guest_its_connection_at_most() {
    require_fake!();
    let (host, daemon, guest) = serve(Site::new(), "--create 1M");
    let (vbd, mut rng) = (&guest.vbd, fastrand::Rng::with_seed(1));
    vbd.set_front("state", 1);
    vbd.wait_for("state", 2);
    vbd.set_front("ring-ref", "junk");
    vbd.set_front("state", 3);
    vbd.wait_for("state", 5);
    (0..2000).for_each(|_| vbd.set_front("state", rng.u8(..10)));
    host.store.remove(&vbd.front);
    Scsifront::attach(&host, 0).ok(&Req::flush());
    daemon.wait_until_asleep();
    assert!(host.store.watches() == 3 && daemon.log().lines().count() < 20);
}
