//! Writes the man pages and shell completions into a tree such as `/usr/share`.
//!
//! Usage: `cargo run --example manuals DIRECTORY`

use std::fs;
use std::io;
use std::path::PathBuf;

use clap::CommandFactory;
use clap_complete::Shell;

/// The commands that take a disk's name.
const NAMED: &str = "attach health incoming limit resize stats";

/// Makes the completion that clap wrote for `vblkctl` offer the names of disks.
fn with_disk_names(shell: Shell, script: String) -> String {
    let names = "vblkctl names 2>/dev/null";
    match shell {
        Shell::Bash => format!(
            "{script}
_vblkctl_with_disks() {{
    if [[ ' {NAMED} ' == *\" $3 \"* && $2 != -* ]]; then
        mapfile -t COMPREPLY < <({names} | while read -r name; do [[ $name != \"$2\"* ]] || printf '%q\\n' \"$name\"; done)
    else
        _vblkctl \"$@\"
    fi
}}
complete -F _vblkctl_with_disks -o bashdefault -o default vblkctl
"
        ),
        Shell::Zsh => {
            let offer = format!(":{{compadd -- ${{(f)\"$({names})\"}}}}'");
            let complete = |line: &str| match line.starts_with("':name -- ") {
                true => line.replace(":_default'", &offer) + "\n",
                false => format!("{line}\n"),
            };
            script.lines().map(complete).collect()
        }
        _ => format!("{script}complete -c vblkctl -f -n '__fish_seen_subcommand_from {NAMED}' -a '({names})'\n"),
    }
}

fn main() -> io::Result<()> {
    let share = PathBuf::from(
        std::env::args_os().nth(1).ok_or_else(|| io::Error::other("name a directory"))?,
    );
    let directory = |name: &str| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    for mut command in [vblkd::daemon::Options::command(), vblkd::ctl::Options::command()] {
        clap_mangen::generate_to(command.clone(), directory("man/man1")?)?;
        let name = command.get_name().to_owned();
        for (shell, place, file) in [
            (Shell::Bash, "bash-completion/completions", name.clone()),
            (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
            (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, &name, &mut script);
            let script = String::from_utf8_lossy(&script).into_owned();
            let script = if name == "vblkctl" { with_disk_names(shell, script) } else { script };
            fs::write(directory(place)?.join(file), script)?;
        }
    }
    let page = share.join("man/man1/vblkd.1");
    fs::write(&page, fs::read_to_string(&page)? + include_str!("../packaging/vblkd.1.tail"))
}
