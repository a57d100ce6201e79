//! What the names of one NBD export have in common, since NBD gives an export no identity.

use std::net::{IpAddr, Ipv4Addr, ToSocketAddrs};
use std::os::unix::fs::MetadataExt;

use super::address::{NbdExport, NbdServer};
use crate::base::directory_of;

/// One identity for each address of a server on TCP. This is for the helper, which asks the DNS.
pub fn by_address(NbdExport { server, name }: &NbdExport) -> Vec<String> {
    let NbdServer::Tcp { host, port } = server else { return Vec::new() };
    let resolve = |port: u16| (host.as_str(), port).to_socket_addrs().ok();
    let addresses = port.parse().ok().and_then(resolve).into_iter().flatten();
    addresses.map(|it| format!("nbd:{}:{}/{name}", canonical(it.ip()), it.port())).collect()
}

/// An identity for the real path of a Unix socket. The daemon computes it, since only it may follow
/// links.
pub fn by_socket_path(NbdExport { server, name }: &NbdExport) -> Option<String> {
    let NbdServer::Unix(socket) = server else { return None };
    // The folder counts and not the socket itself, which a server makes anew at each start.
    let socket = socket.canonicalize().ok()?;
    let folder = directory_of(&socket).metadata().ok()?;
    Some(format!("nbd:{}:{}/{}:{name}", folder.dev(), folder.ino(), socket.file_name()?.display()))
}

fn canonical(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        it if it.is_unspecified() || it.is_ipv6() && it.is_loopback() => Ipv4Addr::LOCALHOST.into(),
        it => it,
    }
}
