//! The values of the settings that only Redis has.

mod schedule;
mod unused;

pub use schedule::SaveSchedule;
pub use unused::UnusedSetting;
use unused::UnusedValues;

pub const SYNC_MODES: [&str; 3] = ["everysec", "always", "no"];

pub const CERTIFICATE_USERS: &str = "tls-auth-clients-user";
pub const NO_CERTIFICATE_USERS: &str = "Larder logs no client in by its certificate";

/// What has been given under Redis's names and is not implied by Larder's own settings.
#[derive(Clone, Default)]
pub struct RedisValues {
    pub(super) unused: UnusedValues,
    pub(super) schedule: SaveSchedule,
    /// The index of `appendfsync` in `SYNC_MODES`.
    pub(super) sync_mode: usize,
}

impl RedisValues {
    pub fn save_schedule(&self) -> &SaveSchedule {
        &self.schedule
    }

    pub(super) fn wants_certificate_users(&self) -> bool {
        UnusedSetting::named(CERTIFICATE_USERS).is_some_and(|it| !self.unused.get(it).eq_ignore_ascii_case("off"))
    }

    /// Stores a value from a config file or a flag. A wrong one has either stopped start-up, or does not matter.
    pub fn note(&mut self, name: &str, value: &str) {
        match name {
            "save" => SaveSchedule::parse(value).into_iter().for_each(|line| self.schedule.add(line)),
            "appendfsync" => self.sync_mode = position_in(&SYNC_MODES, value).unwrap_or_default(),
            _ => {
                let Some(setting) = UnusedSetting::named(name) else { return };
                self.unused.set(setting, setting.parse(value).unwrap_or_else(|_| value.into()));
            }
        }
    }
}

pub fn position_in(choices: &[&str], word: &str) -> Option<usize> {
    choices.iter().position(|choice| choice.eq_ignore_ascii_case(word))
}
