//! Keeps an image that is only read from being removed: `rbd rm` refuses one that is watched.

use std::io;
use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use super::image::{Image, OpenMode};
use super::pool::Pool;
use crate::base::lock;
use crate::disk::store::remote::helper::client::spawn;

/// A watch is a write, which waits for as long as the pool is full.
const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Watch {
    pool: Pool,
    name: String,
    /// A thread has the image open until the sender is dropped, and then drops its own.
    holder: Mutex<Option<(Sender<()>, Receiver<()>)>>,
}

impl Watch {
    pub fn new(pool: Pool, name: &str) -> Self {
        Self { pool, name: name.to_owned(), holder: Mutex::default() }
    }

    /// Does nothing if our user may not watch the image.
    pub fn begin(&self) -> io::Result<()> {
        let mut holder = lock(&self.holder);
        if holder.is_some() {
            return Ok(());
        }
        let (pool, name) = (self.pool, self.name.clone());
        let [(opening, opened), (wanted, unwanted), (running, ended)] =
            [(); 3].map(|()| mpsc::channel::<()>());
        spawn("rbd-watch", move || {
            let image = Image::open(pool, OpenMode::Watched(&name));
            drop(opening);
            let _ = unwanted.recv();
            if let Ok(image) = image {
                // SAFETY: only this thread has it.
                unsafe { image.close() };
            }
            drop(running);
        })?;
        let _ = opened.recv_timeout(TIMEOUT);
        *holder = Some((wanted, ended));
        Ok(())
    }

    pub fn end(&self) {
        if let Some((wanted, ended)) = lock(&self.holder).take() {
            drop(wanted);
            let _ = ended.recv_timeout(TIMEOUT);
        }
    }
}
