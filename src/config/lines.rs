//! Parses a settings file into names and values, allowing for comments, quotes and stray spaces.
//!
//! A line that Redis would accept means what it means to Redis. The looser rules here apply to all other lines.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use super::decoder::Decoder;
use super::redis;
use super::text::{is_blank, nearest, same_name, starts_like_comment};
use crate::quoting;

pub(super) const MAX_SETTINGS_BYTES: usize = 1 << 20;
const MAX_CONTINUED_BYTES: usize = 16 << 10;

/// How many of the comment marks in a line are tried as the start of its comment.
const MAX_MARKS: usize = 16;

/// One `name value` or `NAME=value` line.
#[derive(Debug)]
pub struct Line {
    /// The file and the line's number, as messages give them.
    pub place: String,
    /// The rows of the file that the line takes, counted from 0. There are several if it is continued.
    pub rows: Range<usize>,
    pub name: String,
    /// The value without its quotes and comment. It is empty if the line has only a name.
    pub value: String,
    /// The value's exact bytes, which a password needs. `None` if there is no value, not even `""`.
    bytes: Option<Vec<u8>>,
}

impl Line {
    pub fn error(&self, message: impl Display) -> String {
        format!("{}: {message}", self.place)
    }

    /// The value, which may be empty only if it was written as `""`.
    pub fn required_value(&self) -> Result<&[u8], String> {
        let advice = "Put one in quotes if it is empty or starts like a comment";
        self.bytes.as_deref().ok_or_else(|| self.error(format_args!("{} has no value. {advice}", self.name)))
    }

    /// Returns the known name that this line sets. The error suggests the nearest one.
    pub fn name_among<'a>(&self, known: &[&'a str]) -> Result<&'a str, String> {
        known.iter().copied().find(|name| same_name(name, &self.name)).ok_or_else(|| {
            let hint = nearest(&self.name, known.iter().copied()).map(|name| format!(". The nearest is {name}"));
            self.error(format_args!("{:?} is not a known setting{}", self.name, hint.unwrap_or_default()))
        })
    }
}

/// Reads the lines of a settings file that are not blank or comments.
pub fn read_settings(path: &Path) -> Result<Vec<Line>, String> {
    let file = File::open(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    parse_settings(file, &path.display().to_string())
}

pub fn parse_settings(source: impl Read, file: &str) -> Result<Vec<Line>, String> {
    let mut text = Vec::new();
    let mut decoder = Decoder::new(source).take(MAX_SETTINGS_BYTES as u64 + 1);
    decoder.read_to_end(&mut text).map_err(|error| format!("cannot read {file}: {error}"))?;
    if text.len() > MAX_SETTINGS_BYTES {
        return Err(format!("{file} is over 1 MB, too long for a settings file"));
    }
    let (mut lines, mut numbered) = (Vec::new(), (1..).zip(text.split(|&byte| byte == b'\n')));
    while let Some((number, bytes)) = numbered.next() {
        // Decode lossily, so that a comment in a legacy code page does no harm.
        let mut line = String::from_utf8_lossy(bytes).trim_matches(is_blank).to_owned();
        if line.is_empty() || starts_like_comment(&line) {
            continue;
        }
        let mut rows = number - 1..number;
        while is_continued(&line)
            && let Some((_, next)) = numbered.next()
        {
            rows.end += 1;
            line.pop();
            line += String::from_utf8_lossy(next).trim_end_matches(is_blank);
        }
        let place = format!("{file} line {number}");
        let (name, bytes) = match redis::read_line(bytes) {
            Some((name, value)) => (name, Some(value)),
            None => split_setting(&line).map_err(|cause| format!("{place}: {cause}"))?,
        };
        let value = String::from_utf8_lossy(bytes.as_deref().unwrap_or_default()).into_owned();
        lines.push(Line { place, rows, name, value, bytes });
    }
    Ok(lines)
}

/// As in a shell, a backslash joins the next line to a value whose quotes are still open, as in `OPTIONS="-v \`.
fn is_continued(line: &str) -> bool {
    let has_open_quote = |(name, value): (&str, &str)| !without_export(name).contains(is_blank) && !value.contains('"');
    line.len() < MAX_CONTINUED_BYTES && line.ends_with('\\') && line.split_once("=\"").is_some_and(has_open_quote)
}

/// Files that a shell reads have `export NAME=value`.
fn without_export(line: &str) -> &str {
    let rest = line.strip_prefix("export").filter(|rest| rest.starts_with(is_blank));
    rest.map_or(line, |rest| rest.trim_start_matches(is_blank))
}

/// Splits a line into its name and its value, if it has one.
fn split_setting(line: &str) -> Result<(String, Option<Vec<u8>>), &'static str> {
    let line = without_export(line);
    let (name, rest) = line.split_at(line.find(|c| c == '=' || is_blank(c)).unwrap_or(line.len()));
    let rest = rest.trim_start_matches(is_blank).strip_prefix('=').unwrap_or(rest);
    let value = match rest.trim_start_matches(is_blank).as_bytes() {
        // memcached's flags may have several words, and are split later.
        [quote @ (b'"' | b'\''), quoted @ ..] if !name.starts_with('-') => Some(unquote(*quote, quoted)?),
        _ => Some(before_comment(rest).trim_matches(is_blank).to_owned()).filter(|value| !value.is_empty()),
    };
    if value.iter().map(String::as_str).chain([name]).any(|text| text.contains(char::REPLACEMENT_CHARACTER)) {
        return Err("this is not UTF-8 or UTF-16. Save the file as UTF-8");
    }
    Ok((name.into(), value.map(String::into_bytes)))
}

