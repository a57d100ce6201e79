//! A scratch directory, and the built programs running in it.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::points::Points;
use super::{Driver, Setup, complaint, succeed, wait_until};

/// The program that was built, or the one of its name in `INSTALLED_PROGRAMS`.
fn program(built: &str) -> Command {
    let built = std::path::Path::new(built);
    let installed = std::env::var_os("INSTALLED_PROGRAMS")
        .map(|directory| PathBuf::from(directory).join(built.file_name().unwrap()));
    Command::new(installed.as_deref().unwrap_or(built))
}

/// A directory on a real filesystem, in which commands run. The image is `disk.img`, the socket
/// `disk.sock`, and the runtime directory `run`, unless a test's own flags say otherwise.
pub struct Site {
    directory: tempfile::TempDir,
    pub engine: &'static str,
    /// The named points at which a test can hold the programs that run here.
    pub points: Points,
}

impl Site {
    pub fn new() -> Self {
        Self::with_engine("auto")
    }

    pub fn with_engine(engine: &'static str) -> Self {
        // A shell starts background jobs with SIGINT ignored, and the programs would inherit that.
        // SAFETY: the default action runs no code of ours.
        unsafe { libc::signal(libc::SIGINT, libc::SIG_DFL) };
        let directory = tempfile::Builder::new().prefix("vblkd-").tempdir_in("/var/tmp").unwrap();
        fs::set_permissions(&directory, fs::Permissions::from_mode(0o755)).unwrap();
        Self { directory, engine, points: Points::new() }
    }

    pub fn on_each_engine() -> impl Iterator<Item = Self> {
        ["io-uring", "threads"]
            .into_iter()
            .inspect(|engine| println!("engine: {engine}"))
            .map(Self::with_engine)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn set_len(&self, name: &str, len: u64) {
        File::options()
            .create(true)
            .append(true)
            .open(self.path(name))
            .unwrap()
            .set_len(len)
            .unwrap();
    }

    fn here(&self, mut command: Command) -> Command {
        command
            .current_dir(self.path(""))
            .env("VBLKD_RUNTIME_DIR", self.path("run"))
            .env(vblkd::base::points::VARIABLE, self.points.path())
            .stdin(Stdio::null());
        command
    }

    /// Any program.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        self.here(Command::new(program))
    }

    /// A shell command.
    pub fn shell(&self, line: &str) -> Command {
        let mut command = self.command("sh");
        command.args(["-c", line]);
        command
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        succeed(&mut self.shell(line))
    }

    /// `vblkd` with exactly these flags, which are split at spaces.
    pub fn bare_vblkd(&self, flags: &str) -> Command {
        let mut command = self.here(program(env!("CARGO_BIN_EXE_vblkd")));
        command.args(flags.split_whitespace());
        command
    }

    pub fn vblkd(&self, flags: &str) -> Command {
        self.bare_vblkd(&format!(
            "--socket-path disk.sock --blk-file disk.img --engine {} {flags}",
            self.engine
        ))
    }

    /// `command` as the last arguments of `wrapper`.
    pub fn through(&self, wrapper: &str, command: Command) -> Command {
        let mut shell = self.shell(&format!("exec {wrapper} \"$0\" \"$@\""));
        shell.arg(command.get_program()).args(command.get_args());
        shell
    }

    pub fn vblkctl(&self, arguments: &str) -> Command {
        let mut command = self.here(program(env!("CARGO_BIN_EXE_vblkctl")));
        command.args(arguments.split_whitespace());
        command
    }

    #[track_caller]
    pub fn ask(&self, arguments: &str) -> serde_json::Value {
        serde_json::from_str(&succeed(self.vblkctl(arguments).arg("--json"))).unwrap()
    }

    #[track_caller]
    pub fn wait_for_state(&self, name: &str, state: &str) {
        wait_until(&format!("{name} is {state}"), || {
            self.ask(&format!("stats {name}"))["state"] == state
        });
    }

    /// Starts a daemon, and waits until it is ready.
    #[track_caller]
    pub fn start(&self, flags: &str) -> Daemon {
        self.spawn(self.vblkd(flags)).ready()
    }

    /// Starts a daemon and connects a driver with the default set-up.
    #[track_caller]
    pub fn serve(&self, flags: &str) -> (Daemon, Driver) {
        (self.start(flags), self.connect(Setup::default()))
    }

    pub fn connect(&self, setup: Setup) -> Driver {
        Driver::start(&self.path("disk.sock"), setup)
    }

    pub fn spawn(&self, mut command: Command) -> Daemon {
        let scratch = tempfile::tempdir().unwrap();
        let notifications = UnixDatagram::bind(scratch.path().join("notify")).unwrap();
        fs::set_permissions(scratch.path().join("notify"), fs::Permissions::from_mode(0o777))
            .unwrap();
        fs::set_permissions(&scratch, fs::Permissions::from_mode(0o755)).unwrap();
        notifications.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
        command
            .env("NOTIFY_SOCKET", scratch.path().join("notify"))
            .stderr(File::create(scratch.path().join("log")).unwrap());
        Daemon { child: command.spawn().unwrap(), notifications, scratch }
    }

