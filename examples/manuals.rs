//! Writes the man pages and shell completions into a tree such as `/usr/share`.
//!
//! Usage: `cargo run --example manuals DIRECTORY`

use std::fs;
use std::io;
use std::path::PathBuf;

use clap::CommandFactory;
use clap_complete::Shell;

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
            clap_complete::generate(
                shell,
                &mut command,
                &name,
                &mut fs::File::create(directory(place)?.join(file))?,
            );
        }
    }
    Ok(())
}
