//! Work on a disk that an operator has asked for: its states, and which kinds exclude which.
//!
//! The rules here decide first. The disk has guards of its own for its data, which also decide
//! between two jobs that are admitted at the same moment.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::protocol::JobStatus;
use crate::base::{clock, fail, lock};

/// What a job does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each is the vblkctl command of that name")]
pub enum Kind {
    Snapshot,
    Backup,
    Export,
    Flatten,
    Resize,
    Detach,
}

/// How far a job has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It waits for the disk, and excludes nothing yet.
    Created,
    /// It has reserved the disk, and waits for its client to take the instant.
    Prepared,
    /// It works.
    Running,
    /// It has been cancelled, and has yet to notice.
    Aborting,
    /// It has succeeded or failed, and is releasing the disk.
    Concluded,
}

impl State {
    /// The table of states.
    fn successors(self) -> &'static [Self] {
        use State::*;
        match self {
            Created => &[Prepared, Running, Aborting, Concluded],
            Prepared => &[Running, Aborting, Concluded],
            Running => &[Aborting, Concluded],
            Aborting => &[Concluded],
            Concluded => &[],
        }
    }
}

/// A job whose client has just gone takes a moment to end.
const END_TIMEOUT: Duration = Duration::from_secs(1);
/// Each takes a thread, and may wait for storage that has stalled.
const MAX_RESIZES: usize = 8;

