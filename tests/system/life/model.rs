//! Every version of every sector, and when each could be seen. This is the oracle.
//!
//! A sector is one word, repeated: zero, or the sector's number and that of the write. So whatever
//! is read tells where it came from.

use std::fmt;
use std::ops::Range;

/// Counts submissions and completions.
pub type Time = u64;
const NEVER: Time = Time::MAX;
pub const SECTOR: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Word(u64);

impl Word {
    pub const ZERO: Self = Self(0);
    /// Stands for a sector that is not one word throughout.
    const GARBAGE: Self = Self(u64::MAX);

    /// The top bit keeps it from looking like an image's header.
    pub fn new(write: Time, sector: usize) -> Self {
        Self(1 << 63 | write << 24 | sector as u64)
    }

    fn sector(self) -> usize {
        self.0 as usize & 0xff_ffff
    }
}

impl fmt::Debug for Word {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::ZERO => write!(out, "zeroes"),
            Self::GARBAGE => write!(out, "garbage"),
            _ => write!(out, "write {} to sector {}", self.0 << 1 >> 25, self.sector()),
        }
    }
}

pub fn encode(words: impl Iterator<Item = Word>) -> Vec<u8> {
    words.map(|word| word.0.to_le_bytes().repeat(SECTOR / 8)).collect::<Vec<_>>().concat()
}

pub fn decode(bytes: &[u8]) -> Vec<Word> {
    let word = |sector: &[u8; SECTOR]| match sector[8..] == sector[..SECTOR - 8] {
        true => Word(u64::from_le_bytes(*sector.first_chunk().unwrap())),
        false => Word::GARBAGE,
    };
    bytes.as_chunks().0.iter().map(word).collect()
}

/// What a sector may hold. Once the guest has read it, it must stay as it was read.
#[derive(Clone, Debug)]
pub enum Content {
    Is(Word),
    /// Zeroes, or anything that this sector or its base ever had.
    Discarded,
    /// After a write that failed, or that a crash may have undone.
    OneOf(Vec<Content>),
}

impl Content {
    fn allows(&self, sector: usize, word: Word) -> bool {
        match self {
            Self::Is(only) => only.0 == word.0,
            Self::Discarded => word == Word::ZERO || word.sector() == sector,
            Self::OneOf(all) => all.iter().any(|it| it.allows(sector, word)),
        }
    }
}

#[derive(Clone, Debug)]
struct Version {
    content: Content,
    submitted: Time,
    completed: Time,
    /// Whether it is stable with no flush.
    is_synced: bool,
}

/// What a crash may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    InFlight,
    Unflushed,
}

pub struct Model {
    /// The versions of each sector, oldest first. Changes of one sector never overlap in time.
    sectors: Vec<Vec<Version>>,
    now: Time,
    /// What had completed by then is stable.
    flushed: Time,
}

impl Model {
    pub fn new(words: &[Word]) -> Self {
        Self { sectors: words.iter().map(|word| Self::first(*word)).collect(), now: 0, flushed: 0 }
    }

    fn first(word: Word) -> Vec<Version> {
        vec![Version { content: Content::Is(word), submitted: 0, completed: 0, is_synced: true }]
    }

    pub fn len(&self) -> usize {
        self.sectors.len()
    }

    pub fn grow(&mut self, sectors: usize) {
        self.sectors.resize(sectors, Self::first(Word::ZERO));
    }

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn tick(&mut self) -> Time {
        self.now += 1;
        self.now
    }

    pub fn submit(&mut self, sectors: Range<usize>, content: impl Fn(usize) -> Content) {
        for sector in sectors {
            let (content, submitted) = (content(sector), self.now);
            let version = Version { content, submitted, completed: NEVER, is_synced: false };
            self.sectors[sector].push(version);
        }
    }

    pub fn complete(&mut self, sectors: Range<usize>, has_failed: bool, is_synced: bool) {
        for versions in &mut self.sectors[sectors] {
            let [.., old, new] = &mut versions[..] else { unreachable!() };
            (new.completed, new.is_synced) = (self.now, is_synced && !has_failed);
            if has_failed {
                new.content = Content::OneOf(vec![old.content.clone(), new.content.clone()]);
            }
        }
    }

    /// Notes that what had completed by `time` is stable.
    pub fn flush(&mut self, time: Time) {
        self.flushed = self.flushed.max(time);
    }

