//! The filters that a disk has now.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use crate::base::lock;
use crate::disk::channel::{Channel, Reactor, Request};
use crate::disk::layer::Layer;

/// A layer that passes each call on to the one below it.
pub trait Filter: Layer {
    /// Makes a channel for a thread. It gets the start of each read and write, and passes it on to
    /// `below` or leaves it to [`Reactor::block_in`]. It keeps none, since it may be dropped at any
    /// time. With no channel, the pool makes the blocking calls for every request.
    fn channel<'d>(
        self: Arc<Self>,
        _below: Box<dyn Channel<'d> + 'd>,
    ) -> Option<Box<dyn Channel<'d> + 'd>> {
        None
    }
}

/// Makes a filter on top of a layer. It is called again whenever the stack changes.
type Constructor = Box<dyn Fn(Arc<dyn Layer>) -> Arc<dyn Filter> + Send>;

#[derive(Default)]
struct Filters {
    /// Lowest first, each with the generation that inserted it.
    constructors: Vec<(u64, Constructor)>,
    built: Vec<Arc<dyn Filter>>,
}

/// The filters above a format, with the newest on top.
pub struct FilterStack {
    format: Arc<dyn Layer>,
    /// Never held while anything blocks.
    filters: Mutex<Filters>,
    generation: AtomicU64,
}

/// A filter's place in the stack, which it leaves when this is dropped.
#[derive(Debug)]
pub struct Inserted {
    stack: Arc<FilterStack>,
    generation: u64,
}

impl FilterStack {
    pub fn new(format: Arc<dyn Layer>) -> Self {
        Self { format, filters: Mutex::default(), generation: AtomicU64::new(0) }
    }

    /// Puts a filter on top. Requests in flight do not pass it, so one that must see every change
    /// from some instant on goes in under a drain.
    pub fn insert<F: Filter + 'static>(
        self: &Arc<Self>,
        make: impl Fn(Arc<dyn Layer>) -> F + Send + 'static,
    ) -> Inserted {
        let mut filters = lock(&self.filters);
        let generation = self.generation();
        filters.constructors.push((generation, Box::new(move |below| Arc::new(make(below)))));
        self.rebuild(&mut filters);
        Inserted { stack: Arc::clone(self), generation }
    }

    fn rebuild(&self, Filters { constructors, built }: &mut Filters) {
        built.clear();
        for (_, make) in constructors {
            built.push(make(self.top_of(built)));
        }
        self.generation.fetch_add(1, Ordering::Release);
    }

    fn top_of(&self, built: &[Arc<dyn Filter>]) -> Arc<dyn Layer> {
        built.last().map_or_else(|| Arc::clone(&self.format), |top| Arc::clone(top) as _)
    }

    /// The layer at which a blocking call begins.
    pub fn top(&self) -> Arc<dyn Layer> {
        self.top_of(&lock(&self.filters).built)
    }

    /// A number that changes with the stack.
    #[inline]
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    /// Makes a thread's way through the filters, unless there are none.
    pub fn channel<'d>(&self) -> Option<Box<dyn Channel<'d> + 'd>> {
        lock(&self.filters).built.iter().fold(None, |below, filter| {
            let own = Arc::clone(filter).channel(below.unwrap_or_else(|| Box::new(ToFormat)));
            Some(own.unwrap_or_else(|| Box::new(ToPool(Arc::clone(filter)))))
        })
    }
}

impl Drop for Inserted {
    fn drop(&mut self) {
        let mut filters = lock(&self.stack.filters);
        filters.constructors.retain(|(generation, _)| *generation != self.generation);
        self.stack.rebuild(&mut filters);
    }
}

impl fmt::Debug for FilterStack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.top().fmt(f)
    }
}

/// Below the lowest filter. The reactor's owner takes the request on to the format's channel, which
/// outlasts the filters'.
struct ToFormat;

impl<'d> Channel<'d> for ToFormat {
    fn submit(&mut self, request: Request<'d>, reactor: &mut Reactor<'d>) {
        reactor.resume(request.operation);
    }
}

/// For a filter that has no channel of its own.
struct ToPool(Arc<dyn Filter>);

impl<'d> Channel<'d> for ToPool {
    fn submit(&mut self, request: Request<'d>, reactor: &mut Reactor<'d>) {
        reactor.block_in(Arc::clone(&self.0) as _, request.operation);
    }
}
