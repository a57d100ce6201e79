//! Loads a client library when a store needs it, so that nobody else has to install it.

use std::ffi::{CStr, CString, c_char};
use std::io;

use libloading::Library;

use crate::base::{Code, fail};

/// Declares a table of C functions, and the `load` that finds them in the first of the files.
macro_rules! library {
    ($table:ident in $files:expr, $package:literal; $($name:ident: $kind:ty,)+) => {
        pub struct $table {
            $(pub $name: $kind,)+
        }

        impl $table {
            pub fn load() -> std::io::Result<&'static Self> {
                let library = $crate::disk::store::remote::helper::library::open(&$files, $package)?;
                // SAFETY: each type is the one in the library's header, and it is never unloaded.
                let table = unsafe {
                    Self {
                        $($name: *library.get(stringify!($name)).map_err(|_| {
                            let (name, package) = (stringify!($name), $package);
                            let why = format!("{name} is missing; upgrade {package}");
                            $crate::base::Code::Unsupported.error(why)
                        })?,)+
                    }
                };
                Ok(Box::leak(Box::new(table)))
            }
        }
    };
}
pub(super) use library;

pub fn open(files: &[&str], package: &str) -> io::Result<&'static Library> {
    // SAFETY: these libraries are made to be loaded at run time.
    match files.iter().find_map(|file| unsafe { Library::new(*file) }.ok()) {
        Some(library) => Ok(Box::leak(Box::new(library))),
        None => fail!(NotFound, "{} cannot be loaded; install the package {package}", files[0]),
    }
}

pub fn c_string(text: impl Into<Vec<u8>>) -> io::Result<CString> {
    CString::new(text).map_err(|_| Code::InvalidArgument.error("the name has a zero byte"))
}

/// # Safety
/// `text` must be null, or end with a zero.
pub unsafe fn from_c(text: *const c_char) -> String {
    // SAFETY: the caller vouches for it.
    let text = (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) });
    text.unwrap_or_default().to_string_lossy().into_owned()
}
