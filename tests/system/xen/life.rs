//! The device, from attaching to detaching.

use super::blkfront::{Blkfront, Shape};
use super::host::Host;
use crate::support::workload::Requester;
use crate::support::*;

#[test]
fn every_request_works_in_every_layout_across_reopenings() {
    require_fake!();
    for (site, flags) in Site::on_each_engine().zip(["--direct", "--format qcow2"]) {
        let host = Host::new(site);
        let (daemon, mut guest) =
            host.serve(&format!("--create 8M --secure-erase overwrite {flags}"), Shape::default());
        let mut workload = Workload::on_empty_disk(1, 8 * MIB);
        for (queues, pages, counts_pages, is_32_bit) in
            [(1, 1, false, true), (4, 2, false, false), (1, 16, true, false), (16, 16, true, true)]
        {
            guest.vbd.reopen();
            guest = Blkfront::connect(
                &host.site,
                &guest.vbd,
                Shape { queues, pages, counts_pages, is_32_bit },
            );
            workload.run(&mut guest, 600, 32 * pages.min(4) as usize);
            workload.finish(&mut guest);
            assert_eq!(host.site.ask("stats disk")["queues"], queues);
        }
        let requests = &host.site.ask("stats disk")["requests"];
        assert!(
            ["read", "write", "flush", "discard", "secure_erase"]
                .iter()
                .all(|kind| requests[kind]["count"] != 0)
        );
        daemon.wait_until_asleep();
        assert_eq!(daemon.log().matches("warn").count(), 0);
    }
}

#[test]
fn the_disk_is_described_in_sectors_of_512_bytes_and_grows() {
    require_fake!();
    let host = Host::new(Site::new());
    let (_daemon, mut guest) = host.serve(
        "--create 8M --logical-block-size 4K --format qcow2 --num-queues 3",
        Shape::default(),
    );
    for (name, value) in [
        ("sectors", 16384),
        ("sector-size", 4096),
        ("physical-sector-size", 4096),
        ("info", 0),
        ("multi-queue-max-queues", 3),
        ("max-ring-page-order", 4),
        ("max-ring-pages", 16),
        ("feature-max-indirect-segments", 256),
        ("feature-persistent", 0),
        ("feature-barrier", 1),
        ("discard-granularity", 65536),
        ("discard-alignment", 0),
        ("discard-secure", 0),
    ] {
        assert_eq!(guest.vbd.get(name), value.to_string(), "{name}");
    }
    assert_eq!(guest.status(&Req::read(8 * MIB, 4096)), IOERR);
    assert_eq!(host.site.ask("resize disk 16M")["frontend_notified"], true);
    guest.vbd.wait_for("sectors", 32768);
    guest.ok(&Req::write(8 * MIB, &[1; 4096]));
    assert_eq!(
        succeed(&mut host.site.vblkctl("attach disk --for xl")),
        "disk = ['vdev=xvda,script=block-vblkd,target=disk']\n"
    );
}

#[test]
fn the_toolstack_can_forbid_writes_and_discards() {
    require_fake!();
    let host = Host::new(Site::new());
    let discard = Req::ranges(kind::DISCARD, &[(0, 4096, 0)]);
    let daemon = host.start("--create 1M");
    for (domain, node, info, statuses) in
        [(1, ("mode", "r"), "4", [IOERR, IOERR]), (2, ("discard-enable", "0"), "0", [OK, UNSUPP])]
    {
        let vbd = host.add(domain, &[node]);
        vbd.hotplug();
        let mut guest = Blkfront::connect(&host.site, &vbd, Shape::default());
        assert_eq!([vbd.get("info"), vbd.get("feature-discard")], [info, "0"]);
        assert_eq!([guest.status(&Req::write(0, &[1; 512])), guest.status(&discard)], statuses);
        vbd.destroy();
    }
    daemon.stop();
    let _daemon = host.start("--read-only");
    assert_mentions(&host.add(3, &[]).hotplug(), &["read-only", "access=ro"]);
    assert_mentions(&succeed(&mut host.site.vblkctl("attach disk --for xl")), &["access=ro"]);
}

#[test]
fn one_guest_is_served_at_a_time_and_leaves_nothing_behind() {
    require_fake!();
    let host = Host::new(Site::new());
    // More domains than one reply can list.
    let strangers: Vec<_> =
        (10_000..10_800).map(|domain| host.add(domain, &[("script", "block")])).collect();
    let early = host.add(10_900, &[]);
    let daemon = host.start("--create 8M");
    // With no xen-blkback, nobody else would let the toolstack go on.
    early.wait_for("state", 2);
    assert_eq!(early.hotplug(), "ok");
    let mut guest = Blkfront::connect(&host.site, &early, Shape { queues: 2, ..Shape::default() });
    assert_mentions(
        &complaint(&mut host.command("--blk-file other --create 1M")),
        &["another daemon", "--name"],
    );

    let second = host.add(2, &[]);
    assert_mentions(&second.hotplug(), &["in use as device 51712 of domain 10900"]);
    second.destroy();
    // A guest may refuse to let go.
    early.set_back("online", 0);
    early.set_back("state", 5);
    Workload::on_empty_disk(1, 8 * MIB).run(&mut guest, 100, 24);
    early.set_front("state", 6);
    early.wait_for("state", 6);
    host.store.remove(&early.back);

    host.site.wait_for_state("disk", "listening");
    assert!(daemon.threads("queue-").is_empty() && daemon.threads("pool-").is_empty());
    assert!(!daemon.proc_file("maps").contains("guest.memory"));
    assert_eq!(host.add(3, &[]).hotplug(), "ok");
    wait_until("only the devices and the new guest are watched", || host.store.watches() == 2);
    assert_eq!([host.store.get(&early.back), host.store.get(&second.back)], [None, None]);
    assert!(strangers.iter().all(|vbd| vbd.get("state") == "1"));
}

#[test]
fn a_rate_limit_delays_requests_and_holds_up_no_stop() {
    require_fake!();
    let host = Host::new(Site::new());
    let (daemon, mut guest) = host.serve("--create 1M --iops 1", Shape::default());
    (0..30).for_each(|_| _ = guest.submit(0, &Req::read(0, 512)));
    guest.reap();
    daemon.stop();
    assert!(std::iter::from_fn(|| guest.rings.pop()).count() < 20);
    let _daemon = host.start("");
    while guest.in_flight() > 0 {
        assert_eq!(guest.reap().status, OK);
    }
}
