//! How long Debian takes to boot from an overlay whose base is on a slow web server.

use std::path::Path;
use std::time::{Duration, Instant};

use crate::backend::{self, on_any_cpu};
use crate::report::median;
use crate::support::guest::{self, Guest};
use crate::support::servers::Process;
use crate::support::web::Web;
use crate::support::{Bed, Site, wait_until};
use crate::{Options, Result};

const DELAY: Duration = Duration::from_millis(20);
const MAX_ROUNDS: usize = 3;

pub fn report(options: &Options) -> Result<()> {
    let host = Bed::Host.directory();
    if !host.join("root.img").exists() {
        eprintln!("SKIPPED boots: it needs scripts/build-host target/host");
        return Ok(());
    }
    let site = Site::new();
    site.run(&format!("qemu-img convert -f raw -O qcow2 '{}/root.img' base", host.display()));
    let web = on_any_cpu(|| Web::serving(site.read("base")));
    web.manners().delay = DELAY;
    let url = web.url("base");

    let timed = |base: &str, is_ours: bool| {
        site.run(&format!(
            "rm -f disk.img; qemu-img create -f qcow2 -u -F qcow2 -b {base} disk.img 3G"
        ));
        web.manners().requests.clear();
        let seconds = on_any_cpu(|| boot(&site, &host, is_ours.then_some(base)));
        [seconds, web.manners().requests.len() as f64]
    };
    let round = |_| {
        site.run("rm -rf cache");
        [timed("base", true), timed(&url, true), timed(&url, true), timed(&url, false)]
    };
    let rounds: Vec<[[f64; 2]; 4]> = (0..options.rounds.min(MAX_ROUNDS)).map(round).collect();
    println!("| boot | seconds | requests to the server |\n| --- | --- | --- |");
    let names = ["a local base", "a URL, cold", "a URL, warm", "QSD on that URL"];
    for (case, name) in names.into_iter().enumerate() {
        let [seconds, requests] = [0, 1].map(|at| median(rounds.iter().map(|it| it[case][at])));
        println!("| {name} | {seconds:.1} | {requests} |");
    }
    Ok(())
}

/// The seconds from the backend's start to the guest's shell. With no `base`, that backend is QSD.
fn boot(site: &Site, host: &Path, base: Option<&str>) -> f64 {
    let (start, socket) = (Instant::now(), site.path("disk.sock"));
    let mut command = match base {
        Some(base) => site.vblkd(&format!(
            "--format qcow2 --backing-file {base} --cache-dir cache --log-level warn"
        )),
        None => {
            let store = format!("file,filename={}", site.path("disk.img").display());
            backend::qsd(&store, &socket, "qcow2", false)
        }
    };
    let _backend = Process(command.spawn().expect("the backend is installed"));
    wait_until("the backend listens", || vblkd::base::socket::is_live(&socket).unwrap_or(false));
    let flags = format!(
        "-kernel '{host}/vmlinuz' -initrd '{host}/initrd' -append '{} root=/dev/vda rw' {},num-queues=1",
        guest::KERNEL_ARGUMENTS,
        guest::disk("disk.sock"),
        host = host.display()
    );
    Guest::launch(site, "guest", 1024, &flags).wait_for_shell();
    start.elapsed().as_secs_f64()
}
