//! Settings in the making. Files and flags are laid over the defaults in turn, and the last word on a setting wins.

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;

use super::settings::{Setting, Settings};
use super::value::{Policy, as_text};
use super::{memcached, redis};

/// All that files and flags have said.
pub struct Configuration {
    pub settings: Settings,
    /// What the operator should hear: where files and flags may not do what they seem to.
    pub warnings: Vec<String>,
    /// Whether `maxmemory` was given, rather than left to its default.
    pub has_chosen_memory: bool,
    /// The files that Redis would load with these settings.
    pub redis_files: Vec<PathBuf>,
}

#[derive(Default)]
pub struct ConfigBuilder {
    pub(super) settings: Settings,
    pub(super) redis: redis::Hints,
    pub(super) memcached: memcached::Hints,
    chosen: HashSet<&'static str>,
    /// The names that were given and mean nothing here.
    ignored: BTreeSet<String>,
    warnings: Vec<String>,
    has_had_password: bool,
}

impl ConfigBuilder {
    /// Takes Redis's names too. The error is a whole sentence that starts with the name, without its full stop.
    pub fn set(&mut self, name: &str, value: impl AsRef<[u8]>) -> Result<(), String> {
        let (value, lossy) = (value.as_ref(), String::from_utf8_lossy(value.as_ref()));
        self.redis.has_own_setting |= redis::is_redis_only(name);
        let Some(setting) = Setting::named(name).filter(|_| !redis::is_acl_rule(name, &lossy)) else {
            let text = if redis::is_ignored(name) { Ok("") } else { as_text(value) };
            return redis::set(name, text.map_err(|why| format!("{name} {why}"))?, self);
        };
        if !setting.has_effect() {
            self.ignore(name);
        }
        self.chosen.insert(setting.name);
        self.has_had_password |= self.settings.has_password();
        setting.set(&mut self.settings, value)
    }

    /// Changes a default.
    pub(super) fn suggest(&mut self, name: &str, text: &str) -> Result<(), String> {
        match Setting::named(name) {
            Some(setting) if !self.is_chosen(name) => setting.set(&mut self.settings, text),
            _ => Ok(()),
        }
    }

    pub(super) fn is_chosen(&self, name: &str) -> bool {
        self.chosen.contains(name)
    }

    /// The setting keeps its value, but from now on as a default.
    pub(super) fn treat_as_default(&mut self, name: &str) {
        self.chosen.remove(name);
    }

    pub(super) fn ignore(&mut self, name: &str) {
        self.ignored.insert(name.into());
    }

    pub(super) fn warn(&mut self, warning: impl Into<String>) {
        self.warnings.push(warning.into());
    }

    /// Fills in the defaults that depend on other settings.
    pub fn finish(mut self) -> Result<Configuration, String> {
        memcached::set_defaults(&mut self)?;
        redis::set_defaults(&mut self)?;
        if self.settings.data_dir.is_some() {
            self.suggest("maxmemory-policy", Policy::NoEviction.name())?;
        }
        if self.has_had_password && !self.settings.has_password() {
            self.warn("there is no password, since an empty one is given after the real one");
        }
        if !self.ignored.is_empty() {
            let names = Vec::from_iter(self.ignored.iter().map(String::as_str)).join(", ");
            self.warn(format!("ignoring settings that have no meaning in larder: {names}"));
        }
        let (redis_files, has_chosen_memory) = (self.redis.data_files(), self.is_chosen("maxmemory"));
        Ok(Configuration { settings: self.settings, warnings: self.warnings, has_chosen_memory, redis_files })
    }
}
