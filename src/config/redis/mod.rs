//! The settings that Redis and Valkey have and Larder lacks. Each is translated, ignored or refused.

mod names;
mod running;
mod syntax;

use std::path::{Path, PathBuf};

pub use names::{is_ignored, is_list, is_redis_only, names};
pub use running::{Refusal, is_secret, set_running, stored_values, values};
pub use syntax::{has_setting, read_line, value_of};

use super::settings::Setting;
use super::text::{file_name, normalized};
use super::value::Value;
use crate::sys::service_manager;

/// The Redis settings seen so far. They are translated at the end, since their meaning depends on each other.
#[derive(Default)]
pub struct RedisHints {
    /// Whether Larder was started with a Redis config file or under Redis's name, and so takes its defaults.
    pub is_drop_in: bool,
    pub has_redis_only_setting: bool,
    /// The setting that [`replication_hint`] found in a file.
    pub replication_hint: Option<&'static str>,
    pub saves_on_sigterm: bool,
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

    /// The file that Redis would write its dump to.
    pub fn dump_file(&self) -> PathBuf {
        Path::new(self.dir.as_deref().unwrap_or_default()).join(self.dump_name())
    }

    fn dump_name(&self) -> &str {
        self.dump_name.as_deref().filter(|name| !name.is_empty()).unwrap_or("dump.rdb")
    }

    /// The files that Redis would load at start-up. It loads its dump even if it never saves one.
    pub fn data_files(&self) -> Vec<PathBuf> {
        let Some(directory) = self.directory().map(Path::new) else { return Vec::new() };
        let mut files = vec![directory.join(self.dump_name())];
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

/// Finds a setting of Redis's replication in a file that asks nothing of Larder's.
///
/// Releases without replication took such a file for Redis's, and it must not start to evict after an upgrade. They
/// refused a file that asks for replication, so that one gets Larder's defaults.
pub fn replication_hint<'a>(lines: impl Iterator<Item = (&'a str, &'a str)>) -> Option<&'static str> {
    let mut hint = None;
    for (name, value) in lines {
        let Some(setting) = Setting::named(&normalized(name)) else { continue };
        match (setting.name, &*value.to_ascii_lowercase()) {
            ("replicaof", "no one") | ("min-replicas-to-write", "0") | ("cluster-enabled", "no") => {}
            ("replicaof" | "min-replicas-to-write" | "cluster-enabled", _) => return None,
            ("sync-replicas" | "sync-replicas-timeout" | "repl-backlog-disk-size" | "replica-follow-restart", _) => {
                return None;
            }
            _ => {}
        }
        hint = hint.or(names::is_for_replication(setting).then_some(setting.name));
    }
    hint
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
        ("shutdown-on-sigterm", flags) => hints.saves_on_sigterm = flags.split_whitespace().any(|flag| flag == "save"),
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
