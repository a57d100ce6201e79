//! What RFC 9110 lets a server do, and what a network does to it.

use std::ops::Range;
use std::time::Duration;

use super::*;

fn reply(status: u16, fields: &str, body: &[u8]) -> Vec<u8> {
    [format!("HTTP/1.1 {status} X\r\nConnection: close\r\n{fields}\r\n").as_bytes(), body].concat()
}

fn sized(status: u16, fields: &str, body: &[u8]) -> Vec<u8> {
    reply(status, &format!("{fields}Content-Length: {}\r\n", body.len()), body)
}

/// Replies to a request for the mebibyte at `at`, and whether each has its first byte.
fn tricks(image: &[u8], at: usize) -> Vec<(&'static str, Vec<u8>, bool)> {
    let (ours, end) = (validators("a", DATE), at + MIB as usize);
    let range = |bytes: &Range<usize>| {
        format!("Content-Range: bytes {}-{}/{SIZE}\r\n", bytes.start, bytes.end - 1)
    };
    let part = |bytes: Range<usize>| sized(206, &(range(&bytes) + &ours), &image[bytes]);
    let (fields, body) = (range(&(at..end)) + &ours, &image[at..end]);
    let other = noise(2, MIB);
    let chunked = [b"100000\r\n", body, b"\r\n0\r\nETag: \"b\"\r\n\r\n"].concat();
    let mut tricks = vec![
        ("the whole file", sized(200, &ours, image), false),
        ("less", part(at..at + 1), true),
        ("more", part(at.saturating_sub(7)..end + 7), true),
        ("a later range", part(at + 7..end), false),
        ("no length", sized(206, &fields.replace(&format!("/{SIZE}"), "/*"), body), true),
        ("capitals", sized(206, &fields.replace("bytes", "Bytes"), body), true),
        ("a weak tag", sized(206, &fields.replace("ETag: ", "ETag: W/"), body), true),
        ("no date", sized(206, &(range(&(at..end)) + "ETag: \"a\"\r\n"), body), true),
        ("hints", [b"HTTP/1.1 103 X\r\nETag: \"b\"\r\n\r\n", &*part(at..end)].concat(), true),
        (
            "a trailer",
            reply(206, &(fields.clone() + "Transfer-Encoding: chunked\r\n"), &chunked),
            true,
        ),
        ("a body that just ends", reply(206, &fields, &body[..1000]), true),
        ("a cut body", part(at..end)[..1000].to_vec(), true),
        ("nothing", Vec::new(), false),
        ("a cut head", part(at..end)[..60].to_vec(), false),
        ("a cut status", b"HTTP/1.1 404 X\r\nServer: a".to_vec(), false),
        (
            "compression",
            sized(206, &(fields.clone() + "Content-Encoding: gzip\r\n"), &other),
            false,
        ),
        ("a proxy's own work", sized(203, &fields, &other), false),
        ("a page of apology", sized(200, "", b"<html>back soon"), false),
        ("a wrong length", sized(206, &fields, &other[..100]), false),
        ("no range", sized(416, &format!("Content-Range: bytes */{SIZE}\r\n"), b""), false),
    ];
    for status in [202, 304, 404, 408, 421, 425, 429, 500, 502, 503, 504] {
        tricks.push(("a status", sized(status, "", b""), false));
    }
    for status in [403, 413] {
        tricks.push(("a limit", sized(status, "Retry-After: 0\r\n", b""), false));
    }
    tricks
}

