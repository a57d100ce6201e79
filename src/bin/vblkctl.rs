//! The operator's tool for the running `vblkd` daemons.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;
use rustix::event::{PollFd, PollFlags};
use vblkd::base::text::printable;
use vblkd::ctl::{self, Options};

/// A reader that has seen enough, such as `head`, is no failure. Any other broken pipe is.
fn has_lost_its_reader() -> bool {
    let output = io::stdout();
    let mut fds = [PollFd::new(&output, PollFlags::empty())];
    rustix::event::poll(&mut fds, Some(&Default::default())).is_ok_and(|ready| ready > 0)
}

fn main() -> ExitCode {
    vblkd::base::points::connect();
    match ctl::run(Options::parse()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe || !has_lost_its_reader() => {
            let _ = writeln!(io::stderr(), "vblkctl: error: {}", printable(&error.to_string()));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
