//! An instant over NBD, as public clients read it.

use std::io::{BufRead, BufReader};

use rustix::process::{Pid, Signal, kill_process};

use super::*;

const URI: &str = "'nbd+unix:///?socket=nbd'";

fn export(site: &Site) -> Child {
    let mut child = start(site, "export disk nbd");
    assert!(
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap() > 0
    );
    child
}

#[test]
fn clients_read_the_instant_with_its_holes_and_changes() {
    let site = Site::new();
    require!(site.shell("nbdinfo --version").output().unwrap().status.success(), "nbdinfo");
    let (daemon, mut driver) = site.serve(&format!("--create {SIZE}"));
    driver.ok(&Req::write(0, &noise(1, MIB)));
    site.ask("backup disk b");
    driver.ok(&Req::write(2 * MIB, &noise(2, MIB)));
    let (image, mut child) = (site.read("disk.img"), export(&site));
    (0..8).for_each(|index| drop(driver.ok(&Req::write(index * MIB + 512, &noise(3, MIB / 2)))));

    for client in ["nbdcopy", "qemu-img convert -O raw"] {
        site.run(&format!("rm -f out; {client} {URI} out"));
        assert!(site.read("out") == image, "{client}");
    }
    let runs = |context: &str, kind: u64| -> Vec<u64> {
        let map: Vec<Value> =
            serde_json::from_str(&site.run(&format!("nbdinfo --json --map={context} {URI}")))
                .unwrap();
        let wanted = map.iter().filter(|run| run["type"] == kind);
        wanted
            .flat_map(|run| ["offset", "length"].map(|field| run[field].as_u64().unwrap()))
            .collect()
    };
    assert_eq!(runs("base:allocation", 0), [0, MIB, 2 * MIB, MIB]);
    assert_eq!(runs("qemu:dirty-bitmap:backup", 1), [2 * MIB, MIB]);
    assert_mentions(&site.run(&format!("nbdinfo {URI}")), &["is_read_only: true", "dirty-bitmap"]);

    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    assert!(child.wait().unwrap().success() && !site.path("nbd").exists());
    let child = export(&site);
    daemon.kill();
    assert_eq!(child.wait_with_output().unwrap().status.code(), Some(1));
}
