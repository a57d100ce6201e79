//! A guest's running queues.

use std::io;
use std::sync::Arc;

use crate::disk::engine::Pool;
use crate::queue::{Device, GuestRing, Stop, Worker};

/// Dropping it waits for the I/O in flight, and gives up the rings and their channels.
pub struct Connection<R: GuestRing>(Vec<Worker<R>>);

impl<R: GuestRing> Connection<R> {
    pub fn start(device: &Arc<Device>, rings: Vec<R>) -> io::Result<Self> {
        let (pool, mut connection) =
            (Arc::new(Pool::new(Arc::clone(&device.disk))), Self(Vec::new()));
        for (index, ring) in (0..).zip(rings) {
            connection.0.push(Worker::start(device, &pool, ring, index)?);
        }
        Ok(connection)
    }

    pub fn queues(&self) -> u16 {
        self.0.len() as u16
    }
}

impl<R: GuestRing> Drop for Connection<R> {
    fn drop(&mut self) {
        self.0.iter().for_each(|worker| worker.begin_stop(Stop::Disconnected));
        while let Some(worker) = self.0.pop() {
            worker.join(self.0.iter());
        }
    }
}
