//! The flags of the commands that copy.

use std::path::PathBuf;

use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Args, ValueHint};

use super::supervisor::{Commands, INSTANT};
use crate::base::{home, size, words};
use crate::disk::FormatKind;

#[derive(Debug, Args)]
pub struct Common {
    #[command(flatten)]
    pub commands: Commands,
    /// Where to keep what the guest overwrites meanwhile [default: beside the image, or /var/tmp]
    #[arg(long, value_name = "DIR", help_heading = INSTANT, value_hint = ValueHint::DirPath)]
    #[arg(value_parser = PathBufValueParser::new().try_map(home::expand))]
    pub scratch: Option<PathBuf>,
    /// The most to keep there for each disk; past it the copy fails
    #[arg(long, value_name = "SIZE", help_heading = INSTANT, default_value = "16G", value_parser = size::parse)]
    pub scratch_limit: u64,
    /// The most bytes to copy a second
    #[arg(long, value_name = "SIZE", value_parser = words::rate_or_off)]
    pub bandwidth: Option<u64>,
}

#[derive(Debug, Args)]
pub struct Snapshot {
    /// A disk and its new file; several such pairs share one instant
    #[arg(required = true, num_args = 2.., value_names = ["NAME", "FILE"], value_hint = ValueHint::FilePath)]
    pub pairs: Vec<PathBuf>,
    /// The format of the file
    #[arg(long, default_value = "qcow2", ignore_case = true)]
    pub format: FormatKind,
    /// Compress with zstd
    #[arg(long)]
    pub compress: bool,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Debug, Args)]
pub struct Backup {
    /// A disk and its folder; several such pairs share one instant
    #[arg(required = true, num_args = 2.., value_names = ["NAME", "FOLDER"], value_hint = ValueHint::DirPath)]
    pub pairs: Vec<PathBuf>,
    /// Start a new chain
    #[arg(long)]
    pub full: bool,
    /// Take over a folder whose backups seem to be another disk's
    #[arg(long)]
    pub adopt: bool,
    /// Compress with zstd
    #[arg(long)]
    pub compress: bool,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Debug, Args)]
pub struct Export {
    /// A disk and the Unix socket to offer it on; several such pairs share one instant
    #[arg(required = true, num_args = 2.., value_names = ["NAME", "SOCKET"], value_hint = ValueHint::FilePath)]
    pub pairs: Vec<PathBuf>,
    #[command(flatten)]
    pub common: Common,
}
