//! The files that hold memcached's flags: Debian's `memcached.conf`, and Red Hat's and SUSE's `/etc/sysconfig/memcached`.

use std::path::Path;

use super::getopt::{self, FlagError, FlagUse};
use crate::config::builder::ConfigBuilder;
use crate::config::lines::Line;
use crate::config::settings::Setting;
use crate::config::text::{file_name, is_blank, same_name};
use crate::quoting;

/// The sysconfig variables in the order that the service passes them, each with the flag that precedes its value.
const VARIABLES: [(&str, &str); 8] = [
    ("PORT", "-p"),
    ("USER", "-u"),
    ("CACHESIZE", "-m"),
    ("MAXCONN", "-c"),
    ("OPTIONS", ""),
    ("MEMCACHED_USER", "-u"),
    ("MEMCACHED_GROUP", ""),
    ("MEMCACHED_PARAMS", ""),
];

pub fn variables() -> impl Iterator<Item = &'static str> {
    VARIABLES.into_iter().map(|(name, _)| name)
}

fn is_variable(line: &Line) -> bool {
    variables().any(|name| same_name(name, &line.name))
}

/// Whether this is a sysconfig file. `PORT` and `USER` are Larder's settings too, so they alone prove nothing.
pub fn is_sysconfig(path: &Path, lines: &[Line]) -> bool {
    lines.iter().any(|line| is_variable(line) && Setting::named(&line.name).is_none())
        || file_name(path) == "memcached" && lines.iter().all(is_variable)
}

/// Removes memcached's lines from `lines`, and returns their flags in the order that memcached would get them.
pub fn take_flags(path: &Path, lines: &mut Vec<Line>, builder: &mut ConfigBuilder) -> Result<Vec<FlagUse>, String> {
    let mut flags = Vec::new();
    if is_sysconfig(path, lines) {
        let assignments: Vec<_> = lines.extract_if(.., |line| is_variable(line)).collect();
        for (name, flag) in VARIABLES {
            // As in a shell, only the last assignment counts.
            let last = assignments.iter().rfind(|line| same_name(name, &line.name));
            if let Some(line) = last.filter(|line| !line.value.is_empty()) {
                read_words(line, &format!("{flag} {}", line.value), &mut flags, builder)?;
            }
        }
    }
    for line in lines.extract_if(.., |line| line.name.starts_with('-')) {
        read_words(&line, &without_comment(&format!("{} {}", line.name, line.value)), &mut flags, builder)?;
    }
    Ok(flags)
}

/// Debian's start-up script cuts a line at any `#` that has no backslash before it.
fn without_comment(text: &str) -> String {
    let mark = text.match_indices('#').find(|&(at, _)| !text[..at].ends_with('\\'));
    mark.map_or(text, |(at, _)| &text[..at]).replace("\\#", "#")
}

fn read_words(line: &Line, text: &str, flags: &mut Vec<FlagUse>, builder: &mut ConfigBuilder) -> Result<(), String> {
    let words =
        quoting::split(text.replace(is_blank, " ").as_bytes()).ok_or_else(|| line.error("a quote is unpaired"))?;
    let mut words = words.iter().map(|word| String::from_utf8_lossy(word).into_owned());
    while let Some(word) = words.next() {
        if !word.starts_with('-') {
            // memcached ignores such words, and real files have some that were meant for a shell, like `2>&1`.
            builder.ignore(&format!("{word:?}"));
            continue;
        }
        let given = getopt::read(&word, || words.next()).map_err(|fault| match fault {
            FlagError::NoValue(flag) => line.error(format_args!("{flag} has no value")),
            FlagError::Unknown(flag) => line.error(format_args!(
                "{flag:?} is not one of memcached's flags. In a file, other settings are written without dashes"
            )),
        })?;
        flags.extend(given.into_iter().map(|given| FlagUse { place: Some(line.place.clone()), ..given }));
    }
    Ok(())
}
