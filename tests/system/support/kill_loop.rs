//! Ending and restarting the daemon again and again, while its guest goes on.

use rustix::process::Signal;

/// So many crashes.
pub fn kills(count: usize) -> impl Iterator<Item = Signal> {
    std::iter::repeat_n(Signal::KILL, count)
}

/// So many restarts, of which every `nth` is a clean stop, as in an upgrade, and the rest are crashes.
pub fn kills_and_stops(count: usize, nth: usize) -> impl Iterator<Item = Signal> {
    (1..=count).map(move |round| if round % nth == 0 { Signal::TERM } else { Signal::KILL })
}

/// Restarts the daemon once for each signal. `state` is what both steps need: the daemon, or its host.
///
/// `load` returns while the guest has requests in flight. It runs before each restart, and after the
/// last. `restart` ends the daemon with the signal, and starts its successor.
pub fn restart_under_load<State>(
    mut state: State,
    signals: impl IntoIterator<Item = Signal>,
    mut load: impl FnMut(&mut State),
    mut restart: impl FnMut(State, Signal) -> State,
) -> State {
    for signal in signals {
        load(&mut state);
        state = restart(state, signal);
    }
    load(&mut state);
    state
}
