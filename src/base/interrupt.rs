//! Breaks one of our threads out of a blocking system call.

use std::os::unix::thread::JoinHandleExt;
use std::sync::Once;
use std::thread::JoinHandle;

use nix::sys::pthread::{Pthread, pthread_kill};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

/// Ignored by default, so the handler changes nothing for anyone else who sends it.
const SIGNAL: Signal = Signal::SIGURG;

/// Makes the call that `thread` is blocked in, if any, fail with `EINTR`.
pub fn interrupt<T>(thread: &JoinHandle<T>) {
    interrupt_unjoined(thread.as_pthread_t());
}

/// As [`interrupt`], for a thread of ours that has not been joined yet.
pub fn interrupt_unjoined(thread: Pthread) {
    extern "C" fn do_nothing(_: libc::c_int) {}
    static HANDLER: Once = Once::new();
    HANDLER.call_once(|| {
        let action =
            SigAction::new(SigHandler::Handler(do_nothing), SaFlags::empty(), SigSet::empty());
        // SAFETY: the handler does nothing, so it is async-signal-safe.
        let _ = unsafe { sigaction(SIGNAL, &action) };
    });
    let _ = pthread_kill(thread, SIGNAL);
}
