//! The states of ownership, and the one table of transitions. `docs/ownership.md` draws it.

/// Whether this daemon's view of its image is whole and current.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ownership {
    /// Another daemon has the image, or had it when we started.
    Incoming,
    /// The lock is ours, and a killed predecessor's guest may still bring writes that the image
    /// lacks.
    Recovering,
    /// The view is whole.
    Active,
    /// Handed over, for a migration or a saved guest.
    Released,
    /// Released, and locked again for as long as a copy reads it and nobody else wants it.
    Borrowed,
    /// This is not the disk that the guest ran on.
    WrongImage {
        /// Whether the lock is ours all the same.
        is_locked: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Event {
    /// A predecessor has left a record of a guest.
    GuestExpected,
    /// A guest that has a right to this image has come, with all that it knows.
    GuestArrived,
    /// The predecessor's guest has ended.
    GuestGone,
    /// A guest has come that ran on another image.
    ImageRejected,
    /// We have taken the lock, for a guest.
    Activated,
    /// We have taken the lock, for a copy.
    Borrowed,
    /// We have given up the lock.
    Released,
}

impl Ownership {
    /// The state that `event` leads to.
    pub(super) fn after(self, event: Event) -> Self {
        use Ownership::*;
        match (self, event) {
            (Active, Event::GuestExpected) => Recovering,
            (Recovering, Event::GuestArrived | Event::GuestGone) => Active,
            (Incoming | Released | Borrowed, Event::Activated) => Active,
            (Released, Event::Borrowed) => Borrowed,
            (Recovering | Active | Borrowed, Event::Released) => Released,
            (_, Event::ImageRejected) => WrongImage { is_locked: self.holds_lock() },
            (WrongImage { .. }, Event::Released) => WrongImage { is_locked: false },
            (WrongImage { is_locked: true }, Event::GuestArrived) => Active,
            (WrongImage { is_locked: false }, Event::GuestArrived) => Incoming,
            _ => self,
        }
    }

    /// Whether the image lock is ours.
    pub fn holds_lock(self) -> bool {
        !matches!(self, Self::Incoming | Self::Released | Self::WrongImage { is_locked: false })
    }
}

#[cfg(test)]
mod tests {
    use super::Ownership::*;
    use super::*;

    const STATES: [Ownership; 7] = [
        Incoming,
        Recovering,
        Active,
        Released,
        Borrowed,
        WrongImage { is_locked: true },
        WrongImage { is_locked: false },
    ];

    #[test]
    fn only_taking_and_giving_up_the_lock_change_who_holds_it() {
        use Event::*;
        for state in STATES {
            for event in [GuestExpected, GuestArrived, GuestGone, ImageRejected] {
                assert_eq!(state.after(event).holds_lock(), state.holds_lock());
            }
            assert!(!state.after(Released).holds_lock());
        }
    }

    #[test]
    fn only_a_guest_with_a_right_to_the_image_ends_a_rejection() {
        use Event::*;
        for state in STATES.map(|state| state.after(ImageRejected)) {
            for event in [GuestExpected, GuestGone, ImageRejected, Activated, Borrowed, Released] {
                assert!(matches!(state.after(event), WrongImage { .. }));
            }
        }
    }
}
