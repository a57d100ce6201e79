//! Makes librbd's calls on an open image safe.

use std::ffi::{c_char, c_int};
use std::io;
use std::ptr::{null, null_mut};
use std::time::Duration;

use super::api::{Api, ConfigOption, Handle, Missing, Watcher, check, check_found, check_read};
use super::pool::{FORCED, Pool};
use crate::disk::store::remote::helper::library::{c_string, from_c};
use crate::disk::store::remote::helper::pending::PendingRequest;
use crate::disk::store::remote::wire::Opcode;

/// If closing takes longer, the next daemon fences this client.
pub const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
const FEATURE_EXCLUSIVE_LOCK: u64 = 1 << 2;
const LOCK_MODE_EXCLUSIVE: c_int = 0;
const THICK_PROVISION: c_int = 1;
const MAX_LISTED: usize = 1024;

/// How to open an image.
#[derive(Clone, Copy)]
pub enum OpenMode<'a> {
    /// By its name, with a watch, which expires when we die. A read may take the lock.
    Watched(&'a str),
    /// By its name and that of a snapshot. It takes no lock, and learns of no change.
    ReadOnly(&'a str, Option<&'a str>),
    /// Likewise, by its id.
    ReadOnlyById(&'a str),
}

pub struct Image {
    api: &'static Api,
    image: Handle,
}

// SAFETY: any threads may use librbd's handles at once.
unsafe impl Send for Image {}
// SAFETY: as above.
unsafe impl Sync for Image {}

impl Image {
    pub fn open(pool: Pool, mode: OpenMode<'_>) -> io::Result<Self> {
        let (api, mut image) = (pool.api, null_mut());
        let (open, name, snapshot) = match mode {
            OpenMode::Watched(name) => (api.rbd_open, name, None),
            OpenMode::ReadOnly(name, snapshot) => (api.rbd_open_read_only, name, snapshot),
            OpenMode::ReadOnlyById(id) => (api.rbd_open_by_id_read_only, id, None),
        };
        let (name, snapshot) = (c_string(name)?, snapshot.map(c_string).transpose()?);
        let snapshot = snapshot.as_ref().map_or(null(), |it| it.as_ptr());
        // SAFETY: every string outlives the call.
        if !check_found(unsafe { open(pool.io, name.as_ptr(), &raw mut image, snapshot) })? {
            return Err(io::Error::new(io::ErrorKind::NotFound, Missing));
        }
        Ok(Self { api, image })
    }

    /// # Safety
    /// Nothing may use the image afterwards.
    pub unsafe fn close(&self) {
        // SAFETY: the caller vouches for it. The call waits for what is in flight.
        unsafe { (self.api.rbd_close)(self.image) };
    }

    fn number(&self, get: unsafe extern "C" fn(Handle, *mut u64) -> c_int) -> io::Result<u64> {
        let mut number = 0;
        // SAFETY: the call fills one number.
        check(unsafe { get(self.image, &raw mut number) }).map(|()| number)
    }

    pub fn length(&self) -> io::Result<u64> {
        self.number(self.api.rbd_get_size)
    }

    pub fn has_lock_feature(&self) -> io::Result<bool> {
        Ok(self.number(self.api.rbd_get_features)? & FEATURE_EXCLUSIVE_LOCK != 0)
    }

    pub fn stripe_unit(&self) -> io::Result<u64> {
        self.number(self.api.rbd_get_stripe_unit)
    }

    pub fn has_parent(&self) -> io::Result<bool> {
        Ok(self.number(self.api.rbd_get_overlap)? > 0)
    }

    pub fn data_pool(&self) -> i64 {
        // SAFETY: the call takes no pointer but the handle.
        unsafe { (self.api.rbd_get_data_pool_id)(self.image) }
    }

    pub fn snapshot_id(&self, name: &str) -> io::Result<u64> {
        let (name, mut id) = (c_string(name)?, 0);
        // SAFETY: the string outlives the call, which fills one number.
        check(unsafe { (self.api.rbd_snap_get_id)(self.image, name.as_ptr(), &raw mut id) })
            .map(|()| id)
    }

    fn text(
        &self,
        get: unsafe extern "C" fn(Handle, *mut c_char, usize) -> c_int,
    ) -> io::Result<String> {
        let mut text = [0; 128];
        // SAFETY: the call leaves the last zero of the buffer.
        unsafe {
            check(get(self.image, text.as_mut_ptr(), text.len() - 1))?;
            Ok(from_c(text.as_ptr()))
        }
    }

    /// The prefix of its objects, which a rename keeps.
    pub fn prefix(&self) -> io::Result<String> {
        self.text(self.api.rbd_get_block_name_prefix)
    }

    /// An image of Ceph's first format has none.
    pub fn id(&self) -> Option<String> {
        self.text(self.api.rbd_get_id).ok()
    }

    /// One of the library's threads calls `tell` whenever the header has changed.
    pub fn on_change<F: Fn() + Send + Sync + 'static>(&self, tell: F) -> io::Result<()> {
        unsafe extern "C" fn call<F: Fn()>(tell: Handle) {
            // SAFETY: it is the closure below, which is never freed.
            unsafe { (*tell.cast::<F>())() }
        }
        let tell = Box::into_raw(Box::new(tell)).cast();
        // SAFETY: the callback and its argument belong together.
        check(unsafe { (self.api.rbd_update_watch)(self.image, &mut 0, call::<F>, tell) })
    }

    /// A forced setting that the image or its pool overrides, as those win over ours.
    pub fn overridden_setting(&self) -> io::Result<Option<String>> {
        let mut settings =
            [ConfigOption { name: null_mut(), value: null_mut(), source: 0 }; MAX_LISTED];
        let mut count = MAX_LISTED as c_int;
        // SAFETY: the call fills `count` settings, whose strings last until the clean-up.
        unsafe {
            check((self.api.rbd_config_image_list)(
                self.image,
                settings.as_mut_ptr(),
                &raw mut count,
            ))?;
            let mut all = settings.iter().map(|it| (from_c(it.name), from_c(it.value)));
            let found =
                all.find(|(name, value)| FORCED.iter().any(|it| it.0 == name && it.1 != value));
            (self.api.rbd_config_image_list_cleanup)(settings.as_mut_ptr(), count);
            Ok(found.map(|(name, _)| name))
        }
    }

    pub fn grow(&self, length: u64) -> io::Result<()> {
        extern "C" fn ignore(_: u64, _: u64, _: Handle) -> c_int {
            0
        }
        if length <= self.length()? {
            return Ok(());
        }
        // SAFETY: the callback takes nothing from its arguments.
        check(unsafe { (self.api.rbd_resize2)(self.image, length, false, ignore, null_mut()) })
    }

    /// The ids of the clients that the cluster has lately heard from.
    pub fn watchers(&self) -> io::Result<Vec<u64>> {
        let mut watchers = [Watcher { address: null_mut(), id: 0, cookie: 0 }; MAX_LISTED];
        let mut count = MAX_LISTED;
        // SAFETY: the call fills `count` watchers.
        unsafe {
            check((self.api.rbd_watchers_list)(self.image, watchers.as_mut_ptr(), &raw mut count))?;
            let ids = watchers.iter().take(count).map(|it| it.id.cast_unsigned()).collect();
            (self.api.rbd_watchers_list_cleanup)(watchers.as_mut_ptr(), count);
            Ok(ids)
        }
    }

    pub fn holds_lock(&self) -> bool {
        let mut is_owner = 0;
        // SAFETY: the call fills one number.
        unsafe { (self.api.rbd_is_exclusive_lock_owner)(self.image, &raw mut is_owner) };
        is_owner != 0
    }

    /// A lock that is taken like this is not handed to whoever asks for it.
    pub fn try_lock(&self) -> io::Result<bool> {
        // SAFETY: the call takes no pointer but the handle.
        match unsafe { (self.api.rbd_lock_acquire)(self.image, LOCK_MODE_EXCLUSIVE) } {
            code if [libc::EROFS, libc::EBUSY, libc::EAGAIN].contains(&-code) => Ok(false),
            code => check(code).map(|()| true),
        }
    }

    pub fn unlock(&self) -> io::Result<()> {
        // SAFETY: the call takes no pointer but the handle.
        check(unsafe { (self.api.rbd_lock_release)(self.image) })
    }

    /// Does a read, and waits for it.
    pub fn read(&self, pending: &mut PendingRequest) -> io::Result<()> {
        let (request, data) = (pending.request, pending.data());
        // SAFETY: the buffer is that long.
        let result = unsafe {
            (self.api.rbd_read)(self.image, request.offset, data.len(), data.as_mut_ptr())
        };
        check_read(result, request.len)
    }

    /// Starts a transfer, a clearing or a flush. One of the library's threads calls `then` with its
    /// result, so that must not wait for the library.
    pub fn start<F: FnOnce(PendingRequest, isize) + Send + 'static>(
        &self,
        mut pending: PendingRequest,
        then: F,
    ) {
        let (api, image, request, data) =
            (self.api, self.image, pending.request, pending.data().as_mut_ptr());
        let (offset, len, mut completion) = (request.offset, request.len as usize, null_mut());
        let context = Box::into_raw(Box::new((api, pending, then))).cast();
        // SAFETY: the request, and with it the data, lives until `on_completion` takes it back. These
        // calls report every failure there.
        unsafe {
            (api.rbd_aio_create_completion)(context, on_completion::<F>, &raw mut completion);
            match request.opcode {
                Opcode::Read => (api.rbd_aio_read)(image, offset, len, data, completion),
                Opcode::Write | Opcode::WriteThrough => {
                    (api.rbd_aio_write)(image, offset, len, data, completion)
                }
                Opcode::Discard => (api.rbd_aio_discard)(image, offset, len as u64, completion),
                Opcode::Zero => (api.rbd_aio_write_zeroes)(image, offset, len, completion, 0, 0),
                Opcode::ZeroInPlace => {
                    (api.rbd_aio_write_zeroes)(image, offset, len, completion, THICK_PROVISION, 0)
                }
                _ => (api.rbd_aio_flush)(image, completion),
            };
        }
    }
}

unsafe extern "C" fn on_completion<F: FnOnce(PendingRequest, isize)>(
    completion: Handle,
    context: Handle,
) {
    // SAFETY: `start` made both, and the library calls this once for each.
    unsafe {
        let (api, pending, then) = *Box::from_raw(context.cast::<(&Api, PendingRequest, F)>());
        let result = (api.rbd_aio_get_return_value)(completion);
        (api.rbd_aio_release)(completion);
        then(pending, result);
    }
}

/// Replies to a request with the `result` that the library gave it.
pub fn finish(pending: PendingRequest, result: isize) {
    let outcome = match pending.request.opcode {
        Opcode::Read => check_read(result, pending.request.len),
        _ => check(result),
    };
    // With no cache, whatever has completed is stable.
    pending.finish(outcome.map(|()| 1));
}
