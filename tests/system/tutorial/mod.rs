//! Types the commands of `docs/tutorial.md` into two shells and a booted guest.

mod image;
mod terminal;

use std::path::Path;

use crate::support::*;
use terminal::Terminal;

const PAGE: &str = include_str!("../../../docs/tutorial.md");
const DOWNLOAD: &str =
    "https://cloud.debian.org/images/cloud/bookworm/latest/debian-12-nocloud-amd64.qcow2";

/// A command of the page, and the lines that the page shows as its output.
struct Step<'a> {
    prompt: &'a str,
    command: String,
    output: Vec<&'a str>,
}

fn steps(page: &str) -> Vec<Step<'_>> {
    let mut steps: Vec<Step> = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        for line in block.strip_prefix("console\n").expect("every block is run").lines() {
            match line.split_once(' ') {
                Some((prompt @ ("host$" | "vmm$" | "guest#" | "login:"), command)) => {
                    steps.push(Step { prompt, command: command.to_owned(), output: Vec::new() });
                }
                Some((">", more)) => steps.last_mut().unwrap().command += &format!("\n{more}"),
                _ => steps.last_mut().unwrap().output.push(line),
            }
        }
    }
    steps
}

impl Step<'_> {
    /// Whether `printed` has each line of the page's output, in which `…` matches any text.
    fn agrees_with(&self, printed: &str) -> bool {
        let matches = |shown: &str, line: &str| {
            let mut parts = shown.split('…').map(str::trim);
            parts.try_fold(line, |rest, part| Some(rest.split_once(part)?.1)).is_some()
        };
        self.output.iter().all(|shown| printed.lines().any(|line| matches(shown, line)))
    }
}

/// Makes `cargo install` copy the built programs. `scripts/test-install` runs the real one.
fn fake_cargo(site: &Site) {
    let programs = Path::new(env!("CARGO_BIN_EXE_vblkd")).parent().unwrap().display();
    let script = format!(
        "#!/bin/sh\n[ \"$*\" = \"install --locked --path $HOME/vblkd\" ] && \
         install -t ~/.cargo/bin '{programs}/vblkd' '{programs}/vblkctl'\n"
    );
    site.write("cargo", script);
    site.run("install -D -t .cargo/bin cargo");
}

#[test]
fn the_tutorial_works_as_written() {
    require_guest!();
    require_program!("syslinux");
    require_program!("curl");
    let site = Site::new();
    fake_cargo(&site);
    let page = PAGE.replace(DOWNLOAD, &format!("file://{}", image::build(&site).display()));
    let page = page.replace("-accel kvm", "-accel tcg");
    assert!(!page.contains("http"), "the test must not reach the internet");

    let (mut host, mut vmm) = (Terminal::open(&site), Terminal::open(&site));
    let mut guest_output = String::new();
    for step in steps(&page) {
        let command = step.command.as_str();
        println!("{} {command}", step.prompt);
        let printed = match (step.prompt, command) {
            // A reader types slowly enough for a daemon to start, and for QEMU to reconnect.
            ("host$", "vblkctl list") => {
                wait_until("the disk is listed", || step.agrees_with(&host.attempt(command).1));
                continue;
            }
            ("host$", _) => host.run(command),
            ("vmm$", _) => {
                vmm.start(command);
                vmm.read_until("login: ")
            }
            // The next status is that of the guest's login, or of QEMU itself.
            ("login:", _) | (_, "poweroff") => {
                vmm.send(command);
                vmm.expect_success()
            }
            _ => {
                guest_output = vmm.run(command);
                guest_output.clone()
            }
        };
        assert!(step.agrees_with(&printed), "the page shows {:?}", step.output);
    }

    // These hold whatever output the page shows.
    assert_mentions(&guest_output, &["monday: OK", "tuesday: OK"]);
    assert!(!site.path("tutorial/vm.qcow2").exists(), "the data came from the backups");
    let log = site.run("cat tutorial/vm.log");
    assert!(!log.contains("warn:") && !log.contains("error:"), "{log}");
}
