//! The device requirements of virtio 1.2, section 5.2, one by one.

use vhost::VhostBackend;
use vhost::vhost_user::VhostUserFrontend;
use vhost::vhost_user::message::{VhostUserConfigFlags, VhostUserProtocolFeatures};

use crate::support::host::{allocated_bytes, unwritten_pages};
use crate::support::request::UNTOUCHED;
use crate::support::*;

const RANGE_KINDS: [u32; 3] = [kind::DISCARD, kind::WRITE_ZEROES, kind::SECURE_ERASE];

#[test]
fn features_are_those_that_the_disk_can_honour() {
    let site = Site::new();
    let common =
        [1, 2, 4, 6, 9, 10, 11, 12, 26, 28, 29, 30, 32].map(|bit| 1u64 << bit).iter().sum::<u64>();
    let writable = common | feature::DISCARD | feature::WRITE_ZEROES;
    for (flags, expected) in [
        ("--create 1M", writable),
        ("--secure-erase off", writable),
        ("--secure-erase overwrite", writable | feature::SECURE_ERASE),
        ("--read-only --secure-erase overwrite", common | feature::RO),
    ] {
        let (_daemon, mut driver) = site.serve(flags);
        // Whether there is wear data depends on the host's storage.
        assert_eq!(
            driver.frontend.get_features().unwrap() & !feature::LIFETIME,
            expected,
            "{flags}"
        );
        let names = "MQ | LOG_SHMFD | REPLY_ACK | BACKEND_REQ | CONFIG | INFLIGHT_SHMFD | RESET_DEVICE | CONFIGURE_MEM_SLOTS | DEVICE_STATE";
        let protocol = names
            .split(" | ")
            .map(|name| VhostUserProtocolFeatures::from_name(name).unwrap())
            .collect();
        assert_eq!(driver.frontend.get_protocol_features().unwrap(), protocol);
    }
}

#[test]
fn the_configuration_space_is_whole() {
    let site = Site::new();
    let (_daemon, mut driver) = site.serve("--create 1G --secure-erase overwrite");
    for (name, offset, len, value) in [
        ("capacity", 0, 8, 1 << 21),
        ("size_max", 8, 4, MIB),
        ("seg_max", 12, 4, 126),
        ("cylinders", 16, 2, 2080),
        ("heads", 18, 1, 16),
        ("sectors", 19, 1, 63),
        ("blk_size", 20, 4, 512),
        ("physical_block_exp", 24, 1, 3),
        ("alignment_offset", 25, 1, 0),
        ("min_io_size", 26, 2, 8),
        ("writeback", 32, 1, 1),
        ("unused0", 33, 1, 0),
        ("num_queues", 34, 2, 256),
        ("max_discard_sectors", 36, 4, 1 << 21),
        ("max_discard_seg", 40, 4, 256),
        ("discard_sector_alignment", 44, 4, 8),
        ("max_write_zeroes_sectors", 48, 4, 1 << 17),
        ("max_write_zeroes_seg", 52, 4, 256),
        ("write_zeroes_may_unmap", 56, 1, 1),
        ("unused1", 57, 3, 0),
        ("max_secure_erase_sectors", 60, 4, 1 << 17),
        ("max_secure_erase_seg", 64, 4, 256),
        ("secure_erase_sector_alignment", 68, 4, 8),
        ("a later version's field", 72, 8, 0),
    ] {
        assert_eq!(driver.config_field(offset, len), value, "{name}");
    }
    assert_eq!(driver.config_at(0x100, 60), driver.config()[..60], "cloud-hypervisor's old offset");
    assert_eq!(driver.frontend.get_queue_num().unwrap(), 256);
}

#[test]
fn only_writeback_can_be_written() {
    let site = Site::new();
    let (_daemon, mut driver) = site.serve("--create 1M");
    let mut expected = driver.config();
    for (offset, len) in [(0, 8), (33, 1), (32, 2)] {
        assert!(
            driver
                .frontend
                .set_config(offset, VhostUserConfigFlags::empty(), &vec![0; len])
                .is_err()
        );
    }
    assert_eq!(driver.config(), expected);
    driver.set_writeback(0);
    expected[32] = 0;
    assert_eq!(driver.config(), expected);
}

#[test]
fn writeback_starts_at_zero_for_a_driver_that_cannot_flush() {
    let site = Site::new();
    let _daemon = site.start("--create 1M");
    assert_eq!(
        site.connect(Setup { declined: feature::FLUSH, ..Setup::default() }).config_field(32, 1),
        0
    );
}

