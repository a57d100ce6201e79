//! What a unit's daemon does for its VMM and its operator when it cannot start.
//!
//! systemd keeps listening, and a VMM that gets through blocks until it is answered, monitor and
//! all. So the socket is moved out of the way until a start succeeds.

use std::ffi::OsString;
use std::fs;
use std::io;
use std::path::PathBuf;

use super::endpoint::Endpoint;
use super::settings;
use crate::base::instance::{Instance, SET_ASIDE};
use crate::control::registry;
use crate::virtio::vhost_user;

/// Leaves a note of `error` for `vblkctl`, and frees the VMMs that wait on `endpoint`.
pub fn begin(
    instance: &Instance,
    arguments: &[OsString],
    endpoint: Option<&Endpoint>,
    error: &io::Error,
) {
    let setting = |flag: &str| {
        let variable = settings::variable(&flag.replace('-', "_"));
        instance.setting(&variable).or_else(|| settings::peek(arguments, flag)?.into_string().ok())
    };
    let (name, socket) =
        (setting("name").unwrap_or(instance.name()), endpoint.and_then(Endpoint::path));
    let [image, directory] =
        ["blk-file", "runtime-dir"].map(|flag| setting(flag).map(PathBuf::from));
    let _ = registry::directory(directory.as_deref()).and_then(|directory| {
        registry::report_failure(
            &directory,
            &name,
            image.as_deref().map(crate::disk::shown).as_deref(),
            socket.as_deref(),
            &error.to_string(),
        )
    });
    if let (Some(Endpoint::Listening(listener)), Some(path)) = (endpoint, socket) {
        let _ = fs::rename(&path, path.with_extension(SET_ASIDE));
        while let Ok((frontend, _)) = listener.accept() {
            vhost_user::reject_handshake(frontend);
        }
    }
}
