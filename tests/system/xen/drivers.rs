//! What Windows, FreeBSD, GRUB and a hot-plugged Linux do, as their sources have it.

use rustix::process::Signal;

use super::blkfront::{Blkfront, Shape};
use super::host::{Front, Host};
use super::scsifront::Scsifront;
use crate::support::workload::Requester;
use crate::support::*;

const LARGE_SECTORS: &str = "feature-large-sector-size";

#[test]
fn a_request_for_part_of_a_block_fails_and_changes_nothing() {
    require_fake!();
    let host = Host::new(Site::new());
    host.site.write("disk.img", noise(1, MIB));
    let (daemon, mut guest) = host.serve("--logical-block-size 4K", Shape::default());
    // The first is block 3, from a driver that counts in blocks.
    for (offset, len) in [(1536, 512), (512, 4096), (4096, 4608)] {
        let write = Req::write(offset, &noise(2, len));
        let discard = Req::ranges(kind::DISCARD, &[(offset, len, 0)]);
        let indirect = write.clone().laid_out(Layout::Pieces(0));
        for request in [write, indirect, discard, Req::read(offset, len)] {
            assert_eq!(guest.status(&request), IOERR, "{len} bytes at {offset}");
        }
    }
    daemon.wait_for_log("--logical-block-size 512");
    // Whole blocks may start anywhere in the guest's pages.
    assert!(
        guest.ok(&Req::read(0, 64 * KIB).laid_out(Layout::Ragged(7))) == noise(1, MIB)[..65536]
    );
    assert!(host.site.read("disk.img") == noise(1, MIB));
}

#[test]
fn a_driver_that_counts_in_blocks_is_refused_unless_they_are_sectors() {
    require_fake!();
    let host = Host::new(Site::new());
    let daemon = host.start("--create 1M --logical-block-size 4K");
    for (domain, is_running) in [(1, false), (2, true)] {
        let vbd = host.add(domain, &[("state", "2")]);
        if !is_running {
            assert_eq!(vbd.hotplug(), "ok");
        }
        Blkfront::prepare(&host.site, &vbd, Shape::default());
        vbd.set_front(LARGE_SECTORS, 1);
        vbd.set_front("state", 3);
        if is_running {
            assert_mentions(&vbd.hotplug(), &[LARGE_SECTORS, "--logical-block-size 512"]);
        } else {
            wait_until("the daemon decides", || vbd.get("state") != "2");
            assert_eq!(vbd.get("state"), "5");
            daemon.wait_for_log(LARGE_SECTORS);
        }
        vbd.destroy();
    }
    daemon.stop();

    let (daemon, vbd) = (host.start(""), host.add(3, &[("state", "2")]));
    vbd.set_front(LARGE_SECTORS, 1);
    assert_eq!(vbd.hotplug(), "ok");
    let mut guest = Blkfront::connect(&host.site, &vbd, Shape::default());
    // A guest goes by what it was told when it connected.
    daemon.stop();
    let daemon = host.start("--logical-block-size 4K");
    guest.ok(&Req::write(1536, &[1; 512]));
    // Also while it keeps a disk that xl has asked it to give up.
    vbd.set_back("online", 0);
    vbd.set_back("state", 5);
    daemon.stop();
    let _daemon = host.start("--logical-block-size 4K");
    guest.ok(&Req::write(1536, &[1; 512]));
}

#[test]
fn blocks_that_are_larger_than_a_page_are_refused_at_the_start() {
    require_fake!();
    for host in [Host::new(Site::new()), Host::of::<Scsifront>(Site::new())] {
        let refusal = host.site.refusal_of(host.command("--create 1M --logical-block-size 8K"));
        assert_mentions(&refusal, &["8192", "--logical-block-size 4K"]);
        assert!(!host.site.path("disk.img").exists());
    }
}

#[test]
fn grub_starts_its_next_stage_without_waiting_for_the_backend() {
    require_fake!();
    let host = Host::new(Site::new());
    let (mut daemon, mut guest) = host.serve("--create 1M", Shape::default());
    guest.ok(&Req::write(0, &[7; 512]));
    for is_restarted in [false, true] {
        let vbd = guest.vbd;
        vbd.set_front("state", 6);
        vbd.wait_for("state", 6);
        daemon.signal(Signal::STOP);
        wait_until("the daemon has stopped", || daemon.proc_file("status").contains("(stopped)"));
        vbd.set_front("state", 1);
        guest = Blkfront::set_up(&host.site, &vbd, Shape::default());
        vbd.set_front("state", 3);
        guest.submit(0, &Req::read(0, 512));
        if is_restarted {
            daemon.kill();
            daemon = host.start("");
        } else {
            daemon.signal(Signal::CONT);
        }
        vbd.wait_for("state", 4);
        assert_eq!(guest.reap().data, [7; 512]);
    }
}

#[test]
fn a_guest_that_took_the_kernels_offer_has_its_queues() {
    require_fake!();
    let host = Host::new(Site::new());
    let daemon = host.start("--create 8M --num-queues 1");
    let vbd = host.add(1, &[("multi-queue-max-queues", "16"), ("state", "2")]);
    let mut guest = Blkfront::prepare(&host.site, &vbd, Shape { queues: 16, ..Shape::default() });
    vbd.set_front("state", 3);
    assert_eq!(vbd.hotplug(), "ok");
    wait_until("the daemon decides", || vbd.get("state") != "2");
    assert_eq!([vbd.get("state"), vbd.get("multi-queue-max-queues")], ["4", "1"]);
    let mut workload = Workload::on_empty_disk(1, 8 * MIB);
    workload.run(&mut guest, 200, 24);
    daemon.kill();
    let _daemon = host.start("--num-queues 1");
    workload.finish(&mut guest);
    assert!(guest.is_quiet());
    assert_eq!(host.site.ask("stats disk")["queues"], 16);
}
