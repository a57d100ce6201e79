//! A guest that breaks the rules, in the ways of Xen's security advisories.

use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::blkfront::{Blkfront, Raw, Shape, op};
use super::host::Host;
use super::rings::READ_ONLY;
use crate::support::workload::Requester;
use crate::support::*;

#[test]
fn a_bad_request_fails_alone_and_changes_nothing() {
    require_fake!();
    let host = Host::new(Site::new());
    host.site.write("disk.img", noise(1, MIB));
    let (_daemon, mut guest) = host.serve("", Shape::default());
    let direct = Req::write(0, &[1; 8192]);
    let (indirect, read) = (direct.clone().laid_out(Layout::Pieces(0)), Req::read(0, 8192));
    let discard = Req::ranges(kind::DISCARD, &[(4096, 4096, 0)]);
    type Damage = fn(&Blkfront, &mut Raw);
    let cases: [(&Req, Damage, u8); 17] = [
        (&direct, |_, raw| raw.head[0] = 4, UNSUPP),
        (&direct, |_, raw| raw.head[1] = 0, IOERR),
        (&direct, |_, raw| raw.head[1] = 12, IOERR),
        (&direct, |_, raw| raw.rest[13] = 8, IOERR),
        (&direct, |_, raw| raw.rest[12..14].copy_from_slice(&[3, 2]), IOERR),
        (&direct, |_, raw| raw.rest[8..12].fill(0xff), IOERR),
        (&direct, |guest, raw| guest.rings.grant(raw.grants[1], 0), IOERR),
        (&direct, |_, raw| raw.sector = 2040, IOERR),
        (&direct, |_, raw| raw.sector = 1 << 55, IOERR),
        (&read, |guest, raw| guest.rings.grant(raw.grants[1], READ_ONLY), IOERR),
        (&indirect, |_, raw| raw.head[1] = op::DISCARD, UNSUPP),
        (&indirect, |_, raw| raw.head[1] = op::INDIRECT, UNSUPP),
        (&indirect, |_, raw| raw.head[2] = 0, IOERR),
        (&indirect, |_, raw| raw.head[3] = 1, IOERR),
        (&indirect, |guest, raw| guest.rings.grant(raw.grants[2], 0), IOERR),
        (&discard, |_, raw| raw.rest.fill(0xff), IOERR),
        (&discard, |_, raw| raw.rest[1] = 8, IOERR),
    ];
    for (index, (request, damage, status)) in cases.into_iter().enumerate() {
        let mut raw = guest.encode(request);
        damage(&guest, &mut raw);
        assert_eq!(guest.status_of(raw), status, "case {index}");
    }
    assert!(guest.ok(&Req::read(0, MIB)) == noise(1, MIB));
}

#[test]
fn a_runaway_index_stops_its_queue_until_the_guest_reconnects() {
    require_fake!();
    for jump in [33, u32::MAX] {
        let host = Host::new(Site::new());
        let (daemon, mut guest) =
            host.serve("--create 1M", Shape { queues: 2, ..Shape::default() });
        guest.rings.index(1, 0).fetch_add(jump, SeqCst);
        (0..100_000).for_each(|_| guest.rings.kick(1));
        daemon.wait_for_log("has jumped");
        guest.ok(&Req::read(0, 512));
        daemon.wait_until_asleep();
        guest.vbd.reopen();
        Blkfront::connect(&host.site, &guest.vbd, Shape::default()).ok(&Req::read(0, 512));
    }
}

#[test]
fn a_ring_that_changes_under_us_and_a_flood_of_events_harm_only_their_guest() {
    require_fake!();
    let host = Host::new(Site::new());
    let (daemon, guest) = host.serve("--create 1M", Shape::default());
    let memory = std::fs::File::options().write(true).open(host.site.path("guest.memory")).unwrap();
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut rng = fastrand::Rng::with_seed(1);
            while !is_over.load(SeqCst) {
                memory.write_all_at(&[rng.u8(..20)], 16 * 4096 + rng.u64(64..4096)).unwrap();
            }
        });
        for _ in 0..300 {
            let end = guest.rings.index(0, 0).fetch_add(32, SeqCst).wrapping_add(32);
            let start = std::time::Instant::now();
            while guest.rings.index(0, 2).load(SeqCst) != end && start.elapsed() < TIMEOUT {
                guest.rings.kick(0);
            }
        }
        is_over.store(true, SeqCst);
    });
    assert_eq!(guest.rings.index(0, 0).load(SeqCst), guest.rings.index(0, 2).load(SeqCst));
    assert!(daemon.log().lines().count() < 20 && daemon.private_bytes() < 16 * MIB);
    assert_eq!(host.site.read("disk.img").len() as u64, MIB);
    guest.vbd.destroy();
    daemon.stop();
}

#[test]
fn junk_and_flapping_in_xenstore_cost_the_guest_its_connection_at_most() {
    require_fake!();
    let host = Host::new(Site::new());
    let (daemon, guest) = host.serve("--create 1M", Shape::default());
    let vbd = guest.vbd;
    let long = "9".repeat(4000);
    for (name, value) in [
        ("protocol", "x86_16-abi"),
        ("multi-queue-num-queues", "0"),
        ("multi-queue-num-queues", "17"),
        ("ring-page-order", "5"),
        ("ring-page-order", "32"),
        ("ring-page-order", "-1"),
        ("ring-ref", &long),
        ("ring-ref", "1"),
        ("event-channel", "\n"),
        ("event-channel", "99"),
    ] {
        vbd.reopen();
        Blkfront::prepare(&host.site, &vbd, Shape::default());
        vbd.set_front(name, value);
        vbd.set_front("state", 3);
        vbd.wait_for("state", 5);
    }
    vbd.reopen();
    Blkfront::prepare(&host.site, &vbd, Shape::default());
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        match rng.usize(..10) {
            8 => vbd.store.remove(&format!("{}/state", vbd.front)),
            9 => vbd.set_front("state", "junk"),
            state => vbd.set_front("state", state),
        }
        std::thread::sleep(std::time::Duration::from_micros(rng.u64(..1000)));
    }
    assert_mentions(&host.add(2, &[]).hotplug(), &["in use"]);
    for (front, back) in [(6, 6), (1, 2)] {
        vbd.set_front("state", front);
        vbd.wait_for("state", back);
    }
    Blkfront::connect(&host.site, &vbd, Shape::default()).ok(&Req::read(0, 512));
    assert!(daemon.log().lines().count() < 20);
}
