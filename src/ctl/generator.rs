//! The systemd generator: tells each unit what its settings file implies.

use std::fs;
use std::io;
use std::path::{Component, Path};

use super::units::files_in;
use crate::base::instance::{Instance, SETTINGS, SOCKETS};

/// It sorts first, so that the operator's own drop-ins win.
const DROP_IN: &str = "00-vblkd-settings.conf";
/// The groups that libvirt runs QEMU in, on Debian and on Fedora.
const VMM_GROUPS: [&str; 2] = ["libvirt-qemu", "qemu"];

/// Writes drop-ins for every settings file into `directory`.
pub fn run(directory: &Path) -> io::Result<()> {
    let write = |unit: &str, text: String| {
        let drop_ins = directory.join(format!("{unit}.d"));
        fs::create_dir_all(&drop_ins).and_then(|()| fs::write(drop_ins.join(DROP_IN), text))
    };
    // A generator runs too early to ask a directory service.
    let groups = fs::read_to_string("/etc/group").unwrap_or_default();
    let exists = |name: &str| groups.lines().any(|line| line.split(':').next() == Some(name));
    let vmm_group = VMM_GROUPS.into_iter().find(|name| exists(name));
    let default_group = vmm_group.map(|name| format!("SocketGroup={name}\n")).unwrap_or_default();
    write("vblkd@.socket", format!("[Socket]\n{default_group}"))?;

    let files = files_in(SETTINGS).filter(|file| file.extension().is_some_and(|it| it == "conf"));
    for name in files.filter_map(|file| Some(Instance(file.file_stem()?.to_str()?.into()).name())) {
        for instance in Instance::spellings(&name) {
            for template in ["vblkd", "vblkd-xen"] {
                write(
                    &format!("{template}@{}.service", instance.0),
                    dependencies(&storage_units(&instance)),
                )?;
            }
            let stated = instance.setting("VBLKD_SOCKET_GROUP").filter(|name| exists(name));
            let group =
                stated.map_or(default_group.clone(), |name| format!("SocketGroup={name}\n"));
            write(
                &instance.unit("socket"),
                format!("[Socket]\n{group}{}", plain_socket(&instance)),
            )?;
        }
    }
    Ok(())
}

/// Not `Requires`: a daemon that starts without its storage says so, and frees its VMM.
fn dependencies(storage: &[String]) -> String {
    let mounts: Vec<&str> =
        storage.iter().map(String::as_str).filter(|it| it.ends_with(".mount")).collect();
    let (all, mounts) = (storage.join(" "), mounts.join(" "));
    format!("[Unit]\nWants={all}\nAfter={all}\nStopPropagatedFrom={mounts}\n")
}

/// libvirt's AppArmor rules cannot name a path with a backslash, so that one becomes a link.
fn plain_socket(instance: &Instance) -> String {
    let name = instance.name();
    if name == instance.0 || !name.chars().all(|c| c.is_alphanumeric() || "-_.:".contains(c)) {
        return String::new();
    }
    format!("ListenStream=\nListenStream={SOCKETS}/{name}.sock\nSymlinks={SOCKETS}/%i.sock\n")
}

/// The unit of each device that the settings name, and of every mount that their files may be on.
fn storage_units(instance: &Instance) -> Vec<String> {
    let [image, base, folders] = ["BLK_FILE", "BACKING_FILE", "BACKING_DIR"]
        .map(|name| instance.setting(&format!("VBLKD_{name}")).unwrap_or_default());
    let paths = [&*image, &*base].into_iter().chain(folders.split(':')).map(Path::new);
    let units = paths.filter(|path| path.is_absolute()).flat_map(|path| {
        let is_device = path.starts_with("/dev") && !path.starts_with("/dev/shm");
        let (kind, count) = if is_device { ("device", 1) } else { ("mount", usize::MAX) };
        let places = path.ancestors().take(count).filter(|place| place.parent().is_some());
        places.map(move |place| format!("{}.{kind}", escaped(place)))
    });
    units.collect()
}

/// As `systemd-escape --path`.
fn escaped(path: &Path) -> String {
    let names = path.components().filter(|part| matches!(part, Component::Normal(_)));
    let parts = names.filter_map(|name| Instance::spellings(name.as_os_str().to_str()?).pop());
    let text = parts.map(|part| part.0).collect::<Vec<String>>().join("-");
    text.strip_prefix('.').map_or(text.clone(), |rest| format!("\\x2e{rest}"))
}
