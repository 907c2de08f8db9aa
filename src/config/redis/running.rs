//! Redis's names in `CONFIG GET` and `CONFIG SET`. Some stand for a setting of Larder's, and the rest are only stored.

use std::path::{self, Path, PathBuf};

use super::names::risk_of;
use crate::config::redis_values::{CERTIFICATE_USERS, NO_CERTIFICATE_USERS};
use crate::config::redis_values::{RedisValues, SYNC_MODES, SaveSchedule, UnusedSetting, position_in};
use crate::config::settings::{Setting, Settings};
use crate::config::value::{Durability, Value};

const SHUTDOWN_FLAGS: [&str; 5] = ["default", "save", "nosave", "now", "force"];

/// The older spellings of four names, which `CONFIG GET` in Redis gives too.
const WITH_UNDERSCORES: [&str; 4] = ["aof_rewrite_cpulist", "bgsave_cpulist", "bio_cpulist", "server_cpulist"];

/// Whether the value of the setting `name`, which may be Larder's or Redis's, must be kept out of logs.
pub fn is_secret(name: &str) -> bool {
    Setting::named(name).is_some_and(|it| it.is_secret) || UnusedSetting::named(name).is_some_and(|it| it.is_secret())
}

/// The values that `CONFIG REWRITE` has to keep under Redis's names.
pub fn stored_values(settings: &Settings) -> impl Iterator<Item = (&'static str, String)> {
    let RedisValues { unused, schedule, sync_mode } = &settings.redis;
    let unused = UnusedSetting::all().map(|setting| (setting.name, unused.get(setting).into()));
    unused.chain([("appendfsync", SYNC_MODES[*sync_mode].into()), ("save", schedule.to_string())])
}

/// Every one of Redis's names that is not also Larder's, with the value that describes this server.
pub fn values(settings: &Settings) -> impl Iterator<Item = (&'static str, String)> {
    let dump = absolute(&settings.dump_file);
    let directory = settings.data_dir.as_deref().map_or_else(|| dump.parent().unwrap_or(&dump).into(), absolute);
    let implied = [
        ("appendfsync", sync_mode(settings).into()),
        ("appendonly", settings.data_dir.is_some().show()),
        ("dbfilename", dump.file_name().unwrap_or_default().display().to_string()),
        ("dir", directory.display().to_string()),
        ("shutdown-on-sigterm", if settings.save_on_shutdown { "save" } else { "default" }.into()),
    ];
    let older = WITH_UNDERSCORES.into_iter().filter_map(|name| {
        UnusedSetting::named(&name.replace('_', "-")).map(|setting| (name, settings.redis.unused.get(setting).into()))
    });
    stored_values(settings).filter(|&(name, _)| name != "appendfsync").chain(implied).chain(older)
}

fn sync_mode(settings: &Settings) -> &'static str {
    match (settings.data_dir.as_ref().map(|_| settings.durability), SYNC_MODES[settings.redis.sync_mode]) {
        (Some(Durability::Always), _) => "always",
        (Some(Durability::Lazy), _) => "no",
        (Some(Durability::EverySecond), "always") => "everysec",
        (_, given) => given,
    }
}

/// Why `CONFIG SET` cannot change a setting.
pub enum Refusal {
    Unknown,
    Immutable,
    /// It needs `enable-protected-configs`.
    Protected,
    Invalid(String),
}

/// Changes a setting of Redis's on a running server. `name` is in lower case.
pub fn set_running(settings: &mut Settings, name: &str, value: &str, may_move_dump: bool) -> Result<(), Refusal> {
    let (_, current) = values(settings).find(|&(known, _)| known == name).ok_or(Refusal::Unknown)?;
    let invalid = |why: &str| Refusal::Invalid(why.into());
    let none_of =
        |choices: &[&str]| invalid(&format!("argument(s) must be one of the following: {}", choices.join(", ")));
    match name {
        // Setup scripts often ask for what is so already.
        "appendonly" if value.eq_ignore_ascii_case(&current) => {}
        "dbfilename" | "dir" if value == current => {}
        "appendonly" => return Err(Refusal::Immutable),
        "dbfilename" | "dir" if !may_move_dump => return Err(Refusal::Protected),
        "dbfilename" if Path::new(value).file_name().is_none_or(|file_name| file_name != value) => {
            return Err(invalid("dbfilename can't be a path, just a filename"));
        }
        "dbfilename" => settings.dump_file.set_file_name(value),
        "dir" if settings.data_dir.is_some() => return Err(invalid("only a restart can change the data directory")),
        "dir" if !Path::new(value).is_dir() => return Err(invalid("No such file or directory")),
        "dir" => {
            settings.dump_file = absolute(Path::new(value)).join(settings.dump_file.file_name().unwrap_or_default())
        }
        "save" => {
            settings.redis.schedule = SaveSchedule::parse(value).ok_or_else(|| invalid("Invalid save parameters"))?
        }
        "appendfsync" => {
            settings.redis.sync_mode = position_in(&SYNC_MODES, value).ok_or_else(|| none_of(&SYNC_MODES))?;
            if settings.data_dir.is_some() && !value.eq_ignore_ascii_case(&current) {
                // Even with `no`, Redis's data survives a kill, so no mode means `lazy`.
                let is_always = value.eq_ignore_ascii_case("always");
                settings.durability = if is_always { Durability::Always } else { Durability::EverySecond };
            }
        }
        CERTIFICATE_USERS if !value.eq_ignore_ascii_case("off") => return Err(invalid(NO_CERTIFICATE_USERS)),
        "shutdown-on-sigterm" => {
            if value.split(' ').any(|flag| position_in(&SHUTDOWN_FLAGS, flag).is_none()) {
                return Err(none_of(&SHUTDOWN_FLAGS));
            }
            settings.save_on_shutdown = value.split(' ').any(|flag| flag.eq_ignore_ascii_case("save"));
        }
        _ => {
            let setting = UnusedSetting::named(name).filter(|setting| setting.is_live).ok_or(Refusal::Immutable)?;
            risk_of(name, value).map_or(Ok(()), |why| Err(invalid(why)))?;
            let parsed = setting.parse(value).map_err(|why| invalid(&format!("{name} {value:?} {why}")))?;
            settings.redis.unused.set(setting, parsed);
        }
    }
    Ok(())
}

fn absolute(path: &Path) -> PathBuf {
    path::absolute(path).unwrap_or_else(|_| path.into())
}
