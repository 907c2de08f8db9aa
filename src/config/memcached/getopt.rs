//! Parses memcached's flags as `getopt_long` does: `-dvv`, `-m64`, `-m 64`, `--port=1` and `--po 1`.

use super::flags::{FLAGS, Flag};

/// One occurrence of a flag.
pub struct FlagUse {
    pub(super) flag: &'static Flag,
    /// Empty if the flag takes no value.
    pub(super) value: String,
    /// The file and line that the flag comes from, if any.
    pub(super) place: Option<String>,
}

/// Each variant holds the flag with its dashes.
pub enum FlagError {
    Unknown(String),
    NoValue(String),
}

pub fn is_letter(letter: char) -> bool {
    FLAGS.iter().any(|flag| flag.short == letter)
}

pub fn is_long_name(name: &str) -> bool {
    FLAGS.iter().any(|flag| flag.long == name)
}

/// Parses the flags in `word`, which starts with a dash. Calls `next_word` if the last flag needs a value.
pub fn read(word: &str, next_word: impl FnOnce() -> Option<String>) -> Result<Vec<FlagUse>, FlagError> {
    let (mut flags, attached) = match word.strip_prefix("--") {
        Some(long) => read_long(long)?,
        None => read_letters(&word[1..])?,
    };
    let last = flags.pop().ok_or_else(|| FlagError::Unknown(word.into()))?;
    let value = match attached {
        Some(_) if !last.takes_value() => return Err(FlagError::Unknown(word.into())),
        // Helm charts pass `'-m 64'` as one argument, and memcached allows spaces before a number.
        Some(value) => value.trim_start().into(),
        None if last.takes_value() => next_word().ok_or_else(|| FlagError::NoValue(word.into()))?,
        None => String::new(),
    };
    let all = flags.into_iter().map(|flag| (flag, String::new())).chain([(last, value)]);
    Ok(all.map(|(flag, value)| FlagUse { flag, value, place: None }).collect())
}

/// The flags of one word, and the value that is attached to the last.
type Word<'a> = (Vec<&'static Flag>, Option<&'a str>);

fn read_long(word: &str) -> Result<Word<'_>, FlagError> {
    let (name, value) = word.split_once(['=', ' ']).map_or((word, None), |(name, value)| (name, Some(value)));
    let candidates: Vec<_> = FLAGS.iter().filter(|flag| flag.long.starts_with(name)).collect();
    match (candidates.iter().find(|flag| flag.long == name), &candidates[..]) {
        (Some(flag), _) | (None, [flag]) => Ok((vec![flag], value)),
        _ => Err(FlagError::Unknown(format!("--{name}"))),
    }
}

fn read_letters(word: &str) -> Result<Word<'_>, FlagError> {
    let (mut flags, mut letters) = (Vec::new(), word.chars());
    while let Some(letter) = letters.next() {
        let unknown = || FlagError::Unknown(format!("-{letter}"));
        let flag = FLAGS.iter().find(|flag| flag.short == letter).ok_or_else(unknown)?;
        flags.push(flag);
        if flag.takes_value() {
            let rest = Some(letters.as_str()).filter(|rest| !rest.is_empty());
            return Ok((flags, rest.map(|rest| rest.strip_prefix('=').unwrap_or(rest))));
        }
    }
    Ok((flags, None))
}
