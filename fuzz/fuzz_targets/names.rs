//! Reads arbitrary names of network stores, and arbitrary heads of a web server's replies.
#![no_main]

use vblkd::disk::{Address, Head};

libfuzzer_sys::fuzz_target!(|input: (u8, &str, Vec<(u8, &[u8])>)| {
    let (scheme, name, lines) = input;
    let schemes = ["rbd:", "nbd:", "nbd://", "nbd+unix://", "https://", ""];
    if let Ok(address) = Address::parse(&[schemes[usize::from(scheme) % 6], name].concat()) {
        // An overlay records the shown name, and must find its base by it.
        let again = Address::parse(&address.shown).expect("a shown name is a name");
        assert_eq!(again.identity(), address.identity());
    }
    let fields = [
        "Content-Range: bytes ",
        "Content-Length: ",
        "ETag: ",
        "Last-Modified: ",
        "HTTP/1.1 206 ",
        "HTTP/",
        "",
    ];
    let mut head = Head::default();
    for (field, value) in lines {
        head.read_line(&[fields[usize::from(field) % fields.len()].as_bytes(), value].concat());
        let length = head.length().unwrap_or(u64::MAX);
        assert!(head.bytes().is_none_or(|bytes| bytes.start <= bytes.end && bytes.end <= length));
        for validator in head.etag.iter().chain(&head.last_modified) {
            assert!(validator.len() <= 256 && !validator.contains(char::is_control));
        }
    }
});
