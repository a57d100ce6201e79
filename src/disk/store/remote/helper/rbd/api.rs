//! librbd, and librados through it. `Image` makes their calls safe.

use std::ffi::{c_char, c_int, c_void};
use std::io;
use std::ptr::{null, null_mut};

use super::super::Mission;
use super::super::job::Job;
use super::super::library::{c_string, from_c, library};
use crate::base::{Context, fail};
use crate::disk::Access;
use crate::disk::store::remote::Verb;
use crate::disk::store::remote::address::RbdImage;

type Handle = *mut c_void;
type Text = *const c_char;
type OnCompletion = unsafe extern "C" fn(Handle, Handle);
type OnProgress = extern "C" fn(u64, u64, Handle) -> c_int;

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Watcher {
    address: *mut c_char,
    id: i64,
    cookie: u64,
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Setting {
    name: *mut c_char,
    value: *mut c_char,
    source: c_int,
}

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
    rbd_create: unsafe extern "C" fn(Handle, Text, u64, *mut c_int) -> c_int,
    rbd_open: unsafe extern "C" fn(Handle, Text, *mut Handle, Text) -> c_int,
    rbd_open_read_only: unsafe extern "C" fn(Handle, Text, *mut Handle, Text) -> c_int,
    rbd_close: unsafe extern "C" fn(Handle) -> c_int,
    rbd_get_size: unsafe extern "C" fn(Handle, *mut u64) -> c_int,
    rbd_get_features: unsafe extern "C" fn(Handle, *mut u64) -> c_int,
    rbd_get_block_name_prefix: unsafe extern "C" fn(Handle, *mut c_char, usize) -> c_int,
    rbd_config_image_list: unsafe extern "C" fn(Handle, *mut Setting, *mut c_int) -> c_int,
    rbd_config_image_list_cleanup: unsafe extern "C" fn(*mut Setting, c_int),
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
    rbd_lock_break: unsafe extern "C" fn(Handle, c_int, Text) -> c_int,
    rbd_is_exclusive_lock_owner: unsafe extern "C" fn(Handle, *mut c_int) -> c_int,
    rbd_lock_get_owners: unsafe extern "C" fn(Handle, *mut c_int, *mut *mut c_char, *mut usize) -> c_int,
    rbd_lock_get_owners_cleanup: unsafe extern "C" fn(*mut *mut c_char, usize),
    rbd_watchers_list: unsafe extern "C" fn(Handle, *mut Watcher, *mut usize) -> c_int,
    rbd_watchers_list_cleanup: unsafe extern "C" fn(*mut Watcher, usize),
}

const FEATURE_EXCLUSIVE_LOCK: u64 = 1 << 2;
const LOCK_MODE_EXCLUSIVE: c_int = 0;
const THICK_PROVISION: c_int = 1;
const MAX_LISTED: usize = 1024;

/// These win over every file and option. No write may wait in this process or time out, a broken
/// lock must fence its owner, and the sandbox has no place for sockets and logs.
const FORCED: [(&str, &str); 9] = [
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

/// The cluster has no such image.
#[derive(Debug, thiserror::Error)]
#[error("there is no such image or snapshot; see `rbd ls`, or pass --create SIZE")]
pub struct Missing;

fn check(result: impl TryInto<i32>) -> io::Result<()> {
    match result.try_into().unwrap_or(0) {
        0.. => Ok(()),
        code if code == -libc::ESHUTDOWN => {
            fail!("the cluster has fenced this daemon, as another has taken the image; stop it")
        }
        code => Err(io::Error::from_raw_os_error(-code)),
    }
}

/// An open image. Its cluster stays connected until the process ends.
pub struct Image {
    api: &'static Api,
    cluster: Handle,
    image: Handle,
}

// SAFETY: any threads may use librbd's handles at once.
unsafe impl Send for Image {}
// SAFETY: as above.
unsafe impl Sync for Image {}

fn connect(api: &Api, name: &RbdImage) -> io::Result<Handle> {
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
        check((api.rados_connect)(cluster)).context(
            "cannot connect (check the monitors, the id, and that its keyring is in /etc or beside \
             the conf file, and open to the --user)",
        )?;
    }
    Ok(cluster)
}

