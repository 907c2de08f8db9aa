//! `server_config.txt`, in which users of the frame protocol configure their server.

use std::path::{self, Path};

use super::draft::ConfigBuilder;
use super::text::{Line, file_name, same_name};

const FILE_NAME: &str = "server_config.txt";
const POLICY: &str = "maxmemory-policy";

/// Its names, and Larder's for the same.
const NAMES: [(&str, &str); 4] = [
    ("SERVER_PORT", "frame-port"),
    ("NUM_WORKER_THREADS", "threads"),
    ("CACHE_LEN", "max-items"),
    ("REPLACEMENT_POLICY", POLICY),
];

/// These move any key to disk in their order, but drop only keys with a deadline, which a frame cannot give.
const LRU: &str = "volatile-lru";
const LFU: &str = "volatile-lfu";

pub fn names() -> impl Iterator<Item = &'static str> {
    NAMES.into_iter().map(|(theirs, _)| theirs)
}

pub fn is_server_config(path: &Path, lines: &[Line]) -> bool {
    file_name(path) == FILE_NAME || lines.iter().any(|line| names().any(|name| same_name(name, &line.name)))
}

/// What the file at `path` means without saying it.
pub fn set_defaults(path: &Path, draft: &mut ConfigBuilder) -> Result<(), String> {
    let data = path::absolute(path).map_err(|error| format!("cannot locate {}: {error}", path.display()))?;
    let data = data.with_file_name("data");
    let data = data.to_str().ok_or_else(|| format!("the path {} is not UTF-8. Rename it", data.display()))?;
    [("port", "0"), ("frame-port", "12365"), (POLICY, LRU), ("durability", "lazy"), ("data-dir", data)]
        .into_iter()
        .try_for_each(|(name, value)| draft.set(name, value))
}

/// `None` if the name is not one of this file's.
pub fn set(name: &str, value: &str, draft: &mut ConfigBuilder) -> Option<Result<(), String>> {
    let (_, ours) = NAMES.into_iter().find(|&(theirs, _)| theirs == name)?;
    let outcome = match (ours, &*value.to_ascii_uppercase()) {
        (POLICY, "LRU") => draft.set(POLICY, LRU),
        (POLICY, "LFU") => draft.set(POLICY, LFU),
        (POLICY, _) => Err(format!("{POLICY} {value:?} is not LRU or LFU")),
        _ => draft.set(ours, value),
    };
    Some(outcome.map_err(|why| why.replacen(ours, name, 1)))
}
