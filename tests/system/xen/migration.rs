//! A guest that moves between two hosts, each with a daemon of its own.

use super::blkfront::{Blkfront, Shape};
use super::host::{Front, Host};
use super::scsifront::{Cmd, Scsifront};
use crate::support::workload::Requester;
use crate::support::*;

/// A driver whose guest is restored in a new domain.
trait Migrant: Front {
    /// States its rings, and does not wait for the backend.
    fn arrive(host: &Host, domain: u16) -> Self;

    /// Has its domain destroyed.
    fn leave(self, host: &Host, domain: u16);

    /// Waits for the backend, and reads the first sector.
    fn first_sector(&mut self) -> Vec<u8> {
        let vbd = self.parts().0;
        vbd.wait_for("state", 4);
        vbd.set_front("state", 4);
        self.ok(&Req::read(0, 512))
    }
}

impl Migrant for Blkfront {
    fn arrive(host: &Host, domain: u16) -> Self {
        let vbd = host.add(domain, &[]);
        assert_eq!(vbd.hotplug(), "ok");
        let guest = Self::prepare(&host.site, &vbd, Shape::default());
        vbd.set_front("state", 3);
        guest
    }

    fn leave(self, _: &Host, _: u16) {
        self.vbd.destroy();
    }
}

impl Migrant for Scsifront {
    fn arrive(host: &Host, domain: u16) -> Self {
        host.create_domain(domain, "vm--incoming");
        let guest = Self::offer(&host.site, &host.scsi_hosts(domain, 1)[0]);
        guest.vbd.set_front("state", 3);
        guest
    }

    fn leave(self, host: &Host, domain: u16) {
        host.store.remove(&format!("/local/domain/{domain}"));
        wait_until("the nodes have gone", || host.store.get(&self.vbd.back).is_none());
    }
}

for_each_front!(
    a_guest_migrates_there_and_back_between_two_daemons,
    a_guest_that_migrates_to_another_image_waits_for_its_own
);

/// Two hosts, and the flags for the image that they share.
fn two_hosts<F: Front>() -> ([Host; 2], String) {
    let hosts = [(); 2].map(|()| Host::of::<F>(Site::new()));
    let flags = format!("--format qcow2 --blk-file {}", hosts[0].site.path("disk.img").display());
    (hosts, flags)
}

fn a_guest_migrates_there_and_back_between_two_daemons<F: Migrant>() {
    require_fake!();
    let (hosts, flags) = two_hosts::<F>();
    let (first, mut guest) =
        (hosts[0].start(&format!("{flags} --create 8M")), F::arrive(&hosts[0], 1));
    guest.first_sector();
    let daemons = [first, hosts[1].start(&format!("{flags} --incoming"))];
    // xl destroys the old domain while the new one resumes, so either may be first.
    for (domain, overlaps) in (1..).zip([true, true, false, false, true]) {
        let (from, to) = (usize::from(domain + 1) % 2, usize::from(domain) % 2);
        let (data, fresh) = (noise(domain.into(), 512), u64::from(domain) * MIB);
        guest.ok(&Req::write(fresh, &data));
        let early = overlaps.then(|| F::arrive(&hosts[to], domain + 1));
        if overlaps {
            wait_until("its queue runs", || !daemons[to].threads("queue-").is_empty());
        }
        guest.ok(&Req::write(0, &data));
        guest.leave(&hosts[from], domain);
        if !overlaps {
            daemons[from].wait_until_asleep();
        }
        guest = early.unwrap_or_else(|| F::arrive(&hosts[to], domain + 1));
        assert_eq!(guest.first_sector(), data);
        assert_eq!(guest.ok(&Req::read(fresh, 512)), data);
    }
}

fn a_guest_that_migrates_to_another_image_waits_for_its_own<F: Migrant>() {
    require_fake!();
    for (make, is_vouched_for) in [("cp older", false), ("cp blank", false), ("cp older", true)] {
        let [source, destination] = [(); 2].map(|()| Host::of::<F>(Site::new()));
        let (image, site) = (source.site.path("disk.img"), &destination.site);
        source.site.write("disk.img", noise(1, MIB));
        site.write("older", noise(1, MIB));
        site.set_len("blank", MIB);
        site.run(&format!("{make} disk.img"));
        let before = site.read("disk.img");

        let (_old, mut guest) = (source.start(""), F::arrive(&source, 1));
        guest.first_sector();
        guest.ok(&Req::write(0, &[7; 512]));
        let mut daemon = destination.start("--incoming");
        let mut moved = F::arrive(&destination, 2);
        moved.submit(0, &Req::write(512, &[8; 512]));
        guest.leave(&source, 1);
        // A unit's restart has no --incoming.
        for flags in ["--incoming", ""] {
            site.wait_for_state("disk", "wrong-disk");
            daemon.kill();
            daemon = destination.start(flags);
        }
        site.wait_for_state("disk", "wrong-disk");
        assert_mentions(&daemon.log(), &["another disk", "--image-moved"]);
        daemon.stop();
        assert!(moved.parts().1.pop().is_none() && site.read("disk.img") == before);

        let _daemon = destination.start(&match is_vouched_for {
            true => "--image-moved".to_owned(),
            false => format!("--incoming --blk-file {}", image.display()),
        });
        assert_eq!(moved.reap().status, OK);
        let expected = if is_vouched_for { &before[..512] } else { &[7; 512] };
        assert_eq!(moved.first_sector(), expected);
        assert_eq!(moved.ok(&Req::read(512, 512)), [8; 512]);
    }
}