impl Image {
    pub fn open(name: &RbdImage, mission: &Mission<'_>) -> io::Result<Self> {
        let api = Api::load()?;
        let (cluster, mut pool, mut image) = (connect(api, name)?, null_mut(), null_mut());
        let image_name = c_string(&*name.image)?;
        let snapshot = name.snapshot.as_deref().map(c_string).transpose()?;
        let snapshot = snapshot.as_ref().map_or(null(), |it| it.as_ptr());
        let open =
            if mission.access == Access::ReadOnly { api.rbd_open_read_only } else { api.rbd_open };
        // SAFETY: every string outlives its call, and each handle is made before it is used.
        unsafe {
            check((api.rados_ioctx_create)(
                cluster,
                c_string(&*name.pool)?.as_ptr(),
                &raw mut pool,
            ))
            .context(format_args!("pool {}", name.pool))?;
            (api.rados_ioctx_set_namespace)(pool, c_string(&*name.namespace)?.as_ptr());
            if mission.creates {
                let created = (api.rbd_create)(pool, image_name.as_ptr(), 0, &mut 0);
                check(if created == -libc::EEXIST { 0 } else { created })?;
            }
            match open(pool, image_name.as_ptr(), &raw mut image, snapshot) {
                code if code == -libc::ENOENT => return Err(io::Error::other(Missing)),
                code => check(code)?,
            }
        }
        Ok(Self { api, cluster, image })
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

    /// The cluster's id and the prefix of the image's objects, which a rename keeps.
    pub fn identity(&self) -> io::Result<String> {
        let (mut cluster, mut prefix) = ([0; 128], [0; 128]);
        // SAFETY: the calls leave the last zero of each buffer.
        unsafe {
            check((self.api.rados_cluster_fsid)(self.cluster, cluster.as_mut_ptr(), 127))?;
            check((self.api.rbd_get_block_name_prefix)(self.image, prefix.as_mut_ptr(), 127))?;
            Ok(format!("{}/{}", from_c(cluster.as_ptr()), from_c(prefix.as_ptr())))
        }
    }

    /// A forced setting that the image or its pool overrides, as those win over ours.
    pub fn overridden_setting(&self) -> io::Result<Option<String>> {
        let mut settings = [Setting { name: null_mut(), value: null_mut(), source: 0 }; MAX_LISTED];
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

    /// The address of the client that has the exclusive lock.
    pub fn lock_owner(&self) -> io::Result<Option<String>> {
        let (mut owner, mut count) = (null_mut(), 1);
        // SAFETY: the call gives `count` strings, which last until the clean-up.
        unsafe {
            match (self.api.rbd_lock_get_owners)(self.image, &mut 0, &raw mut owner, &raw mut count)
            {
                code if code == -libc::ENOENT => return Ok(None),
                code => check(code)?,
            }
            let address = from_c(owner);
            (self.api.rbd_lock_get_owners_cleanup)(&raw mut owner, count);
            Ok(Some(address))
        }
    }

    /// Whether the cluster has lately heard from the client at `address`.
    pub fn is_watched_by(&self, address: &str) -> io::Result<bool> {
        let mut watchers = [Watcher { address: null_mut(), id: 0, cookie: 0 }; MAX_LISTED];
        let mut count = MAX_LISTED;
        // SAFETY: the call fills `count` watchers, whose strings last until the clean-up.
        unsafe {
            check((self.api.rbd_watchers_list)(self.image, watchers.as_mut_ptr(), &raw mut count))?;
            let is_among = watchers.iter().any(|watcher| from_c(watcher.address) == address);
            (self.api.rbd_watchers_list_cleanup)(watchers.as_mut_ptr(), count);
            Ok(is_among)
        }
    }

    /// Blocklists `owner`, so that nothing which it has sent can still land, and takes its lock away.
    pub fn fence(&self, owner: &str) -> io::Result<()> {
        let owner = c_string(owner)?;
        // SAFETY: the string outlives the call.
        check(unsafe { (self.api.rbd_lock_break)(self.image, LOCK_MODE_EXCLUSIVE, owner.as_ptr()) })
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

    /// Starts a transfer, a clearing or a flush, which one of the library's threads will finish.
    pub fn start(&self, mut job: Job) {
        let (api, image, request, data) =
            (self.api, self.image, job.request, job.data().as_mut_ptr());
        let (offset, len, mut completion) = (request.offset, request.len as usize, null_mut());
        let pending = Box::into_raw(Box::new((api, job))).cast();
        // SAFETY: the job, and with it the data, lives until `on_completion` takes it back. These
        // calls report every failure there.
        unsafe {
            (api.rbd_aio_create_completion)(pending, on_completion, &raw mut completion);
            match request.verb {
                Verb::Read => (api.rbd_aio_read)(image, offset, len, data, completion),
                Verb::Write | Verb::WriteThrough => {
                    (api.rbd_aio_write)(image, offset, len, data, completion)
                }
                Verb::Discard => (api.rbd_aio_discard)(image, offset, len as u64, completion),
                Verb::Zero => (api.rbd_aio_write_zeroes)(image, offset, len, completion, 0, 0),
                Verb::ZeroInPlace => {
                    (api.rbd_aio_write_zeroes)(image, offset, len, completion, THICK_PROVISION, 0)
                }
                _ => (api.rbd_aio_flush)(image, completion),
            };
        }
    }
}

unsafe extern "C" fn on_completion(completion: Handle, pending: Handle) {
    // SAFETY: `start` made both, and the library calls this once for each.
    let (job, result) = unsafe {
        let (api, job) = *Box::from_raw(pending.cast::<(&Api, Job)>());
        let result = (api.rbd_aio_get_return_value)(completion);
        (api.rbd_aio_release)(completion);
        (job, result)
    };
    let is_short = job.request.verb == Verb::Read && result != job.request.len as isize;
    job.finish(check(result).and_then(|()| match is_short {
        true => fail!("the image has shrunk"),
        // With no cache, whatever has completed is stable.
        false => Ok(1),
    }));
}