#[test]
fn any_descriptor_layout_carries_any_request() {
    for site in Site::on_each_engine() {
        let _daemon = site.start("--create 8M --serial abc --secure-erase overwrite");
        // As Windows drivers do, this uses indirect tables without having negotiated them.
        let mut driver =
            site.connect(Setup { declined: feature::INDIRECT_DESC, ..Setup::default() });
        for seed in 0..200 {
            let layout = Layout::Ragged(fastrand::Rng::with_seed(seed).u64(..));
            let mut data = noise(seed, 2048);
            driver.ok(&Req::write(512, &data).laid_out(layout));
            driver
                .ok(&Req::ranges(kind::WRITE_ZEROES, &[(512, 512, 0), (1536, 512, 1)])
                    .laid_out(layout));
            driver.ok(&Req::flush().laid_out(layout));
            data[..512].fill(0);
            data[1024..1536].fill(0);
            assert_eq!(driver.ok(&Req::read(512, 2048).laid_out(layout)), data);
            assert_eq!(
                driver.ok(&Req::new(kind::GET_ID, vec![], 20).laid_out(layout))[..4],
                *b"abc\0"
            );
        }
    }
}

#[test]
fn requests_may_exceed_the_advertised_segment_limits() {
    for site in Site::on_each_engine() {
        let (_daemon, mut driver) = site.serve("--create 16M");
        for (len, layout) in [(MIB, Layout::Pieces(512)), (12 * MIB, Layout::Plain)] {
            let data = noise(len, len);
            driver.ok(&Req::write(4096, &data).laid_out(layout));
            assert!(driver.ok(&Req::read(4096, len).laid_out(layout)) == data);
        }
    }
}

#[test]
fn the_serial_is_padded_with_nuls_and_the_used_length_is_what_was_written() {
    let site = Site::new();
    for (flags, serial) in [
        ("--create 1M", "disk.img\0\0\0\0\0\0\0\0\0\0\0\0"),
        ("--serial 0123456789abcdefghij", "0123456789abcdefghij"),
    ] {
        let (_daemon, mut driver) = site.serve(flags);
        assert_eq!(driver.ok(&Req::new(kind::GET_ID, vec![], 20)), serial.as_bytes());
        let roomy = driver.call_on(0, &Req::new(kind::GET_ID, vec![], 512));
        assert_eq!((roomy.status, roomy.used_len, roomy.data[20]), (OK, 21, UNTOUCHED));
    }
}

#[test]
fn bad_requests_get_the_status_that_the_specification_gives() {
    for site in Site::on_each_engine() {
        let image = noise(1, MIB);
        site.write("disk.img", &image);
        let (_daemon, mut driver) = site.serve("--secure-erase overwrite");
        let mut cases = vec![
            ("unknown type", Req::new(99, vec![], 0), UNSUPP),
            ("SCSI command", Req::new(2, vec![0; 16], 96), UNSUPP),
            ("barrier bit", Req::new(1 << 31 | kind::OUT, vec![0; 512], 0), UNSUPP),
            ("read past the end", Req::read(MIB - 512, 1024), IOERR),
            ("write past the end", Req::write(MIB - 512, &[0; 1024]), IOERR),
            ("sector that overflows", Req { sector: 1 << 55, ..Req::write(0, &[0; 512]) }, IOERR),
            ("end that overflows", Req { sector: (1 << 55) - 1, ..Req::read(0, 1024) }, IOERR),
            ("part of a sector", Req::write(0, &[0; 513]), IOERR),
            ("read into readable memory", Req::new(kind::IN, vec![0; 512], 0), IOERR),
            ("write from writable memory", Req::new(kind::OUT, vec![], 512), IOERR),
            ("short ID buffer", Req::new(kind::GET_ID, vec![], 19), IOERR),
            ("discard with unmap", Req::ranges(kind::DISCARD, &[(0, 512, 1)]), UNSUPP),
            ("erase with unmap", Req::ranges(kind::SECURE_ERASE, &[(0, 512, 1)]), UNSUPP),
        ];
        for kind in RANGE_KINDS {
            cases.extend([
                ("unknown flag", Req::ranges(kind, &[(0, 4096, 0), (0, 512, 2)]), UNSUPP),
                (
                    "unknown flag after a bad range",
                    Req::ranges(kind, &[(MIB, 512, 0), (0, 512, 1 << 31)]),
                    UNSUPP,
                ),
                (
                    "range past the end",
                    Req::ranges(kind, &[(0, 4096, 0), (MIB - 512, 1024, 0)]),
                    IOERR,
                ),
                (
                    "range that overflows",
                    Req::new(kind, [[0xff; 8], [1, 0, 0, 0, 0, 0, 0, 0]].concat(), 0),
                    IOERR,
                ),
                ("no range", Req::ranges(kind, &[]), IOERR),
                ("part of a range", Req::new(kind, vec![0; 24], 0), IOERR),
                ("too many ranges", Req::ranges(kind, &[(0, 4096, 0); 257]), IOERR),
            ]);
        }
        for (name, request, status) in cases {
            let done = driver.call_on(0, &request);
            assert_eq!((done.status, done.used_len), (status, 1), "{name}, type {}", request.kind);
            assert!(done.data.iter().all(|byte| *byte == UNTOUCHED), "{name}");
        }
        driver.ok(&Req::read(MIB, 0));
        driver.expect(0, &image);
    }
}