#[test]
fn no_reply_of_a_sound_server_is_an_io_error() {
    let (site, image, at) = (Site::new(), noise(1, SIZE), 3 << 20);
    let web = server(&image, "a");
    let flags = overlay_on(&web.url("file"));
    let (_daemon, mut driver) = site.serve(&flags);
    for (what, trick, is_of_use) in tricks(&image, at) {
        println!("{what}: {}", String::from_utf8_lossy(&trick[..trick.len().min(12)]));
        site.run("rm -f cache/v1/*-3.chunk");
        web.manners().requests.clear();
        // Twice, since a refusal is not believed at once. But a 404 is, the second time.
        let times = if is_of_use || trick.starts_with(b"HTTP/1.1 404 X\r\nC") { 1 } else { 2 };
        web.manners().tricks = vec![(at, trick); times];
        expect_chunk(&mut driver, &image, 3);
        let asked = web.manners().requests.iter().filter(|(_, first)| *first == at).count();
        assert_eq!(asked, times + usize::from(!is_of_use));
    }
    assert_mentions(&web.manners().heads[0].1, &["Accept-Encoding: identity", "no-transform"]);
}

#[test]
fn nor_does_one_stop_a_start() {
    let image = noise(1, SIZE);
    let web = server(&image, "a");
    let cut_head = b"HTTP/1.1 206 X\r\nContent-Range: bytes 0-1/8388608\r\n".to_vec();
    for tricks in [
        vec![sized(200, &validators("a", DATE), &image)],
        vec![cut_head, Vec::new()],
        vec![sized(503, "", b""); 5],
    ] {
        web.manners().tricks = tricks.into_iter().map(|trick| (0, trick)).collect();
        expect_chunk(&mut Site::new().serve(&overlay_on(&web.url("file"))).1, &image, 0);
    }
}

#[test]
fn a_server_that_stops_serving_ranges_is_read_from_its_start() {
    let (site, image) = (Site::new(), noise(1, SIZE));
    let web = server(&image, "a");
    let (_daemon, mut driver) = site.serve(&overlay_on(&web.url("file")));
    web.manners().ignores_ranges = true;
    expect_chunk(&mut driver, &image, 3);
    web.manners().validator = validators("b", DATE);
    assert_eq!(driver.status(&Req::read(6 * MIB, 512)), IOERR);
}

#[test]
fn a_server_is_left_alone_for_as_long_as_it_asks() {
    let image = noise(1, SIZE);
    let by_date = format!("Date: {DATE}\r\nRetry-After: Sun Nov  6 08:49:38 1994\r\n");
    for (at, fields) in [(0, "Retry-After: 1\r\n"), (7 << 20, &by_date)] {
        let (site, web) = (Site::new(), server(&image, "a"));
        web.manners().tricks = vec![(at, sized(429, fields, b""))];
        expect_chunk(&mut site.serve(&overlay_on(&web.url("file"))).1, &image, 7);
        let manners = web.manners();
        let mut tries = manners.heads.iter().filter(|it| it.1.contains(&format!("bytes={at}-")));
        let (first, second) = (tries.next().unwrap().0, tries.next().unwrap().0);
        assert!(second - first >= Duration::from_secs(1));
    }
}

#[test]
fn the_tunnel_of_a_proxy_is_not_taken_for_the_server() {
    let (site, proxy) = (Site::new(), Web::serving(Vec::new()));
    let mut command = site.vblkd(&overlay_on("https://images.invalid/file"));
    command.env("https_proxy", proxy.url("")).env_remove("no_proxy").env_remove("NO_PROXY");
    // It grants the tunnel, and hangs up.
    proxy.manners().cuts = usize::MAX;
    assert_mentions(&site.refusal_of(command), &["SSL"]);
}

#[test]
fn a_date_is_not_pinned_within_its_own_second() {
    let (site, image) = (Site::new(), noise(1, SIZE));
    let web = Web::serving(image.clone());
    web.manners().validator = format!("Last-Modified: {DATE}\r\n");
    let fields = format!("Date: {DATE}\r\nLast-Modified: {DATE}\r\nContent-Range: bytes 0-1/9\r\n");
    web.manners().tricks = vec![(0, sized(206, &fields, b"ab"))];
    expect_all(&mut site.serve(&overlay_on(&web.url("file"))).1, &image);
}
