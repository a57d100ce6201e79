//! A guest that moves between two hosts, each with a daemon of its own.

use super::blkfront::{Blkfront, Shape};
use super::host::{Front, Host};
use super::scsifront::Scsifront;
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
    require_stand_in!();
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
    require_stand_in!();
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