#[test]
fn a_migration_has_one_writer_at_a_time() {
    require_fake!();
    let ([source, destination], flags) = two_hosts::<Blkfront>();
    let (_old, mut here) = source.serve(&format!("{flags} --create 8M"), Shape::default());
    let new = destination.start(&format!("{flags} --incoming"));
    let mut there = Blkfront::arrive(&destination, 1);
    there.submit(0, &Req::read(0, 512));
    here.ok(&Req::write(0, &[7; 512]));
    new.wait_for_log("is waiting for");
    assert!(there.rings.pop().is_none());
    here.vbd.destroy();
    assert_eq!(there.reap().data, [7; 512]);
}

#[test]
fn a_guest_migrates_before_it_has_loaded_its_driver() {
    require_fake!();
    let ([source, destination], flags) = two_hosts::<Blkfront>();
    let (old, vbd) = (source.start(&format!("{flags} --create 8M")), source.add(1, &[]));
    assert_eq!(vbd.hotplug(), "ok");
    old.wait_until_asleep();
    let _new = destination.start(&format!("{flags} --incoming"));
    vbd.destroy();
    assert_eq!(Blkfront::arrive(&destination, 2).first_sector(), [0; 512]);
}

/// Grows the disk to 16 MiB once the destination runs, and has the guest arrive there.
fn migrate_after_a_resize<F: Migrant>(before_hand_over: fn(&mut F)) -> (F, [Daemon; 2], [Host; 2]) {
    let (hosts, flags) = two_hosts::<F>();
    let (old, mut here) =
        (hosts[0].start(&format!("{flags} --create 8M")), F::arrive(&hosts[0], 1));
    here.first_sector();
    let new = hosts[1].start(&format!("{flags} --incoming"));
    hosts[0].site.ask("resize disk 16M");
    let mut there = F::arrive(&hosts[1], 2);
    new.wait_for_log("is waiting for");
    before_hand_over(&mut there);
    here.leave(&hosts[0], 1);
    (there, [old, new], hosts)
}

#[test]
fn a_destination_states_no_size_but_that_of_the_hand_over() {
    require_fake!();
    let (mut guest, _daemons, _hosts) = migrate_after_a_resize::<Blkfront>(|guest| {
        assert_eq!([guest.vbd.get("state"), guest.vbd.get("sectors")], ["2", ""]);
    });
    guest.vbd.wait_for("state", 4);
    assert_eq!(guest.vbd.get("sectors"), "32768");
    guest.ok(&Req::write(15 * MIB, &[1; 512]));
}

#[test]
fn a_scsi_destination_reports_the_size_of_the_hand_over() {
    require_fake!();
    let capacity = "25 00 00000000 0000 00 00";
    let (mut guest, _daemons, _hosts) = migrate_after_a_resize::<Scsifront>(|_| ());
    assert_eq!(guest.verdict(&Cmd::new(capacity).reading(8)), "6/2a/09");
    assert_eq!(guest.data(capacity)[..4], 32767u32.to_be_bytes());
}

#[test]
fn a_scsi_guest_migrates_to_its_own_host() {
    require_fake!();
    let host = Host::of::<Scsifront>(Site::new());
    let (daemon, mut old) = (host.start("--create 1M"), Scsifront::attach(&host, 0));
    // The first try fails.
    host.create_domain(2, "vm--incoming");
    let failed = host.scsi_hosts(2, 1).remove(0);
    host.store.remove("/local/domain/2");
    wait_until("its nodes have gone", || host.store.get(&failed.back).is_none());
    old.ok(&Req::write(0, &[7; 512]));

    host.create_domain(3, "vm--incoming");
    let vbd = host.scsi_hosts(3, 1).remove(0);
    assert_eq!(vbd.front, old.vbd.front.replace("/1/", "/3/"));
    host.create_domain(1, "vm--migratedaway");
    host.create_domain(3, "vm");
    daemon.kill();
    let daemon = host.start("--xen-scsi 1");
    old.ok(&Req::flush());
    let mut new = Scsifront::offer(&host.site, &vbd);
    vbd.set_front("state", 3);
    daemon.wait_until_asleep();
    assert_eq!(vbd.get("state"), "2");
    old.leave(&host, 1);
    assert_eq!(new.first_sector(), [7; 512]);
    assert_eq!(host.store.children("backend/vblkd-scsi"), [vbd.back]);
    host.store.remove("/local/domain/3");
    Scsifront::arrive(&host, 4).first_sector();
}
