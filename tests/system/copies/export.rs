//! An instant over NBD, as public clients read it.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;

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

#[test]
fn clients_that_never_speak_lock_nobody_out() {
    let site = Site::new();
    site.write("disk.img", noise(1, MIB));
    let (_daemon, mut child) = (site.start(""), export(&site));
    let connect = || {
        let mut stream = UnixStream::connect(site.path("nbd")).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.read_exact(&mut [0; 18]).map(|()| stream)
    };
    let _silent: Vec<_> = (0..100).map(|_| connect()).collect();
    site.run(&format!("qemu-img compare -f raw -U disk.img {URI}"));

    // Those that have chosen the export are kept, up to their limit.
    let choose = || {
        let mut stream = connect()?;
        stream.write_all(b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0")?;
        stream.read_exact(&mut [0; 10])?;
        read_a_byte(&mut stream).map(|()| stream)
    };
    let mut served = Vec::new();
    wait_until("sixteen are served", || {
        served.extend(choose());
        served.len() == 16
    });
    assert!(choose().is_err());
    served.pop();
    wait_until("there is room again", || choose().is_ok());
    let _silent: Vec<_> = (0..100).map(|_| connect()).collect();
    served.iter_mut().for_each(|stream| read_a_byte(stream).unwrap());
    child.kill().and_then(|()| child.wait()).unwrap();
}

fn read_a_byte(stream: &mut UnixStream) -> io::Result<()> {
    stream.write_all(&[&0x2560_9513_u32.to_be_bytes()[..], &[0; 23], &[1]].concat())?;
    stream.read_exact(&mut [0; 17])
}
