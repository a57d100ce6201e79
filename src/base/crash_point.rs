//! Lets a unit test stop crash-safe bookkeeping before each of its stores in turn.

#[cfg(test)]
thread_local! {
    static STEPS_LEFT: std::cell::Cell<Option<u32>> = const { std::cell::Cell::new(None) };
}

/// Makes one store that a successor would see. Outside of unit tests it only calls `store`.
#[inline]
pub fn step(store: impl FnOnce()) {
    #[cfg(test)]
    match STEPS_LEFT.get() {
        Some(0) => std::panic::resume_unwind(Box::new(Crash)),
        left => STEPS_LEFT.set(left.map(|left| left - 1)),
    }
    store();
}

#[cfg(test)]
struct Crash;

/// Runs `body`, and abandons it after so many `steps`. Returns whether it got that far.
#[cfg(test)]
pub fn crashes_after(steps: Option<u32>, body: impl FnOnce()) -> bool {
    STEPS_LEFT.set(steps);
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(body));
    STEPS_LEFT.set(None);
    match outcome {
        Err(panic) if !panic.is::<Crash>() => std::panic::resume_unwind(panic),
        outcome => outcome.is_err(),
    }
}
