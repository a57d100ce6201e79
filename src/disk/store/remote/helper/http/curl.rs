//! Asks a web server for a range, through libcurl, which brings the system's certificates and the
//! proxy variables.

use std::ffi::{CStr, CString, c_char, c_int, c_long, c_void};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::head::Head;
use crate::disk::store::remote::helper::library::{c_string, from_c, library};

type Handle = *mut c_void;
type List = *mut c_void;
type Sink = unsafe extern "C" fn(*const u8, usize, usize, *mut Reply) -> usize;

library! {
    Api in ["libcurl.so.4", "libcurl-gnutls.so.4"], "libcurl4";
    curl_easy_init: unsafe extern "C" fn() -> Handle,
    curl_easy_cleanup: unsafe extern "C" fn(Handle),
    curl_easy_setopt: unsafe extern "C" fn(Handle, c_int, ...) -> c_int,
    curl_easy_getinfo: unsafe extern "C" fn(Handle, c_int, ...) -> c_int,
    curl_easy_perform: unsafe extern "C" fn(Handle) -> c_int,
    curl_easy_strerror: unsafe extern "C" fn(c_int) -> *const c_char,
    curl_slist_append: unsafe extern "C" fn(List, *const c_char) -> List,
    curl_slist_free_all: unsafe extern "C" fn(List),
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
    pub const SUPPRESS_CONNECT_HEADERS: i32 = 265;
    pub const WRITEDATA: i32 = 10001;
    pub const URL: i32 = 10002;
    pub const RANGE: i32 = 10007;
    pub const USERAGENT: i32 = 10018;
    pub const HTTPHEADER: i32 = 10023;
    pub const HEADERDATA: i32 = 10029;
    pub const CAINFO: i32 = 10065;
    pub const WRITEFUNCTION: i32 = 20011;
    pub const HEADERFUNCTION: i32 = 20079;
}

const EFFECTIVE_URL: c_int = 0x10_0001;
const REDIRECT_COUNT: c_int = 0x20_0014;
const HTTP: c_long = 1;
const HTTPS: c_long = 2;
const WRITE_ERROR: c_int = 23;
/// A protocol that is not allowed, a malformed URL, a loop of redirects, and bad certificates.
const PERMANENT_ERRORS: [c_int; 5] = [1, 3, 47, 60, 77];
/// Without these, a server may compress the file, and a proxy may change it.
const FIELDS: [&CStr; 2] = [c"Accept-Encoding: identity", c"Cache-Control: no-transform"];

/// The certificates to trust in place of the system's.
pub fn certificate_file() -> Option<PathBuf> {
    ["CURL_CA_BUNDLE", "SSL_CERT_FILE"].into_iter().find_map(std::env::var_os).map(PathBuf::from)
}

#[derive(Default)]
pub struct Reply {
    pub head: Head,
    /// As much as has come of the wanted bytes, from their start.
    pub body: Vec<u8>,
    /// Whether the body is longer than the head says.
    pub is_too_long: bool,
    /// Why the transfer has ended early.
    pub error: Option<Error>,
    /// Where the redirects led.
    pub url: CString,
    pub is_redirected: bool,
    wanted: Range<u64>,
    /// Whether to wait for the wanted bytes if the server sends the whole file.
    reads_through: bool,
    received: u64,
}

/// A failure of libcurl. Its text never holds the URL.
pub struct Error {
    pub why: String,
    pub is_permanent: bool,
}

impl Reply {
    /// Keeps the wanted part of the body's next `bytes`. Returns whether to go on.
    fn take(&mut self, bytes: &[u8]) -> bool {
        let Some(sent) = self.head.bytes() else { return false };
        let start = sent.start.saturating_add(self.received);
        let end = start.saturating_add(bytes.len() as u64);
        self.received += bytes.len() as u64;
        self.is_too_long = end > sent.end;
        let is_far = self.head.status == 200 && self.wanted.start > 0 && !self.reads_through;
        if self.is_too_long || is_far || sent.start > self.wanted.start {
            return false;
        }
        let within = |offset: u64| (offset.clamp(start, end) - start) as usize;
        self.body.extend(&bytes[within(self.wanted.start)..within(self.wanted.end)]);
        end <= self.wanted.end
    }
}

