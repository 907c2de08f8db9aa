//! The `#!lua flags=...` line that a script may start with.

use crate::error::{Error, Result};

#[derive(Clone, Copy, PartialEq)]
pub enum Writes {
    Allowed,
    Forbidden,
}

/// What a shebang line declares.
#[derive(Clone, Copy)]
pub struct Shebang {
    pub writes: Writes,
    /// Whether the script may start on a replica that refuses to serve stale data.
    pub allows_stale: bool,
}

/// Returns what the shebang line declares, if any, and the code. The code keeps the newline, so line numbers hold.
pub fn split(source: &[u8]) -> Result<(Option<Shebang>, &[u8])> {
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
    let mut shebang = Shebang { writes: Writes::Allowed, allows_stale: false };
    for option in words {
        let names = option.strip_prefix(b"flags=").ok_or_else(|| invalid("Unknown lua shebang option", option))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            match name {
                b"no-writes" => shebang.writes = Writes::Forbidden,
                b"allow-stale" => shebang.allows_stale = true,
                b"allow-oom" | b"no-cluster" | b"allow-cross-slot-keys" => {}
                _ => return Err(invalid("Unexpected flag in script shebang", name)),
            }
        }
    }
    Ok((Some(shebang), code))
}

fn invalid(reason: &str, word: &[u8]) -> Error {
    format!("ERR {reason}: {:.128}", String::from_utf8_lossy(word)).into()
}
