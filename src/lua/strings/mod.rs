//! Replaces the `string` functions whose C versions could run for ever without reaching the instruction hook.

mod pattern;

use std::ops::Range;

use mlua::{Function, Lua, LuaString, MultiValue, Result, Value};

use super::args::{self, Args, Library};
use super::heap::Buffer;
use pattern::Matcher;

pub fn install(lua: &Lua) -> Result<()> {
    let string = Library::open(lua, "string")?;
    string.define("find", find)?;
    string.define("match", first_match)?;
    string.define("gsub", gsub)?;
    string.define("rep", rep)
}

fn rep(args: &Args) -> Result<LuaString> {
    let text = args.bytes(1)?;
    let count = usize::try_from(args.integer(2)?).unwrap_or(0);
    let mut out = Buffer::new(args.lua);
    out.make_room(text.len().saturating_mul(count))?;
    out.fill(|bytes| {
        let length = text.len() * count;
        bytes.extend_from_slice(&text[..text.len().min(length)]);
        while bytes.len() < length {
            bytes.extend_from_within(..bytes.len().min(length - bytes.len()));
        }
    })?;
    out.to_lua()
}

/// Lua 5.1 reads a pattern as a C string, so it ends at the first NUL.
fn until_nul(pattern: &[u8]) -> &[u8] {
    &pattern[..memchr::memchr(0, pattern).unwrap_or(pattern.len())]
}

/// Returns the pattern without its `^`, and whether it had one.
fn split_anchor(pattern: &[u8]) -> (&[u8], bool) {
    let pattern = until_nul(pattern);
    pattern.strip_prefix(b"^").map_or((pattern, false), |rest| (rest, true))
}

/// Converts the third argument, a 1-based or negative position, to an offset into a text of `length` bytes.
fn start_offset(args: &Args, length: usize) -> Result<usize> {
    let position = args.integer_or(3, 1)?;
    Ok(if position < 0 { position + length as i64 } else { position - 1 }.clamp(0, length as i64) as usize)
}

fn captures(matcher: &Matcher, whole: &Range<usize>, at_least: usize) -> Result<MultiValue> {
    (0..matcher.capture_count().max(at_least)).map(|index| matcher.capture(index, whole)).collect()
}

fn search(args: &Args, results: impl FnOnce(&Matcher, Range<usize>) -> Result<MultiValue>) -> Result<MultiValue> {
    let (text, pattern) = (args.bytes(1)?, args.bytes(2)?);
    let (pattern, is_anchored) = split_anchor(&pattern);
    let start = start_offset(args, text.len())?;
    let mut matcher = Matcher::new(args, &text, pattern);
    match matcher.search(start..=if is_anchored { start } else { text.len() })? {
        Some(whole) => results(&matcher, whole),
        None => Ok(vec![Value::Nil].into()),
    }
}

fn first_match(args: &Args) -> Result<MultiValue> {
    search(args, |matcher, whole| captures(matcher, &whole, 1))
}

fn find(args: &Args) -> Result<MultiValue> {
    let bounds = |start: usize, end: usize| [start + 1, end].map(|bound| Value::Integer(bound as i64));
    let (text, pattern) = (args.bytes(1)?, args.bytes(2)?);
    if !args.flag(4) && until_nul(&pattern).iter().any(|byte| b"^$*+?.([%-".contains(byte)) {
        return search(args, |matcher, whole| {
            Ok(bounds(whole.start, whole.end).into_iter().chain(captures(matcher, &whole, 0)?).collect())
        });
    }
    let start = start_offset(args, text.len())?;
    Ok(match memchr::memmem::find(&text[start..], &pattern) {
        Some(at) => bounds(start + at, start + at + pattern.len()).into_iter().collect(),
        None => vec![Value::Nil].into(),
    })
}

/// One iteration of `string.gmatch`: takes a text, a pattern and an offset, and returns the next offset and the
/// captures. Without an offset, it only validates its arguments.
pub fn next_match(args: &Args) -> Result<MultiValue> {
    let (text, pattern) = (args.bytes(1)?, args.bytes(2)?);
    let mut matcher = Matcher::new(args, &text, until_nul(&pattern));
    let start = args.get(3).as_usize().unwrap_or(usize::MAX);
    let Some(whole) = matcher.search(start..=text.len())? else { return Ok(MultiValue::new()) };
    let mut results = captures(&matcher, &whole, 1)?;
    results.push_front(Value::Integer(whole.end.max(whole.start + 1) as i64));
    Ok(results)
}

fn gsub(args: &Args) -> Result<(LuaString, i64)> {
    let (text, pattern) = (args.bytes(1)?, args.bytes(2)?);
    let (pattern, is_anchored) = split_anchor(&pattern);
    let limit = args.integer_or(4, i64::MAX)?.min(if is_anchored { 1 } else { i64::MAX });
    let template = args.try_bytes(3)?;
    if template.is_none() && !matches!(args.get(3), Value::Function(_) | Value::Table(_)) {
        return Err(args.bad(3, "string/function/table expected"));
    }
    let mut matcher = Matcher::new(args, &text, pattern);
    let mut out = Buffer::new(args.lua);
    let (mut copied, mut start, mut count) = (0, 0, 0);
    while count < limit
        && let Some(whole) = matcher.search(start..=if is_anchored { 0 } else { text.len() })?
    {
        out.extend(&text[copied..whole.start])?;
        match &template {
            Some(template) => expand_template(&mut matcher, template, &whole, &mut out)?,
            None => match call_replacement(args, &matcher, &whole)? {
                Some(replacement) => out.extend(&replacement.as_bytes())?,
                None => out.extend(&text[whole.clone()])?,
            },
        }
        (copied, start, count) = (whole.end, whole.end.max(whole.start + 1), count + 1);
    }
    out.extend(&text[copied..])?;
    Ok((out.to_lua()?, count))
}

/// Writes the replacement for a match, in which `%0` stands for the whole match and `%1` to `%9` for its captures.
fn expand_template(matcher: &mut Matcher, template: &[u8], whole: &Range<usize>, out: &mut Buffer) -> Result<()> {
    matcher.count_steps(template.len())?;
    let mut rest = template;
    while let Some(at) = memchr::memchr(b'%', rest) {
        out.extend(&rest[..at])?;
        match rest.get(at + 1).copied().unwrap_or(0) {
            b'0' => out.extend(&matcher.text[whole.clone()])?,
            digit @ b'1'..=b'9' => {
                let capture = matcher.args.lua.coerce_string(matcher.capture(usize::from(digit - b'1'), whole)?)?;
                capture.map_or(Ok(()), |capture| out.extend(&capture.as_bytes()))?;
            }
            other => out.push(other)?,
        }
        rest = rest.get(at + 2..).unwrap_or_default();
    }
    out.extend(rest)
}

/// Gets the replacement for a match from the function or table in the third argument. `None` keeps the match.
fn call_replacement(args: &Args, matcher: &Matcher, whole: &Range<usize>) -> Result<Option<LuaString>> {
    let value = match args.get(3) {
        Value::Table(table) => table.get(matcher.capture(0, whole)?)?,
        other => args.lua.convert::<Function>(other)?.call(captures(matcher, whole, 1)?)?,
    };
    let kind = args::type_name(&value);
    match value {
        Value::Nil | Value::Boolean(false) => Ok(None),
        other => {
            let text = args.lua.coerce_string(other)?;
            text.map(Some).ok_or_else(|| args.error(format_args!("invalid replacement value (a {kind})")))
        }
    }
}