/// One request at a time, on a connection that is kept.
pub struct Session {
    api: &'static Api,
    handle: Handle,
    fields: List,
}

// SAFETY: a handle may move between threads.
unsafe impl Send for Session {}

impl Session {
    pub fn new(api: &'static Api, allows_plain_http: bool) -> io::Result<Self> {
        use option::*;
        let protocols = if allows_plain_http { HTTP | HTTPS } else { HTTPS };
        let numbers: [(c_int, c_long); 9] = [
            (NOSIGNAL, 1),
            (FOLLOWLOCATION, 1),
            (MAXREDIRS, 10),
            (PROTOCOLS, protocols),
            (REDIR_PROTOCOLS, protocols),
            // A proxy's "200" must not pass for the reply of a server that is never reached.
            (SUPPRESS_CONNECT_HEADERS, 1),
            (CONNECTTIMEOUT, 10),
            (LOW_SPEED_LIMIT, 100),
            (LOW_SPEED_TIME, 20),
        ];
        let agent = c_string(concat!("vblkd/", env!("CARGO_PKG_VERSION")))?;
        let certificates =
            certificate_file().map(|file| c_string(file.into_os_string().into_vec()));
        // SAFETY: each option gets the type that it takes. Strings are copied, and the list is kept.
        unsafe {
            let handle = (api.curl_easy_init)();
            if handle.is_null() {
                return Err(io::ErrorKind::OutOfMemory.into());
            }
            let (mut session, set) =
                (Self { api, handle, fields: std::ptr::null_mut() }, api.curl_easy_setopt);
            for field in FIELDS {
                let longer = (api.curl_slist_append)(session.fields, field.as_ptr());
                if longer.is_null() {
                    return Err(io::ErrorKind::OutOfMemory.into());
                }
                session.fields = longer;
            }
            set(handle, HTTPHEADER, session.fields);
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

    pub fn get(&mut self, url: &CStr, bytes: &Range<u64>, reads_through: bool) -> Reply {
        let range = format!("{}-{}\0", bytes.start, bytes.end - 1);
        let mut reply = Reply { wanted: bytes.clone(), reads_through, ..Reply::default() };
        let Self { api, handle, .. } = &*self;
        let (mut last_url, mut redirects): (*const c_char, c_long) = (std::ptr::null(), 0);
        // SAFETY: each option gets the type that it takes, and `reply` outlives the transfer.
        unsafe {
            let sink = &raw mut reply;
            (api.curl_easy_setopt)(*handle, option::URL, url.as_ptr());
            (api.curl_easy_setopt)(*handle, option::RANGE, range.as_ptr());
            (api.curl_easy_setopt)(*handle, option::HEADERDATA, sink);
            (api.curl_easy_setopt)(*handle, option::WRITEDATA, sink);
            let code = (api.curl_easy_perform)(*handle);
            // A write error is our own way to stop a body.
            if code != 0 && code != WRITE_ERROR {
                let why = from_c((api.curl_easy_strerror)(code));
                reply.error = Some(Error { why, is_permanent: PERMANENT_ERRORS.contains(&code) });
            }
            (api.curl_easy_getinfo)(*handle, REDIRECT_COUNT, &raw mut redirects);
            (api.curl_easy_getinfo)(*handle, EFFECTIVE_URL, &raw mut last_url);
            reply.url = c_string(from_c(last_url)).unwrap_or_default();
        }
        Reply { is_redirected: redirects > 0, ..reply }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // SAFETY: nothing uses the handle or its list afterwards.
        unsafe {
            (self.api.curl_easy_cleanup)(self.handle);
            (self.api.curl_slist_free_all)(self.fields);
        }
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
    if reply.take(bytes) { len } else { 0 }
}
