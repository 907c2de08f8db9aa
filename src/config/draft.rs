//! Settings in the making. Files and flags are laid over the defaults in turn, and the last word on a setting wins.

use std::collections::HashSet;

use super::settings::{Setting, Settings};
use super::value::Policy;

#[derive(Default)]
pub struct Draft {
    settings: Settings,
    chosen: HashSet<&'static str>,
}

impl Draft {
    /// The error is a whole sentence that starts with the name, without its full stop.
    pub fn set(&mut self, name: &str, text: &str) -> Result<(), String> {
        let setting = Setting::named(name).ok_or_else(|| format!("{name} is not a known setting"))?;
        self.chosen.insert(setting.name);
        setting.set(&mut self.settings, text)
    }

    /// Fills in the defaults that depend on other settings.
    pub fn finish(mut self) -> Settings {
        if self.settings.data_dir.is_some() && !self.chosen.contains("maxmemory-policy") {
            self.settings.maxmemory_policy = Policy::NoEviction;
        }
        self.settings
    }
}
