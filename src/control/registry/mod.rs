//! The runtime directory, in which each daemon has its control sockets and an info file that says
//! who it is.
//!
//! A sandboxed daemon cannot delete files. It empties its info file when it exits, which tells a
//! clean exit from a crash, and the next scan removes what is left.
//!
//! Daemons in containers share nothing but this directory, so a pid neither is unique nor can be
//! looked up. Only a socket tells whether its daemon lives.

mod entries;
mod info;
mod registration;

pub use entries::{
    Entry, SYSTEM_DIRECTORY, Source, directory, is_served, make_directory, scan, with_open_socket,
};
pub use info::DaemonInfo;
pub use registration::{Registration, Sockets, report_failure};
