//! The names of network stores, in the forms that QEMU takes.

use std::io;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;

use super::url;
use crate::base::fail;

const NBD_PORT: &str = "10809";
/// The prefixes of network names, beside `SCHEME://`. Unsupported ones are listed too, so that
/// their secrets are not printed.
const PREFIXES: [&str; 6] = ["rbd:", "nbd:", "nbd+", "nbds:", "nbds+", "json:"];
/// The options of an RBD name that are safe to show.
const PUBLIC_OPTIONS: [&str; 5] = ["id", "conf", "keyring", "mon_host", "auth_supported"];

/// A store on the network. It has secrets, so only [`Self::shown`] may be printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Address {
    /// The name without its keys, passwords and query.
    pub shown: String,
    /// What it stands for.
    pub target: Target,
}

/// What a name stands for.
#[derive(Clone, PartialEq, Eq)]
pub enum Target {
    /// An image in a Ceph cluster.
    Rbd(RbdImage),
    /// An export of an NBD server.
    Nbd(NbdExport),
    /// A file on a web server, by its whole URL.
    Http(String),
}

/// `rbd:pool[/namespace]/image[@snapshot][:option=value]...`
#[derive(Clone, PartialEq, Eq)]
pub struct RbdImage {
    pub pool: String,
    pub namespace: String,
    pub image: String,
    pub snapshot: Option<String>,
    pub options: Vec<(String, String)>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct NbdExport {
    pub server: NbdServer,
    pub name: String,
}

#[derive(Clone, PartialEq, Eq)]
pub enum NbdServer {
    Tcp { host: String, port: String },
    Unix(PathBuf),
}

impl Address {
    /// What `name` stands for, unless it is a local path. A file of that very name wins.
    pub fn of(name: &Path) -> io::Result<Option<Self>> {
        let text = name.to_string_lossy();
        if !has_scheme(&text) || name.symlink_metadata().is_ok() {
            return Ok(None);
        }
        if name.to_str().is_none() {
            fail!(InvalidArgument, "the name is not UTF-8");
        }
        Self::parse(&text).map(Some)
    }

    /// Reads a name that is no local path.
    pub fn parse(text: &str) -> io::Result<Self> {
        if text.contains(char::is_control) {
            fail!(InvalidArgument, "the name has a control character");
        }
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        let scheme = scheme.to_ascii_lowercase();
        let text = format!("{scheme}:{rest}");
        let nbd = |export| Self { shown: text.clone(), target: Target::Nbd(export) };
        match (scheme.as_str(), rest.strip_prefix("//")) {
            ("rbd", None) => parse_rbd(rest),
            ("nbd", None) => parse_old_nbd(rest).map(nbd),
            ("nbd" | "nbd+tcp", Some(rest)) => parse_tcp_nbd(rest).map(nbd),
            ("nbd+unix", Some(rest)) => parse_unix_nbd(rest).map(nbd),
            ("http" | "https", Some(rest)) => {
                let public = rest.split(['?', '#']).next().unwrap_or_default();
                let (authority, path) = public.split_once('/').unwrap_or((public, ""));
                let host = authority.rsplit('@').next().unwrap_or_default();
                // An unescaped /, ? or # in a password ends the authority early, which leaves a
                // host with a bad port.
                if rest[authority.len()..].contains('@') && has_bad_port(host) {
                    fail!(InvalidArgument, "write a /, ? or # in its password as %2F, %3F or %23");
                }
                let shown = format!("{scheme}://{host}/{path}");
                Ok(Self { shown, target: Target::Http(text.clone()) })
            }
            _ => fail!(
                InvalidArgument,
                "the forms are rbd:POOL/IMAGE, nbd://, nbd+unix://, http:// and https://"
            ),
        }
    }

    /// What all names of this store have in common, whoever they log in as.
    pub fn identity(&self) -> String {
        match &self.target {
            Target::Rbd(RbdImage { pool, namespace, image, snapshot, .. }) => {
                format!("rbd:{pool}/{namespace}/{image}@{}", snapshot.as_deref().unwrap_or(""))
            }
            Target::Nbd(NbdExport { server: NbdServer::Tcp { host, port }, name }) => {
                format!("nbd:{host}:{port}/{name}")
            }
            Target::Nbd(NbdExport { server: NbdServer::Unix(socket), name }) => {
                let socket = std::path::absolute(socket).unwrap_or_else(|_| socket.clone());
                format!("nbd:{}:{name}", socket.display())
            }
            Target::Http(_) => self.shown.clone(),
        }
    }

