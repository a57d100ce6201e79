//! What all xenbus devices share: two directories of nodes, each with the state of its side.

use std::fmt::Display;
use std::io;

use super::Nodes;

/// Names one device of one domain.
pub trait XenbusDevice: Copy + Display {
    /// The backend's directory.
    fn directory(self) -> String;

    /// The word that stands for it in the record. It is never zero.
    fn code(self) -> u64;

    fn from_code(code: u64) -> Self;

    /// One of the backend's nodes. A missing one reads as empty.
    fn read(self, nodes: &mut impl Nodes, name: &str) -> io::Result<String> {
        Ok(nodes.read(&format!("{}/{name}", self.directory()))?.unwrap_or_default())
    }
}

/// `enum xenbus_state`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Unknown,
    Initialising,
    InitWait,
    Initialised,
    Connected,
    Closing,
    Closed,
    Reconfiguring,
}

impl State {
    pub fn parse(text: &str) -> Self {
        use State::*;
        let all = [
            Unknown,
            Initialising,
            InitWait,
            Initialised,
            Connected,
            Closing,
            Closed,
            Reconfiguring,
        ];
        text.parse().ok().and_then(|number: usize| all.get(number)).copied().unwrap_or(Unknown)
    }

    /// The state in the node at `path`, if that exists.
    pub fn read(nodes: &mut impl Nodes, path: &str) -> io::Result<Option<Self>> {
        Ok(nodes.read(path)?.map(|text| Self::parse(&text)))
    }

    /// The name and the value of the node that announces it.
    pub fn node(self) -> (&'static str, String) {
        ("state", (self as u8).to_string())
    }
}
