//! Runs the operator's commands around the instant.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus, Stdio};

use super::Common;
use crate::base::{Context, fail};

/// Its output goes to standard error, which leaves standard output to our JSON.
fn shell(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", script]).stdout(io::stderr());
    command
}

fn check(flag: &str, status: io::Result<ExitStatus>) -> io::Result<()> {
    match status.context(format_args!("cannot run {flag}"))? {
        status if status.success() => Ok(()),
        status => fail!("{flag} ended with {status}"),
    }
}

pub fn around(
    Common { freeze, thaw, .. }: &Common,
    take_instant: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    // The thaw starts first, and waits for the end of its input. So it runs even if we are killed.
    let start = |thaw: &String| {
        let mut waiter = shell(r#"trap : HUP INT TERM; cat; exec sh -c "$0" </dev/null"#);
        waiter.arg(thaw).stdin(Stdio::piped()).process_group(0).spawn()
    };
    let mut thaw = thaw.as_ref().map(start).transpose().context("cannot run --thaw")?;
    let frozen = freeze.as_ref().map_or(Ok(()), |freeze| {
        // It holds the thaw's input open too, so that the thaw never comes before its end.
        let input = thaw
            .as_ref()
            .and_then(|it| it.stdin.as_ref())
            .map(|it| it.as_fd().try_clone_to_owned())
            .transpose()?;
        let mut runner = shell(r#"(exec sh -c "$0" </dev/null); exit $?"#);
        runner.arg(freeze).stdin(input.map_or(Stdio::null(), Stdio::from));
        check("--freeze", runner.status())
    });
    let taken = frozen.and_then(|()| take_instant());
    taken.and(thaw.as_mut().map_or(Ok(()), |thaw| check("--thaw", thaw.wait())))
}
