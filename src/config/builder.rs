//! Collects settings from files and flags. Each is applied over the defaults in turn, and the last value wins.

use std::collections::{BTreeSet, HashSet};
use std::net::IpAddr;

use super::redis;
use super::settings::{Setting, Settings};
use super::user_line::UserLine;
use super::value::{FileMode, as_text};

#[derive(Default)]
pub struct ConfigBuilder {
    pub(super) settings: Settings,
    pub(super) redis: redis::RedisHints,
    pub(super) memcached: MemcachedHints,
    pub(super) users: Vec<UserLine>,
    explicit: HashSet<&'static str>,
    /// The settings that were given but have no meaning in Larder.
    pub(super) ignored: BTreeSet<String>,
    pub(super) warnings: Vec<String>,
    pub(super) has_had_password: bool,
}

/// What memcached's flags imply beyond the settings that they set.
#[derive(Default)]
pub struct MemcachedHints {
    /// Whether Larder was started as a drop-in replacement for memcached, and so takes its defaults.
    pub is_drop_in: bool,
    /// The addresses given with `-l`, on which memcached would serve any client.
    pub trusted: Vec<IpAddr>,
    pub socket_mode: Option<FileMode>,
}

impl ConfigBuilder {
    /// Sets one of Larder's or Redis's settings. The error is a sentence that starts with `name`, with no full stop.
    pub fn set(&mut self, name: &str, value: impl AsRef<[u8]>) -> Result<(), String> {
        let (value, lossy) = (value.as_ref(), String::from_utf8_lossy(value.as_ref()));
        self.redis.has_redis_only_setting |= redis::is_redis_only(name);
        if redis::is_acl_rule(name, &lossy) {
            return self.declare_user("--user", value);
        }
        let Some(setting) = Setting::named(name) else {
            let text = if redis::is_ignored(name) { Ok("") } else { as_text(value) };
            let has_effect = redis::set(name, text.map_err(|why| format!("{name} {why}"))?, &mut self.redis)?;
            self.settings.redis.note(name, &lossy);
            self.ignored.extend((!has_effect).then(|| name.into()));
            return Ok(());
        };
        if !setting.has_effect() {
            self.ignore(name);
        }
        self.explicit.insert(setting.name);
        self.has_had_password |= self.settings.has_password();
        setting.set(&mut self.settings, value)
    }

    /// A line that only repeats another does no harm, although Redis refuses it.
    pub(super) fn declare_user(&mut self, place: &str, value: &[u8]) -> Result<(), String> {
        let line = UserLine::parse(place, value)?;
        if self.users.iter().all(|known| known.words != line.words) {
            self.users.push(line);
        }
        Ok(())
    }

    /// Sets a setting unless it has been given explicitly.
    pub(super) fn set_default(&mut self, name: &str, text: &str) -> Result<(), String> {
        match Setting::named(name) {
            Some(setting) if !self.is_explicit(name) => setting.set(&mut self.settings, text),
            _ => Ok(()),
        }
    }

    pub(super) fn is_explicit(&self, name: &str) -> bool {
        self.explicit.contains(name)
    }

    /// Keeps the setting's value, but lets `set_default` replace it.
    pub(super) fn treat_as_default(&mut self, name: &str) {
        self.explicit.remove(name);
    }

    pub(super) fn ignore(&mut self, name: &str) {
        self.ignored.insert(name.into());
    }
}
