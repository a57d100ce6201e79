//! Stores on the network, against real servers.

mod flatten;
mod http;
mod nbd;
mod rbd;

use crate::support::*;

const SIZE: u64 = 8 * MIB;

/// Runs the model on the disk of `flags`, with a daemon of its own.
fn exercise(site: &Site, flags: &str, workload: &mut Workload) {
    let daemon = site.start(&format!("--secure-erase overwrite {flags}"));
    let mut driver = site.connect(Setup { queues: 3, ..Setup::default() });
    workload.run(&mut driver, 400, 24);
    workload.drain(&mut driver);
    driver.set_writeback(0);
    workload.run(&mut driver, 150, 24);
    workload.finish(&mut driver);
    assert!(!daemon.log().contains("error"));
    daemon.stop();
}
