//! Stores on the network. A helper process holds the connections and reads what servers send, so
//! the daemon's sandbox stays shut, and the helper never sees guest memory.

mod address;
mod aliases;
mod channel;
mod flags;
mod helper;
mod lock;
mod process;
mod queue;
mod transfer;
mod wire;

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use rustix::net::RecvFlags;
use vm_memory::MmapRegion;
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

pub use address::{Address, Target, as_file_path, is_remote, shown};
pub use helper::Head;

use super::{Health, Identity, Launcher, Purpose, Sharing, Store, StoreOptions, SyncHistory};
use crate::base::clock::{self, Nanos, SECOND};
use crate::base::{Code, fail, hash, lock, outlast_shortage, shared_memory, size};
use crate::disk::channel::{BlockingChannel, Channel, Reactor};
use crate::disk::layer::stripe_lock::StripeLock;
use crate::disk::layer::{Access, Capabilities, SECTOR, Topology};
use channel::HelperChannel;
use flags::SharedFlags;
use helper::HelperConfig;
use lock::LockFile;
use process::Helper;
use queue::RemoteChannel;
use wire::{MAX_TRANSFER, Opcode, STATUS_BYTES, StatusWord, StoreInfo, UNIT};

/// A request in flight for this long means that the store has stalled.
const STALL_TIMEOUT: Nanos = 3 * SECOND;
const PAGE: u64 = 4096;

/// An RBD image, an NBD export or a URL.
#[derive(Debug)]
pub struct Remote {
    name: PathBuf,
    info: StoreInfo,
    length: AtomicU64,
    idle_channels: Mutex<Vec<HelperChannel>>,
    oldest_requests: Mutex<Vec<Weak<AtomicU64>>>,
    helper: Mutex<Helper>,
    launcher: Arc<dyn Launcher>,
    /// The page of [`StatusWord`]s that the helper writes.
    status: MmapRegion,
    lock_files: Vec<LockFile>,
    flags: Option<SharedFlags>,
    /// Whether the store's own lock is wanted too.
    is_exclusive: bool,
    /// Keeps writes away from a read-modify-write.
    rmw_lock: StripeLock,
    syncs: SyncHistory,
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
            launcher.launch(&config.needs(&options.network), config.purpose, &serve)?;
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
        let lock_files = is_locked.then(|| lock::open_files(&info, options, &helper.socket));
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

    fn new_channel(&self) -> io::Result<HelperChannel> {
        let channel = HelperChannel::open(&lock(&self.helper).socket)?;
        let mut oldest_requests = lock(&self.oldest_requests);
        oldest_requests.retain(|oldest| oldest.strong_count() > 0);
        oldest_requests.push(Arc::downgrade(&channel.oldest));
        Ok(channel)
    }