#[test]
fn a_request_whose_feature_was_not_negotiated_is_unsupported() {
    let site = Site::new();
    let _daemon = site.start("--create 1M");
    let declined = feature::DISCARD | feature::WRITE_ZEROES | feature::LIFETIME;
    let mut driver = site.connect(Setup { declined, ..Setup::default() });
    for kind in RANGE_KINDS {
        assert_eq!(driver.status(&Req::ranges(kind, &[(0, 512, 0)])), UNSUPP);
    }
    assert_eq!(driver.status(&Req::new(kind::GET_LIFETIME, vec![], 6)), UNSUPP);
}

#[test]
fn a_read_only_disk_fails_every_change_and_writes_nothing() {
    for site in Site::on_each_engine() {
        let image = noise(2, MIB);
        site.write("disk.img", &image);
        let _daemon = site.start("--read-only");
        let mut driver = site.connect(Setup { declined: feature::RO, ..Setup::default() });
        assert_eq!(driver.status(&Req::write(0, &[0; 512])), IOERR);
        for kind in RANGE_KINDS {
            assert_eq!(driver.status(&Req::ranges(kind, &[(0, 4096, 0)])), IOERR);
        }
        driver.ok(&Req::flush());
        driver.expect(0, &image);
        assert!(site.read("disk.img") == image);
    }
}

#[test]
fn discard_and_unmap_give_space_back_and_plain_zeroing_keeps_it() {
    for site in Site::on_each_engine() {
        site.write("disk.img", noise(3, 24 * MIB));
        let (_daemon, mut driver) = site.serve("--secure-erase overwrite");
        let mut left = 24;
        for (part, kind, flags, freed) in [
            (0, kind::WRITE_ZEROES, 0, 0),
            (1, kind::WRITE_ZEROES, 1, 4),
            (2, kind::DISCARD, 0, 4),
            (3, kind::SECURE_ERASE, 0, 0),
        ] {
            let ranges: Vec<_> = (0..256)
                .map(|index| (part * 4 * MIB + index * 16 * KIB, 16 * KIB, flags))
                .collect();
            driver.ok(&Req::ranges(kind, &ranges));
            driver.ok(&Req::flush());
            left -= freed;
            assert_eq!(
                allocated_bytes(&site.path("disk.img")) / MIB,
                left,
                "type {kind}, flags {flags}"
            );
        }
        driver.expect(0, &vec![0; 16 << 20]);
        driver.expect(16 * MIB, &noise(3, 24 * MIB)[16 << 20..]);
    }
}

#[test]
fn the_page_cache_holds_only_what_need_not_be_stable_yet() {
    for site in Site::on_each_engine() {
        let _daemon = site.start("--create 8M --secure-erase overwrite");
        let unwritten = || unwritten_pages(&site.path("disk.img"));
        require!(unwritten().is_some(), "cachestat");
        let write = Req::write(0, &noise(4, 64 * KIB));

        let mut driver = site.connect(Setup { queues: 2, ..Setup::default() });
        // Another test's sync of the filesystem may write it back early, so this tries again.
        wait_until("a write stays in the cache", || {
            driver.ok(&write).is_empty() && unwritten() > Some(0)
        });
        assert_eq!(driver.call_on(1, &Req::flush()).status, OK);
        assert_eq!(unwritten(), Some(0), "after a flush on another queue");
        driver.ok(&Req::ranges(kind::SECURE_ERASE, &[(0, 64 * KIB, 0)]));
        assert_eq!(unwritten(), Some(0), "after an erase");
        driver.set_writeback(0);
        driver.ok(&write);
        assert_eq!(unwritten(), Some(0), "with writeback 0");
        drop(driver);

        site.connect(Setup { declined: feature::FLUSH | feature::CONFIG_WCE, ..Setup::default() })
            .ok(&write);
        assert_eq!(unwritten(), Some(0), "without FLUSH");
    }
}
