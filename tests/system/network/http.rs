//! Bases by URL, and their cache.

use std::fs;
use std::os::unix::fs::FileExt;

use super::{SIZE, exercise};
use crate::support::servers::Process;
use crate::support::web::Web;
use crate::support::*;

pub fn overlay_on(url: &str) -> String {
    format!("--format qcow2 --create --cache-dir cache --backing-file {url}")
}

fn fetches(web: &Web) -> usize {
    std::mem::take(&mut web.manners().requests).iter().filter(|(_, first)| *first > 0).count()
}

fn read_all(driver: &mut Driver, image: &[u8]) {
    (0..)
        .step_by(MIB as usize)
        .zip(image.chunks(MIB as usize))
        .for_each(|(at, it)| driver.expect(at, it));
}

#[test]
fn an_overlay_on_a_compressed_image_behaves_as_its_model() {
    require_program!("qemu-img");
    let site = Site::new();
    let mut workload = Workload::on_used_disk(1, SIZE);
    site.write("raw", workload.image());
    site.run("qemu-img convert -c -O qcow2 raw base");
    let web = Web::serving(site.read("base"));
    web.manners().cuts = 2;
    exercise(
        &site,
        &format!("{} --backing-format qcow2", overlay_on(&web.url("latest"))),
        &mut workload,
    );
    site.run("qemu-img rebase -u -F qcow2 -b base disk.img && qemu-img check disk.img && qemu-img convert -O raw disk.img raw");
    workload.verify(&site.read("raw"));
}

#[test]
fn the_cache_is_shared_checked_and_bounded() {
    let (site, image) = (Site::new(), noise(1, SIZE));
    let web = Web::serving(image.clone());
    let read_through = |name: &str, flags: &str| {
        let flags = format!(
            "{} --blk-file {name} {flags}",
            overlay_on(&web.url(&format!("file?sig={name}")))
        );
        let (daemon, mut driver) = site.serve(&flags);
        read_all(&mut driver, &image);
        daemon.kill();
        fetches(&web)
    };
    let (daemon, mut driver) = site.serve(&overlay_on(&web.url("file")));
    driver.expect(3 * MIB, &image[3 << 20..][..512]);
    wait_until("it reads ahead", || web.manners().requests.iter().any(|it| it.1 == 4 << 20));
    assert!(web.manners().requests.iter().all(|it| it.1 != 5 << 20), "but not far");
    read_all(&mut driver, &image);
    daemon.stop();
    // Making the overlay may end before its read-ahead of the second chunk does.
    let tries = web.manners().requests.iter().filter(|it| it.1 == 1 << 20).count();
    assert_eq!(fetches(&web), 7 + usize::from(tries == 2));
    assert_eq!(read_through("second", ""), 0);

    // What a power cut can leave: zeroes, a short file, and another file's data.
    let chunk = |index: u8| site.path(site.run(&format!("ls cache/v1/*-{index}.chunk")).trim());
    fs::File::options().write(true).open(chunk(1)).unwrap().write_all_at(&[0; 4096], 8192).unwrap();
    fs::write(chunk(2), "").unwrap();
    fs::copy(chunk(3), chunk(4)).unwrap();
    assert_eq!(read_through("third", ""), 3);

    web.manners().validator = "Last-Modified: Tue, 01 Jan 2030 00:00:00 GMT\r\n".into();
    read_through("fourth", "--cache-size 4M");
    let bytes: u64 = site.run("cat cache/v1/*.chunk | wc -c").trim().parse().unwrap();
    assert!((MIB..=4 * MIB).contains(&bytes), "{bytes}");
    // Making the overlay looks at both ends of its base.
    assert_eq!(read_through("fifth", "--cache-size 0 --cache-dir none"), 2 + 7);
}

