//! Turns the command line, the environment and the settings file into options.

use std::ffi::OsString;
use std::io;
use std::path::Path;

use clap::builder::Resettable;
use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, CommandFactory, FromArgMatches};

use super::options::Options;
use super::settings::{self, Setting, Settings};
use crate::base::{Code, fail, words};
use crate::disk::{is_remote, shown};

/// Flags that a user may repeat expecting both values to count, though only the last does. For any
/// other flag an override is plainly meant, or the first line of the log shows the value.
const LIST_LIKE_FLAGS: [&str; 5] =
    ["settings", "block_backend", "cpus", "socket_group", "xen_scsi"];

/// The options that `arguments` and the settings come to, and what is doubtful about them.
/// `--help` and `--version` print and exit.
pub fn parse(arguments: &[OsString]) -> io::Result<(Options, Vec<String>)> {
    let command = Options::command().mut_args(|flag| {
        let takes_value = flag.get_action().takes_values();
        flag.ignore_case(takes_value)
    });
    let typed = match command.clone().try_get_matches_from(arguments) {
        Ok(matches) => matches,
        Err(error) if error.use_stderr() => {
            fail!(InvalidArgument, "{}; see --help", one_line(&with_synonym(error)))
        }
        Err(help) => help.exit(),
    };
    let variable = |flag: &Arg| settings::variable(flag.get_id().as_str());
    let file = settings::file(arguments);
    let mut settings =
        Settings::gather(command.get_arguments().map(variable).collect(), file.as_deref())?;

    settings.warnings.extend(overridden(&command, arguments));

    let mut all = arguments.to_vec();
    for flag in command.get_arguments() {
        let is_typed = typed.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine);
        if let Some(setting) = settings.get(&variable(flag)).filter(|_| !is_typed) {
            all.splice(1..1, as_argument(flag, setting)?);
        }
    }
    let options = command
        .try_get_matches_from(all)
        .and_then(|matches| Options::from_arg_matches(&matches))
        .map_err(|error| Code::InvalidArgument.error(one_line(&error)))
        .and_then(Options::checked);
    match (options, file) {
        (Err(error), Some(file)) => fail!(InvalidArgument, "{}: {error}", file.display()),
        (Err(error), None) => fail!(InvalidArgument, "{error}; see --help"),
        (Ok(options), _) => Ok((options, settings.warnings)),
    }
}

/// A warning for each of the list-like flags that has two values.
fn overridden(command: &clap::Command, arguments: &[OsString]) -> Vec<String> {
    let as_list =
        |command: clap::Command, id| command.mut_arg(id, |it| it.action(ArgAction::Append));
    let matches =
        LIST_LIKE_FLAGS.into_iter().fold(command.clone(), as_list).try_get_matches_from(arguments);
    let warning = |id: &str| {
        let mut values = matches.as_ref().ok()?.get_raw(id)?;
        let last = values.next_back()?;
        let flag = id.replace('_', "-");
        values
            .any(|it| it != last)
            .then(|| format!("--{flag} is given twice, and only the last counts"))
    };
    LIST_LIKE_FLAGS.into_iter().filter_map(warning).collect()
}

/// clap suggests by spelling alone, and so `--socket-mode` for `--socket`.
fn with_synonym(mut error: clap::Error) -> clap::Error {
    if error.kind() == ErrorKind::UnknownArgument
        && let Some(ContextValue::String(typed)) = error.get(ContextKind::InvalidArg)
        && let Some(ours) = settings::synonym(typed)
    {
        error.insert(ContextKind::SuggestedArg, ContextValue::String(ours));
    }
    error
}

/// The argument that a setting stands for, unless it turns a switch off.
fn as_argument(flag: &Arg, Setting { value, origin }: &Setting) -> io::Result<Option<OsString>> {
    let mut argument = OsString::from(format!("--{}", flag.get_long().unwrap_or_default()));
    let switch = value.to_str().and_then(words::switch);
    if matches!(flag.get_action(), ArgAction::SetTrue) {
        let Some(is_on) = switch else {
            fail!(InvalidArgument, "{origin} is {value:?}; write true or false")
        };
        return Ok(is_on.then_some(argument));
    }
    // A flag whose value may be left out is a switch too.
    let is_optional = flag.get_num_args().is_some_and(|count| count.min_values() == 0);
    if let Some(is_on) = switch.filter(|_| is_optional && value != "1") {
        return Ok(is_on.then_some(argument));
    }
    argument.extend(["=".as_ref(), value.as_os_str()]);
    let alone = flag.clone().conflicts_with(Resettable::Reset).requires(Resettable::Reset);
    let trial = clap::Command::new("vblkd").no_binary_name(true).arg(alone);
    match trial.try_get_matches_from([&argument]) {
        Ok(_) => Ok(Some(argument)),
        Err(error) => fail!(InvalidArgument, "{origin}: {}", one_line(&error)),
    }
}

/// clap's message and advice, without its usage text.
fn one_line(error: &clap::Error) -> String {
    let mut text = error.to_string();
    for kind in [ContextKind::InvalidArg, ContextKind::InvalidValue] {
        if let Some(ContextValue::String(typed)) = error.get(kind)
            && let Some(name) = network_name(typed)
        {
            text = text.replace(name, &shown(Path::new(name)).to_string_lossy());
        }
    }
    let is_advice =
        |line: &&str| !line.starts_with("Usage:") && !line.starts_with("For more information");
    let lines: Vec<&str> =
        text.lines().map(str::trim).take_while(is_advice).filter(|line| !line.is_empty()).collect();
    lines.join(" ").trim_start_matches("error: ").to_owned()
}

/// The end of an argument that names a network store, and so may hold a secret.
fn network_name(typed: &str) -> Option<&str> {
    let in_block_backend = typed.split_once("path=").map(|(_, path)| path.trim_start_matches('"'));
    [typed].into_iter().chain(in_block_backend).find(|name| is_remote(Path::new(name)))
}
