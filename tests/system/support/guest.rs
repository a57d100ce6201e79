//! A Linux guest under QEMU, with a shell on a serial port and a monitor.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use serde_json::{Value, json};

use super::{Bed, Site, beds, succeed, wait_at_most, wait_until};

/// Emulation is slow, and other tests share the CPUs.
const GUEST_TIMEOUT: Duration = Duration::from_secs(400);

pub const KERNEL_ARGUMENTS: &str =
    "console=ttyS0 quiet panic=-1 no_timer_check mitigations=off memhp_default_state=online";

/// Where the kernel and initrd are built.
pub fn files() -> PathBuf {
    beds::directory("guest")
}

pub fn can_boot() -> bool {
    let can_run = |program: &str| Command::new(program).arg("--version").output().is_ok();
    can_run("qemu-system-x86_64")
        && can_run("fio")
        && builder().status().is_ok_and(|status| status.success())
}

fn builder() -> Command {
    let mut command = beds::script("build-guest");
    command.arg(files());
    command
}

/// Builds an initrd that also has each file as `/bin/NAME`, and returns the flags that boot it.
pub fn with_programs(site: &Site, programs: &[(&str, &Path)]) -> String {
    succeed(
        builder()
            .arg(site.path("initrd"))
            .args(programs.iter().map(|(name, file)| format!("{name}={}", file.display()))),
    );
    "-initrd initrd".to_owned()
}

/// The flags for a disk on `socket`, to which QEMU reconnects.
pub fn disk(socket: &str) -> String {
    let help = succeed(Command::new("qemu-system-x86_64").arg("-help"));
    let reconnect = if help.contains("reconnect-ms") { "reconnect-ms=50" } else { "reconnect=1" };
    format!(
        "-chardev socket,id=disk,path={socket},{reconnect} -device vhost-user-blk-pci,chardev=disk,id=vda"
    )
}

/// The flags that `vblkctl attach` prints for the disk `disk`, memory included.
pub fn attached(site: &Site, arguments: &str) -> String {
    succeed(&mut site.vblkctl(&format!("attach disk --for qemu {arguments}"))).trim().to_owned()
}

struct Channel(BufReader<UnixStream>);

impl Channel {
    fn connect(path: &Path) -> Self {
        let mut stream = None;
        wait_until("QEMU listens", || {
            stream = UnixStream::connect(path).ok();
            stream.is_some()
        });
        let stream = stream.unwrap();
        stream.set_read_timeout(Some(GUEST_TIMEOUT)).unwrap();
        Self(BufReader::new(stream))
    }

    fn send(&mut self, line: impl std::fmt::Display) {
        self.0.get_mut().write_all(format!("{line}\n").as_bytes()).unwrap();
    }

    #[track_caller]
    fn receive(&mut self) -> String {
        let mut line = Vec::new();
        assert_ne!(
            self.0.read_until(b'\n', &mut line).expect("the guest does not answer"),
            0,
            "QEMU has exited"
        );
        String::from_utf8_lossy(&line).into_owned()
    }
}

/// A QEMU process, killed on drop.
pub struct Qemu {
    child: Child,
    console: PathBuf,
}

impl Qemu {
    /// Starts QEMU with `megabytes` of shared memory, unless `flags` have their own `-m`.
    /// Its console goes to `NAME.console`.
    pub fn start(site: &Site, name: &str, megabytes: u32, flags: &str) -> Self {
        // The emulator can lose its own CPUs' writes in a migration, unless it tracks them page by
        // page, as it does for a size that is no multiple of 256 KiB.
        let size = format!("{}K", megabytes * 1024 + 8);
        let (machine, slots) = match flags.contains("-M microvm") {
            true => ("microvm", ""),
            false => ("q35", ",slots=4,maxmem=8G"),
        };
        let memory = match flags.split_whitespace().any(|flag| flag == "-m") {
            true => String::new(),
            false => format!(
                "-M memory-backend=ram -m {size}{slots} -object memory-backend-memfd,id=ram,size={size},share=on"
            ),
        };
        Self::spawn(site, name, "x86_64", &format!("-cpu max -M {machine} {memory} {flags}"))
    }

    fn spawn(site: &Site, name: &str, architecture: &str, flags: &str) -> Self {
        let line = format!(
            "exec qemu-system-{architecture} -accel tcg -nodefaults -display none \
             -serial file:{name}.console {flags} 2>{name}.errors"
        );
        Self {
            child: site.shell(&line).spawn().unwrap(),
            console: site.path(&format!("{name}.console")),
        }
    }

    pub fn console(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.console).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_console(&self, text: &str) {
        wait_at_most(GUEST_TIMEOUT, &format!("the console says {text:?}"), || {
            self.console().contains(text)
        });
    }

