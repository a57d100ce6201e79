//! `vblkctl flatten`: watches the daemon copy a base into its overlay.

use std::io;

use super::connection::Connection;
use super::progress::Progress;
use crate::base::text::printable;
use crate::control::protocol::{Command, Flattening, Request, VERSION};
use crate::control::registry::Entry;

pub fn run(disk: &Entry) -> io::Result<Flattening> {
    let if_gone = "the daemon has ended; flatten again to go on from here";
    let mut connection = Connection::open(disk, None, if_gone)?;
    let request = Request { version: VERSION, command: Command::Flatten };
    let mut state: Flattening = connection.ask(&request, &[])?;
    let mut progress = Progress::new(&disk.info.name, None).with_bar(|| Ok(state.size))?;
    while !state.is_finished {
        progress.add(state.done.saturating_sub(progress.bytes));
        state = connection.reply()?;
    }
    Ok(state)
}

pub fn text(name: &str, outcome: &Flattening) -> String {
    let verdict =
        if outcome.had_base { "is flattened, and needs its base no more" } else { "has no base" };
    format!("{} {verdict}\n", printable(name))
}
