//! Decides whether a reply holds the pinned file, wherever the redirects have led.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::head::parse_date;
use super::version::{Validators, Version};
use crate::base::lock;

/// A redirect may lead to a new path each time.
const MAX_MIRRORS: usize = 1024;

/// The file that one reply is of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SeenFile {
    pub length: Option<u64>,
    pub validators: Validators,
    /// As in [`Version`].
    pub place: String,
    pub name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Same,
    Other,
    /// It comes from a new place, with the pinned ETag. Its first chunk should be compared.
    SameTag,
    /// It comes from a new place, with the pinned name and date. Its first chunk must be compared.
    SameDate,
}

/// Whether some bytes came with the pinned validator, or with a mirror's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Pinned,
    Mirror,
}

pub struct Pinned {
    pub version: Version,
    /// What each mirror said when it was found to have the file.
    mirrors: Mutex<HashMap<String, Validators>>,
    /// Whether the file has been seen to change and keep its date.
    is_date_unreliable: AtomicBool,
}

impl Pinned {
    pub fn new(version: Version) -> Self {
        Self { version, mirrors: Mutex::default(), is_date_unreliable: AtomicBool::new(false) }
    }

    pub fn compare(&self, seen: &SeenFile) -> Comparison {
        let Version { length, validators, place, name, .. } = &self.version;
        if seen.length.is_some_and(|seen| seen != *length) {
            return Comparison::Other;
        }
        let has_date_of = |known: &Validators| {
            let dates = known.last_modified.as_ref().zip(seen.validators.last_modified.as_ref());
            dates.is_some_and(|(a, b)| {
                a == b || parse_date(a).is_some_and(|a| Some(a) == parse_date(b))
            })
        };
        let is_pinned_place = place.as_ref().is_none_or(|place| *place == seen.place);
        let mirror = lock(&self.mirrors).get(&seen.place).cloned();
        if let Some(known) = mirror.as_ref().or(is_pinned_place.then_some(validators)) {
            let tags = known.etag.as_ref().zip(seen.validators.etag.as_ref());
            if tags.map_or_else(|| has_date_of(known), |(known, seen)| known == seen) {
                return Comparison::Same;
            }
            self.is_date_unreliable.fetch_or(is_pinned_place && has_date_of(known), Relaxed);
            return Comparison::Other;
        }
        if validators.etag.is_some() && validators.etag == seen.validators.etag {
            return Comparison::SameTag;
        }
        // A server that has no ETags is known by its date alone, under any name.
        let has_same_name = name.as_ref() == Some(&seen.name) || validators.etag.is_none();
        let is_alike =
            has_same_name && has_date_of(validators) && !self.is_date_unreliable.load(Relaxed);
        if is_alike { Comparison::SameDate } else { Comparison::Other }
    }

    /// Accepts a mirror. From now on its validators must stay as they were `seen`.
    pub fn admit(&self, seen: &SeenFile) {
        let mut mirrors = lock(&self.mirrors);
        if mirrors.len() < MAX_MIRRORS {
            mirrors.entry(seen.place.clone()).or_insert_with(|| seen.validators.clone());
        }
    }
}
