//! Settings in the making. Files and flags are laid over the defaults in turn, and the last word on a setting wins.

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;

use super::settings::{Setting, Settings};
use super::value::Policy;
use super::{memcached, redis};

/// All that files and flags have said.
pub struct Configuration {
    pub settings: Settings,
    /// The names that were given and mean nothing here.
    pub ignored: BTreeSet<String>,
    /// Whether `maxmemory` was given, rather than left to its default.
    pub has_chosen_memory: bool,
    /// The files that Redis would load with these settings.
    pub redis_files: Vec<PathBuf>,
}

#[derive(Default)]
pub struct Draft {
    pub(super) settings: Settings,
    pub(super) redis: redis::Hints,
    pub(super) memcached: memcached::Hints,
    chosen: HashSet<&'static str>,
    ignored: BTreeSet<String>,
}

impl Draft {
    /// Takes Redis's names too. The error is a whole sentence that starts with the name, without its full stop.
    pub fn set(&mut self, name: &str, text: &str) -> Result<(), String> {
        let Some(setting) = Setting::named(name).filter(|_| !redis::is_acl_rule(name, text)) else {
            return redis::set(name, text, self);
        };
        if !setting.has_effect() {
            self.ignore(name);
        }
        self.chosen.insert(setting.name);
        setting.set(&mut self.settings, text)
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

    pub(super) fn ignore(&mut self, name: &str) {
        self.ignored.insert(name.into());
    }

    /// Fills in the defaults that depend on other settings.
    pub fn finish(mut self) -> Result<Configuration, String> {
        memcached::set_defaults(&mut self)?;
        redis::set_defaults(&mut self)?;
        if self.settings.data_dir.is_some() {
            self.suggest("maxmemory-policy", Policy::NoEviction.name())?;
        }
        let (redis_files, has_chosen_memory) = (self.redis.data_files(), self.is_chosen("maxmemory"));
        Ok(Configuration { settings: self.settings, ignored: self.ignored, has_chosen_memory, redis_files })
    }
}