    /// Whether this URL has a query that chooses a file, and `other` does not choose the same.
    pub fn chooses_otherwise_than(&self, other: &Self) -> bool {
        let (Target::Http(ours), Target::Http(theirs)) = (&self.target, &other.target) else {
            return false;
        };
        let query = url::choosing_query(ours);
        self.identity() == other.identity()
            && !query.is_empty()
            && query != url::choosing_query(theirs)
    }

    /// The equivalent of a file's name. The disk's default serial comes from it, so it must not
    /// change.
    fn last_part(&self) -> PathBuf {
        match &self.target {
            Target::Rbd(image) => image.image.as_str().into(),
            Target::Nbd(export) if !export.name.is_empty() => export.name.as_str().into(),
            Target::Nbd(NbdExport { server: NbdServer::Tcp { host, port }, .. }) => {
                format!("{host}-{port}").replace('.', "-").into()
            }
            Target::Nbd(NbdExport { server: NbdServer::Unix(socket), .. }) => socket.clone(),
            Target::Http(_) => self.shown.as_str().into(),
        }
    }
}

impl RbdImage {
    pub fn option(&self, name: &str) -> Option<&str> {
        self.options.iter().rfind(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }
}

/// The path, or the network name without its secrets.
pub fn shown(name: &Path) -> PathBuf {
    match Address::of(name) {
        Ok(None) => name.to_owned(),
        Ok(Some(address)) => address.shown.into(),
        Err(_) => {
            let text = name.to_string_lossy();
            format!("{}:...", text.split(':').next().unwrap_or_default()).into()
        }
    }
}

/// A path whose last part names the image.
pub fn as_file_path(name: &Path) -> PathBuf {
    Address::of(name).ok().flatten().map_or_else(|| shown(name), |it| it.last_part())
}

/// Whether `name` is meant as a network store, even if it is malformed.
pub fn is_remote(name: &Path) -> bool {
    !matches!(Address::of(name), Ok(None))
}

fn has_scheme(text: &str) -> bool {
    let is_scheme = |it: &str| {
        it.starts_with(|c: char| c.is_ascii_alphabetic())
            && it.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c))
    };
    let lowered = if text.contains(':') { text.to_ascii_lowercase() } else { text.to_owned() };
    PREFIXES.iter().any(|prefix| lowered.starts_with(prefix))
        || text.split_once("://").is_some_and(|(scheme, _)| is_scheme(scheme))
}

fn has_bad_port(host: &str) -> bool {
    let port = host.rsplit_once(':').filter(|_| !host.ends_with(']'));
    port.is_some_and(|(_, port)| port.parse::<u16>().is_err())
}

/// Splits at each `separator` that no backslash protects.
fn split(text: &str, separator: char) -> Vec<&str> {
    let mut is_protected = false;
    let is_separator = |c: char| {
        let was_protected = is_protected;
        is_protected = c == '\\' && !was_protected;
        c == separator && !was_protected
    };
    text.split(is_separator).collect()
}

fn unescape(text: &str) -> String {
    let mut chars = text.chars();
    std::iter::from_fn(|| chars.next().and_then(|c| if c == '\\' { chars.next() } else { Some(c) }))
        .collect()
}

