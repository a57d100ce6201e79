//! The connection to a cluster, and to one of its pools.

use std::ffi::CStr;
use std::io;
use std::ptr::{null, null_mut};

use serde::Deserialize;

use super::api::{Api, Handle, TrashEntry, check, check_found};
use crate::base::Context;
use crate::disk::layer::Setting;
use crate::disk::store::remote::address::RbdImage;
use crate::disk::store::remote::helper::library::{c_string, from_c};

/// These win over every file and option. No write may wait in this process or time out, a broken
/// lock must fence its owner, and the sandbox has no place for sockets and logs.
pub const FORCED: [(&str, &str); 9] = [
    ("rbd_cache", "false"),
    ("rbd_plugins", ""),
    ("rbd_blocklist_on_break_lock", "true"),
    ("rados_osd_op_timeout", "0"),
    ("client_mount_timeout", "15"),
    ("admin_socket", ""),
    ("log_file", ""),
    ("log_to_stderr", "false"),
    ("err_to_stderr", "false"),
];

/// How long a client that may only be asleep stays blocklisted. The cluster's default is an hour.
const FENCE_SECONDS: u32 = 5 * 365 * 24 * 3600;

/// It stays connected until the process ends.
#[derive(Clone, Copy)]
pub struct Pool {
    pub api: &'static Api,
    pub io: Handle,
    cluster: Handle,
    fence_seconds: u32,
}

// SAFETY: any threads may use librados's handles at once.
unsafe impl Send for Pool {}
// SAFETY: as above.
unsafe impl Sync for Pool {}

/// Returns how long a fence lasts, which Ceph's setting can only lengthen. The setting is then
/// cleared, since with it librbd 16 cannot fence at all.
///
/// # Safety
/// `cluster` must be a handle from `rados_create`.
unsafe fn take_fence_seconds(api: &Api, cluster: Handle) -> u32 {
    const SETTING: &CStr = c"rbd_blocklist_expire_seconds";
    let mut value = [0; 32];
    // SAFETY: the call leaves the last zero of the buffer.
    unsafe {
        (api.rados_conf_get)(cluster, SETTING.as_ptr(), value.as_mut_ptr(), value.len() - 1);
        (api.rados_conf_set)(cluster, SETTING.as_ptr(), c"0".as_ptr());
        from_c(value.as_ptr()).parse().unwrap_or(0).clamp(FENCE_SECONDS, 4 * FENCE_SECONDS)
    }
}

fn connect(api: &Api, name: &RbdImage) -> io::Result<(Handle, u32)> {
    let optional = |key: &str| name.option(key).map(c_string).transpose();
    let (user, file, mut cluster) = (optional("id")?, optional("conf")?, null_mut());
    let stated = name.options.iter().map(|(key, value)| (key.as_str(), value.as_str()));
    // SAFETY: every string outlives its call, and `cluster` is made before it is used.
    unsafe {
        check((api.rados_create)(
            &raw mut cluster,
            user.as_ref().map_or(null(), |it| it.as_ptr()),
        ))?;
        let set = |key: &str, value: &str| {
            check((api.rados_conf_set)(cluster, c_string(key)?.as_ptr(), c_string(value)?.as_ptr()))
        };
        set("err_to_stderr", "false")?;
        let read =
            (api.rados_conf_read_file)(cluster, file.as_ref().map_or(null(), |it| it.as_ptr()));
        if let Some(file) = name.option("conf") {
            check(read).context(format_args!("cannot read {file}"))?;
        }
        check((api.rados_conf_parse_env)(cluster, null()))?;
        for (key, value) in stated.filter(|(key, _)| !["id", "conf"].contains(key)) {
            set(key, value).context("Ceph does not take one of its options")?;
        }
        // A release that does not know one of these has no need of it.
        FORCED.iter().for_each(|(key, value)| drop(set(key, value)));
        let fence_seconds = take_fence_seconds(api, cluster);
        check((api.rados_connect)(cluster)).context(format_args!(
            "cannot connect (check the monitors, the id, and that its keyring is in /etc or beside \
             the conf file, and open to the {})",
            Setting::User
        ))?;
        Ok((cluster, fence_seconds))
    }
}

