//! Bases by URL, on servers that behave as those of the real world do.

mod mirrors;
mod pins;
mod replies;

use crate::support::web::Web;
use crate::support::*;

const SIZE: u64 = 8 * MIB;
const DATE: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

fn overlay_on(url: &str) -> String {
    format!("--format qcow2 --create --backing-format raw --cache-dir cache --backing-file {url}")
}

fn validators(tag: &str, date: &str) -> String {
    format!("ETag: \"{tag}\"\r\nLast-Modified: {date}\r\n")
}

/// A server whose file has the usual date, and this ETag.
fn server(image: &[u8], tag: &str) -> Web {
    let web = Web::serving(image.to_vec());
    web.manners().validator = validators(tag, DATE);
    web
}

#[track_caller]
fn expect_chunk(driver: &mut Driver, image: &[u8], index: u64) {
    driver.expect(index * MIB, &image[(index * MIB) as usize..][..MIB as usize]);
}

#[track_caller]
fn expect_all(driver: &mut Driver, image: &[u8]) {
    (0..image.len() as u64 / MIB).for_each(|index| expect_chunk(driver, image, index));
}

/// The image with one other byte.
fn changed_at(image: &[u8], offset: u64) -> Vec<u8> {
    let mut other = image.to_vec();
    other[offset as usize] ^= 1;
    other
}