    /// Checks what the guest has read, and holds the disk to it.
    pub fn read(&mut self, first: usize, words: &[Word]) {
        for (sector, word) in (first..).zip(words) {
            let versions = &mut self.sectors[sector];
            let last = &versions[versions.len() - 1];
            assert!(
                last.content.allows(sector, *word),
                "the guest reads {word:?} in sector {sector}, whose versions are {versions:?}"
            );
            if !matches!(last.content, Content::Is(_)) {
                versions.push(Version { content: Content::Is(*word), ..*last });
            }
        }
    }

    /// The versions of `sector` that a `loss` could leave.
    fn survivors(&self, sector: usize, loss: Loss) -> &[Version] {
        let is_safe = |it: &Version| match loss {
            Loss::InFlight => it.completed != NEVER,
            Loss::Unflushed => it.is_synced || it.completed <= self.flushed,
        };
        let versions = &self.sectors[sector][..];
        if versions.len() == 1 {
            return versions;
        }
        &versions[versions.iter().rposition(is_safe).unwrap()..]
    }

    /// The guest has died, and its requests with it.
    pub fn crash(&mut self, loss: Loss) {
        let now = self.tick();
        for sector in 0..self.len() {
            let survivors = self.survivors(sector, loss);
            if survivors.len() > 1 {
                let content =
                    Content::OneOf(survivors.iter().map(|it| it.content.clone()).collect());
                let versions = &mut self.sectors[sector];
                versions.iter_mut().for_each(|it| it.completed = it.completed.min(now));
                versions.push(Version {
                    content,
                    submitted: now,
                    completed: now,
                    is_synced: false,
                });
            }
        }
    }

    /// Checks that the image of a quiet disk lacks no more than a `loss` may take.
    pub fn check_image(&self, image: &[Word], loss: Loss) {
        assert_eq!(image.len(), self.len(), "the image has the wrong number of sectors");
        for (sector, word) in image.iter().enumerate() {
            let survivors = self.survivors(sector, loss);
            assert!(
                survivors.iter().any(|it| it.content.allows(sector, *word)),
                "the image has {word:?} in sector {sector}, whose versions are {survivors:?}"
            );
        }
    }

    /// Checks that at one of the `instants` the whole disk could have been as in `copy`.
    pub fn check_copy(&self, name: &str, copy: &[Word], instants: Range<Time>) {
        let (first, mut left) = (instants.start, vec![instants.clone()]);
        for (sector, word) in copy.iter().enumerate() {
            let versions = &self.sectors[sector];
            let last = &versions[versions.len() - 1];
            if last.completed <= first && last.content.allows(sector, *word) {
                continue;
            }
            let spans = spans(versions, |content| content.allows(sector, *word));
            let within = |span: &Range<Time>, it: &Range<Time>| {
                Some(it.start.max(span.start)..it.end.min(span.end)).filter(|it| !it.is_empty())
            };
            let shared = |span| left.iter().filter_map(move |it| within(span, it));
            let narrowed: Vec<_> = spans.iter().flat_map(shared).collect();
            assert!(
                !narrowed.is_empty(),
                "{name} was made during {instants:?}, and its first sectors are of {left:?}, \
                 but it has {word:?} in sector {sector}, whose versions are {versions:?}"
            );
            left = narrowed;
        }
    }

    /// Drops the versions that nothing can bring back. No copy may be waiting for its check.
    pub fn forget(&mut self) {
        for sector in 0..self.len() {
            let lost = self.sectors[sector].len() - self.survivors(sector, Loss::Unflushed).len();
            if lost > 0 {
                self.sectors[sector].drain(..lost);
            }
        }
    }
}

/// When a version that `matches` could be seen: from its submission until the next had completed.
fn spans(versions: &[Version], matches: impl Fn(&Content) -> bool) -> Vec<Range<Time>> {
    let mut spans: Vec<Range<Time>> = Vec::new();
    for (index, version) in versions.iter().enumerate().filter(|(_, it)| matches(&it.content)) {
        let end = versions.get(index + 1).map_or(NEVER, |next| next.completed);
        match spans.last_mut() {
            Some(last) if last.end >= version.submitted => last.end = end,
            _ => spans.push(version.submitted..end),
        }
    }
    spans
}
