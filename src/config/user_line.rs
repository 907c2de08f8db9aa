//! A line that declares an ACL user. Its rules are read later, when the commands are known.

use super::lines;
use super::value::REDACTED;
use crate::quoting;

#[derive(Clone)]
pub struct UserLine {
    /// Where the line is, as messages give it.
    pub place: String,
    /// The user's name, and then its rules.
    pub words: Vec<Vec<u8>>,
}

impl UserLine {
    /// `value` is what follows `user` in a config file.
    pub(super) fn parse(place: &str, value: &[u8]) -> Result<UserLine, String> {
        let words = quoting::split(value).ok_or("user has an unpaired quote")?;
        Ok(UserLine { place: place.into(), words })
    }

    /// The line for printed settings. Start-up refuses it until its passwords are filled in again.
    pub fn redacted(&self) -> String {
        let is_secret = |word: &[u8]| matches!(word, [b'>' | b'<' | b'#' | b'!', ..]);
        let words = self.words.iter().map(|word| if is_secret(word) { REDACTED.into() } else { lines::quote(word) });
        format!("user {}\n", Vec::from_iter(words).join(" "))
    }
}

/// A user whose line in a file has to be written or removed.
pub struct UserChange {
    pub name: Vec<u8>,
    /// The words of the new line, separated by single spaces. `None` removes the user.
    pub line: Option<Vec<u8>>,
}
