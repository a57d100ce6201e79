//! The flags behind the settings that the storage's errors point to.

use crate::disk::Setting;

/// The flag of `vblkd`, or for the scratch file that of `vblkctl`.
pub fn flag(setting: Setting) -> &'static str {
    match setting {
        Setting::BackingDirectory => "--backing-dir",
        Setting::BackingFile => "--backing-file",
        Setting::BackingFormat => "--backing-format",
        Setting::BackingSha256 => "--backing-sha256",
        Setting::CacheDirectory => "--cache-dir",
        Setting::CacheSize => "--cache-size",
        Setting::Create => "--create",
        Setting::Direct => "--direct",
        Setting::Engine => "--engine",
        Setting::Format => "--format",
        Setting::ImageMoved => "--image-moved",
        Setting::Locking => "--locking",
        Setting::LogicalBlockSize => "--logical-block-size",
        Setting::OtherWriters => "--share-rw",
        Setting::ReadOnly => "--read-only",
        Setting::RuntimeDirectory => "--runtime-dir",
        Setting::Scratch => "--scratch",
        Setting::ScratchLimit => "--scratch-limit",
        Setting::User => "--user",
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use crate::ctl;
    use crate::daemon::options::Options;

    #[test]
    fn each_spelling_is_a_real_flag() {
        let (daemon, ctl) = (Options::command(), ctl::Options::command());
        let of_backup = ctl.find_subcommand("backup").unwrap().get_arguments();
        let flags: Vec<&str> =
            daemon.get_arguments().chain(of_backup).filter_map(clap::Arg::get_long).collect();

        // The compiler makes sure that the match has an arm for each setting.
        let (source, _) = include_str!("spelling.rs").split_once("#[cfg(test)]").unwrap();
        let spellings: Vec<&str> = source.split('"').skip(1).step_by(2).collect();
        assert_eq!(spellings.len(), source.matches("=>").count());
        for spelling in spellings {
            let name = spelling.strip_prefix("--");
            assert!(name.is_some_and(|name| flags.contains(&name)), "{spelling}");
        }
    }
}
