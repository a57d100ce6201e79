//! The command line of `vblkctl`.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Parser, Subcommand, ValueHint};

use super::host::Target;
use super::{attach, copy};
use crate::base::{home, size, words};

const EXAMPLE: &str = "\
Example:
  vblkctl list
  vblkctl attach db --for libvirt
  vblkctl backup db /backups/db
  vblkctl resize db 200G
  vblkctl limit db --iops 5000 --bandwidth 100M
  vblkctl stats db --json";

/// The commands, by what they are for.
const GROUPS: [(&str, &[&str]); 4] = [
    ("Watching", &["list", "top", "stats", "health", "drives", "metrics"]),
    ("Setting up", &["attach", "detach", "incoming"]),
    ("Copying", &["snapshot", "backup", "export"]),
    ("Changing", &["resize", "limit", "flatten"]),
];

/// clap lists all commands under one heading.
fn help_template() -> String {
    let commands = Action::augment_subcommands(clap::Command::new("vblkctl"));
    let line = |name: &&str| {
        let about = commands.find_subcommand(name).and_then(clap::Command::get_about);
        format!("  {name:10}{}\n", about.cloned().unwrap_or_default())
    };
    let groups = GROUPS
        .map(|(title, names)| format!("{title}:\n{}\n", String::from_iter(names.iter().map(line))));
    format!(
        "{{about}}\n\nUsage: {{usage}}\n\n{}Options:\n{{options}}{{after-help}}",
        groups.concat()
    )
}

/// See, tune and resize the disks that vblkd serves on this host
#[derive(Debug, Parser)]
#[command(name = "vblkctl", version, after_help = EXAMPLE, help_template = help_template())]
pub struct Options {
    /// Print JSON
    #[arg(long, global = true)]
    pub(super) json: bool,
    /// Where the control sockets are [default: /run/vblkd for root, else $XDG_RUNTIME_DIR/vblkd
    /// and, if it is open to you, /run/vblkd]
    #[arg(long, global = true, value_name = "DIR", env = "VBLKD_RUNTIME_DIR", value_hint = ValueHint::DirPath)]
    #[arg(value_parser = PathBufValueParser::new().try_map(home::expand))]
    pub(super) runtime_dir: Option<PathBuf>,
    #[command(subcommand)]
    pub(super) action: Action,
}

#[derive(Debug, Subcommand)]
pub(super) enum Action {
    /// Show every disk on the host
    List {
        /// Forget the daemons that are dead or have failed
        #[arg(long)]
        prune: bool,
    },
    /// Show counts and latencies for each request type and queue
    Stats(Target),
    /// Watch all disks live
    Top {
        /// The seconds between updates
        #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = interval)]
        interval: Duration,
        /// Stop after so many updates
        #[arg(long, value_name = "N")]
        count: Option<u64>,
    },
    /// Show the device's wear, failed syncs and the latest I/O errors
    Health(Target),
    /// Print the arguments or XML that give a disk to a VMM
    Attach(attach::Request),
    /// Take a --xen-scsi disk from its guest, in order
    Detach(Target),
    /// Show the host's drives and the disks on them, or one drive's health
    Drives {
        /// A drive, such as nvme0 or /dev/sda
        drive: Option<String>,
        /// The seconds over which its rates are measured
        #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = interval)]
        interval: Duration,
    },
    /// Start a unit's daemon, this once, as a migration's destination
    Incoming {
        /// The disk's name
        name: String,
    },
    /// Print the names of all disks, for a shell's completion
    #[command(hide = true)]
    Names,
    /// Act as the package's systemd generator
    #[command(hide = true)]
    GenerateUnits { directory: PathBuf },
    /// Run a copy's --freeze and --thaw, for the vblkctl on standard input
    #[command(hide = true)]
    Supervise(copy::Commands),
    /// Copy a running disk, as of one instant, to a new file
    Snapshot(copy::Snapshot),
    /// Back a running disk up: in full the first time, and then what has changed
    Backup(copy::Backup),
    /// Offer a running disk, as of one instant, read-only over NBD, until interrupted
    Export(copy::Export),
    /// Grow a disk while it is in use
    Resize {
        #[command(flatten)]
        target: Target,
        /// The new size; leave it out to pick up a change made from outside
        #[arg(value_parser = size::parse)]
        size: Option<u64>,
    },
    /// Copy the rest of an overlay's base into it while it is in use, and drop the base
    Flatten(Target),
    /// Show or change a disk's rate limits
    Limit {
        #[command(flatten)]
        target: Target,
        /// The most requests a second; 0 or off lifts the limit
        #[arg(long, value_name = "N", value_parser = words::count_or_off)]
        iops: Option<u64>,
        /// How many requests may pass at once after a pause [default: 50 ms worth]
        #[arg(long, value_name = "N", value_parser = words::count)]
        iops_burst: Option<u64>,
        /// The most bytes read and written a second; 0 or off lifts the limit
        #[arg(long, value_name = "SIZE", value_parser = words::rate_or_off)]
        bandwidth: Option<u64>,
        /// How many bytes may pass at once after a pause [default: 50 ms worth]
        #[arg(long, value_name = "SIZE", value_parser = size::parse)]
        bandwidth_burst: Option<u64>,
    },
    /// Print Prometheus metrics for all disks and drives
    Metrics {
        /// Serve them over HTTP instead, such as on 127.0.0.1:9586
        #[arg(long, value_name = "ADDR")]
        listen: Option<String>,
    },
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.05..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected from 0.05 to 3600 seconds")
}
