//! Runs another program for its output.

use std::io::{self, Read};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use crate::base::fail;

const TIMEOUT: Duration = Duration::from_secs(8);

/// What `command` prints, if it succeeds in time.
pub fn output(command: &mut Command) -> io::Result<String> {
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let (mut pipe, (sender, receiver)) = (child.stdout.take(), mpsc::channel());
    std::thread::spawn(move || {
        let mut bytes = Vec::new();
        let _ = pipe.as_mut().map(|pipe| pipe.read_to_end(&mut bytes));
        sender.send(bytes)
    });
    let bytes = receiver.recv_timeout(TIMEOUT).inspect_err(|_| drop(child.kill()));
    match (bytes, child.wait()?) {
        (Err(_), _) => fail!(TimedOut, "it did not answer within {} seconds", TIMEOUT.as_secs()),
        (Ok(_), status) if !status.success() => fail!(ProgramFailed, "it ended with {status}"),
        (Ok(bytes), _) => Ok(String::from_utf8_lossy(&bytes).into_owned()),
    }
}
