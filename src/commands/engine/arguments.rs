//! Parsing a command's arguments, with Redis's error texts for the common mistakes.

use std::ops::Range;

use crate::config::{REDACTED, redis};
use crate::error::{Error, Result};
use crate::keyspace::{Database, Db};
use crate::number::{decimal, double};

pub const NO_SUCH_KEY: Error = Error::fixed("ERR no such key");
pub const SYNTAX: Error = Error::fixed("ERR syntax error");
pub const NOT_A_FLOAT: Error = Error::fixed("ERR value is not a valid float");
pub const NO_SUCH_DATABASE: Error = Error::fixed("ERR DB index is out of range");
const NOT_AN_INTEGER: Error = Error::fixed("ERR value is not an integer or out of range");

#[inline]
pub fn integer(arg: &[u8]) -> Result<i64> {
    decimal::parse_canonical(arg).ok_or(NOT_AN_INTEGER)
}

pub fn integer_within(arg: &[u8], min: i64, max: i64) -> Result<i64> {
    let number = Some(integer(arg)?).filter(|number| (min..=max).contains(number));
    number.ok_or_else(|| format!("ERR value is out of range, value must between {min} and {max}").into())
}

/// Parses a count of at least `min`. The error is `message`, whether the count is too low or not a number.
pub fn at_least(min: usize, arg: &[u8], message: &'static str) -> Result<usize> {
    let count = integer(arg).ok().and_then(|count| usize::try_from(count).ok());
    count.filter(|&count| count >= min).ok_or(Error::fixed(message))
}

/// A negative count is taken as zero.
pub fn count_or_zero(arg: &[u8]) -> Result<usize> {
    Ok(usize::try_from(integer(arg)?).unwrap_or(0))
}

pub fn key_count(arg: &[u8]) -> Result<usize> {
    at_least(1, arg, "ERR numkeys should be greater than 0")
}

/// Parses the count that may follow the key in `LPOP`, `SPOP`, `ZPOPMIN` and the like.
pub fn optional_count(args: &[&[u8]]) -> Result<Option<usize>> {
    match args {
        [] => Ok(None),
        [count] => at_least(0, count, "ERR value is out of range, must be positive").map(Some),
        _ => Err(SYNTAX),
    }
}

pub fn zero_as_unlimited(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

#[inline]
pub fn float(arg: &[u8]) -> Result<f64> {
    double::parse(arg).ok_or(NOT_A_FLOAT)
}

pub fn database(db: &Db, arg: &[u8]) -> Result<Database> {
    db.database_numbered(integer_within(arg, i32::MIN.into(), i32::MAX.into())?).ok_or(NO_SUCH_DATABASE)
}

/// Whether `arg` is the option `name`, in any letter case.
#[inline]
pub fn is(arg: &[u8], name: &str) -> bool {
    arg.eq_ignore_ascii_case(name.as_bytes())
}

/// Returns the value of the choice that `arg` names, in any letter case.
#[inline]
pub fn one_of<T>(arg: &[u8], choices: impl IntoIterator<Item = (&'static str, T)>) -> Option<T> {
    choices.into_iter().find_map(|(name, meaning)| is(arg, name).then_some(meaning))
}

/// Takes the next argument, such as an option's value, off the front of `args`. Its absence is a syntax error.
pub fn next_arg<'a>(args: &mut &[&'a [u8]]) -> Result<&'a [u8]> {
    args.split_off_first().copied().ok_or(SYNTAX)
}

/// Returns `arg` for quoting in an error: at most `limit` bytes, and only up to a NUL byte.
pub fn quoted(arg: &[u8], limit: usize) -> String {
    let text = arg[..arg.len().min(limit)].split(|&byte| byte == 0).next().unwrap_or_default();
    String::from_utf8_lossy(text).into_owned()
}

/// Clamps the inclusive range from `first` to `last` to `0..len`. Negative indexes count from the end.
pub fn indexes_within(len: usize, first: i64, last: i64) -> Range<usize> {
    let len = len as i64;
    let from_start = |index: i64| if index < 0 { index + len } else { index };
    let start = from_start(first).clamp(0, len);
    start as usize..from_start(last).saturating_add(1).clamp(start, len) as usize
}

/// The arguments of the command `name` as `MONITOR` and `SLOWLOG` show them, which is without passwords.
pub fn without_secrets<'a>(name: &'static str, args: &'a [&'a [u8]]) -> impl Iterator<Item = &'a [u8]> {
    let is_secret = move |at: usize| match name {
        "auth" => at > 0,
        "acl|setuser" | "acl|getuser" | "acl|deluser" => at > 1,
        // The call that is tried out may be any of these.
        "acl|dryrun" => at > 3,
        "hello" => args[at.saturating_sub(2)..at].iter().any(|arg| is(arg, "auth")),
        "migrate" if at > 6 => is(args[at - 1], "auth") || args[at - 2..at].iter().any(|arg| is(arg, "auth2")),
        "config|set" if at > 0 => str::from_utf8(args[at - 1]).ok().is_some_and(redis::is_secret),
        _ => false,
    };
    args.iter().enumerate().map(move |(at, &arg)| if is_secret(at) { REDACTED.as_bytes() } else { arg })
}

pub fn subcommand_misused(args: &[&[u8]]) -> Error {
    let (container, name) = (quoted(args[0], 128).to_uppercase(), quoted(args[1], 128));
    format!("ERR unknown subcommand or wrong number of arguments for '{name}'. Try {container} HELP.").into()
}

pub fn wrong_arity(name: &str) -> Error {
    format!("ERR wrong number of arguments for '{name}' command").into()
}
