//! The settings that Redis and Valkey have and Larder lacks. Each is translated, ignored or refused.

mod names;
mod syntax;

use std::path::{Path, PathBuf};

pub use names::{is_ignored, is_list, is_redis_only, names};
pub use syntax::{has_setting, read_line, value_of};

use super::text::file_name;
use super::value::Value;
use crate::sys::service_manager;

/// The Redis settings seen so far. They are translated at the end, since their meaning depends on each other.
#[derive(Default)]
pub struct RedisHints {
    /// Whether Larder was started with a Redis config file or under Redis's name, and so takes its defaults.
    pub is_drop_in: bool,
    pub has_redis_only_setting: bool,
    dir: Option<String>,
    saves: Option<bool>,
    pub appends: bool,
    pub syncs_always: bool,
    pub is_supervised: bool,
    dump_name: Option<String>,
    append_name: Option<String>,
    append_directory: Option<String>,
}

impl RedisHints {
    fn directory(&self) -> Option<&str> {
        self.dir.as_deref().or((self.appends || self.saves == Some(true)).then_some("."))
    }

    /// The directory that Redis would save data in, if any. It takes snapshots unless it is told not to.
    pub fn persistent_directory(&self) -> Option<&str> {
        self.directory().filter(|_| self.appends || self.saves != Some(false))
    }

    /// The files that Redis would load at start-up. It loads its dump even if it never saves one.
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

/// Tells Redis's `user`, which has ACL rules after the name, from Larder's, which is one word.
pub fn is_acl_rule(name: &str, value: &str) -> bool {
    name == "user" && value.contains(char::is_whitespace)
}

/// Records a setting of Redis's in `hints`. Returns false if the setting is ignored.
pub fn set(name: &str, value: &str, hints: &mut RedisHints) -> Result<bool, String> {
    let lower_case = value.to_ascii_lowercase();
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
        _ => {
            let Some(why) = names::risk_of(name, value) else { return Ok(false) };
            // Keep the value out of the message, since it may hold a password.
            return Err(format!("{name} cannot be ignored safely: {why}. Remove it if you can do without it"));
        }
    }
    Ok(true)
}
