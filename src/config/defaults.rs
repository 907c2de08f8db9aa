//! The last stage of configuration: filling in the defaults that depend on other settings.

use std::path::PathBuf;

use super::builder::ConfigBuilder;
use super::memcached;
use super::settings::Settings;
use super::user_line::UserLine;
use super::value::{Durability, Policy, Value};

/// The final result of all config files and flags.
pub struct Configuration {
    pub settings: Settings,
    /// The config file that the command line named.
    pub file: Option<PathBuf>,
    pub users: Vec<UserLine>,
    /// Warnings for the operator, where a file or a flag may not do what it seems to.
    pub warnings: Vec<String>,
    /// Whether `maxmemory` was given, rather than left to its default.
    pub has_chosen_memory: bool,
    /// The files that Redis would load with these settings.
    pub redis_files: Vec<PathBuf>,
}

impl ConfigBuilder {
    pub fn finish(mut self) -> Result<Configuration, String> {
        memcached::set_defaults(&mut self)?;
        set_redis_defaults(&mut self)?;
        if self.settings.data_dir.is_some() {
            self.set_default("maxmemory-policy", Policy::NoEviction.name())?;
        }
        if self.has_had_password && !self.settings.has_password() {
            self.warnings.push("there is no password, since an empty one is given after the real one".into());
        }
        if !self.ignored.is_empty() {
            let names = Vec::from_iter(self.ignored.iter().map(String::as_str)).join(", ");
            self.warnings.push(format!("ignoring settings that have no meaning in larder: {names}"));
        }
        let (redis_files, has_chosen_memory) = (self.redis.data_files(), self.is_explicit("maxmemory"));
        Ok(Configuration {
            settings: self.settings,
            file: None,
            users: self.users,
            warnings: self.warnings,
            has_chosen_memory,
            redis_files,
        })
    }
}

fn set_redis_defaults(builder: &mut ConfigBuilder) -> Result<(), String> {
    if builder.redis.is_drop_in {
        builder.set_default("maxmemory-policy", Policy::NoEviction.name())?;
    } else if let Some(name) = builder.redis.replication_hint {
        builder.set_default("maxmemory-policy", Policy::NoEviction.name())?;
        if !builder.is_explicit("maxmemory-policy") && builder.settings.data_dir.is_none() {
            let why = format!("no key is evicted, since a file with {name} is taken for Redis's");
            builder.warnings.push(format!("{why}. Set maxmemory-policy to choose"));
        }
    }
    builder.set_default("dump-file", &builder.redis.dump_file().show())?;
    builder.set_default("save-on-shutdown", &builder.redis.saves_on_sigterm.show())?;
    if builder.redis.is_supervised {
        builder.settings.daemonize = false;
    }
    let Some(directory) = builder.redis.persistent_directory().map(String::from) else { return Ok(()) };
    builder.set_default("data-dir", &directory)?;
    // Even with `appendfsync no` Redis's data survives a kill, so no Redis setting maps to `lazy`.
    if builder.redis.appends && builder.redis.syncs_always {
        builder.set_default("durability", Durability::Always.name())?;
    }
    // Keys that Redis would evict move to disk instead, so limit the disk or they would fill it.
    if builder.is_explicit("maxmemory-policy") && builder.settings.maxmemory_policy != Policy::NoEviction {
        builder.set_default("max-disk", &builder.settings.maxmemory.0.saturating_mul(2).to_string())?;
    }
    Ok(())
}
