//! An open network store: starting its helper, and blocking requests to it, which are cut to the
//! sizes that the server takes.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use rustix::net::RecvFlags;
use vm_memory::MmapRegion;
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use super::address::{Address, Target};
use super::aliases;
use super::channel::{self, HelperChannel};
use super::flags::SharedFlags;
use super::helper::{self, HelperConfig};
use super::lock::LockFiles;
use super::process::Helper;
use super::wire::{self, MAX_TRANSFER, Opcode, STATUS_BYTES, StatusWord, StoreInfo, UNIT};
use crate::base::clock::{self, Nanos, SECOND};
use crate::base::{fail, lock, retry_on_enomem, shared_memory};
use crate::disk::layer::stripe_lock::{self, StripeGuard, StripeLock};
use crate::disk::layer::{Access, SECTOR};
use crate::disk::store::{Launcher, Sharing, Store, StoreOptions, SyncHistory};

/// A request in flight for this long means that the store has stalled.
const STALL_TIMEOUT: Nanos = 3 * SECOND;

/// An RBD image, an NBD export or a URL.
#[derive(Debug)]
pub struct Remote {
    pub(super) name: PathBuf,
    pub(super) info: StoreInfo,
    pub(super) length: AtomicU64,
    pub(super) idle_channels: Mutex<Vec<HelperChannel>>,
    pub(super) oldest_requests: Mutex<Vec<Weak<AtomicU64>>>,
    pub(super) helper: Mutex<Helper>,
    pub(super) launcher: Arc<dyn Launcher>,
    /// The page of [`StatusWord`]s that the helper writes.
    pub(super) status: MmapRegion,
    pub(super) lock_files: LockFiles,
    pub(super) flags: Option<SharedFlags>,
    /// Whether the store's own lock is wanted too.
    pub(super) is_exclusive: bool,
    /// Keeps writes away from a read-modify-write.
    pub(super) rmw_lock: StripeLock,
    pub(super) syncs: SyncHistory,
}

impl Remote {
    /// Connects. An RBD image that does not exist fails with `NotFound`, and nothing else does.
    pub fn open(address: &Address, access: Access, options: &StoreOptions) -> io::Result<Self> {
        Self::connect(&HelperConfig::new(address, access, options), options)
    }

    /// Connects to an RBD image, which is first made with no length if it does not exist.
    pub fn create(address: &Address, options: &StoreOptions) -> io::Result<Self> {
        let config = HelperConfig {
            creates: true,
            ..HelperConfig::new(address, Access::ReadWrite, options)
        };
        Self::connect(&config, options)
    }

    fn connect(config: &HelperConfig<'_>, options: &StoreOptions) -> io::Result<Self> {
        let Some(launcher) = &options.network.launcher else {
            fail!(InvalidArgument, "it is not a local file")
        };
        let serve = |daemon, confined| helper::serve(&daemon, config, confined);
        let (pid, socket) =
            launcher.launch(&helper::needs(config, &options.network), config.purpose, &serve)?;
        let name = config.address.shown.clone();
        let helper = Helper { pid, socket, launcher: Arc::clone(launcher), name };
        let mut info = helper.open_reply()??;
        let block = info.alignment;
        let smallest_limit = info.max_transfer.min(info.max_clear);
        if !block.is_power_of_two() || block > smallest_limit.min(UNIT as u64) {
            fail!(Protocol, "its server states block sizes that make no sense");
        }
        info.max_transfer = 1 << info.max_transfer.min(MAX_TRANSFER).ilog2();
        info.max_clear = 1 << info.max_clear.min(1 << 30).ilog2();
        if let Target::Nbd(export) = &config.address.target {
            info.aliases.extend(aliases::by_socket_path(export));
        }
        let is_locked = options.sharing != Sharing::Unlocked && info.version.is_none();
        let lock_files = is_locked.then(|| LockFiles::open(&info, options, &helper.socket));
        let (file, status) = channel::memory_for_helper(STATUS_BYTES)?;
        helper.socket.send_with_fd(&[wire::STATUS_PAGE][..], file.as_raw_fd())?;
        let flags = info.has_flags.then(|| HelperChannel::open(&helper.socket)).transpose()?;
        let remote = Self {
            name: config.address.shown.as_str().into(),
            length: AtomicU64::new(0),
            idle_channels: Mutex::default(),
            oldest_requests: Mutex::default(),
            status,
            lock_files: lock_files.transpose()?.unwrap_or_default(),
            flags: flags.map(SharedFlags::new),
            helper: Mutex::new(helper),
            launcher: Arc::clone(launcher),
            is_exclusive: config.is_exclusive,
            rmw_lock: StripeLock::default(),
            syncs: SyncHistory::default(),
            info,
        };
        remote.note_length(remote.info.length);
        Ok(remote)
    }

    pub(super) fn new_channel(&self) -> io::Result<HelperChannel> {
        let channel = HelperChannel::open(&lock(&self.helper).socket)?;
        let mut oldest_requests = lock(&self.oldest_requests);
        oldest_requests.retain(|oldest| oldest.strong_count() > 0);
        oldest_requests.push(Arc::downgrade(&channel.oldest));
        Ok(channel)
    }

    pub(super) fn with_channel<T>(
        &self,
        use_it: impl FnOnce(&mut HelperChannel) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut channel = retry_on_enomem(|| {
            let idle = lock(&self.idle_channels).pop();
            idle.map_or_else(|| self.new_channel(), Ok)
        })?;
        let result = use_it(&mut channel);
        // A start-up that was interrupted leaves its request in flight, so that channel cannot be
        // reused.
        if !channel.is_busy() {
            lock(&self.idle_channels).push(channel);
        }
        result
    }

