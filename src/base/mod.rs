//! Small tools that every layer uses. Nothing here knows of disks or guests.

pub mod backoff;
pub mod bus_fault;
pub mod byte_lock;
pub mod clock;
pub mod crash_point;
pub mod env_file;
pub mod error;
pub mod home;
pub mod instance;
pub mod interrupt;
pub mod log_limit;
pub mod logger;
pub mod new_file;
pub mod nvme;
pub mod points;
pub mod remote_file;
pub mod shared_memory;
pub mod size;
pub mod socket;
pub mod text;
pub mod threads;
pub mod words;
pub mod zeroed;

use std::io;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use error::fail;
pub use error::{Code, Context};

/// Locks a mutex. Poisoning is ignored, because a panic ends the process.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Makes `call` again for as long as a signal interrupts it.
pub fn retry_interrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// Makes `call` again for as long as a signal interrupts it, or the host is short of memory.
pub fn retry_on_enomem<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match retry_interrupted(&mut call) {
            Err(error) if error.kind() == io::ErrorKind::OutOfMemory => {
                log_limit::log_limited!(Warn, "the host is short of memory, so requests wait");
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
            result => return result,
        }
    }
}

/// FNV-1a. Guests and images carry the result from one release to the next, so it must not change.
pub fn hash(bytes: &[u8]) -> u64 {
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, step)
}

/// A random number for unique ids, not for secrets. This never waits for entropy.
pub fn random_word() -> io::Result<u64> {
    let mut bytes = [0; 8];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::INSECURE)?;
    Ok(u64::from_ne_bytes(bytes))
}

/// The directory that holds `path`.
pub fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
