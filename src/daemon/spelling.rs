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
