//! The vhost-user-blk backend.

use std::io::{self, Write};
use std::process::ExitCode;

use vblkd::base::text::printable;
use vblkd::daemon::{self, Invocation};

fn main() -> ExitCode {
    let (result, failure) = match Invocation::parse(std::env::args_os().collect()) {
        Ok(Invocation::Serve(options)) => (daemon::run(&options), ExitCode::FAILURE),
        Ok(Invocation::PrintCapabilities) => {
            (writeln!(io::stdout(), "{}", daemon::CAPABILITIES), ExitCode::FAILURE)
        }
        Err(usage) => (Err(usage), ExitCode::from(2)),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stderr(), "vblkd: error: {}", printable(&error.to_string()));
    failure
}
