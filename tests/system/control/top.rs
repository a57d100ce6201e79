//! `vblkctl top` in a real terminal.

use rustix::process::{Pid, Signal, kill_process};

use super::start_named;
use super::terminal::Terminal;
use crate::support::*;

const PROGRAM: &str = env!("CARGO_BIN_EXE_vblkctl");

/// Waits for a screen whose lines pass `test`, and returns them.
#[track_caller]
fn lines_when(terminal: &Terminal, test: impl Fn(&[&str]) -> bool) -> Vec<String> {
    let screen = terminal.wait_for(|screen| test(&screen.lines().collect::<Vec<_>>()));
    screen.lines().map(str::to_owned).collect()
}

#[test]
fn top_shows_activity_on_a_terminal_and_as_json() {
    require!(Terminal::is_available(), "tmux");
    let site = Site::new();
    let (_daemon, mut driver) = site.serve("--create 1M");
    let terminal =
        Terminal::open(&site, 120, 24, &format!("{PROGRAM} top --interval 0.1; echo $? >status"));
    let screen = terminal.wait_for(|screen| {
        driver.ok(&Req::read(0, 512));
        screen
            .lines()
            .any(|line| line.starts_with("disk") && line.contains("serving") && line.contains('█'))
    });
    assert_mentions(&screen, &["1 disk ", "WRITTEN/S", "DEPTH", "p99 latency"]);
    terminal.press("q");
    wait_until("top quits", || {
        std::fs::read(site.path("status")).is_ok_and(|status| status == b"0\n")
    });
    assert_eq!(site.ask("top --count 1 --interval 0.05")[0]["read_iops"], 0.0);
}

#[test]
fn the_table_of_thirty_disks_comes_first_at_every_size() {
    require!(Terminal::is_available(), "tmux");
    let site = Site::new();
    let name = |number: usize| format!("customer-prod-db-{number:02}");
    let mut daemons: Vec<Daemon> =
        (1..=30).map(|number| start_named(&site, &number.to_string(), &name(number))).collect();
    daemons.pop().unwrap().kill();
    // So long an interval that only a key or a new size redraws.
    let terminal = Terminal::open(&site, 80, 24, &format!("{PROGRAM} top --interval 3600"));

    for (width, height) in [(80, 24), (40, 10), (24, 5), (200, 20), (80, 24)] {
        terminal.resize(width, height);
        let rows = height - 2;
        let lines = lines_when(&terminal, |lines| {
            lines.len() == height
                && lines[0].starts_with(&format!("30 disks  ↓{} more", 30 - rows))
                && lines[1].contains("ERRORS")
                && lines[height - 1].contains(&format!("{rows:02} "))
        });
        for (line, number) in lines[2..].iter().zip(1..) {
            let shown = line.split(' ').next().unwrap();
            let is_whole = shown == name(number) || width < 80;
            assert!(is_whole && shown.ends_with(&format!("-{number:02}")), "{lines:#?}");
        }
        assert!(width < 40 || lines[0].contains("1 unwell"), "{lines:#?}");
    }

    terminal.press("PageDown Down");
    lines_when(&terminal, |lines| {
        lines[0].contains("↑2 ↓6 more") && lines[2].starts_with(&name(3))
    });
    terminal.press("End");
    lines_when(&terminal, |lines| lines[0].contains("↑8 more") && lines[23].contains("-30 dead"));
    terminal.resize(1, 1);
    terminal.resize(120, 45);
    terminal.wait_for(|screen| {
        screen.contains(&name(1))
            && screen.contains("-30: the daemon is dead")
            && screen.contains("p99 latency")
    });
}

/// Starts `top` under a shell that outlives it and ignores SIGHUP, as `sudo` or `nohup` may.
fn top_in_a_shell(site: &Site) -> (Terminal<'_>, Pid) {
    site.write(
        "script",
        format!(
            "trap '' HUP; stty -g >before; sh -c 'echo $$ >pid; exec {PROGRAM} top'; echo $? >status
             stty -g >after && read -r _"
        ),
    );
    let terminal = Terminal::open(site, 80, 24, "sh script");
    terminal.wait_for(|screen| screen.contains("No vblkd is running"));
    (terminal, Pid::from_raw(site.run("cat pid").trim().parse().unwrap()).unwrap())
}

fn contents_once_written(site: &Site, file: &str) -> String {
    let read = || std::fs::read_to_string(site.path(file)).unwrap_or_default();
    wait_until(&format!("{file} is written"), || read().ends_with('\n'));
    read().trim().to_owned()
}

#[test]
fn a_signal_leaves_the_terminal_as_it_was() {
    require!(Terminal::is_available(), "tmux");
    for signal in [Signal::TERM, Signal::INT] {
        let site = Site::new();
        let (terminal, pid) = top_in_a_shell(&site);
        assert_eq!(terminal.query("#{alternate_on} #{cursor_flag}"), "1 0");
        kill_process(pid, signal).unwrap();
        assert_eq!(contents_once_written(&site, "after"), contents_once_written(&site, "before"));
        assert_eq!(contents_once_written(&site, "status"), (128 + signal.as_raw()).to_string());
        wait_until("the screen is back", || {
            terminal.query("#{alternate_on} #{cursor_flag}") == "0 1"
        });
    }
}

#[test]
fn a_closed_terminal_ends_top() {
    require!(Terminal::is_available(), "tmux");
    let site = Site::new();
    drop(top_in_a_shell(&site));
    assert_ne!(contents_once_written(&site, "status"), "101", "it panicked");
}
