//! An image's header object, read from the cluster itself and not from what librbd remembers.

use std::ffi::{CStr, CString};
use std::io;
use std::time::Duration;

use zerocopy::FromBytes;
use zerocopy::little_endian::{U32, U64};

use super::api::{check, check_found};
use super::pool::Pool;
use crate::disk::store::remote::helper::library::c_string;

/// The lock that librbd takes for the `exclusive-lock` feature.
pub const IMAGE_LOCK: &CStr = c"rbd_lock";
const MAY_RENEW: u8 = 1;
/// The snapshot id that stands for the image itself.
const NO_SNAPSHOT: u64 = u64::MAX - 1;

/// The reply of the method `get_size`.
#[derive(FromBytes)]
#[repr(C)]
struct SizeReply {
    object_order: u8,
    length: U64,
}

/// The start of the reply of the method `snapshot_get`. Ceph puts two version bytes and a length
/// before each structure that it encodes.
#[derive(FromBytes)]
#[repr(C)]
struct SnapshotReply {
    encoding: [u8; 6],
    id: U64,
    namespace_encoding: [u8; 6],
    namespace_type: U32,
}
const _: () = assert!(size_of::<SizeReply>() == 9 && size_of::<SnapshotReply>() == 24);

/// A client that holds a lock.
pub struct Locker {
    /// As in `client.4711`.
    client: String,
    cookie: String,
    pub address: String,
}

impl Locker {
    /// Whether it has the lock for the `exclusive-lock` feature, as the kernel's client has too.
    pub fn is_librbd(&self) -> bool {
        self.cookie.starts_with("auto ")
    }

    pub fn client_id(&self) -> Option<u64> {
        self.client.strip_prefix("client.")?.parse().ok()
    }
}

#[derive(Clone)]
pub struct Header {
    pub pool: Pool,
    pub image_id: String,
    object: CString,
}

impl Header {
    pub fn new(pool: Pool, image_id: String) -> io::Result<Self> {
        Ok(Self { pool, object: c_string(format!("rbd_header.{image_id}"))?, image_id })
    }

    pub fn lockers(&self, lock: &CStr) -> io::Result<Vec<Locker>> {
        let mut lists = [(); 4].map(|()| vec![0u8; 16 << 10]);
        let mut lens = lists.each_ref().map(Vec::len);
        let [tag, clients, cookies, addresses] = lists.each_mut().map(|it| it.as_mut_ptr());
        let [tag_len, clients_len, cookies_len, addresses_len] = lens.each_mut();
        // SAFETY: each buffer is as long as its length says.
        let count = unsafe {
            (self.pool.api.rados_list_lockers)(
                self.pool.io,
                self.object.as_ptr(),
                lock.as_ptr(),
                &mut 0,
                tag,
                tag_len,
                clients,
                clients_len,
                cookies,
                cookies_len,
                addresses,
                addresses_len,
            )
        };
        check(count)?;
        let [_, mut clients, mut cookies, mut addresses] =
            lists.each_ref().map(|list| list.split(|byte| *byte == 0).map(String::from_utf8_lossy));
        let next = || {
            let address = addresses.next()?;
            Some(Locker {
                client: clients.next()?.into(),
                cookie: cookies.next()?.into(),
                address: address.trim_start_matches("v1:").into(),
            })
        };
        Ok(std::iter::from_fn(next).take(count as usize).collect())
    }

    /// Takes a shared lock for the time of the `lease`, or renews it.
    pub fn share(&self, lock: &CStr, lease: Duration) -> io::Result<()> {
        let mut lease = libc::timeval { tv_sec: lease.as_secs() as _, tv_usec: 0 };
        let (pool, object, none) = (self.pool, self.object.as_ptr(), c"".as_ptr());
        // SAFETY: every string outlives the call.
        check(unsafe {
            (pool.api.rados_lock_shared)(
                pool.io,
                object,
                lock.as_ptr(),
                none,
                none,
                none,
                &raw mut lease,
                MAY_RENEW,
            )
        })
    }

    /// Gives up a lock from [`Self::share`], if it is still there.
    pub fn release(&self, lock: &CStr) -> io::Result<()> {
        let (pool, object) = (self.pool, self.object.as_ptr());
        // SAFETY: every string outlives the call.
        check_found(unsafe {
            (pool.api.rados_unlock)(pool.io, object, lock.as_ptr(), c"".as_ptr())
        })
        .map(drop)
    }

    /// Takes the image's lock from `owner`, if it still has it.
    pub fn break_lock(&self, owner: &Locker) -> io::Result<()> {
        let (client, cookie) = (c_string(&*owner.client)?, c_string(&*owner.cookie)?);
        let (pool, object, lock) = (self.pool, self.object.as_ptr(), IMAGE_LOCK.as_ptr());
        // SAFETY: every string outlives the call.
        check_found(unsafe {
            (pool.api.rados_break_lock)(pool.io, object, lock, client.as_ptr(), cookie.as_ptr())
        })
        .map(drop)
    }

    /// The image's length, unless it has gone.
    pub fn length(&self) -> io::Result<Option<u64>> {
        Ok(self.call::<SizeReply>(c"get_size", NO_SNAPSHOT)?.map(|reply| reply.length.get()))
    }

    /// Whether a snapshot is there, and has not been put in the trash as the first step of its removal.
    pub fn has_snapshot(&self, id: u64) -> io::Result<bool> {
        const USER_NAMESPACE: u32 = 0;
        let reply = self.call::<SnapshotReply>(c"snapshot_get", id)?;
        Ok(reply.is_some_and(|reply| reply.namespace_type == USER_NAMESPACE))
    }

    /// Calls a method of the OSDs' `rbd` class. Returns `None` if the image or snapshot is gone.
    fn call<T: FromBytes>(&self, method: &CStr, snapshot: u64) -> io::Result<Option<T>> {
        let (pool, input, mut answer) = (self.pool, snapshot.to_le_bytes(), vec![0; 64 << 10]);
        // SAFETY: each buffer is as long as its length says.
        let is_found = check_found(unsafe {
            (pool.api.rados_exec)(
                pool.io,
                self.object.as_ptr(),
                c"rbd".as_ptr(),
                method.as_ptr(),
                input.as_ptr(),
                input.len(),
                answer.as_mut_ptr(),
                answer.len(),
            )
        })?;
        Ok(T::read_from_prefix(&answer).ok().map(|(reply, _)| reply).filter(|_| is_found))
    }
}
