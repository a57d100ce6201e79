//! Asks a web server for a range, through libcurl, which brings the system's certificates and the
//! proxy variables.

use std::ffi::{CStr, CString, c_char, c_int, c_long, c_void};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::super::library::{c_string, from_c, library};
use super::Head;

type Handle = *mut c_void;
type Sink = unsafe extern "C" fn(*const u8, usize, usize, *mut Reply) -> usize;

library! {
    Api in ["libcurl.so.4", "libcurl-gnutls.so.4"], "libcurl4";
    curl_easy_init: unsafe extern "C" fn() -> Handle,
    curl_easy_cleanup: unsafe extern "C" fn(Handle),
    curl_easy_setopt: unsafe extern "C" fn(Handle, c_int, ...) -> c_int,
    curl_easy_getinfo: unsafe extern "C" fn(Handle, c_int, ...) -> c_int,
    curl_easy_perform: unsafe extern "C" fn(Handle) -> c_int,
    curl_easy_strerror: unsafe extern "C" fn(c_int) -> *const c_char,
}

mod option {
    pub const LOW_SPEED_LIMIT: i32 = 19;
    pub const LOW_SPEED_TIME: i32 = 20;
    pub const FOLLOWLOCATION: i32 = 52;
    pub const MAXREDIRS: i32 = 68;
    pub const CONNECTTIMEOUT: i32 = 78;
    pub const NOSIGNAL: i32 = 99;
    pub const PROTOCOLS: i32 = 181;
    pub const REDIR_PROTOCOLS: i32 = 182;
    pub const WRITEDATA: i32 = 10001;
    pub const URL: i32 = 10002;
    pub const RANGE: i32 = 10007;
    pub const USERAGENT: i32 = 10018;
    pub const HEADERDATA: i32 = 10029;
    pub const CAINFO: i32 = 10065;
    pub const WRITEFUNCTION: i32 = 20011;
    pub const HEADERFUNCTION: i32 = 20079;
}

const EFFECTIVE_URL: c_int = 0x10_0001;
const RESPONSE_CODE: c_int = 0x20_0002;
const HTTP: c_long = 1;
const HTTPS: c_long = 2;
const WRITE_ERROR: c_int = 23;
/// A protocol that is not allowed, a malformed URL, a loop of redirects, and bad certificates.
const LASTING_ERRORS: [c_int; 5] = [1, 3, 47, 60, 77];

/// The certificates to trust in place of the system's.
pub fn certificate_file() -> Option<PathBuf> {
    ["CURL_CA_BUNDLE", "SSL_CERT_FILE"].into_iter().find_map(std::env::var_os).map(PathBuf::from)
}

#[derive(Default)]
pub struct Reply {
    pub status: c_long,
    pub head: Head,
    pub body: Vec<u8>,
    /// Whether the body was cut off, being longer than the range.
    pub is_too_long: bool,
    /// Where the redirects led.
    pub url: CString,
    wanted: usize,
}

/// Why there is no usable reply. It never holds the URL.
pub struct Failure {
    pub why: String,
    pub may_pass: bool,
}

/// One request at a time, on a connection that is kept.
pub struct Session {
    api: &'static Api,
    handle: Handle,
}

// SAFETY: a handle may move between threads.
unsafe impl Send for Session {}

impl Session {
    pub fn new(api: &'static Api, allows_plain_http: bool) -> io::Result<Self> {
        use option::*;
        let protocols = if allows_plain_http { HTTP | HTTPS } else { HTTPS };
        let numbers: [(c_int, c_long); 8] = [
            (NOSIGNAL, 1),
            (FOLLOWLOCATION, 1),
            (MAXREDIRS, 10),
            (PROTOCOLS, protocols),
            (REDIR_PROTOCOLS, protocols),
            (CONNECTTIMEOUT, 10),
            (LOW_SPEED_LIMIT, 100),
            (LOW_SPEED_TIME, 20),
        ];
        let agent = c_string(concat!("vblkd/", env!("CARGO_PKG_VERSION")))?;
        let certificates =
            certificate_file().map(|file| c_string(file.into_os_string().into_vec()));
        // SAFETY: each option gets the type that it takes, and strings are copied.
        unsafe {
            let handle = (api.curl_easy_init)();
            if handle.is_null() {
                return Err(io::ErrorKind::OutOfMemory.into());
            }
            let (session, set) = (Self { api, handle }, api.curl_easy_setopt);
            for (option, number) in numbers {
                set(handle, option, number);
            }
            set(handle, USERAGENT, agent.as_ptr());
            set(handle, HEADERFUNCTION, on_head as Sink);
            set(handle, WRITEFUNCTION, on_body as Sink);
            if let Some(file) = certificates.transpose()? {
                set(handle, CAINFO, file.as_ptr());
            }
            Ok(session)
        }
    }

    pub fn get(&mut self, url: &CStr, bytes: &Range<u64>) -> Result<Reply, Failure> {
        let range = format!("{}-{}\0", bytes.start, bytes.end - 1);
        let mut reply = Reply { wanted: (bytes.end - bytes.start) as usize, ..Reply::default() };
        let (Self { api, handle }, mut last_url) = (&*self, std::ptr::null::<c_char>());
        // SAFETY: each option gets the type that it takes, and `reply` outlives the transfer.
        unsafe {
            let sink = &raw mut reply;
            (api.curl_easy_setopt)(*handle, option::URL, url.as_ptr());
            (api.curl_easy_setopt)(*handle, option::RANGE, range.as_ptr());
            (api.curl_easy_setopt)(*handle, option::HEADERDATA, sink);
            (api.curl_easy_setopt)(*handle, option::WRITEDATA, sink);
            let code = (api.curl_easy_perform)(*handle);
            if code != 0 && !(code == WRITE_ERROR && reply.is_too_long) {
                let why = from_c((api.curl_easy_strerror)(code));
                return Err(Failure { why, may_pass: !LASTING_ERRORS.contains(&code) });
            }
            (api.curl_easy_getinfo)(*handle, RESPONSE_CODE, &raw mut reply.status);
            (api.curl_easy_getinfo)(*handle, EFFECTIVE_URL, &raw mut last_url);
            reply.url = c_string(from_c(last_url)).unwrap_or_default();
        }
        Ok(reply)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // SAFETY: nothing uses the handle afterwards.
        unsafe { (self.api.curl_easy_cleanup)(self.handle) };
    }
}

unsafe extern "C" fn on_head(line: *const u8, _: usize, len: usize, reply: *mut Reply) -> usize {
    // SAFETY: libcurl passes `len` bytes, and the pointer that `get` gave it.
    unsafe { (*reply).head.read_line(std::slice::from_raw_parts(line, len)) };
    len
}

unsafe extern "C" fn on_body(bytes: *const u8, _: usize, len: usize, reply: *mut Reply) -> usize {
    // SAFETY: as above.
    let (bytes, reply) = unsafe { (std::slice::from_raw_parts(bytes, len), &mut *reply) };
    reply.is_too_long = reply.body.len() + len > reply.wanted;
    if reply.is_too_long {
        return 0;
    }
    reply.body.extend(bytes);
    len
}