fn parse_rbd(text: &str) -> io::Result<Address> {
    const FORM: &str = "the form is rbd:POOL/IMAGE[@SNAPSHOT][:id=USER][:conf=FILE]";
    let parts = split(text, ':');
    let (place, snapshot) = match split(parts[0], '@')[..] {
        [place] => (place, None),
        [place, snapshot] if !snapshot.is_empty() => (place, Some(unescape(snapshot))),
        _ => fail!(InvalidArgument, "{FORM}"),
    };
    let [pool, namespace, image] = match split(place, '/')[..] {
        [pool, image] => [pool, "", image].map(unescape),
        [pool, namespace, image] => [pool, namespace, image].map(unescape),
        _ => fail!(InvalidArgument, "{FORM}"),
    };
    if pool.is_empty() || image.is_empty() {
        fail!(InvalidArgument, "{FORM}");
    }
    let (mut shown, mut options) = (format!("rbd:{}", parts[0]), Vec::new());
    for option in &parts[1..] {
        let Some((key, value)) = option.split_once('=') else { fail!(InvalidArgument, "{FORM}") };
        if PUBLIC_OPTIONS.contains(&key) {
            shown.extend([":", option]);
        }
        options.push((unescape(key), unescape(value)));
    }
    Ok(Address {
        shown,
        target: Target::Rbd(RbdImage { pool, namespace, image, snapshot, options }),
    })
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn tcp_server(authority: &str) -> io::Result<NbdServer> {
    let with_port = authority.rsplit_once(':').filter(|_| !authority.ends_with(']'));
    let (host, port) = with_port.unwrap_or((authority, NBD_PORT));
    if host.is_empty() || host.contains('@') || port.parse::<u16>().is_err() {
        fail!(InvalidArgument, "the form is nbd://HOST[:PORT]/EXPORT");
    }
    Ok(NbdServer::Tcp { host: host.trim_matches(['[', ']']).to_owned(), port: port.to_owned() })
}

fn parse_tcp_nbd(text: &str) -> io::Result<NbdExport> {
    let (authority, name) = text.split_once('/').unwrap_or((text, ""));
    if text.contains('?') {
        fail!(InvalidArgument, "nbd://HOST[:PORT]/EXPORT takes no parameters");
    }
    Ok(NbdExport { server: tcp_server(authority)?, name: decode(name) })
}

fn parse_unix_nbd(text: &str) -> io::Result<NbdExport> {
    match text.split_once("?socket=") {
        Some((path, socket)) if !socket.is_empty() && !socket.contains('&') => Ok(NbdExport {
            server: NbdServer::Unix(decode(socket).into()),
            name: decode(path.strip_prefix('/').unwrap_or(path)),
        }),
        _ => fail!(InvalidArgument, "the form is nbd+unix:///EXPORT?socket=PATH"),
    }
}

/// `nbd:host:port[:exportname=NAME]` and `nbd:unix:path[:exportname=NAME]`.
fn parse_old_nbd(text: &str) -> io::Result<NbdExport> {
    let (server, name) = text.split_once(":exportname=").unwrap_or((text, ""));
    let server = match server.strip_prefix("unix:") {
        Some(socket) => NbdServer::Unix(socket.into()),
        None => tcp_server(server)?,
    };
    Ok(NbdExport { server, name: name.to_owned() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_read_as_qemu_reads_them_and_shown_without_secrets() {
        for (text, identity, last_part) in [
            (r"rbd:p/i\:1@s:id=u:key=SECRET==:mon_host=a\:1", "rbd:p//i:1@s", "i:1"),
            ("rbd:p/n/i", "rbd:p/n/i@", "i"),
            ("nbd://[::1]/a%20b", "nbd:::1:10809/a b", "a b"),
            ("nbd+tcp://10.0.0.1:7", "nbd:10.0.0.1:7/", "10-0-0-1-7"),
            ("nbd:h:7:exportname=e", "nbd:h:7/e", "e"),
            ("nbd+unix:///e?socket=/s", "nbd:/s:e", "e"),
            ("HTTP://u:SECRET@h/p@1/f", "http://h/p@1/f", "f"),
            ("http://[::1]/p@1", "http://[::1]/p@1", "p@1"),
            ("nbd:unix:/run/s", "nbd:/run/s:", "s"),
            ("https://u:SECRET@h:1/d/f.img?sig=SECRET", "https://h:1/d/f.img", "f.img"),
        ] {
            let address = Address::parse(text).unwrap();
            assert_eq!(address.identity(), identity);
            assert_eq!(address.last_part().file_name().unwrap(), last_part);
            assert!(!address.shown.contains("SECRET"));
            assert_eq!(Address::parse(&address.shown).unwrap().identity(), identity);
        }
        for text in ["rbd:i:key=SECRET", "rbd:p/i:SECRET", "nbd://", "nbd+unix:///e", "nbds://h/"] {
            let error = Address::of(text.as_ref()).err().unwrap();
            assert!(!format!("{error} {:?}", shown(text.as_ref())).contains("SECRET"));
        }
    }
}