    /// The pages of the guest's memory, which must be in one file.
    fn pages(&self) -> impl Iterator<Item = [u8; 4096]> {
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", self.child.id())).unwrap();
        let memory = descriptors.map(|entry| entry.unwrap().path()).find(|path| {
            path.read_link().is_ok_and(|name| name.to_string_lossy().contains("memory-backend"))
        });
        let file = File::open(memory.unwrap()).unwrap();
        let count = file.metadata().unwrap().len() / 4096;
        let mut reader = BufReader::with_capacity(1 << 20, file);
        (0..count).map(move |_| {
            let mut page = [0; 4096];
            reader.read_exact(&mut page).unwrap();
            page
        })
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let errors =
                std::fs::read_to_string(self.console.with_extension("errors")).unwrap_or_default();
            println!("{}:\n{}{errors}", self.console.display(), self.console());
        }
    }
}

pub struct Guest {
    shell: Channel,
    monitor: Channel,
    qemu: Qemu,
}

impl Guest {
    /// Boots with two CPUs, and waits for the shell.
    pub fn boot(site: &Site, flags: &str) -> Self {
        let mut guest = Self::launch(site, "guest", 512, flags);
        guest.wait_for_shell();
        guest
    }

    pub fn launch(site: &Site, name: &str, megabytes: u32, flags: &str) -> Self {
        let flags = format!(
            "-smp 2 -kernel '{files}/vmlinuz' -initrd '{files}/initrd' -append '{KERNEL_ARGUMENTS} port=ttyS1' \
             {} -device isa-serial,chardev=shell,index=1 {flags}",
            Self::sockets(name),
            files = files().display()
        );
        Self::connect(site, name, Qemu::start(site, name, megabytes, &flags))
    }

    /// Boots the guest of the arm64 bed, and waits for the shell.
    pub fn boot_arm64(site: &Site, flags: &str) -> Self {
        let flags = format!(
            "-M virt -cpu cortex-a72 -smp 2 -m 1G -kernel '{files}/vmlinuz' -initrd '{files}/initrd' \
             -append 'console=ttyAMA0 quiet panic=-1 mitigations=off port=hvc0' -no-reboot \
             {} -device virtio-serial-device -device virtconsole,chardev=shell {flags}",
            Self::sockets("arm64"),
            files = Bed::Arm64.build().display()
        );
        let mut guest = Self::connect(site, "arm64", Qemu::spawn(site, "arm64", "aarch64", &flags));
        guest.wait_for_shell();
        guest
    }

    /// The flags for the sockets of the shell and the monitor.
    fn sockets(name: &str) -> String {
        format!(
            "-chardev socket,id=shell,path={name}.shell,server=on,wait=on -qmp unix:{name}.qmp,server=on,wait=off"
        )
    }

    fn connect(site: &Site, name: &str, qemu: Qemu) -> Self {
        let [shell, monitor] =
            ["shell", "qmp"].map(|kind| Channel::connect(&site.path(&format!("{name}.{kind}"))));
        let mut guest = Self { shell, monitor, qemu };
        guest.qmp("qmp_capabilities", json!({}));
        guest
    }

    #[track_caller]
    pub fn wait_for_shell(&mut self) {
        self.outcome();
    }

    #[track_caller]
    fn outcome(&mut self) -> (bool, String) {
        let mut output = String::new();
        loop {
            let line = self.shell.receive();
            match line.trim().rsplit_once("@@") {
                Some((_, status)) => return (status == "0", output.trim().to_owned()),
                None => output += &line,
            }
        }
    }

    /// Runs a line in the guest's shell, and returns whether it succeeded and what it printed.
    #[track_caller]
    pub fn attempt(&mut self, line: &str) -> (bool, String) {
        self.shell.send(line);
        self.outcome()
    }

    #[track_caller]
    pub fn run(&mut self, line: &str) -> String {
        let (succeeded, output) = self.attempt(line);
        assert!(succeeded, "in the guest, {line:?} failed:\n{output}");
        output
    }

    /// The numbers of the pages in which two stopped guests differ.
    pub fn differing_pages(&self, other: &Self) -> Vec<usize> {
        let pairs = self.qemu.pages().zip(other.qemu.pages()).enumerate();
        pairs.filter(|(_, (ours, theirs))| ours != theirs).map(|(number, _)| number).collect()
    }

    #[track_caller]
    pub fn qmp(&mut self, command: &str, arguments: Value) -> Value {
        self.try_qmp(command, arguments).unwrap_or_else(|error| panic!("{command}: {error}"))
    }

    pub fn try_qmp(&mut self, command: &str, arguments: Value) -> Result<Value, Value> {
        self.monitor.send(json!({"execute": command, "arguments": arguments}));
        loop {
            let mut reply: Value = serde_json::from_str(&self.monitor.receive()).unwrap();
            if let Some(error) = reply.get_mut("error") {
                return Err(error.take());
            }
            if let Some(result) = reply.get_mut("return") {
                return Ok(result.take());
            }
        }
    }
}
