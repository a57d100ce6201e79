//! Storage that goes away or stalls for a while, which costs the guest only time.

use std::time::Duration;

use super::Step;
use crate::life::lifetime::{Life, Outcome};
use crate::life::plan::{Plan, Store, pick};
use crate::support::host::Freeze;

pub const STEPS: &[Step] = &[
    Step::new("an NBD server's crash", 8, crash_server).only_if(|plan| plan.store == Store::Nbd),
    Step::new("a web server's trouble", 8, trouble_web_server).only_if(Plan::has_url),
    Step::new("frozen storage", 1, freeze).only_if(|plan| plan.store == Store::File),
];

/// Long enough for the guest's requests to meet the outage.
const OUTAGE: Duration = Duration::from_millis(40);

fn crash_server(life: &mut Life) -> Outcome {
    life.storage.restart_server(OUTAGE);
    life.tell("the server is back");
    life.work(20)
}

fn trouble_web_server(life: &mut Life) -> Outcome {
    let web = life.storage.web();
    let status = Some(pick(&mut life.rng, &[(1, 429), (1, 503)]));
    let usual = std::mem::replace(&mut web.manners().status, status);
    web.manners().cuts = life.rng.usize(..3);
    // As other disks' chunks would evict them.
    life.world.hosts[life.here].site.run("rm -f cache/*/*.chunk");
    std::thread::sleep(OUTAGE);
    web.manners().status = usual;
    life.tell("the web server is back");
    life.work(20)
}

fn freeze(life: &mut Life) -> Outcome {
    let frozen = Freeze::new(&life.world.site);
    std::thread::sleep(OUTAGE);
    drop(frozen);
    life.tell("the filesystem has thawed");
    life.work(20)
}