impl Pool {
    pub fn connect(name: &RbdImage) -> io::Result<Self> {
        let api = Api::load()?;
        let ((cluster, fence_seconds), mut io) = (connect(api, name)?, null_mut());
        // SAFETY: every string outlives its call, and `io` is made before it is used.
        unsafe {
            check((api.rados_ioctx_create)(cluster, c_string(&*name.pool)?.as_ptr(), &raw mut io))
                .context(format_args!("pool {}", name.pool))?;
            (api.rados_ioctx_set_namespace)(io, c_string(&*name.namespace)?.as_ptr());
        }
        Ok(Self { api, io, cluster, fence_seconds })
    }

    pub fn cluster_id(&self) -> io::Result<String> {
        let mut id = [0; 128];
        // SAFETY: the call leaves the last zero of the buffer.
        unsafe {
            check((self.api.rados_cluster_fsid)(self.cluster, id.as_mut_ptr(), id.len() - 1))?;
            Ok(from_c(id.as_ptr()))
        }
    }

    pub fn id(&self) -> i64 {
        // SAFETY: the call takes no pointer but the handle.
        unsafe { (self.api.rados_ioctx_get_id)(self.io) }
    }

    /// How the cluster knows this process.
    pub fn client_id(&self) -> u64 {
        // SAFETY: the call takes no pointer but the handle.
        unsafe { (self.api.rados_get_instance_id)(self.cluster) }
    }

    /// Makes an image with no length, unless it exists.
    pub fn create_image(&self, name: &str) -> io::Result<()> {
        // SAFETY: the string outlives the call.
        let created =
            unsafe { (self.api.rbd_create)(self.io, c_string(name)?.as_ptr(), 0, &mut 0) };
        check(if created == -libc::EEXIST { 0 } else { created })
    }

    /// An image is in the trash from before its data is deleted until its header has gone.
    pub fn is_in_trash(&self, image_id: &str) -> io::Result<bool> {
        let (id, mut entry) = (c_string(image_id)?, TrashEntry::default());
        // SAFETY: the string outlives the call, and only an entry that was filled is cleaned up.
        unsafe {
            let is_there =
                check_found((self.api.rbd_trash_get)(self.io, id.as_ptr(), &raw mut entry))?;
            if is_there {
                (self.api.rbd_trash_get_cleanup)(&raw mut entry);
            }
            Ok(is_there)
        }
    }

    /// Makes every OSD refuse the client at `address`, before it serves our next request. If that
    /// client is known to be dead, the cluster's default expiry outlasts whatever it has sent.
    pub fn blocklist(&self, address: &str, may_wake: bool) -> io::Result<()> {
        let (address, seconds) =
            (c_string(address)?, if may_wake { self.fence_seconds } else { 0 });
        // SAFETY: the string outlives the call.
        check(unsafe { (self.api.rados_blacklist_add)(self.cluster, address.as_ptr(), seconds) })
    }

    /// Whether this pool or the `data_pool` takes no writes, for its quota or for a full OSD.
    pub fn is_full(&self, data_pool: i64) -> io::Result<bool> {
        #[derive(Deserialize)]
        struct Listed {
            pool_id: i64,
            flags_names: String,
        }
        let listing =
            c"{\"prefix\": \"osd pool ls\", \"detail\": \"detail\", \"format\": \"json\"}";
        let pools: Vec<Listed> = serde_json::from_slice(&self.ask_monitor(listing)?)?;
        let mut ours = pools.iter().filter(|it| [self.id(), data_pool].contains(&it.pool_id));
        Ok(ours.any(|pool| pool.flags_names.split(',').any(|flag| flag == "full")))
    }

    fn ask_monitor(&self, command: &CStr) -> io::Result<Vec<u8>> {
        let (words, mut answer, mut len) = ([command.as_ptr()], null_mut(), 0);
        // SAFETY: the call gives a buffer of `len` bytes, or none, which lasts until it is freed.
        unsafe {
            let result = (self.api.rados_mon_command)(
                self.cluster,
                words.as_ptr(),
                1,
                c"".as_ptr(),
                0,
                &raw mut answer,
                &raw mut len,
                null_mut(),
                null_mut(),
            );
            let bytes = (!answer.is_null())
                .then(|| std::slice::from_raw_parts(answer.cast(), len).to_vec());
            (self.api.rados_buffer_free)(answer);
            check(result).map(|()| bytes.unwrap_or_default())
        }
    }
}
