//! Errors with a stable code beside their message.
//!
//! They travel as [`io::Error`], since most begin as one. A caller decides by the [`Code`], never
//! by the message, which is for people and may change.

use std::fmt::{self, Display};
use std::io::{self, ErrorKind};

use serde::{Deserialize, Serialize};

/// What kind of thing went wrong. Its name, such as `image-locked`, never changes.
/// `docs/control.md` lists them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Code {
    /// A flag, setting, name or argument is wrong.
    InvalidArgument,
    /// No running disk has that name.
    NoSuchDisk,
    /// Several running disks have that name.
    AmbiguousName,
    /// A file, image, user or other thing that was named does not exist.
    NotFound,
    /// Something is already there, and is not overwritten.
    AlreadyExists,
    /// The host, a server or the allowed backing files do not permit it.
    PermissionDenied,
    /// The disk or its storage cannot be written.
    ReadOnly,
    /// The storage, format or front end cannot do that.
    Unsupported,
    /// A message or stored file is of a version that this release does not know.
    UnknownVersion,
    /// The daemon is of an older release, which lacks the command.
    UnknownCommand,
    /// Another process holds the image lock.
    ImageLocked,
    /// Another process has the socket, name or other resource.
    InUse,
    /// A job is running that excludes this one.
    Busy,
    /// The disk is being migrated, or has been handed over.
    HandedOver,
    /// The guest of a killed daemon may still hold writes that the image lacks.
    Recovering,
    /// The image is not the one that the guest ran on.
    WrongImage,
    /// The file is not in the format that was stated or assumed.
    WrongFormat,
    /// An image, backup or record is damaged.
    Corrupt,
    /// An image, base or backup was truncated, replaced or changed from outside.
    ChangedOutside,
    /// A sync has failed, so written data may be lost.
    SyncFailed,
    /// The storage is full, or a quota is used up.
    NoSpace,
    /// A size or count is beyond a limit of the format, or one that was set.
    LimitExceeded,
    /// The host is short of threads, memory or descriptors.
    NoResources,
    /// A daemon or server cannot be reached, or has hung up.
    Unreachable,
    /// Something did not end or answer in time.
    TimedOut,
    /// The work was stopped on request.
    Cancelled,
    /// A frontend, guest, client or server has broken its protocol.
    Protocol,
    /// A program that was run for us has failed.
    ProgramFailed,
    /// Any other failure of the storage or the host. A code of a later release reads as this too.
    #[serde(other)]
    Io,
}

impl Code {
    /// The code of `error`. One that the system has made gets it from its kind.
    pub fn of(error: &io::Error) -> Self {
        use ErrorKind::*;
        if let Some(coded) = error.get_ref().and_then(|inner| inner.downcast_ref::<Coded>()) {
            return coded.code;
        }
        match error.kind() {
            NotFound => Self::NotFound,
            AlreadyExists => Self::AlreadyExists,
            PermissionDenied => Self::PermissionDenied,
            ReadOnlyFilesystem => Self::ReadOnly,
            Unsupported => Self::Unsupported,
            AddrInUse | ResourceBusy => Self::InUse,
            StorageFull | QuotaExceeded => Self::NoSpace,
            FileTooLarge => Self::LimitExceeded,
            OutOfMemory => Self::NoResources,
            TimedOut => Self::TimedOut,
            ConnectionRefused | ConnectionReset | HostUnreachable | NetworkUnreachable => {
                Self::Unreachable
            }
            _ => Self::Io,
        }
    }

    /// An error with this code.
    pub fn error(self, message: impl Display) -> io::Error {
        self.error_of_kind(ErrorKind::Other, message)
    }

    /// The same, for callers that treat some `kind` specially, such as a full disk.
    pub fn error_of_kind(self, kind: ErrorKind, message: impl Display) -> io::Error {
        io::Error::new(kind, Coded { code: self, message: message.to_string() })
    }
}

#[derive(Debug)]
struct Coded {
    code: Code,
    message: String,
}

impl Display for Coded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Coded {}

/// An error with the code and kind of `error`, and another `message`.
pub fn reworded(error: &io::Error, message: impl Display) -> io::Error {
    Code::of(error).error_of_kind(error.kind(), message)
}

/// A copy of `error`, for several callers that fail together.
pub fn duplicate(error: &io::Error) -> io::Error {
    error.raw_os_error().map_or_else(|| reworded(error, error), io::Error::from_raw_os_error)
}

/// Says what was being done when an error happened.
pub trait Context<T> {
    /// Puts `what` before the error's own text, and keeps its code and kind.
    fn context(self, what: impl Display) -> io::Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn context(self, what: impl Display) -> io::Result<T> {
        self.map_err(|error| {
            let error: io::Error = error.into();
            reworded(&error, format_args!("{what}: {error}"))
        })
    }
}

/// Returns from the function with an error: `fail!(ReadOnly, "{name} is write-protected")`.
macro_rules! fail {
    ($code:ident, $($message:tt)+) => {
        return Err($crate::base::error::Code::$code.error(format_args!($($message)+)))
    };
}
pub(crate) use fail;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_outlasts_context_and_copying() {
        let locked = || -> io::Result<()> { fail!(ImageLocked, "it is locked by {}", 7) };
        let error = duplicate(&locked().context("cannot serve a.img").unwrap_err());
        assert_eq!(Code::of(&error), Code::ImageLocked);
        assert_eq!(error.to_string(), "cannot serve a.img: it is locked by 7");
    }

    #[test]
    fn an_error_of_the_system_has_a_code_too() {
        let error = Err::<(), _>(rustix::io::Errno::DQUOT).context("cannot write").unwrap_err();
        assert_eq!((Code::of(&error), error.kind()), (Code::NoSpace, ErrorKind::QuotaExceeded));
    }

    #[test]
    fn the_code_of_a_later_release_is_understood_as_a_plain_failure() {
        assert_eq!(serde_json::to_string(&Code::NoSuchDisk).unwrap(), "\"no-such-disk\"");
        assert_eq!(serde_json::from_str::<Code>("\"wrong-key\"").unwrap(), Code::Io);
    }

    #[test]
    fn the_docs_list_every_code() {
        let (_, body) = include_str!("error.rs").split_once("pub enum Code {").unwrap();
        let variants = body.lines().take_while(|line| *line != "}").map(str::trim);
        let variants = variants
            .filter(|line| !line.starts_with("//"))
            .filter_map(|line| line.strip_suffix(','));

        let (_, table) =
            include_str!("../../docs/control.md").split_once("| code | means |").unwrap();
        let listed = table.lines().skip(2).take_while(|row| !row.is_empty()).map(|row| {
            let name = row.split('`').nth(1).unwrap();
            let code: Code = serde_json::from_value(name.into()).unwrap();
            assert_eq!(serde_json::to_value(code).unwrap(), name);
            format!("{code:?}")
        });
        assert_eq!(Vec::from_iter(listed), Vec::from_iter(variants));
    }
}