    /// The one line with which a daemon refuses to start, having changed nothing.
    #[track_caller]
    pub fn refusal(&self, flags: &str) -> String {
        self.refusal_of(self.vblkd(flags))
    }

    #[track_caller]
    pub fn refusal_of(&self, mut command: Command) -> String {
        let listing =
            || self.run("find . -mindepth 1 ! -type d -printf '%p %i %s %m %T@\n' | sort");
        let before = listing();
        let line = complaint(&mut command);
        assert!(line.starts_with("vblkd: error: ") && line.lines().count() == 1, "{line}");
        assert_eq!(listing(), before, "{line}");
        line
    }
}

/// A running `vblkd`, killed on drop.
pub struct Daemon {
    child: Child,
    notifications: UnixDatagram,
    scratch: tempfile::TempDir,
}

impl Daemon {
    #[track_caller]
    pub fn ready(mut self) -> Self {
        assert!(self.becomes_ready(), "the daemon did not start");
        self
    }

    /// Waits until it is ready or has ended, and returns whether it is ready.
    #[track_caller]
    pub fn becomes_ready(&mut self) -> bool {
        let (mut message, mut is_ready) = ([0; 8], false);
        wait_until("the daemon is ready", || {
            is_ready = self.notifications.recv(&mut message).is_ok();
            is_ready || !self.is_running()
        });
        assert!(!is_ready || &message == b"READY=1\n");
        is_ready
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.scratch.path().join("log")).unwrap()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log says {text:?}"), || self.log().contains(text));
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the daemon exits", || !self.is_running());
        self.child.wait().unwrap()
    }

    /// Sends SIGTERM, which must end it cleanly.
    #[track_caller]
    pub fn stop(mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.wait().code(), Some(0));
    }

    /// Sends SIGKILL, and checks that nothing else had ended it.
    #[track_caller]
    pub fn kill(mut self) {
        assert!(self.is_running(), "the daemon has died");
    }

    /// Kills it for SIGKILL, and stops it for SIGTERM.
    #[track_caller]
    pub fn end(self, signal: Signal) {
        if signal == Signal::KILL { self.kill() } else { self.stop() }
    }

    /// The process that holds its network connections.
    pub fn network_helper(&self) -> Pid {
        let children = self.proc_file(&format!("task/{}/children", self.pid()));
        let is_it = |pid: &&str| fs::read(format!("/proc/{pid}/comm")).unwrap() == b"vblkd-net\n";
        Pid::from_raw(children.split_whitespace().find(is_it).unwrap().parse().unwrap()).unwrap()
    }

    /// Kills it together with its network helper, so that the helper cannot clean up.
    pub fn kill_with_helper(self) {
        let helper = self.network_helper();
        kill_process(helper, Signal::STOP).unwrap();
        self.kill();
        kill_process(helper, Signal::KILL).unwrap();
    }

    pub fn proc_file(&self, name: &str) -> String {
        fs::read_to_string(format!("/proc/{}/{name}", self.pid())).unwrap()
    }

    pub fn proc_entries(&self, directory: &str) -> Vec<String> {
        let entries = fs::read_dir(format!("/proc/{}/{directory}", self.pid())).unwrap();
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
    }

    /// The `status` file of each thread whose name starts with `prefix`.
    pub fn threads(&self, prefix: &str) -> Vec<String> {
        let status =
            |thread| fs::read_to_string(format!("/proc/{}/task/{thread}/status", self.pid())).ok();
        let all = self.proc_entries("task").into_iter().filter_map(status);
        all.filter(|status| field(status, "Name").starts_with(prefix)).collect()
    }

    /// How often the threads whose name starts with `prefix` have slept and woken.
    pub fn wakeups(&self, prefix: &str) -> u64 {
        self.threads(prefix)
            .iter()
            .map(|status| field(status, "voluntary_ctxt_switches").parse::<u64>().unwrap())
            .sum()
    }

    #[track_caller]
    pub fn wait_until_asleep(&self) {
        let activity = || {
            let sleeps = |status: &String| {
                field(status, "State")
                    .starts_with('S')
                    .then(|| field(status, "voluntary_ctxt_switches").to_owned())
            };
            self.threads("").iter().map(sleeps).collect::<Option<Vec<_>>>()
        };
        wait_until("every thread sleeps through half a second", || {
            let before = activity();
            std::thread::sleep(Duration::from_millis(500));
            before.is_some() && before == activity()
        });
    }

    pub fn private_bytes(&self) -> u64 {
        field(&self.proc_file("status"), "RssAnon").trim_end_matches(" kB").parse::<u64>().unwrap()
            << 10
    }
}

/// The value of a line of a `status` file in `/proc`.
pub fn field<'s>(status: &'s str, name: &str) -> &'s str {
    status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap().trim()
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        if std::thread::panicking() {
            // No wait: it may be stuck on storage that only a later drop releases.
            println!("log of vblkd {}:\n{}", self.pid(), self.log());
        } else {
            self.wait();
        }
    }
}
