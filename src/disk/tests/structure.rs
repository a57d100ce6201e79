//! Keeps the rules of `docs/architecture.md` for this folder.

use std::fs;
use std::path::{Path, PathBuf};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src/disk")
}

/// The code of the module at `path` and of those in it, without their tests.
fn sources(path: &Path) -> Vec<(PathBuf, String)> {
    if path.file_name().unwrap().to_string_lossy().contains("tests") {
        return Vec::new();
    }
    if let Ok(entries) = fs::read_dir(path) {
        return entries.flat_map(|entry| sources(&entry.unwrap().path())).collect();
    }
    let text = fs::read_to_string(path.with_extension("rs")).unwrap();
    vec![(path.to_owned(), text.split("#[cfg(test)]\nmod tests {").next().unwrap().to_owned())]
}

#[test]
fn each_module_imports_only_those_below_it() {
    let list = fs::read_to_string(root().join("mod.rs")).unwrap();
    let modules: Vec<&str> =
        list.lines().filter_map(|it| it.split_once("mod ")?.1.strip_suffix(';')).collect();
    assert!(modules.len() > 5);
    for (index, module) in modules.iter().enumerate() {
        for (path, code) in sources(&root().join(module)) {
            let parents = path.strip_prefix(root()).unwrap().iter().count()
                - usize::from(path.ends_with("mod.rs"));
            let up_to_disk = format!("use {}", "super::".repeat(parents));
            for rest in code.split("crate::disk::").skip(1).chain(code.split(&up_to_disk).skip(1)) {
                let names = match rest.strip_prefix('{') {
                    Some(group) => group.split('}').next().unwrap(),
                    None => {
                        rest.split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap()
                    }
                };
                for name in names.split(',').map(str::trim) {
                    assert!(modules[..=index].contains(&name), "{} uses {name}", path.display());
                }
            }
        }
    }
}

#[test]
fn no_flag_of_a_program_is_named() {
    for (path, code) in sources(&root()) {
        // Advice may quote the command line of another program.
        for line in code.lines().filter(|line| !line.contains("`qemu-img ")) {
            let has_flag = |rest: &str| rest.starts_with(|it: char| it.is_ascii_lowercase());
            assert!(!line.split("--").skip(1).any(has_flag), "{}: {line}", path.display());
        }
    }
}
