//! The vhost-user-blk backend.

use std::io::{self, Write};
use std::process::ExitCode;

use vblkd::base::logger;
use vblkd::daemon::{self, Invocation};

fn main() -> ExitCode {
    let (result, failure) = match Invocation::parse(std::env::args_os().collect()) {
        Ok(Invocation::Serve(options)) => (daemon::run(&options), ExitCode::FAILURE),
        Ok(Invocation::PrintCapabilities) => {
            (writeln!(io::stdout(), "{}", daemon::CAPABILITIES), ExitCode::FAILURE)
        }
        Err(usage) => (Err(usage), ExitCode::from(2)),
    };
    logger::last_words(result.as_ref().err());
    if result.is_ok() { ExitCode::SUCCESS } else { failure }
}
