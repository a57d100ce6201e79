//! The operator's tool for the running `vblkd` daemons.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;
use vblkd::base::text::printable;
use vblkd::ctl::{self, Options};

fn main() -> ExitCode {
    vblkd::base::points::connect();
    match ctl::run(Options::parse()) {
        // A reader that has seen enough, such as `head`, is no failure.
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            let _ = writeln!(io::stderr(), "vblkctl: error: {}", printable(&error.to_string()));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
