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
    let fields = ["Content-Range: bytes ", "ETag: ", "Last-Modified: ", "HTTP/", ""];
    let mut head = Head::default();
    for (field, value) in lines {
        head.read_line(&[fields[usize::from(field) % 5].as_bytes(), value].concat());
        assert!(head.range.iter().all(|(bytes, length)| !bytes.is_empty() && bytes.end <= *length));
        assert!(head.version().is_none_or(|it| it.len() < 400 && !it.contains(char::is_control)));
    }
});
