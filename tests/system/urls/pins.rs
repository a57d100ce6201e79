//! What an overlay's pin and the cache keep, from one start to the next.

use std::time::Duration;

use super::*;
use crate::support::released::V0_2;

#[test]
fn an_overlay_starts_without_its_server_and_waits_only_for_what_it_lacks() {
    require_program!("qemu-img");
    let image = noise(1, SIZE);
    for how in ["busy", "silent", "gone"] {
        let site = Site::new();
        site.write("raw", &image);
        site.run("qemu-img convert -O qcow2 raw base");
        let web = server(&site.read("base"), "a");
        let flags = format!("{} --backing-format qcow2", overlay_on(&web.url("file")));
        let (daemon, mut driver) = site.serve(&flags);
        expect_all(&mut driver, &image);
        daemon.stop();
        site.run("rm cache/v1/*-5.chunk");
        match how {
            "busy" => web.manners().status = Some(503),
            "silent" => web.manners().delay = TIMEOUT,
            _ => {
                web.manners().tricks =
                    vec![vec![(0, Vec::new()), (5 << 20, Vec::new())]; 999].concat()
            }
        }
        let (daemon, mut driver) = site.serve(&flags);
        assert_mentions(&daemon.log(), &["cannot reach", &web.url("file")]);
        driver.submit(0, &Req::read(5 * MIB, 512));
        driver.submit(0, &Req::read(2 * MIB, 512));
        assert_eq!(driver.reap().data, image[2 << 20..][..512], "{how}");
        if how != "silent" {
            let mut manners = web.manners();
            (manners.status, manners.delay, manners.tricks) = (None, Duration::ZERO, Vec::new());
            drop(manners);
            assert_eq!(driver.reap().data, image[5 << 20..][..512]);
        }
    }
}

#[test]
fn a_file_that_was_replaced_while_its_server_was_away_is_not_served() {
    let (site, image) = (Site::new(), noise(1, SIZE));
    let web = server(&image, "a");
    let flags = overlay_on(&web.url("file"));
    site.start(&flags).stop();
    web.manners().status = Some(503);
    let (_daemon, mut driver) = site.serve(&flags);
    web.manners().file = changed_at(&image, 5 * MIB).into();
    web.manners().validator = validators("b", DATE);
    web.manners().status = None;
    assert_eq!(driver.status(&Req::read(5 * MIB, 512)), IOERR);
    expect_chunk(&mut driver, &image, 0);
}

#[test]
fn another_query_does_not_pass_and_another_credential_does() {
    require_program!("qemu-img");
    let (site, image) = (Site::new(), noise(1, SIZE));
    let web = server(&image, "a");
    let on = |query: &str| overlay_on(&web.url(&format!("file?{query}")));
    site.start(&on("id=1&v=1&token=SECRET")).stop();
    site.run("! grep -q SECRET disk.img");
    assert_mentions(&site.refusal(&on("id=2&v=1&token=SECRET")), &["another query"]);
    expect_all(&mut site.serve(&on("token=b&v=1&id=1&sig=c")).1, &image);
    // A token can choose a file too.
    web.manners().file = changed_at(&image, 0).into();
    assert_mentions(&site.refusal(&on("id=1&v=1&token=d")), &["replaced", "other contents"]);

    web.manners().file = image.into();
    site.run(&format!("qemu-img rebase -u -F raw -b '{}' disk.img", web.url("file?id=2")));
    assert_mentions(&site.refusal(&on("id=3")), &["another query"]);
    site.start(&on("id=2")).stop();
}

#[test]
fn a_pin_outlasts_the_reordering_of_its_header() {
    require_program!("qemu-img");
    let (site, image) = (Site::new(), noise(1, SIZE));
    let web = server(&image, "a");
    site.start(&overlay_on(&web.url("file"))).stop();
    site.run(&format!("qemu-img rebase -u -F raw -b {} disk.img", web.url("moved")));
    site.start(&overlay_on(&web.url("moved"))).stop();
    web.manners().validator = validators("b", DATE);
    for _ in 0..2 {
        site.run(&format!("qemu-img rebase -u -F raw -b {} disk.img", web.url("moved")));
        assert_mentions(&site.refusal(&overlay_on(&web.url("moved"))), &["replaced"]);
    }
}

#[test]
#[ignore = "slow: needs the earlier releases"]
fn the_pins_and_the_cache_of_the_last_release_are_read_and_it_reads_ours() {
    let image = noise(1, SIZE);
    for validator in [validators("a", DATE), format!("Last-Modified: {DATE}\r\n")] {
        let (site, mirror, other) = (Site::new(), server(&image, ""), server(&image, "b"));
        mirror.manners().validator = validator;
        let web = Web::serving(Vec::new());
        web.manners().mirrors = vec![mirror.url("file")];
        let flags = overlay_on(&web.url("latest?id=1"));
        let daemon = V0_2.start(&site, &flags);
        expect_all(&mut site.connect(Setup::default()), &image);
        daemon.stop();

        web.manners().status = Some(503);
        expect_all(&mut site.serve(&flags).1, &image);
        web.manners().status = None;
        mirror.manners().file = image[512..].to_vec().into();
        assert_mentions(&site.refusal(&flags), &["replaced"]);
        mirror.manners().file = image.clone().into();

        // Once it has seen its server, the pin knows mirrors and queries.
        site.start(&flags).stop();
        V0_2.start(&site, &flags).stop();
        assert_mentions(&site.refusal(&flags.replace("id=1", "id=2")), &["another query"]);
        web.manners().mirrors = vec![other.url("file")];
        site.run("rm -r cache");
        expect_all(&mut site.serve(&flags).1, &image);

        site.run("rm disk.img");
        site.start(&flags).stop();
        other.manners().validator = validators("c", DATE);
        let mut old = site.command(V0_2.program("vblkd"));
        assert_mentions(&complaint(old.args(site.vblkd(&flags).get_args())), &["replaced"]);
    }
}

#[test]
fn the_chunk_that_is_read_most_is_kept() {
    let image = noise(1, 40 * MIB);
    // With no cache, a few chunks stay in memory.
    for size in ["12M", "0"] {
        let (site, web) = (Site::new(), server(&image, "a"));
        let flags = format!("{} --cache-size {size}", overlay_on(&web.url("file")));
        let (_daemon, mut driver) = site.serve(&flags);
        for index in (0..40).flat_map(|index| [30, index]) {
            driver.expect(index * MIB, &image[(index * MIB) as usize..][..512]);
        }
        let fetches = web.manners().requests.iter().filter(|(_, first)| *first == 30 << 20).count();
        assert_eq!(fetches, 1, "with a cache of {size}");
    }
}

#[test]
fn files_that_one_url_has_led_to_share_no_chunk_though_their_etags_are_alike() {
    let (site, images) = (Site::new(), [noise(1, SIZE), noise(2, SIZE)]);
    let (web, places) = (Web::serving(Vec::new()), images.each_ref().map(|it| server(it, "a")));
    let flags = overlay_on(&web.url("latest"));
    web.manners().mirrors = vec![places[0].url("file")];
    let (daemon, mut driver) = site.serve(&flags);
    expect_chunk(&mut driver, &images[0], 0);
    daemon.stop();
    site.run("mv disk.img first.img");

    web.manners().mirrors = vec![places[1].url("file")];
    expect_all(&mut site.serve(&flags).1, &images[1]);
    web.manners().mirrors = vec![places[0].url("file")];
    site.run("mv first.img disk.img");
    expect_all(&mut site.serve(&flags).1, &images[0]);
}
