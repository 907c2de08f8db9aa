//! Applies a config file of any dialect, with its includes, and prints settings as a config file.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use glob::{GlobError, MatchOptions};

use super::builder::ConfigBuilder;
use super::lines::{self, Line};
use super::memcached::getopt;
use super::settings::{SETTINGS, Setting, Settings};
use super::text::{file_name, same_name};
use super::{memcached, redis, server_config};

pub const INCLUDE: &str = "include";
const MAX_INCLUDE_DEPTH: usize = 8;

/// The depth limit is not enough, since wildcards can multiply the files at each depth.
const MAX_FILES: usize = 1024;

/// Every setting name that is valid both as a flag and in any kind of file.
pub(super) fn names() -> impl Iterator<Item = &'static str> {
    SETTINGS.iter().flat_map(Setting::names).chain(redis::names()).chain([INCLUDE])
}

pub fn read(path: &Path, builder: &mut ConfigBuilder) -> Result<(), String> {
    apply(path, lines::read_settings(path)?, builder)
}

pub(super) fn read_standard_input(builder: &mut ConfigBuilder) -> Result<(), String> {
    apply(Path::new("-"), lines::parse_settings(io::stdin().lock(), "standard input")?, builder)
}

/// Reads the files that `--include` names.
pub(super) fn include(pattern: &[u8], builder: &mut ConfigBuilder) -> Result<(), String> {
    matching(pattern)?.iter().try_for_each(|path| read(path, builder))
}

pub(super) fn apply(path: &Path, lines: Vec<Line>, builder: &mut ConfigBuilder) -> Result<(), String> {
    let mut lines = with_includes(lines, 0, &mut 1)?;
    if server_config::is_server_config(path, &lines) {
        server_config::set_defaults(path, builder)?;
    }
    let is_for_redis = redis::is_named_in(path) || lines.iter().any(|line| redis::is_redis_only(&line.name));
    let is_for_memcached = is_for_memcached(path, &lines);
    if !is_for_memcached {
        refuse_port_flag(&lines, is_for_redis)?;
    }
    let flags = memcached::take_flags(path, &mut lines, builder)?;
    memcached::apply(&flags, builder)?;
    builder.redis.is_drop_in |= is_for_redis;
    let hint = redis::replication_hint(lines.iter().map(|line| (&*line.name, &*line.value)));
    builder.redis.replication_hint = builder.redis.replication_hint.or(hint);
    builder.memcached.is_drop_in |= is_for_memcached;
    let known: Vec<_> = names().chain(server_config::names()).chain(memcached::variables()).collect();
    for line in &lines {
        let (name, value) = (line.name_among(&known)?, line.required_value()?);
        if redis::is_acl_rule(name, &line.value) {
            builder.declare_user(&line.place, value).map_err(|why| line.error(why))?;
            continue;
        }
        server_config::set(name, &line.value, builder)
            .unwrap_or_else(|| builder.set(name, value))
            .map_err(|why| line.error(why))?;
    }
    Ok(())
}

/// Whether the file is memcached's. A line like `--port 6400` proves nothing: it may be pasted from any command line.
fn is_for_memcached(path: &Path, lines: &[Line]) -> bool {
    let (flags, others): (Vec<_>, Vec<_>) = lines.iter().partition(|line| line.name.starts_with('-'));
    let is_own_long_name = |name: &str| getopt::is_long_name(name) && Setting::named(name).is_none();
    let is_memcached_only = |line: &&Line| line.name.strip_prefix("--").is_none_or(is_own_long_name);
    // `logfile` is the only line in Debian's `memcached.conf` that is not a flag.
    let has_only_flags = others.iter().all(|line| same_name(&line.name, "logfile"));
    let is_likely = has_only_flags || file_name(path).contains("memcached") || flags.iter().any(is_memcached_only);
    memcached::is_sysconfig(path, lines) || !flags.is_empty() && is_likely && !redis::is_named_in(path)
}

/// Refuses `--port` as ambiguous, unless a file that is not Redis's also has `port`, so that it must mean memcached's.
fn refuse_port_flag(lines: &[Line], is_for_redis: bool) -> Result<(), String> {
    let is_clear = !is_for_redis && lines.iter().any(|line| same_name(&line.name, "port"));
    let Some(line) = lines.iter().find(|line| line.name == "--port" && !is_clear) else { return Ok(()) };
    Err(line.error("--port is unclear in a file. Write port for Redis clients, or -p for memcached clients"))
}

/// Replaces each `include` line with the lines of its files. `files` counts the files read so far.
fn with_includes(lines: Vec<Line>, depth: usize, files: &mut usize) -> Result<Vec<Line>, String> {
    let mut all = Vec::new();
    for line in lines {
        if !same_name(&line.name, INCLUDE) {
            all.push(line);
            continue;
        }
        for path in matching(line.required_value()?).map_err(|why| line.error(why))? {
            *files += 1;
            if depth == MAX_INCLUDE_DEPTH || *files > MAX_FILES {
                let limits = format!("{MAX_INCLUDE_DEPTH} deep or {MAX_FILES} files");
                return Err(line.error(format_args!("includes go over {limits}. Look for a loop")));
            }
            all.extend(with_includes(lines::read_settings(&path)?, depth + 1, files)?);
        }
    }
    Ok(all)
}

/// Expands an include pattern. As in Redis, wildcards match files in name order, and may match none.
fn matching(pattern: &[u8]) -> Result<Vec<PathBuf>, String> {
    let path = Path::new(OsStr::from_bytes(pattern));
    let Some(pattern) = path.to_str().filter(|text| text.contains(['*', '?', '[']) && !path.exists()) else {
        return Ok(vec![path.into()]);
    };
    let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
    let paths = glob::glob_with(pattern, options).map_err(|why| format!("{pattern:?} is no pattern: {}", why.msg))?;
    // Fail on a directory that cannot be listed, since it may hold the file that sets the password.
    let cannot_list = |error: GlobError| format!("cannot read {}: {}", error.path().display(), error.error());
    paths.map(|path| path.map_err(cannot_list)).collect()
}

/// Prints `settings` as a config file. A secret is redacted, and start-up refuses the file until it is filled in.
pub fn print(settings: &Settings) -> String {
    let line = |setting: &Setting| format!("{} {}\n", setting.name, lines::quote(setting.get(settings)));
    SETTINGS.iter().filter(|setting| setting.has_effect()).map(line).collect()
}