    pub(super) fn call(&self, opcode: Opcode, offset: u64, len: u32) -> io::Result<u64> {
        self.with_channel(|channel| self.call_on(channel, opcode, offset, len))
    }

    /// Makes one request on an idle channel, and waits. Its data is that of unit zero.
    pub(super) fn call_on(
        &self,
        channel: &mut HelperChannel,
        opcode: Opcode,
        offset: u64,
        len: u32,
    ) -> io::Result<u64> {
        channel.enqueue(opcode, offset, len);
        channel.send();
        self.launcher.wait_in_start(
            channel.as_fd(),
            &self.name.to_string_lossy(),
            Duration::MAX,
        )?;
        loop {
            channel.receive(RecvFlags::empty());
            if let Some((_, outcome)) = channel.next_reply() {
                return outcome;
            }
        }
    }

    /// Whether a request has gone unanswered for long.
    pub(super) fn is_stalled(&self) -> bool {
        let is_old = |oldest: Arc<AtomicU64>| match oldest.load(Ordering::Relaxed) {
            0 => false,
            since => clock::now().saturating_sub(since) > STALL_TIMEOUT,
        };
        lock(&self.oldest_requests).iter().filter_map(Weak::upgrade).any(is_old)
    }

    pub(super) fn status_word(&self, status_word: StatusWord) -> u64 {
        shared_memory::words(&self.status)[status_word as usize].load(Ordering::Acquire)
    }

    /// Records the length, rounded down to whole blocks: a partial last block cannot be
    /// transferred.
    pub(super) fn note_length(&self, length: u64) -> u64 {
        let length = length.min(i64::MAX as u64) & !(self.info.alignment - 1);
        self.length.fetch_max(length, Ordering::AcqRel);
        length
    }

    /// How much of a transfer can go on a channel as it is, and the guard to hold meanwhile. This
    /// never waits.
    pub fn admit(
        &self,
        offset: u64,
        len: usize,
        write: bool,
    ) -> Option<(usize, Option<StripeGuard<'_>>)> {
        let part = self.first_part(offset..offset + len as u64);
        if part.end > self.length() || self.blocks_around(&part) != part {
            return None;
        }
        let needs_guard = write && self.info.alignment > SECTOR;
        let guard = if needs_guard { Some(self.rmw_lock.try_share(offset)?) } else { None };
        Some(((part.end - part.start) as usize, guard))
    }

    /// As much of `range` as makes one request, with the blocks around it.
    fn first_part(&self, range: Range<u64>) -> Range<u64> {
        let mut most = self.info.max_transfer - range.start % self.info.alignment;
        if self.info.alignment > SECTOR {
            most = most.min(stripe_lock::left_in_stripe(range.start) as u64);
        }
        range.start..range.end.min(range.start + most)
    }

    fn blocks_around(&self, part: &Range<u64>) -> Range<u64> {
        let block = self.info.alignment;
        part.start - part.start % block..part.end.next_multiple_of(block)
    }

    /// Passes `visit` each request's offset and length, and where in it the bytes of `range` lie.
    pub(super) fn in_parts(
        &self,
        mut range: Range<u64>,
        mut visit: impl FnMut(u64, usize, Range<usize>) -> io::Result<()>,
    ) -> io::Result<()> {
        while !range.is_empty() {
            let part = self.first_part(range.clone());
            let blocks = self.blocks_around(&part);
            let within = |offset: u64| (offset - blocks.start) as usize;
            visit(blocks.start, within(blocks.end), within(part.start)..within(part.end))?;
            range.start = part.end;
        }
        Ok(())
    }

    pub(super) fn write_from(
        &self,
        range: Range<u64>,
        mut fill: impl FnMut(&mut [u8]),
    ) -> io::Result<()> {
        self.grow(range.end)?;
        self.in_parts(range, |offset, len, payload| {
            let is_partial = payload.len() < len;
            let stripes = (is_partial || self.info.alignment > SECTOR).then_some(&self.rmw_lock);
            let _guard = stripes.map(|stripes| {
                if is_partial { stripes.exclude(offset) } else { stripes.share(offset) }
            });
            self.with_channel(|channel| {
                if is_partial {
                    self.call_on(channel, Opcode::Read, offset, len as u32)?;
                }
                fill(&mut channel.data(0, len)[payload]);
                self.call_on(channel, Opcode::Write, offset, len as u32).map(drop)
            })
        })
    }

    pub(super) fn clear_blocks(&self, opcode: Opcode, blocks: Range<u64>) -> io::Result<()> {
        let most = self.info.max_clear;
        blocks.clone().step_by(most as usize).try_for_each(|start| {
            self.call(opcode, start, most.min(blocks.end - start) as u32).map(drop)
        })
    }

    pub(super) fn inside(&self, range: Range<u64>) -> Range<u64> {
        range.start..range.end.min(self.length()).max(range.start)
    }

    pub(super) fn call_store_lock(&self, opcode: Opcode) -> io::Result<bool> {
        Ok(!(self.is_exclusive || self.info.is_watched) || self.call(opcode, 0, 0)? != 0)
    }

    /// An odd lock flag is a liveness lock, which only has a meaning on its own host.
    pub(super) fn shared_flags(&self, flag: u64) -> Option<&SharedFlags> {
        self.flags.as_ref().filter(|_| flag.is_multiple_of(2))
    }

    pub(super) fn change_shared_flag(&self, opcode: Opcode, flag: u64) {
        if let Some(flags) = self.shared_flags(flag) {
            flags.change(opcode, flag, self);
        }
    }
}

impl std::fmt::Display for Remote {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.name.display())
    }
}
