//! Splits inline commands and settings lines into words, with Redis's quotes and escapes. Also has URL escapes.

use std::fmt::{self, Write};

/// Copies `text` to `word` up to the closing `quote`, and returns the rest. In single quotes the only escape is `\'`.
pub fn unquote<'a>(quote: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, len) = match (quote, text) {
            (_, [first, rest @ ..]) if *first == quote => return Some(rest),
            (b'"', &[b'\\', b'x', high, low, ..]) if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => {
                (hex(high)? << 4 | hex(low)?, 4)
            }
            (b'"', &[b'\\', letter, ..]) => {
                (b"nrtba".iter().position(|&known| known == letter).map_or(letter, |at| b"\n\r\t\x08\x07"[at]), 2)
            }
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            _ => (*text.first()?, 1),
        };
        word.push(byte);
        text = &text[len..];
    }
}

/// Matches C's `isspace`, which unlike Rust counts the vertical tab.
fn is_space(byte: &u8) -> bool {
    byte.is_ascii_whitespace() || *byte == 0x0b
}

pub fn skip_spaces(text: &[u8]) -> &[u8] {
    &text[text.iter().take_while(|byte| is_space(byte)).count()..]
}

/// Copies the first word of `text` to `word`, and returns the text from the next word on. Returns `None` if a quote is
/// left open, or is closed in the middle of the word.
pub fn take_word<'a>(text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let (plain, mut rest) = text.split_at(text.iter().take_while(|byte| !b" \t\r\n\"'".contains(byte)).count());
    word.extend_from_slice(plain);
    if let [quote @ (b'"' | b'\''), quoted @ ..] = rest {
        rest = unquote(*quote, quoted, word).filter(|rest| rest.first().is_none_or(is_space))?;
    }
    Some(skip_spaces(rest))
}

/// Splits `text` into words until `is_end`, which is given the words so far and the remaining text, returns true.
pub fn split_until(text: &[u8], is_end: impl Fn(&[Vec<u8>], &[u8]) -> bool) -> Option<Vec<Vec<u8>>> {
    let (mut words, mut rest) = (Vec::new(), skip_spaces(text));
    while !rest.is_empty() && !is_end(&words, rest) {
        let mut word = Vec::new();
        rest = take_word(rest, &mut word)?;
        words.push(word);
    }
    Some(words)
}

pub fn split(text: &[u8]) -> Option<Vec<Vec<u8>>> {
    split_until(text, |_, _| false)
}

/// Replaces each escape such as `%41` with its byte, if that `is_wanted`. Any other `%` stays as it is.
pub fn percent_decode(text: &str, is_wanted: fn(&u8) -> bool) -> Vec<u8> {
    let mut pieces = text.split('%');
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        match piece.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()).filter(is_wanted) {
            Some(byte) => bytes.extend([byte].iter().chain(&piece.as_bytes()[2..])),
            None => bytes.extend(b"%".iter().chain(piece.as_bytes())),
        }
    }
    bytes
}

/// Shows bytes with a URL escape for each but letters, digits and `-._~`.
pub struct PercentEncoded<'a>(pub &'a [u8]);

impl fmt::Display for PercentEncoded<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|&byte| match byte {
            b'-' | b'.' | b'_' | b'~' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => f.write_char(byte.into()),
            _ => write!(f, "%{byte:02X}"),
        })
    }
}
