//! Every version of every sector under a workload, to tell whether a copy is of one instant.

use std::collections::HashMap;

use crate::support::driver::Ticket;
use crate::support::workload::{Content, Effect, Requester};
use crate::support::*;

/// Time is counted in completions. A change has its submission and its completion.
pub struct History<'h, D> {
    workload: &'h mut Workload,
    driver: &'h mut D,
    versions: Vec<Vec<(Content, usize)>>,
    changes: Vec<(usize, usize)>,
    pending: HashMap<Ticket, usize>,
    now: usize,
}

impl<'h, D: Requester> History<'h, D> {
    pub fn begin(workload: &'h mut Workload, driver: &'h mut D) -> Self {
        workload.drain(driver);
        let versions = workload.model.iter().map(|content| vec![(*content, 0)]).collect();
        Self { workload, driver, versions, changes: vec![(0, 0)], pending: HashMap::new(), now: 0 }
    }

    pub fn now(&self) -> usize {
        self.now
    }

    fn complete_one(&mut self) {
        let done = self.driver.reap();
        self.workload.check(&done);
        self.now += 1;
        self.pending.remove(&done.ticket).inspect(|change| self.changes[*change].1 = self.now);
    }

    pub fn run(&mut self, mut is_over: impl FnMut(usize) -> bool) {
        let deadline = std::time::Instant::now() + TIMEOUT;
        while !is_over(self.now) {
            assert!(std::time::Instant::now() < deadline);
            while self.driver.in_flight() < 16 {
                if let (ticket, Effect::Change(sectors)) = self.workload.submit(self.driver) {
                    let change = self.changes.len();
                    self.changes.push((self.now, usize::MAX));
                    self.pending.insert(ticket, change);
                    sectors
                        .into_iter()
                        .for_each(|(at, content)| self.versions[at].push((content, change)));
                }
            }
            self.complete_one();
        }
    }

    /// A version may be seen from its submission until the next one has completed.
    pub fn check(mut self, image: &[u8], earliest: usize) {
        while self.driver.in_flight() > 0 {
            self.complete_one();
        }
        assert_eq!(image.len(), self.versions.len() * 512);
        let mut instants: Vec<usize> = (earliest..=self.now).collect();
        for (sector, (versions, bytes)) in self.versions.iter().zip(image.chunks(512)).enumerate() {
            let end = |index: usize| {
                versions.get(index + 1).map_or(usize::MAX, |next| self.changes[next.1].1)
            };
            let seen =
                versions.iter().enumerate().filter(|(_, (content, _))| content.matches(bytes));
            let spans: Vec<_> =
                seen.map(|(index, (_, change))| self.changes[*change].0..end(index)).collect();
            instants.retain(|instant| spans.iter().any(|span| span.contains(instant)));
            assert!(
                !instants.is_empty(),
                "sector {sector} is of {spans:?}, and those before it are not"
            );
        }
    }
}
