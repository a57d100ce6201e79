//! Random requests against an in-memory model of the disk.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::support::*;

fn setups() -> impl Strategy<Value = Setup> {
    let declined = prop::sample::select(vec![0, feature::EVENT_IDX, feature::CONFIG_WCE]);
    (
        1..5usize,
        declined,
        any::<bool>(),
        prop::sample::select(vec![1, 256]),
        prop::sample::select(vec![0, 65_500]),
    )
        .prop_map(|(queues, declined, inflight, regions, start)| Setup {
            queues,
            declined,
            inflight,
            regions,
            start,
            ..Setup::default()
        })
}

proptest! {
    #![proptest_config(Config {
        cases: 24,
        max_shrink_iters: 16,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn the_disk_behaves_as_its_model(
        seed: u64,
        setup in setups(),
        depth in 1..24usize,
        flags in prop::sample::select(vec!["", "--direct", "--poll-us 0", "--direct --logical-block-size 4096"]),
    ) {
        for site in Site::on_each_engine() {
            let mut workload = Workload::on_used_disk(seed, 8 * MIB);
            site.write("disk.img", workload.image());
            let daemon = site.start(&format!("--secure-erase overwrite {flags}"));
            let mut driver = site.connect(setup);
            workload.run(&mut driver, 400, depth);
            workload.finish(&mut driver);
            daemon.stop();
            workload.verify(&site.read("disk.img"));
        }
    }
}
