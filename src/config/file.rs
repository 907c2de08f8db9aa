//! Config files: reading one into a draft, and printing settings as one.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use glob::MatchOptions;

use super::draft::ConfigBuilder;
use super::memcached::getopt;
use super::settings::{SETTINGS, Setting, Settings};
use super::text::{self, Line, file_name, same_name};
use super::{frame, memcached, redis};

pub const INCLUDE: &str = "include";
const MAX_INCLUDE_DEPTH: usize = 8;

/// Wildcards could multiply the files at each depth.
const MAX_FILES: usize = 1024;

/// Every name that a flag or a line may have, but for those of one kind of file.
pub(super) fn names() -> impl Iterator<Item = &'static str> {
    SETTINGS.iter().flat_map(Setting::names).chain(redis::names()).chain([INCLUDE])
}

pub fn read(path: &Path, draft: &mut ConfigBuilder) -> Result<(), String> {
    apply(path, text::read_settings(path)?, draft)
}

pub(super) fn read_standard_input(draft: &mut ConfigBuilder) -> Result<(), String> {
    apply(Path::new("-"), text::parse_settings(io::stdin().lock(), "standard input")?, draft)
}

/// Reads the files that `--include` names.
pub(super) fn include(pattern: &[u8], draft: &mut ConfigBuilder) -> Result<(), String> {
    matching(pattern)?.iter().try_for_each(|path| read(path, draft))
}

fn apply(path: &Path, lines: Vec<Line>, draft: &mut ConfigBuilder) -> Result<(), String> {
    let mut lines = with_includes(lines, 0, &mut 1)?;
    if frame::is_server_config(path, &lines) {
        frame::set_defaults(path, draft)?;
    }
    let is_for_redis = redis::is_named_in(path) || lines.iter().any(|line| redis::is_redis_only(&line.name));
    let is_for_memcached = is_for_memcached(path, &lines);
    if !is_for_memcached {
        refuse_port_flag(&lines, is_for_redis)?;
    }
    let flags = memcached::take_flags(path, &mut lines, draft)?;
    memcached::apply(&flags, draft)?;
    draft.redis.is_stand_in |= is_for_redis;
    draft.memcached.is_stand_in |= is_for_memcached;
    let known: Vec<_> = names().chain(frame::names()).chain(memcached::variables()).collect();
    for line in &lines {
        let (name, value) = (line.name_among(&known)?, line.required_value()?);
        frame::set(name, &line.value, draft)
            .unwrap_or_else(|| draft.set(name, value))
            .map_err(|why| line.error(why))?;
    }
    Ok(())
}

/// A line like `--port 6400` may be memcached's, or may have been pasted from a command line of Redis's or Larder's.
fn is_for_memcached(path: &Path, lines: &[Line]) -> bool {
    let (flags, others): (Vec<_>, Vec<_>) = lines.iter().partition(|line| line.name.starts_with('-'));
    let is_memcacheds_alone = |line: &&Line| match line.name.strip_prefix("--") {
        Some(name) => getopt::is_long_name(name) && Setting::named(name).is_none(),
        None => true,
    };
    // Debian's file has this one line that is no flag.
    let has_only_flags = others.iter().all(|line| same_name(&line.name, "logfile"));
    let is_likely = has_only_flags || file_name(path).contains("memcached") || flags.iter().any(is_memcacheds_alone);
    memcached::is_sysconfig(path, lines) || !flags.is_empty() && is_likely && !redis::is_named_in(path)
}

/// Beside a `port` line in a file of Larder's, `--port` can only be meant for memcached.
fn refuse_port_flag(lines: &[Line], is_for_redis: bool) -> Result<(), String> {
    let is_clear = !is_for_redis && lines.iter().any(|line| same_name(&line.name, "port"));
    match lines.iter().find(|line| line.name == "--port") {
        Some(line) if !is_clear => {
            Err(line.error("--port is unclear in a file. Write port for Redis clients, or -p for memcached clients"))
        }
        _ => Ok(()),
    }
}

/// The lines, with those of each included file in its place. `files` counts those that have been read.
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
            all.extend(with_includes(text::read_settings(&path)?, depth + 1, files)?);
        }
    }
    Ok(all)
}

/// As in Redis, a pattern with wildcards gives its files in order of their names, and may give none.
fn matching(pattern: &[u8]) -> Result<Vec<PathBuf>, String> {
    let path = Path::new(OsStr::from_bytes(pattern));
    let Some(pattern) = path.to_str().filter(|text| text.contains(['*', '?', '[']) && !path.exists()) else {
        return Ok(vec![path.into()]);
    };
    let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
    let paths =
        glob::glob_with(pattern, options).map_err(|error| format!("{pattern:?} is no pattern: {}", error.msg))?;
    // A directory that cannot be listed may hold the file with the password.
    paths
        .collect::<Result<_, _>>()
        .map_err(|error| format!("cannot read {}: {}", error.path().display(), error.error()))
}

/// A file that gives these very settings. A secret is a mark, which stops start-up until the real one replaces it.
pub fn print(settings: &Settings) -> String {
    let line = |setting: &Setting| format!("{} {}\n", setting.name, text::quote(&setting.get(settings)));
    SETTINGS.iter().filter(|setting| setting.has_effect()).map(line).collect()
}
