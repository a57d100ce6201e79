//! A download address that redirects to mirrors, each with ETags of its own.

use super::*;

fn redirector(mirrors: &[&Web]) -> Web {
    let web = Web::serving(Vec::new());
    web.manners().mirrors = mirrors.iter().map(|mirror| mirror.url("pub/file")).collect();
    web
}

#[test]
fn any_mirror_that_has_the_file_will_do() {
    let (site, image) = (Site::new(), noise(1, SIZE));
    let [lacking, busy, first, second, third] =
        ["a", "b", "c", "d", "e"].map(|tag| server(&image, tag));
    lacking.manners().status = Some(404);
    busy.manners().status = Some(503);
    third.manners().validator = validators("e", "Sunday, 06-Nov-94 08:49:37 GMT");
    let web = redirector(&[&lacking, &busy, &first, &lacking, &second]);
    let flags = overlay_on(&web.url("latest"));
    let (daemon, mut driver) = site.serve(&flags);
    expect_chunk(&mut driver, &image, 2);

    // One that is out of date is passed over too.
    let stale = server(&noise(2, SIZE), "f");
    stale.manners().validator = validators("f", "Sat, 05 Nov 1994 08:49:37 GMT");
    for mirror in [&first, &second] {
        mirror.manners().status = Some(404);
    }
    web.manners().mirrors = [&lacking, &stale, &busy, &third].map(|it| it.url("pub/file")).into();
    expect_all(&mut driver, &image);
    daemon.stop();

    // What any mirror has sent is found in the cache again.
    web.manners().status = Some(503);
    expect_all(&mut site.serve(&flags).1, &image);
}

#[test]
fn requests_wait_while_every_mirror_lacks_the_file() {
    let (site, image) = (Site::new(), noise(1, SIZE));
    let mirror = server(&image, "a");
    let web = redirector(&[&mirror]);
    mirror.manners().status = Some(404);
    assert_mentions(&site.refusal(&overlay_on(&web.url("latest"))), &["redirect", "404"]);
    mirror.manners().status = None;
    let (daemon, mut driver) = site.serve(&overlay_on(&web.url("latest")));
    mirror.manners().status = Some(404);
    driver.submit(0, &Req::read(5 * MIB, 512));
    daemon.wait_for_log("so requests wait");
    mirror.manners().status = None;
    assert_eq!(driver.reap().data, image[5 << 20..][..512]);
}

#[test]
fn another_file_does_not_pass_for_a_mirror() {
    let image = noise(1, SIZE);
    let (early, late) = (changed_at(&image, 500_000), changed_at(&image, 5 * MIB));
    for (what, file, fields, path) in [
        ("date", &late, validators("b", "Mon, 07 Nov 1994 08:49:37 GMT"), "pub/file"),
        ("length", &image[..7 << 20].to_vec(), validators("b", DATE), "pub/file"),
        ("name", &late, validators("b", DATE), "pub/next"),
        ("start", &early, validators("b", DATE), "pub/file"),
        ("start, under the same ETag", &early, validators("a", DATE), "pub/next"),
    ] {
        println!("another {what}");
        let (site, mirror, other) = (Site::new(), server(&image, "a"), server(file, ""));
        other.manners().validator = fields;
        let web = redirector(&[&mirror]);
        let flags = overlay_on(&web.url("latest"));
        let (daemon, mut driver) = site.serve(&flags);
        web.manners().mirrors = vec![other.url(path)];
        mirror.manners().status = Some(404);
        assert_eq!(driver.status(&Req::read(5 * MIB, 512)), IOERR);
        daemon.stop();
        assert_mentions(&site.refusal(&flags), &["has been replaced"]);
    }
}

#[test]
fn a_file_that_changes_and_keeps_its_date_discredits_the_date() {
    let (site, image) = (Site::new(), noise(1, SIZE));
    let new = changed_at(&image, 5 * MIB);
    let (mirror, other) = (server(&image, "a"), server(&new, "b"));
    let web = redirector(&[&mirror]);
    let (_daemon, mut driver) = site.serve(&overlay_on(&web.url("latest")));
    mirror.manners().validator = validators("a2", DATE);
    mirror.manners().file = new.into();
    web.manners().mirrors = vec![mirror.url("pub/file"), other.url("pub/file")];
    assert_eq!(driver.status(&Req::read(5 * MIB, 512)), IOERR);
}

#[test]
fn flattening_checks_the_sha256_before_it_copies() {
    require_program!("qemu-img");
    let (site, image) = (Site::new(), noise(1, SIZE - 512));
    site.write("image", &image);
    let sum = site.run("sha256sum <image")[..64].to_owned();
    // Nothing but the whole file tells it from the right one.
    let web = server(&changed_at(&image, 5 * MIB), "a");
    let flags = overlay_on(&web.url("file"));
    let mistyped = "0".repeat(64);
    site.start(&format!("{flags} --backing-sha256 {mistyped}")).stop();
    let daemon = site.start(&format!("{flags} --backing-sha256 {}", sum.to_uppercase()));
    assert_mentions(&daemon.log(), &["takes the place of", &mistyped]);
    daemon.stop();

    // The overlay remembers the last sum, though QEMU has turned its header round.
    site.run(&format!("qemu-img rebase -u -F raw -b {} disk.img", web.url("file")));
    let (daemon, _driver) = site.serve(&flags);
    assert_mentions(&complaint(&mut site.vblkctl("flatten disk")), &["--backing-sha256", &sum]);
    assert!(site.read("disk.img").len() < MIB as usize, "nothing is copied");
    assert_mentions(&site.run("qemu-img info -U disk.img"), &["backing file"]);

    web.manners().file = image.clone().into();
    assert_eq!(site.ask("flatten disk")["had_base"], true);
    daemon.stop();
    site.run("qemu-img compare -F raw disk.img image");
}

#[test]
fn with_a_sha256_a_chunk_cannot_change_unseen_when_it_is_fetched_again() {
    let (site, image) = (Site::new(), noise(1, 24 * MIB));
    let web = server(&image, "a");
    let sum = "0".repeat(64);
    let flags = format!("{} --cache-size 0 --backing-sha256 {sum}", overlay_on(&web.url("file")));
    let (_daemon, mut driver) = site.serve(&flags);
    expect_all(&mut driver, &image);
    web.manners().file = changed_at(&image, MIB).into();
    assert_eq!(driver.status(&Req::read(MIB, 512)), IOERR);
}

#[test]
fn a_sha256_that_cannot_be_checked_is_refused() {
    let (site, sum) = (Site::new(), "a".repeat(64));
    site.set_len("base", MIB);
    for (flags, word) in [
        (format!("{sum} --backing-file base"), "for a URL"),
        (sum.clone(), "for a URL"),
        (format!("{sum}{sum}"), "SHA-512"),
        (sum[1..].to_owned(), "64 hexadecimal digits"),
    ] {
        let refusal = site.refusal(&format!("--format qcow2 --create 1M --backing-sha256 {flags}"));
        assert_mentions(&refusal, &["--backing-sha256", word]);
    }
}