/// Why a job is refused, and how long it first waits for the other job to end.
struct Conflict(&'static str, Duration);

impl Kind {
    /// The table of exclusions: what keeps a job of this kind from starting beside an `other`.
    fn conflict_with(self, other: Self) -> Option<Conflict> {
        use Kind::*;
        match (self, other) {
            (Snapshot | Backup | Export, Snapshot | Backup | Export) => {
                Some(Conflict("another copy of the disk is running", END_TIMEOUT))
            }
            (Resize, Snapshot | Backup | Export) => Some(Conflict(
                "a copy of the disk is running; resize it afterwards",
                Duration::ZERO,
            )),
            // A resize is one step, and the disk makes the other job wait for that.
            (_, Resize) => None,
            // These change nothing that a guest or a snapshot reads.
            (Flatten | Detach, _) | (_, Flatten | Detach) => None,
        }
    }
}

#[derive(Debug)]
struct Entry {
    kind: Kind,
    state: State,
    /// In seconds since 1970.
    started: u64,
    done: u64,
    size: u64,
    /// The connection that the job ends with. A job with none cannot be cancelled.
    client: Option<UnixStream>,
}

impl Entry {
    fn enter(&mut self, next: State) -> io::Result<()> {
        if self.state == State::Aborting && next != State::Concluded {
            fail!(Cancelled, "the job was cancelled");
        }
        if self.state != next && !self.state.successors().contains(&next) {
            fail!(Protocol, "that step is out of turn");
        }
        self.state = next;
        Ok(())
    }
}

#[derive(Debug, Default)]
struct List {
    last_id: u64,
    entries: BTreeMap<u64, Entry>,
}

/// The jobs of one disk. Its lock is never held across anything slow.
#[derive(Clone, Debug, Default)]
pub struct Jobs(Arc<Mutex<List>>);

impl Jobs {
    /// Lists a new job on the disk `name`. It must [`Job::wait_for_turn`] before it works.
    pub fn create(
        &self,
        kind: Kind,
        name: impl Display,
        client: Option<&UnixStream>,
    ) -> io::Result<Job> {
        let list = &mut *lock(&self.0);
        let alike = list.entries.values().filter(|entry| entry.kind == kind).count();
        if kind == Kind::Resize && alike >= MAX_RESIZES {
            fail!(Busy, "{MAX_RESIZES} resizes wait for {name} already; mend its storage");
        }
        let (client, started) =
            (client.map(UnixStream::try_clone).transpose()?, clock::unix_time());
        list.last_id += 1;
        let entry = Entry { kind, state: State::Created, started, done: 0, size: 0, client };
        list.entries.insert(list.last_id, entry);
        Ok(Job { jobs: self.clone(), id: list.last_id, kind })
    }

    /// All of them, oldest first.
    pub fn status(&self) -> Vec<JobStatus> {
        let describe = |(&id, entry): (&u64, &Entry)| JobStatus {
            id,
            kind: format!("{:?}", entry.kind).to_lowercase(),
            state: format!("{:?}", entry.state).to_lowercase(),
            started: entry.started,
            done: entry.done,
            size: entry.size,
        };
        lock(&self.0).entries.iter().map(describe).collect()
    }

    /// Makes a job fail at its next step, and wakes it if it waits for its client.
    pub fn cancel(&self, id: u64) -> io::Result<()> {
        let list = &mut *lock(&self.0);
        let Some(entry) = list.entries.get_mut(&id) else {
            fail!(NotFound, "there is no job {id}")
        };
        let Some(client) = &entry.client else {
            fail!(Unsupported, "job {id} cannot be cancelled")
        };
        client.shutdown(Shutdown::Read)?;
        if entry.state.successors().contains(&State::Aborting) {
            entry.state = State::Aborting;
        }
        Ok(())
    }
}

/// One job, as its worker holds it. It leaves the list when this is dropped.
#[derive(Debug)]
pub struct Job {
    jobs: Jobs,
    id: u64,
    kind: Kind,
}

impl Job {
    /// Fails if another job excludes this one. One that is ending is waited for, briefly.
    pub fn wait_for_turn(&self) -> io::Result<()> {
        let (began, mut refusal) = (Instant::now(), None);
        clock::retry(END_TIMEOUT, || {
            let list = lock(&self.jobs.0);
            let others = list.entries.iter().filter(|(id, _)| **id != self.id);
            let conflict = others
                .filter(|(_, other)| other.state != State::Created)
                .find_map(|(_, other)| Some((self.kind.conflict_with(other.kind)?, other.state)));
            refusal = conflict.as_ref().map(|(Conflict(reason, _), _)| *reason);
            Ok(match conflict {
                None => true,
                Some((_, State::Aborting | State::Concluded)) => false,
                Some((Conflict(_, timeout), _)) => began.elapsed() >= timeout,
            })
        })?;
        refusal.map_or(Ok(()), |reason| fail!(Busy, "{reason}"))
    }

    /// Fails if the job has been cancelled, or the table of states forbids the change.
    pub fn enter(&self, next: State) -> io::Result<()> {
        self.update(|entry| entry.enter(next))
    }

    /// Notes that `done` bytes of a disk of `size` are dealt with. Fails if the job is cancelled.
    pub fn set_progress(&self, done: u64, size: u64) -> io::Result<()> {
        self.update(|entry| {
            (entry.done, entry.size) = (done, size);
            entry.enter(entry.state)
        })
    }

    fn update<T>(&self, change: impl FnOnce(&mut Entry) -> T) -> T {
        change(lock(&self.jobs.0).entries.get_mut(&self.id).expect("it is listed until its drop"))
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        lock(&self.jobs.0).entries.remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::Kind::*;
    use super::State::*;
    use super::*;
    use crate::base::Code;

    const KINDS: [Kind; 6] = [Snapshot, Backup, Export, Flatten, Resize, Detach];
    const STATES: [State; 5] = [Created, Prepared, Running, Aborting, Concluded];

    fn job_in(jobs: &Jobs, kind: Kind, state: State) -> Job {
        let job = jobs.create(kind, "disk", None).unwrap();
        job.enter(state).unwrap();
        job
    }

    fn code<T>(result: io::Result<T>) -> Option<Code> {
        result.err().as_ref().map(Code::of)
    }

    /// The cells of the table in the docs that has this `heading`, without the heading's row.
    fn documented(heading: &str) -> Vec<Vec<&'static str>> {
        let (_, table) = include_str!("../../docs/control.md").split_once(heading).unwrap();
        let rows = table.lines().skip(2).take_while(|row| !row.is_empty());
        rows.map(|row| row.split('|').skip(1).map(str::trim).collect()).collect()
    }

    fn quoted(name: impl std::fmt::Debug) -> String {
        format!("`{name:?}`").to_lowercase()
    }

    #[test]
    fn jobs_exclude_each_other_as_the_docs_say() {
        let heading = format!("| new job | {} |", KINDS.map(quoted).join(" | "));
        let rows = documented(&heading);
        assert_eq!(rows.len(), KINDS.len());
        for (new, row) in KINDS.into_iter().zip(rows) {
            assert_eq!(row[0], quoted(new));
            for (other, cell) in KINDS.into_iter().zip(&row[1..]) {
                let is_refused = new.conflict_with(other).is_some();
                assert_eq!(is_refused, *cell == "refused", "{new:?} beside {other:?}");
            }
        }
    }

    #[test]
    fn states_follow_each_other_as_the_docs_say() {
        let rows = documented("| state | the job | next |");
        assert_eq!(rows.len(), STATES.len());
        for (state, row) in STATES.into_iter().zip(rows) {
            assert_eq!(row[0], quoted(state));
            for next in STATES.into_iter().filter(|next| *next != state) {
                let is_allowed = job_in(&Jobs::default(), Backup, state).enter(next).is_ok();
                assert_eq!(is_allowed, row[2].contains(&quoted(next)), "{state:?} to {next:?}");
            }
        }
    }

    #[test]
    fn a_job_excludes_others_from_when_it_has_the_disk_until_it_is_dropped() {
        let jobs = Jobs::default();
        let (backup, resize) = (job_in(&jobs, Backup, Created), job_in(&jobs, Resize, Created));
        resize.wait_for_turn().unwrap();
        for state in [Prepared, Running] {
            backup.enter(state).unwrap();
            assert_eq!(code(resize.wait_for_turn()), Some(Code::Busy));
        }
        backup.wait_for_turn().expect("it does not exclude itself");
        drop(backup);
        resize.wait_for_turn().unwrap();
    }

    #[test]
    fn a_job_that_is_ending_is_waited_for() {
        let jobs = Jobs::default();
        let (_export, resize) = (job_in(&jobs, Export, Concluded), job_in(&jobs, Resize, Created));
        let began = Instant::now();
        assert_eq!(code(resize.wait_for_turn()), Some(Code::Busy));
        assert!(began.elapsed() >= END_TIMEOUT);
    }

    #[test]
    fn resizes_are_limited_and_no_id_is_used_twice() {
        let jobs = Jobs::default();
        let mut resizes = Vec::from_iter((0..MAX_RESIZES).map(|_| job_in(&jobs, Resize, Running)));
        assert_eq!(code(jobs.create(Resize, "disk", None)), Some(Code::Busy));
        let last = resizes.pop().unwrap().id;
        assert!(job_in(&jobs, Resize, Created).id > last);
    }

    #[test]
    fn a_cancelled_job_is_woken_and_fails_at_its_next_step() {
        let (jobs, (mut ours, _client)) = (Jobs::default(), UnixStream::pair().unwrap());
        let job = jobs.create(Export, "disk", Some(&ours)).unwrap();
        job.set_progress(1, 2).unwrap();
        jobs.cancel(job.id).unwrap();
        ours.set_nonblocking(true).unwrap();
        assert_eq!(ours.read(&mut [0]).unwrap(), 0);
        assert_eq!(code(job.set_progress(2, 2)), Some(Code::Cancelled));
        assert_eq!(code(job.enter(Running)), Some(Code::Cancelled));
        assert_eq!(jobs.status()[0].state, "aborting");

        assert_eq!(code(jobs.cancel(99)), Some(Code::NotFound));
        assert_eq!(code(jobs.cancel(job_in(&jobs, Resize, Running).id)), Some(Code::Unsupported));
    }
}
