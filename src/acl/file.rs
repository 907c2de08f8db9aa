//! The ACL file: a `user` line for each user, as `ACL LIST` gives it. As in Redis, quotes mean nothing there.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use super::error::shown;
use super::user::MAX_WORDS;
use super::users::{Policy, Users};
use crate::config::text::{is_blank, starts_like_comment};
use crate::config::{Decoder, UserLine};
use crate::sys::replace;

pub fn load(path: &Path, policy: &Policy) -> Result<Users, String> {
    let cannot_read = |error| format!("Error loading ACLs, opening file '{}': {error}", path.display());
    let text = open(path).and_then(|file| decode(file, policy)).map_err(cannot_read)?;
    parse(&text, path, policy).map_err(|faults| {
        format!("{faults} WARNING: ACL errors detected, no change to the previously active ACL rules was performed")
    })
}

/// Writes nothing unless the file would give the same users again.
pub fn save(path: &Path, mut users: Users, policy: &Policy) -> Result<(), String> {
    let text = Vec::from_iter(users.iter().flat_map(|user| user.describe().into_iter().chain([b'\n'])));
    let decoded = decode(&text[..], policy).map_err(|error| format!("the users cannot be read back: {error}"))?;
    let loaded = parse(&decoded, path, policy).map_err(|faults| format!("the users cannot be read back. {faults}"))?;
    users.apply_requirepass(policy);
    if let Some(change) = loaded.changes_to(&users).first() {
        return Err(format!("the user '{}' cannot be written as a line of plain words", shown(&change.name)));
    }
    replace::replace(path, &text).map_err(|error| format!("cannot write {}: {error}", path.display()))
}

fn open(path: &Path) -> io::Result<File> {
    // Opening a pipe could block for ever.
    if fs::metadata(path)?.is_file() { File::open(path) } else { Err(io::Error::other("it is not a regular file")) }
}

fn decode(source: impl Read, policy: &Policy) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    Decoder::new(source).take(policy.max_footprint() as u64 + 1).read_to_end(&mut text)?;
    if text.len() > policy.max_footprint() { Err(io::Error::other("it is over 1/32 of 'maxmemory'")) } else { Ok(text) }
}

fn parse(text: &[u8], path: &Path, policy: &Policy) -> Result<Users, String> {
    let rows = text.split(|&byte| byte == b'\n').map(trimmed).zip(1..);
    let rows = rows.filter(|(row, _)| !row.is_empty() && !starts_like_comment(row));
    let place = |number: usize| format!("{}:{number}", path.display());
    // Such a space comes from pasting, and would silently join two rules into one password or pattern.
    let has_odd_space = |row: &[u8]| String::from_utf8_lossy(row).contains(|it: char| is_blank(it) && !it.is_ascii());
    if let Some((_, number)) = rows.clone().find(|(row, _)| has_odd_space(row)) {
        return Err(format!("{}: it has a space that is not a plain one. Type it again.", place(number)));
    }
    let lines = rows.map(|(row, number)| {
        let mut words = row.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        let is_user = words.next().is_some_and(|keyword| keyword.eq_ignore_ascii_case(b"user"));
        // One word too many is enough to have the line refused.
        let words = words.take(if is_user { MAX_WORDS + 2 } else { 0 }).map(Vec::from).collect();
        UserLine { place: place(number), words }
    });
    Users::declared_by(lines, policy)
}

fn trimmed(row: &[u8]) -> &[u8] {
    str::from_utf8(row).map_or(row.trim_ascii(), |text| text.trim_matches(is_blank).as_bytes())
}
