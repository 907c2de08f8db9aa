//! Splitting a line into words as `redis-cli` and Redis's inline commands do, with quotes and escapes.

use crate::quoting::unquote;

/// The words of a line, end to end.
#[derive(Default)]
pub struct Words {
    bytes: Vec<u8>,
    ends: Vec<u32>,
}

impl Words {
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts.zip(&self.ends).map(|(start, &end)| &self.bytes[start as usize..end as usize])
    }
}

/// `None` if a quote is left open, or is closed in the middle of a word.
pub fn split(mut line: &[u8]) -> Option<Words> {
    let mut words = Words::default();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(words);
        }
        let plain = line.iter().position(|byte| b" \t\r\n\"'".contains(byte)).unwrap_or(line.len());
        words.bytes.extend_from_slice(line.split_off(..plain)?);
        if let [quote @ (b'"' | b'\''), rest @ ..] = line {
            line = unquote(*quote, rest, &mut words.bytes)
                .filter(|rest| rest.first().is_none_or(u8::is_ascii_whitespace))?;
        }
        words.ends.push(words.bytes.len() as u32);
    }
}
