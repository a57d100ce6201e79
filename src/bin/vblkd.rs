//! The vhost-user-blk backend.

use std::process::ExitCode;

fn main() -> ExitCode {
    vblkd::daemon::main(&std::env::args_os().collect::<Vec<_>>(), vblkd::xen::Kernel::connect)
}
