//! Persistent bitmaps, as QEMU finds them afterwards.

use serde_json::Value;

use super::{FLAGS, check};
use crate::support::*;

/// The starts and ends of what QEMU takes for changed.
fn dirty(site: &Site, bitmap: &str) -> Vec<(u64, u64)> {
    site.run(&format!(
        "qemu-nbd --fork -r -f qcow2 -B {bitmap} -k $PWD/nbd disk.img >/dev/null 2>&1"
    ));
    let map = site.run(&format!(
        "qemu-img map --output json --image-opts driver=nbd,path=nbd,x-dirty-bitmap=qemu:dirty-bitmap:{bitmap}"
    ));
    wait_until("qemu-nbd has gone", || {
        !site.path("nbd").exists() && !host::is_locked(site, "disk.img")
    });
    let runs = serde_json::from_str::<Vec<Value>>(&map)
        .unwrap()
        .into_iter()
        .filter(|run| run["data"] == false);
    runs.map(|run| ["start", "length"].map(|key| run[key].as_u64().unwrap()))
        .map(|[start, len]| (start, start + len))
        .collect()
}

fn flags(site: &Site, image: &str) -> Vec<String> {
    let info: Value =
        serde_json::from_str(&site.run(&format!("qemu-img info -U --output json {image}")))
            .unwrap();
    let bitmaps = info["format-specific"]["data"]["bitmaps"].as_array().unwrap();
    bitmaps.iter().map(|bitmap| bitmap["flags"].to_string().replace('"', "")).collect()
}

fn make(site: &Site, image: &str, options: &str) {
    site.run(&format!(
        "qemu-img create -f qcow2 -o {options} {image} 16M && qemu-io -c 'write 0 4M' {image} \
         && qemu-img bitmap --add -g 64K {image} coarse && qemu-img bitmap --add -g 512 {image} off \
         && qemu-io -c 'write 0 64K' {image} && qemu-img bitmap --disable {image} off && qemu-img bitmap --add -g 512 {image} fine"
    ));
}

#[test]
fn enabled_bitmaps_follow_every_change_and_all_follow_growth() {
    require_program!("qemu-nbd");
    for (site, options) in Site::on_each_engine().zip(["cluster_size=64K", "cluster_size=512"]) {
        make(&site, "disk.img", options);
        let before = site.read("disk.img");
        site.refusal(&format!("{FLAGS} --user nobody-at-all"));
        let (daemon, mut driver) = site.serve(FLAGS);
        driver.ok(&Req::read(0, MIB));
        assert!(site.read("disk.img") == before);
        driver.ok(&Req::write(MIB, &[1; 512]));
        driver.ok(&Req::write(MIB + 512, &[1; 512]));
        driver.ok(&Req::ranges(kind::DISCARD, &[(2 * MIB, 64 * KIB, 0)]));

        drop(driver);
        site.wait_for_state("disk", "listening");
        assert_eq!(flags(&site, "disk.img"), ["[auto]", "[]", "[auto]"]);
        let mut driver = site.connect(Setup::default());
        driver.ok(&Req::ranges(kind::WRITE_ZEROES, &[(3 * MIB, 4096, 0)]));
        site.ask("resize disk 1G");
        driver.ok(&Req::write(900 * MIB, &[1; 512]));
        daemon.stop();

        check(&site, "disk.img", false);
        let changes = [(MIB, 1024), (2 * MIB, 64 * KIB), (3 * MIB, 4096), (900 * MIB, 512)];
        assert_eq!(dirty(&site, "fine"), changes.map(|(start, len)| (start, start + len)));
        assert_eq!(
            dirty(&site, "coarse"),
            [0, 1, 2, 3, 900].map(|n| (n * MIB, n * MIB + 64 * KIB))
        );
        assert_eq!(dirty(&site, "off"), [(0, 64 * KIB)]);
    }
}

#[test]
fn bitmaps_are_stably_marked_in_use_before_the_first_write_and_stay_so_after_a_crash() {
    require_root!();
    let site = Site::new();
    make(&site, "start", "compat=1.1");
    let mut stable = site.read("start");
    const UNKNOWN_AUTOCLEAR_BITS: usize = 94;
    stable[UNKNOWN_AUTOCLEAR_BITS] = 1;
    let storage = fuse::FuseDisk::mount(&site, stable.clone());
    let flags_of_daemon = format!("{} --format qcow2 --direct", fuse::FuseDisk::FLAGS);
    let (daemon, mut driver) = site.serve(&flags_of_daemon);
    driver.ok(&Req::write(0, &[1; 4096]));
    daemon.kill();
    let events = storage.state().events.clone();
    let [before @ .., fuse::Event::Sync, fuse::Event::Write(..)] = &events[..] else {
        panic!("{events:?}")
    };
    before.iter().for_each(|event| event.apply(&mut stable));
    assert_eq!(stable[UNKNOWN_AUTOCLEAR_BITS], 0);
    site.write("cut", stable);

    let (daemon, mut driver) = site.serve(&flags_of_daemon);
    driver.ok(&Req::write(0, &[2; 4096]));
    daemon.stop();
    for image in ["cut", "mnt/disk"] {
        assert_eq!(flags(&site, image), ["[in-use,auto]", "[]", "[in-use,auto]"]);
    }
}