#[test]
fn a_base_that_changes_is_refused_by_name() {
    require_program!("qemu-img");
    for is_made_by_qemu in [false, true] {
        let (site, web) = (Site::new(), Web::serving(noise(1, SIZE)));
        let url = web.url("file");
        if is_made_by_qemu {
            site.run(&format!("qemu-img create -f qcow2 -u -b {url} -F raw disk.img 8M"));
        }
        let flags = format!("--log-level trace {}?X-Amz-Signature=SECRET", overlay_on(&url));
        let (daemon, mut driver) = site.serve(&flags);
        web.manners().validator = "ETag: \"two\"\r\n".into();
        assert_eq!(driver.status(&Req::read(6 * MIB, 512)), IOERR);
        let health = site.ask("health disk").to_string();
        assert_mentions(&health, &[&url, "has been replaced"]);
        assert!(!(health + &daemon.log()).contains("SECRET"));
        daemon.stop();
        site.run("qemu-img resize disk.img +1M 2>/dev/null; ! grep -q SECRET disk.img");

        let refusal = site.refusal(&flags);
        assert_mentions(&refusal, &[&url, "replaced", "\"one\"", "\"two\""]);
        assert!(!refusal.contains("SECRET"));
        web.manners().requests.clear();
        for allowed in
            [String::new(), format!("--backing-dir / --backing-file {}", web.url("other"))]
        {
            assert_mentions(
                &site.refusal(&format!("--format qcow2 {allowed}")),
                &[&url, "--backing-file"],
            );
        }
        assert!(web.manners().requests.is_empty());

        site.run(&format!("qemu-img rebase -u -F raw -b {} disk.img", web.url("mirror")));
        site.start(&overlay_on(&web.url("mirror"))).stop();
        web.manners().file = noise(1, SIZE + 512).into();
        assert_mentions(&site.refusal(&overlay_on(&web.url("mirror"))), &["replaced"]);
    }
}

#[test]
fn a_server_that_is_unfit_is_explained_and_one_that_is_away_is_waited_for() {
    let (site, image) = (Site::new(), noise(1, SIZE));
    let web = Web::serving(image.clone());
    let flags = overlay_on(&web.url("file"));
    web.manners().ignores_ranges = true;
    assert_mentions(&site.refusal(&flags), &["ignores ranges"]);
    web.manners().ignores_ranges = false;
    web.manners().validator = "ETag: W/\"weak\"\r\n".into();
    assert_mentions(&site.refusal(&flags), &["neither ETag nor Last-Modified"]);
    web.manners().validator = "ETag: \"strong\"\r\n".into();
    web.manners().status = Some(404);
    assert_mentions(&site.refusal(&flags), &["404"]);
    assert_mentions(&site.refusal(&format!("--blk-file {}", web.url("file"))), &["--read-only"]);

    web.manners().status = None;
    let (_daemon, mut driver) = site.serve(&flags);
    web.manners().status = Some(503);
    driver.submit(0, &Req::read(5 * MIB, 512));
    site.wait_for_state("disk", "stalled");
    web.manners().status = None;
    assert_eq!(driver.reap().data, image[5 << 20..][..512]);
}

#[test]
fn certificates_and_proxies_are_honoured() {
    require!(
        Site::new().shell("command -v socat openssl").output().unwrap().status.success(),
        "socat and openssl"
    );
    let (site, image) = (Site::new(), noise(1, MIB));
    let web = Web::serving(image.clone());
    site.run(
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=localhost \
         -addext subjectAltName=DNS:localhost",
    );
    let (_front, port) = Process::tcp(
        &site,
        &format!(
            "socat OPENSSL-LISTEN:PORT,bind=127.0.0.1,fork,reuseaddr,cert=cert,key=key,verify=0 TCP:127.0.0.1:{}",
            web.port
        ),
    );
    let secure = format!("https://localhost:{port}/file");
    for (url, variable, value) in [
        (&*secure, "SSL_CERT_FILE", "cert"),
        ("http://images.invalid/file", "http_proxy", &web.url("")),
    ] {
        let command = || {
            let mut command =
                site.vblkd(&format!("--read-only --cache-dir cache --blk-file {url}"));
            command.env_clear().env("VBLKD_RUNTIME_DIR", "run");
            command
        };
        if url == secure {
            assert_mentions(&complaint(&mut command()), &["certificate"]);
        }
        let mut command = command();
        command.env(variable, value);
        let _daemon = site.spawn(command).ready();
        read_all(&mut site.connect(Setup::default()), &image);
    }
}
