//! `vblkctl flatten`: watches the daemon copy a base into its overlay.

use std::io;

use super::progress::Progress;
use crate::base::text::printable;
use crate::control::channel::Channel;
use crate::control::client::{self, TIMEOUT};
use crate::control::protocol::{Command, Flattening, Reply, Request, VERSION};
use crate::control::registry::Entry;

pub fn run(disk: &Entry) -> io::Result<Flattening> {
    let name = &disk.info.name;
    let failed = |why: &dyn std::fmt::Display| io::Error::other(format!("{name}: {why}"));
    let stream = client::reach(disk, TIMEOUT).map_err(|failure| failed(&failure))?;
    stream.set_read_timeout(None)?;
    let mut channel = Channel::new(stream);
    channel.send(&Request { version: VERSION, command: Command::Flatten }, &[])?;
    let mut bar: Option<Progress> = None;
    loop {
        let reply: Reply<Flattening> = (channel.receive())
            .map_err(|_| failed(&"the daemon has ended; flatten again to go on from here"))?;
        let state = reply.result().map_err(|failure| failed(&failure))?;
        if state.is_finished {
            return Ok(state);
        }
        let total = Progress::is_shown().then_some(state.size);
        let bar = bar.get_or_insert_with(|| Progress::new(name, None, total));
        bar.add(state.done.saturating_sub(bar.bytes));
    }
}

pub fn text(name: &str, outcome: &Flattening) -> String {
    let verdict =
        if outcome.had_base { "is flattened, and needs its base no more" } else { "has no base" };
    format!("{} {verdict}\n", printable(name))
}
