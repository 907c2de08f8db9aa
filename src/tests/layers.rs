//! Imports point down only.

use std::fs;
use std::path::{Path, PathBuf};

/// From the top. A module may name only those after it.
const LAYERS: &str = "main fuzz cli bench tools background monitor net protocol commands instance keyspace lua rdb \
                      clients disk memory values glob stats logging config error time quoting number sys";

fn files_in(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files_in(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

#[test]
fn imports_point_down() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for file in files_in(source.clone()) {
        let name = file.strip_prefix(&source).unwrap().to_str().unwrap();
        if !name.ends_with(".rs") || name.contains("tests") {
            continue;
        }
        let module = name.split(['/', '.']).next().unwrap();
        let allowed: Vec<_> = LAYERS.split_whitespace().skip_while(|&layer| layer != module).collect();
        assert!(!allowed.is_empty(), "{module} has no place among the layers");
        let text = fs::read_to_string(&file).unwrap();
        let without_tests = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        for path in without_tests.split("crate::").skip(1) {
            let used = path.split(|letter: char| !letter.is_alphanumeric() && letter != '_').next().unwrap();
            assert!(allowed.contains(&used), "src/{name} reaches up to crate::{used}");
        }
    }
}