/// Reads what follows an opening quote.
fn unquote(quote: u8, rest: &[u8]) -> Result<String, &'static str> {
    let mut value = Vec::new();
    let after = quoting::unquote(quote, rest, &mut value).ok_or("the closing quote is missing")?;
    let after = String::from_utf8_lossy(after);
    let after = after.trim_start_matches(is_blank);
    if !after.is_empty() && !starts_like_comment(after) {
        return Err("only a comment may follow the closing quote");
    }
    Ok(String::from_utf8_lossy(&value).into_owned())
}

/// Quotes and escapes a value if a settings file could not hold it as it is.
pub fn quote(value: impl AsRef<[u8]>) -> String {
    let value = value.as_ref();
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'=".contains(byte);
    if !value.is_empty() && !starts_like_comment(value) && value.iter().all(is_plain) {
        return String::from_utf8_lossy(value).into();
    }
    let hex = |byte: u8| format!("\\x{byte:02x}");
    let escape = |character| match character {
        '"' | '\\' => format!("\\{character}"),
        _ if character.is_ascii_control() => hex(character as u8),
        _ => character.into(),
    };
    let pieces = value
        .utf8_chunks()
        .flat_map(|chunk| chunk.valid().chars().map(escape).chain(chunk.invalid().iter().copied().map(hex)));
    format!("\"{}\"", pieces.collect::<String>())
}

/// Returns the comment at the end of the row that `line` was read from, which is empty if there is none.
pub(super) fn comment_after<'a>(line: &Line, row: &'a [u8]) -> &'a [u8] {
    let marks = (1..row.len()).filter(|&at| row[at - 1].is_ascii_whitespace() && starts_like_comment(&row[at..]));
    // A mark may be part of the value, so see whether the line means the same without what follows.
    let is_comment = |&at: &usize| {
        parse_settings(&row[..at], "").is_ok_and(|lines| lines.first().is_some_and(|cut| cut.bytes == line.bytes))
    };
    marks.take(MAX_MARKS).find(is_comment).map_or(&[], |at| row[at..].trim_ascii_end())
}

/// Strips a trailing comment. One starts only after a space, so that a password or a path may contain `#`.
fn before_comment(text: &str) -> &str {
    let comment = text.match_indices(is_blank).find(|(at, space)| starts_like_comment(&text[at + space.len()..]));
    comment.map_or(text, |(at, _)| &text[..at])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }

    fn pairs(bytes: &[u8]) -> Vec<String> {
        parse_settings(bytes, "f").unwrap().iter().map(|line| format!("{}={}", line.name, line.value)).collect()
    }

    fn refusal(bytes: &[u8]) -> String {
        parse_settings(bytes, "f").unwrap_err()
    }

    #[test]
    fn every_encoding_and_line_ending_reads_the_same() {
        for ending in ["\n", "\r\n", "\r"] {
            for mark in ["", "\u{feff}"] {
                let text = format!("{mark}port 1{ending}{ending}DIR=/caf\u{e9}{ending}");
                let (little, big) = (utf16(&text, u16::to_le_bytes), utf16(&text, u16::to_be_bytes));
                for bytes in [text.into_bytes(), little, big] {
                    assert_eq!(pairs(&bytes), ["port=1", "DIR=/caf\u{e9}"]);
                    assert_eq!(parse_settings(&bytes[..], "f").unwrap()[1].place, "f line 3");
                }
            }
        }
    }

    #[test]
    fn characters_and_line_endings_survive_the_end_of_a_chunk() {
        for padding in 1..=5 {
            let text = "x".repeat(padding) + &"\u{1f600}a\r\n".repeat(4000);
            let mut decoded = String::new();
            Decoder::new(&utf16(&text, u16::to_le_bytes)[..]).read_to_string(&mut decoded).unwrap();
            assert_eq!(decoded, text.replace('\r', ""));
        }
    }

    #[test]
    fn spaces_quotes_and_comments_are_not_part_of_a_value() {
        let text = b"# caf\xe9\n; two\n// three\n\t a = 1 # caf\xe9\nb\xc2\xa02 3\nc \"x # y\" ; z\nd=p#q\ne\nf # none";
        assert_eq!(pairs(text), ["a=1", "b=2 3", "c=x # y", "d=p#q", "e=", "f="]);
    }

    #[test]
    fn backslashes_escape_only_in_quotes() {
        let text = [r#"a "\"\\\x41\t\xZZ""#, r"b 'it\'s\n'", r"c x\n"].join("\n");
        assert_eq!(pairs(text.as_bytes()), ["a=\"\\A\txZZ", r"b=it's\n", r"c=x\n"]);
    }

    #[test]
    fn a_wrong_name_gets_its_line_and_the_nearest_known_one() {
        let known = ["maxmemory", "max-items", "port"];
        let lines = parse_settings(&b"MAX_ITEMS=1\n\nmaxmemroy 2"[..], "f").unwrap();
        assert_eq!(lines[0].name_among(&known), Ok("max-items"));
        let refusal = lines[1].name_among(&known).unwrap_err();
        assert_eq!(refusal, "f line 3: \"maxmemroy\" is not a known setting. The nearest is maxmemory");
    }

    #[test]
    fn what_cannot_be_read_for_certain_is_refused() {
        assert!(refusal(b"\ndir /caf\xe9").starts_with("f line 2: this is not UTF-8"));
        assert!(refusal(b"dir \"open").contains("closing quote"));
        assert!(refusal(b"\x1f\x8b\x08\x00").contains("not plain text"));
        assert!(refusal(b"\xff\xfea\x00b").contains("middle of a UTF-16 character"));
        assert!(parse_settings(std::io::repeat(b'a'), "f").unwrap_err().contains("over 1 MB"));
    }
}
