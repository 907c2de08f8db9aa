//! Splits a line into words as `redis-cli` and Redis's inline commands do, with quotes and escapes.

use crate::quoting::{skip_spaces, take_word};

/// The unescaped words of a line, stored back to back.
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

/// Returns `None` if a quote is left open, or is closed in the middle of a word.
pub fn split(line: &[u8]) -> Option<Words> {
    let (mut words, mut rest) = (Words::default(), skip_spaces(line));
    while !rest.is_empty() {
        rest = take_word(rest, &mut words.bytes)?;
        words.ends.push(words.bytes.len() as u32);
    }
    Some(words)
}
