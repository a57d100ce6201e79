//! `--check`: tries what a start would, and changes nothing.

use std::ffi::OsString;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::options::Options;
use super::sandbox::Sandbox;
use super::values::Switch;
use super::{endpoint, engine, image, invocation};
use crate::base::text::printable;
use crate::base::{fail, logger, size};
use crate::control::registry;
use crate::disk::{Disk, shown};
use crate::xen::{Connect, Xenstore};

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// After this a real start is tried, which also asks for the image's mount and sees a unit's
/// drop-ins.
const LONGEST_WAIT: Duration = Duration::from_secs(300);

pub fn run(options: &Options, hypervisor: Connect) -> io::Result<()> {
    let path = shown(&options.disk().path);
    let verdict = match dry_run(options, hypervisor)? {
        Some(disk) => {
            if let (false, Err(error)) = (is_served(options), disk.check_vacant()) {
                log::warn!("as things stand, a start would fail: {error}");
            }
            format!("can be served ({}, {})", disk.format().name(), size::display(disk.size()))
        }
        None if is_served(options) => fail!(
            NotFound,
            "{} is missing, so the running disk would be replaced by a blank one; check the path",
            path.display()
        ),
        None => "does not exist yet, and would be created".to_owned(),
    };
    writeln!(io::stdout(), "{} {verdict}", printable(&path.display().to_string()))
}

/// Returns once the settings, read afresh each time, would start, or another daemon serves the
/// disk, or the time is up.
pub fn wait_until_sound(arguments: &[OsString], hypervisor: Connect) {
    let is_sound = |(options, _): (Options, Vec<String>)| {
        let is_vacant = |disk: Arc<Disk>| options.incoming || disk.check_vacant().is_ok();
        is_served(&options)
            || dry_run(&options, hypervisor).is_ok_and(|disk| disk.is_none_or(is_vacant))
    };
    // The start that failed has said why.
    logger::install(log::LevelFilter::Off);
    let (start, mut pause) = (Instant::now(), FIRST_PAUSE);
    loop {
        std::thread::sleep(pause);
        if invocation::parse(arguments).is_ok_and(is_sound) || start.elapsed() > LONGEST_WAIT {
            return;
        }
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

fn dry_run(options: &Options, hypervisor: Connect) -> io::Result<Option<Arc<Disk>>> {
    options.limits().applied_to(Default::default())?;
    let sandbox = Sandbox::new(options.sandbox == Switch::On, options.user.as_deref())?;
    endpoint::check_settings(options)?;
    if options.xen {
        options.disk().logical_block.map_or(Ok(()), super::xen::check_block_size)?;
        Xenstore::connect()?;
        hypervisor()?;
    }
    // Only helpers are confined here. A source of rings for a sandbox would change this process.
    engine::choose(options.engine, &Sandbox::new(false, None)?)?;
    image::inspect(options, &sandbox)
}

/// Whether a daemon of this name runs.
fn is_served(options: &Options) -> bool {
    let name = options.disk_name(options.socket_path.as_deref());
    let directory = registry::directory(options.runtime_dir.as_deref());
    directory.is_ok_and(|directory| registry::is_served(&directory, &name))
}
