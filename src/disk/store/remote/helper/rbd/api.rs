//! The functions of librbd, and of librados through it.

use std::ffi::{c_char, c_int, c_void};
use std::io;

use crate::base::{Code, fail};
use crate::disk::layer::Setting;
use crate::disk::store::remote::helper::library::library;

pub type Handle = *mut c_void;
type Text = *const c_char;
type Length = *mut usize;
type OnCompletion = unsafe extern "C" fn(Handle, Handle);
type OnProgress = extern "C" fn(u64, u64, Handle) -> c_int;
type OnUpdate = unsafe extern "C" fn(Handle);

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Watcher {
    pub address: *mut c_char,
    pub id: i64,
    pub cookie: u64,
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct ConfigOption {
    pub name: *mut c_char,
    pub value: *mut c_char,
    pub source: c_int,
}

/// `rbd_trash_image_info_t`, of which we read nothing.
#[repr(C)]
#[derive(Default)]
pub struct TrashEntry([u64; 5]);

library! {
    Api in ["librbd.so.1"], "librbd1";
    rados_create: unsafe extern "C" fn(*mut Handle, Text) -> c_int,
    rados_conf_read_file: unsafe extern "C" fn(Handle, Text) -> c_int,
    rados_conf_parse_env: unsafe extern "C" fn(Handle, Text) -> c_int,
    rados_conf_set: unsafe extern "C" fn(Handle, Text, Text) -> c_int,
    rados_connect: unsafe extern "C" fn(Handle) -> c_int,
    rados_cluster_fsid: unsafe extern "C" fn(Handle, *mut c_char, usize) -> c_int,
    rados_ioctx_create: unsafe extern "C" fn(Handle, Text, *mut Handle) -> c_int,
    rados_ioctx_set_namespace: unsafe extern "C" fn(Handle, Text),
    rados_ioctx_get_id: unsafe extern "C" fn(Handle) -> i64,
    rados_get_instance_id: unsafe extern "C" fn(Handle) -> u64,
    rados_conf_get: unsafe extern "C" fn(Handle, Text, *mut c_char, usize) -> c_int,
    // The older name, which every release has.
    rados_blacklist_add: unsafe extern "C" fn(Handle, Text, u32) -> c_int,
    rados_mon_command: unsafe extern "C" fn(Handle, *const Text, usize, Text, usize, *mut *mut c_char, Length, *mut *mut c_char, Length) -> c_int,
    rados_buffer_free: unsafe extern "C" fn(*mut c_char),
    rados_exec: unsafe extern "C" fn(Handle, Text, Text, Text, *const u8, usize, *mut u8, usize) -> c_int,
    rados_lock_shared: unsafe extern "C" fn(Handle, Text, Text, Text, Text, Text, *mut libc::timeval, u8) -> c_int,
    rados_unlock: unsafe extern "C" fn(Handle, Text, Text, Text) -> c_int,
    rados_break_lock: unsafe extern "C" fn(Handle, Text, Text, Text, Text) -> c_int,
    rados_list_lockers: unsafe extern "C" fn(Handle, Text, Text, *mut c_int, *mut u8, Length, *mut u8, Length, *mut u8, Length, *mut u8, Length) -> isize,
    rbd_trash_get: unsafe extern "C" fn(Handle, Text, *mut TrashEntry) -> c_int,
    rbd_trash_get_cleanup: unsafe extern "C" fn(*mut TrashEntry),
    rbd_create: unsafe extern "C" fn(Handle, Text, u64, *mut c_int) -> c_int,
    rbd_open: unsafe extern "C" fn(Handle, Text, *mut Handle, Text) -> c_int,
    rbd_open_read_only: unsafe extern "C" fn(Handle, Text, *mut Handle, Text) -> c_int,
    rbd_open_by_id_read_only: unsafe extern "C" fn(Handle, Text, *mut Handle, Text) -> c_int,
    rbd_update_watch: unsafe extern "C" fn(Handle, *mut u64, OnUpdate, Handle) -> c_int,
    rbd_get_id: unsafe extern "C" fn(Handle, *mut c_char, usize) -> c_int,
    rbd_get_data_pool_id: unsafe extern "C" fn(Handle) -> i64,
    rbd_get_stripe_unit: unsafe extern "C" fn(Handle, *mut u64) -> c_int,
    rbd_get_overlap: unsafe extern "C" fn(Handle, *mut u64) -> c_int,
    rbd_snap_get_id: unsafe extern "C" fn(Handle, Text, *mut u64) -> c_int,
    rbd_read: unsafe extern "C" fn(Handle, u64, usize, *mut u8) -> isize,
    rbd_close: unsafe extern "C" fn(Handle) -> c_int,
    rbd_get_size: unsafe extern "C" fn(Handle, *mut u64) -> c_int,
    rbd_get_features: unsafe extern "C" fn(Handle, *mut u64) -> c_int,
    rbd_get_block_name_prefix: unsafe extern "C" fn(Handle, *mut c_char, usize) -> c_int,
    rbd_config_image_list: unsafe extern "C" fn(Handle, *mut ConfigOption, *mut c_int) -> c_int,
    rbd_config_image_list_cleanup: unsafe extern "C" fn(*mut ConfigOption, c_int),
    rbd_resize2: unsafe extern "C" fn(Handle, u64, bool, OnProgress, Handle) -> c_int,
    rbd_aio_create_completion: unsafe extern "C" fn(Handle, OnCompletion, *mut Handle) -> c_int,
    rbd_aio_get_return_value: unsafe extern "C" fn(Handle) -> isize,
    rbd_aio_release: unsafe extern "C" fn(Handle),
    rbd_aio_read: unsafe extern "C" fn(Handle, u64, usize, *mut u8, Handle) -> c_int,
    rbd_aio_write: unsafe extern "C" fn(Handle, u64, usize, *const u8, Handle) -> c_int,
    rbd_aio_discard: unsafe extern "C" fn(Handle, u64, u64, Handle) -> c_int,
    rbd_aio_write_zeroes: unsafe extern "C" fn(Handle, u64, usize, Handle, c_int, c_int) -> c_int,
    rbd_aio_flush: unsafe extern "C" fn(Handle, Handle) -> c_int,
    rbd_lock_acquire: unsafe extern "C" fn(Handle, c_int) -> c_int,
    rbd_lock_release: unsafe extern "C" fn(Handle) -> c_int,
    rbd_is_exclusive_lock_owner: unsafe extern "C" fn(Handle, *mut c_int) -> c_int,
    rbd_watchers_list: unsafe extern "C" fn(Handle, *mut Watcher, *mut usize) -> c_int,
    rbd_watchers_list_cleanup: unsafe extern "C" fn(*mut Watcher, usize),
}

/// What the cluster answers a client that it has blocklisted.
pub const BLOCKLISTED: c_int = libc::ESHUTDOWN;

/// The cluster has no such image.
#[derive(Debug, thiserror::Error)]
#[error("there is no such image or snapshot; see `rbd ls`, or pass {} SIZE", Setting::Create)]
pub struct Missing;

/// The error of a client that has lost the image's lock. No other has its code.
pub fn fenced() -> io::Error {
    Code::ImageLocked
        .error("the cluster has fenced this daemon, as another has taken the image; stop it")
}

pub fn check(result: impl TryInto<i32>) -> io::Result<()> {
    match result.try_into().unwrap_or(0) {
        0.. => Ok(()),
        code if code == -BLOCKLISTED => Err(fenced()),
        code => Err(io::Error::from_raw_os_error(-code)),
    }
}

/// Returns whether the thing that the call named exists.
pub fn check_found(result: c_int) -> io::Result<bool> {
    if result == -libc::ENOENT { Ok(false) } else { check(result).map(|()| true) }
}

/// Checks the result of a read of `len` bytes.
pub fn check_read(result: isize, len: u32) -> io::Result<()> {
    check(result)?;
    if result != len as isize {
        fail!(ChangedOutside, "the image has shrunk");
    }
    Ok(())
}
