//! Translates `server_config.txt`, the config file that users of the frame protocol already have.

use std::path::{self, Path};

use super::builder::ConfigBuilder;
use super::lines::Line;
use super::text::{file_name, same_name};

const FILE_NAME: &str = "server_config.txt";
const POLICY: &str = "maxmemory-policy";

/// The file's setting names, each with Larder's equivalent.
const NAMES: [(&str, &str); 4] = [
    ("SERVER_PORT", "frame-port"),
    ("NUM_WORKER_THREADS", "threads"),
    ("CACHE_LEN", "max-items"),
    ("REPLACEMENT_POLICY", POLICY),
];

/// A volatile policy moves any key to disk but drops only keys with a deadline, and a frame cannot set one.
const LRU: &str = "volatile-lru";
const LFU: &str = "volatile-lfu";

pub fn names() -> impl Iterator<Item = &'static str> {
    NAMES.into_iter().map(|(theirs, _)| theirs)
}

pub fn is_server_config(path: &Path, lines: &[Line]) -> bool {
    file_name(path) == FILE_NAME || lines.iter().any(|line| names().any(|name| same_name(name, &line.name)))
}

/// Applies the settings that such a file implies, including a data directory next to `path`.
pub fn set_defaults(path: &Path, builder: &mut ConfigBuilder) -> Result<(), String> {
    let data = path::absolute(path).map_err(|error| format!("cannot locate {}: {error}", path.display()))?;
    let data = data.with_file_name("data");
    let data = data.to_str().ok_or_else(|| format!("the path {} is not UTF-8. Rename it", data.display()))?;
    [("port", "0"), ("frame-port", "12365"), (POLICY, LRU), ("durability", "lazy"), ("data-dir", data)]
        .into_iter()
        .try_for_each(|(name, value)| builder.set(name, value))
}

/// Applies one of the file's own settings. Returns `None` if `name` is not one of them.
pub fn set(name: &str, value: &str, builder: &mut ConfigBuilder) -> Option<Result<(), String>> {
    let (_, ours) = NAMES.into_iter().find(|&(theirs, _)| theirs == name)?;
    let outcome = match (ours, &*value.to_ascii_uppercase()) {
        (POLICY, "LRU") => builder.set(POLICY, LRU),
        (POLICY, "LFU") => builder.set(POLICY, LFU),
        (POLICY, _) => Err(format!("{POLICY} {value:?} is not LRU or LFU")),
        _ => builder.set(ours, value),
    };
    Some(outcome.map_err(|why| why.replacen(ours, name, 1)))
}