    fn with_channel<T>(
        &self,
        use_it: impl FnOnce(&mut HelperChannel) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut channel = outlast_shortage(|| {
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

    fn call(&self, opcode: Opcode, offset: u64, len: u32) -> io::Result<u64> {
        self.with_channel(|channel| self.call_on(channel, opcode, offset, len))
    }

    /// Makes one request on an idle channel, and waits. Its data is that of unit zero.
    fn call_on(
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
    fn is_stalled(&self) -> bool {
        let is_old = |oldest: Arc<AtomicU64>| match oldest.load(Ordering::Relaxed) {
            0 => false,
            since => clock::now().saturating_sub(since) > STALL_TIMEOUT,
        };
        lock(&self.oldest_requests).iter().filter_map(Weak::upgrade).any(is_old)
    }

    fn status_word(&self, status_word: StatusWord) -> u64 {
        shared_memory::words(&self.status)[status_word as usize].load(Ordering::Acquire)
    }

    /// Records the length, rounded down to whole blocks: a partial last block cannot be
    /// transferred.
    fn note_length(&self, length: u64) -> u64 {
        let length = length.min(i64::MAX as u64) & !(self.info.alignment - 1);
        self.length.fetch_max(length, Ordering::AcqRel);
        length
    }
}

impl Store for Remote {
    fn path(&self) -> &Path {
        &self.name
    }

    fn capabilities(&self) -> Capabilities {
        let logical = self.info.alignment.clamp(SECTOR, PAGE) as u32;
        let physical = self.info.alignment.max(PAGE) as u32;
        let preferred = self.info.preferred_block.clamp(physical.into(), MAX_TRANSFER);
        Capabilities {
            topology: Topology {
                logical_block: logical,
                physical_block: physical,
                alignment_offset: 0,
                minimum_io: physical,
                optimal_io: 0,
                discard_granularity: preferred.next_power_of_two() as u32,
            },
            alignment: self.info.alignment,
            may_be_remote: true,
            can_grow: false,
            can_resize: self.info.can_resize,
            is_direct: false,
            zeroing_may_unmap: self.info.can_zero,
            has_secure_discard: false,
        }
    }

    fn length(&self) -> u64 {
        self.length.load(Ordering::Acquire)
    }

    fn refresh_length(&self) -> io::Result<u64> {
        Ok(self.note_length(self.call(Opcode::Measure, 0, 0)?))
    }

    fn adopt_length(&self) -> io::Result<()> {
        self.length.store(self.refresh_length()?, Ordering::Release);
        Ok(())
    }

    fn grow(&self, length: u64) -> io::Result<()> {
        if length <= self.length() {
            return Ok(());
        }
        if !self.info.can_resize {
            let why = format!("{self} has only {}", size::display(self.length()));
            return Err(Code::NoSpace.error_of_kind(io::ErrorKind::StorageFull, why));
        }
        self.call(Opcode::Grow, length, 0)?;
        self.note_length(length);
        Ok(())
    }

    fn health(&self) -> Health {
        Health {
            truncated_at: self.status_word(StatusWord::TruncatedAtPlusOne).checked_sub(1),
            is_stalled: self.is_stalled(),
            is_full: self.status_word(StatusWord::IsFull) != 0,
        }
    }

    fn overwrite(&self, range: Range<u64>) -> io::Result<()> {
        if range.is_empty() { Ok(()) } else { self.write_from(range, |bytes| bytes.fill(0)) }
    }

    fn syncs(&self) -> &SyncHistory {
        &self.syncs
    }

    /// A queue submits directly only to a helper that takes many requests at once.
    fn channel<'d>(&'d self, reactor: &mut Reactor<'d>) -> io::Result<Box<dyn Channel<'d> + 'd>> {
        let Some(Ok(helper)) = self.info.is_concurrent.then(|| self.new_channel()) else {
            return Ok(Box::new(BlockingChannel));
        };
        reactor.watch(helper.as_raw_fd())?;
        Ok(Box::new(RemoteChannel::new(self, helper)))
    }
}

impl Identity for Remote {
    fn id(&self) -> u64 {
        hash(self.info.identity.as_bytes())
    }

    fn content_version(&self) -> Option<u64> {
        let StoreInfo { identity, snapshot, version, length, .. } = &self.info;
        let of_url = || Some(format!("{identity} {} {length}", version.as_ref()?));
        snapshot.clone().or_else(of_url).map(|text| hash(text.as_bytes()))
    }

    fn version(&self) -> Option<&str> {
        self.info.version.as_deref()
    }

    fn verify_more(&self) -> io::Result<bool> {
        Ok(self.version().is_none() || self.call(Opcode::Verify, 0, 0)? != 0)
    }
}

impl std::fmt::Display for Remote {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.name.display())
    }
}

impl<'a> HelperConfig<'a> {
    fn new(address: &'a Address, access: Access, options: &StoreOptions) -> Self {
        let network = &options.network;
        Self {
            address,
            access,
            purpose: options.purpose,
            is_exclusive: access == Access::ReadWrite && options.sharing == Sharing::Exclusive,
            creates: false,
            cache: (options.purpose != Purpose::Check)
                .then(|| (network.cache_directory.clone(), network.cache_bytes)),
            pinned: network.pinned.clone(),
            sha256: network.sha256.clone(),
        }
    }
}
