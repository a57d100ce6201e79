//! The Xen front end, on fakes and on the real thing.

/// Leaves a test if only `--test system` was built.
macro_rules! require_fake {
    () => {
        require!(
            $crate::xen::host::fake().exists(),
            "the examples, which plain `cargo test` builds"
        )
    };
}

/// Makes each function a test of both protocols.
macro_rules! for_each_front {
    ($($test:ident),*) => {
        mod blkif {
            $(#[test] fn $test() { super::$test::<$crate::xen::blkfront::Blkfront>() })*
        }
        mod vscsi {
            $(#[test] fn $test() { super::$test::<$crate::xen::scsifront::Scsifront>() })*
        }
    };
}

pub mod blkfront;
mod dom0;
mod drivers;
mod durability;
pub mod host;
mod hostile;
mod life;
mod migration;
mod real;
pub mod rings;
mod scsi_commands;
mod scsi_life;
pub mod scsifront;
pub mod xenstored;
