//! Our host files, as imago's storage.

use std::fmt;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use imago::Storage;
use imago::io_buffers::{IoVector, IoVectorMut};
use imago::storage::PreallocateMode;
use imago::storage::drivers::CommonStorageHelper;

use super::is_zero;
use super::transaction::Transaction;
use crate::base::lock;
use crate::disk::Store;

/// What imago uses a [`View`] for.
#[derive(Debug)]
pub enum Role {
    /// Clusters of the disk's own data.
    Data,
    /// Tables, with a count of the bytes loaded. In a writable image, writes join a transaction.
    Metadata { loaded: Arc<AtomicU64>, transaction: Option<Arc<Mutex<Transaction>>> },
}

/// One use of one file of a chain.
#[derive(Debug)]
pub struct View {
    /// The file's place in the chain.
    pub layer: usize,
    file: Arc<dyn Store>,
    role: Role,
    helper: CommonStorageHelper,
}

impl View {
    pub fn new(layer: usize, file: &Arc<dyn Store>, role: Role) -> Self {
        Self { layer, file: Arc::clone(file), role, helper: CommonStorageHelper::default() }
    }

    /// Makes bytes of the file read as zeroes, sparsely.
    fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        if !self.file.is_hole(offset..offset + len) {
            self.file.zero(offset..offset + len, true)?;
        }
        self.file.grow(offset + len)
    }

    fn transaction(&self) -> Option<&Mutex<Transaction>> {
        match &self.role {
            Role::Metadata { transaction, .. } => transaction.as_deref(),
            Role::Data => None,
        }
    }
}

impl Storage for View {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.length())
    }

    unsafe fn pure_readv(&self, vector: IoVectorMut<'_>, mut offset: u64) -> io::Result<()> {
        if let Role::Metadata { loaded, .. } = &self.role {
            loaded.fetch_add(vector.len(), Ordering::Relaxed);
        }
        for mut piece in vector.into_inner() {
            // Reading a hole to copy it would only fill the page cache with zeroes.
            if matches!(self.role, Role::Data)
                && self.file.is_hole(offset..offset + piece.len() as u64)
            {
                piece.fill(0);
            } else {
                self.file.read_into(offset, &mut piece)?;
            }
            if let Some(transaction) = self.transaction() {
                lock(transaction).overlay(offset, &mut piece);
            }
            offset += piece.len() as u64;
        }
        Ok(())
    }

    unsafe fn pure_writev(&self, vector: IoVector<'_>, mut offset: u64) -> io::Result<()> {
        for piece in vector.into_inner() {
            match self.transaction() {
                Some(transaction) => lock(transaction).stage(offset, &piece),
                None if is_zero(&piece) => self.zero(offset, piece.len() as u64)?,
                None => self.file.write_bytes(offset, &piece)?,
            }
            offset += piece.len() as u64;
        }
        Ok(())
    }

    unsafe fn pure_write_zeroes(&self, offset: u64, len: u64) -> io::Result<()> {
        self.zero(offset, len)
    }

    /// imago takes the data view for an external data file, which would grow with the disk.
    fn resize(&self, _: u64, _: PreallocateMode) -> io::Result<()> {
        Ok(())
    }

    /// imago calls this just before it frees clusters.
    fn settle_writes(&self) -> io::Result<()> {
        self.transaction().map_or(Ok(()), |transaction| lock(transaction).before_freeing())
    }

    /// Nothing to do: the transaction decides when its writes reach the file.
    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    unsafe fn invalidate_cache(&self) -> io::Result<()> {
        self.file.drop_cache()
    }

    fn get_storage_helper(&self) -> &CommonStorageHelper {
        &self.helper
    }
}

impl fmt::Display for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.file.fmt(f)
    }
}
