//! A request that the helper has received, and the channel for its reply.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};

use vm_memory::MmapRegion;
use zerocopy::IntoBytes;

use crate::base::{lock, shared_memory};
use crate::disk::layer::is_out_of_space;
use crate::disk::store::remote::wire::{
    CHANNEL_BYTES, Failure, FailureKind, Frame, MAX_ERROR_TEXT, Reply, Request, UNIT,
};

/// The helper's end of a channel.
pub struct ChannelEnd {
    pub socket: UnixStream,
    memory: MmapRegion,
    unsent: Mutex<Vec<u8>>,
}

impl ChannelEnd {
    pub fn new(socket: UnixStream, memory: File) -> io::Result<Arc<Self>> {
        let memory = shared_memory::map(memory, 0, CHANNEL_BYTES as u64)?;
        Ok(Arc::new(Self { socket, memory, unsent: Mutex::default() }))
    }
}

pub struct PendingRequest {
    pub request: Request,
    channel: Arc<ChannelEnd>,
}

impl PendingRequest {
    pub fn new(channel: &Arc<ChannelEnd>, frame: Frame) -> Option<Self> {
        Some(Self { request: Request::decode(frame)?, channel: Arc::clone(channel) })
    }

    fn memory(&mut self, len: usize) -> &mut [u8] {
        let start = usize::from(self.request.unit) * UNIT;
        // SAFETY: decoding has checked that the request's units are inside the mapping, and the
        // daemon leaves them alone until the reply.
        unsafe { std::slice::from_raw_parts_mut(self.channel.memory.as_ptr().add(start), len) }
    }

    /// What a read fills or a write stores. Its address stays the same when `self` moves.
    pub fn data(&mut self) -> &mut [u8] {
        self.memory(if self.request.opcode.has_data() { self.request.len as usize } else { 0 })
    }

    /// Replies at once.
    pub fn finish(self, outcome: io::Result<u64>) {
        Replies::default().add(self, outcome);
    }
}

/// Replies that go out together, when this is dropped.
#[derive(Default)]
pub struct Replies(Vec<Arc<ChannelEnd>>);

impl Replies {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, mut pending: PendingRequest, outcome: io::Result<u64>) {
        let (has_failed, value) = match outcome {
            Ok(value) => (0, value),
            Err(error) => {
                let kind =
                    if is_out_of_space(&error) { FailureKind::NoSpace } else { FailureKind::Other };
                let mut failure = Failure::new(&error, kind);
                failure.message.truncate(failure.message.floor_char_boundary(MAX_ERROR_TEXT));
                let json = serde_json::json!(failure).to_string();
                pending.memory(json.len()).copy_from_slice(json.as_bytes());
                (1, json.len() as u64)
            }
        };
        let reply = Reply { unit: pending.request.unit, has_failed, padding: [0; 6], value };
        lock(&pending.channel.unsent).extend(reply.as_bytes());
        if !self.0.iter().any(|channel| Arc::ptr_eq(channel, &pending.channel)) {
            self.0.push(pending.channel);
        }
    }
}

impl Drop for Replies {
    fn drop(&mut self) {
        for channel in &self.0 {
            let mut unsent = lock(&channel.unsent);
            // A daemon that has gone needs no reply.
            let _ = (&channel.socket).write_all(&unsent);
            unsent.clear();
        }
    }
}
