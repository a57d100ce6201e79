//! The states through which the two sides of a device go.

/// The state of one side.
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

    pub fn node(self) -> (&'static str, String) {
        ("state", (self as u8).to_string())
    }
}
