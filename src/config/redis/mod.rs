//! The settings that Redis and Valkey have and Larder lacks. Each is translated, ignored or refused.

mod names;
mod syntax;

use std::path::{Path, PathBuf};

pub use names::{is_ignored, is_list, is_redis_only, names};
pub use syntax::{has_setting, read_line, value_of};

use super::draft::ConfigBuilder;
use super::text::file_name;
use super::value::{Durability, Policy, Value};
use crate::sys::service_manager;

/// What Redis's settings have said so far. They mean something only together.
#[derive(Default)]
pub struct Hints {
    /// Whether Larder was started from a file of Redis's, or under its name.
    pub is_stand_in: bool,
    /// Whether a setting was given that only Redis has a use for.
    pub has_own_setting: bool,
    dir: Option<String>,
    saves: Option<bool>,
    appends: bool,
    syncs_always: bool,
    is_supervised: bool,
    dump_name: Option<String>,
    append_name: Option<String>,
    append_directory: Option<String>,
}

impl Hints {
    fn directory(&self) -> Option<&str> {
        self.dir.as_deref().or((self.appends || self.saves == Some(true)).then_some("."))
    }

    /// Redis takes snapshots unless it is told not to.
    fn persistent_directory(&self) -> Option<&str> {
        self.directory().filter(|_| self.appends || self.saves != Some(false))
    }

    /// Redis loads its dump even if it never saves one.
    pub fn data_files(&self) -> Vec<PathBuf> {
        let Some(directory) = self.directory().map(Path::new) else { return Vec::new() };
        let mut files = vec![directory.join(self.dump_name.as_deref().unwrap_or("dump.rdb"))];
        if self.appends {
            files.push(directory.join(self.append_name.as_deref().unwrap_or("appendonly.aof")));
            files.push(directory.join(self.append_directory.as_deref().unwrap_or("appendonlydir")));
        }
        files
    }
}

pub fn is_named_in(path: &Path) -> bool {
    ["redis", "valkey"].iter().any(|name| file_name(path).contains(name))
}

/// Larder's `user` is one word, and Redis's has rules after it.
pub fn is_acl_rule(name: &str, value: &str) -> bool {
    name == "user" && value.contains(char::is_whitespace)
}

pub fn set(name: &str, value: &str, draft: &mut ConfigBuilder) -> Result<(), String> {
    let (hints, lower_case) = (&mut draft.redis, value.to_ascii_lowercase());
    let wrong = |why: &str| format!("{name} {value:?} {why}");
    match (name, &*lower_case) {
        ("dir", "") => return Err(wrong("is not a directory")),
        ("dir", _) => hints.dir = Some(value.into()),
        ("dbfilename", _) => hints.dump_name = Some(value.into()),
        ("appendfilename", _) => hints.append_name = Some(value.into()),
        ("appenddirname", _) => hints.append_directory = Some(value.into()),
        ("appendonly", _) => hints.appends = bool::parse(value).map_err(|why| wrong(&why))?,
        ("appendfsync", "always" | "everysec" | "no") => hints.syncs_always = lower_case == "always",
        ("appendfsync", _) => return Err(wrong("is not one of always, everysec, no")),
        ("save", " ") => hints.saves = hints.saves.or(Some(false)),
        ("save", _) if value.split_whitespace().all(|word| word.parse::<u64>().is_ok()) => {
            hints.saves = Some(!value.is_empty());
        }
        ("save", _) => return Err(wrong("is not a schedule. Write it like 3600 1, or \"\" for none")),
        ("supervised", "auto") => hints.is_supervised = service_manager::is_present(),
        ("supervised", manager) => hints.is_supervised = manager != "no",
        _ => match names::danger_of(name, value) {
            // The value stays out of the message, since it may hold a password.
            Some(why) => {
                return Err(format!("{name} cannot be ignored safely: {why}. Remove it if you can do without it"));
            }
            None => draft.ignore(name),
        },
    }
    Ok(())
}

pub fn set_defaults(draft: &mut ConfigBuilder) -> Result<(), String> {
    if draft.redis.is_stand_in {
        draft.suggest("maxmemory-policy", Policy::NoEviction.name())?;
    }
    if draft.redis.is_supervised {
        draft.settings.daemonize = false;
    }
    let Some(directory) = draft.redis.persistent_directory().map(String::from) else { return Ok(()) };
    draft.suggest("data-dir", &directory)?;
    // Even with `appendfsync no` Redis survives a kill, so nothing maps to lazy.
    if draft.redis.appends && draft.redis.syncs_always {
        draft.suggest("durability", Durability::Always.name())?;
    }
    // What Redis would evict moves to disk instead, and would fill it in the end.
    if draft.is_chosen("maxmemory-policy") && draft.settings.maxmemory_policy != Policy::NoEviction {
        draft.suggest("max-disk", &draft.settings.maxmemory.0.saturating_mul(2).to_string())?;
    }
    Ok(())
}
