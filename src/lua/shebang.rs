//! The first line of a script or a library, such as `#!lua flags=no-writes` or `#!lua name=orders`.

use std::borrow::Cow;

use super::flags::ScriptFlags;
use crate::error::{Error, Result};
use crate::quoting::take_word;

pub const BAD_NAME: &str =
    "ERR Library names can only contain letters, numbers, or underscores(_) and must be at least one character long";

/// Returns what the shebang line declares, if any, and the code. The code keeps the newline, so line numbers hold.
pub fn split(source: &[u8]) -> Result<(Option<ScriptFlags>, &[u8])> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let (line, code) =
        source.split_at(memchr::memchr(b'\n', source).ok_or(Error::fixed("ERR Invalid script shebang"))?);
    if line.contains(&b'"') || line.contains(&b'\'') {
        return Err(Error::fixed("ERR Invalid engine in script shebang"));
    }
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    if let Some(engine) = words.next().filter(|&engine| engine != b"#!lua") {
        return Err(invalid("Unexpected engine in script shebang", engine));
    }
    let mut flags = ScriptFlags::empty();
    for option in words {
        let names = option.strip_prefix(b"flags=").ok_or_else(|| invalid("Unknown lua shebang option", option))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            flags |= ScriptFlags::named(name).ok_or_else(|| invalid("Unexpected flag in script shebang", name))?;
        }
    }
    Ok((Some(flags), code))
}

/// Returns a library's name and its code, which keeps the newline too.
pub fn split_library(source: &[u8]) -> Result<(String, &[u8])> {
    const INVALID: Error = Error::fixed("ERR Invalid library metadata");
    let text = source.strip_prefix(b"#!").ok_or(Error::fixed("ERR Missing library metadata"))?;
    let (line, code) = text.split_at(memchr::memchr(b'\n', text).ok_or(INVALID)?);
    let (mut engine, mut name) = (Vec::new(), None);
    let mut rest = take_word(line, &mut engine).ok_or(INVALID)?;
    while !rest.is_empty() {
        let mut word = Vec::new();
        rest = take_word(rest, &mut word).ok_or(INVALID)?;
        match word.split_at_checked("name=".len()).filter(|(option, _)| option.eq_ignore_ascii_case(b"name=")) {
            None => return Err(invalid("Invalid metadata value given", &word)),
            Some(_) if name.is_some() => {
                return Err(Error::fixed("ERR Invalid metadata value, name argument was given multiple times"));
            }
            Some((_, value)) => name = Some(as_name(value).map(String::from)),
        }
    }
    let name = name.ok_or(Error::fixed("ERR Library name was not given"))?.ok_or(Error::fixed(BAD_NAME))?;
    if !engine.eq_ignore_ascii_case(b"lua") {
        return Err(format!("ERR Engine '{}' not found", shortened(&engine)).into());
    }
    Ok((name, code))
}

/// Returns `text` if a library or a function may have that name.
pub fn as_name(text: &[u8]) -> Option<&str> {
    let is_valid = !text.is_empty() && text.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_');
    str::from_utf8(text).ok().filter(|_| is_valid)
}

fn shortened(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&word[..word.len().min(128)])
}

fn invalid(reason: &str, word: &[u8]) -> Error {
    format!("ERR {reason}: {}", shortened(word)).into()
}
