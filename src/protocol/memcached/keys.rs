//! Writes keys into lines of the text protocol. A key that came by another protocol may hold any bytes.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::operations::MAX_KEY;

/// Whether a reader would take `key` for one word of a line. Readers in C stop at a zero byte.
pub fn is_one_word(key: &[u8]) -> bool {
    !key.iter().any(|byte| matches!(byte, b' ' | b'\r' | b'\n' | 0))
}

/// A key as a meta command names it.
pub struct MetaKey<'a> {
    pub word: Cow<'a, [u8]>,
    /// The flag that marks base64, with a space before it, or nothing.
    pub flag: &'static [u8],
}

impl MetaKey<'_> {
    /// Returns `None` if no meta command can name the key. The limit on a key's length applies to its base64 too.
    pub fn of(key: &[u8]) -> Option<MetaKey<'_>> {
        let is_text = is_one_word(key) && str::from_utf8(key).is_ok_and(|text| !text.contains(char::is_control));
        if !is_text && key.len().div_ceil(3) * 4 <= MAX_KEY {
            return Some(MetaKey { word: STANDARD.encode(key).into_bytes().into(), flag: b" b" });
        }
        (is_one_word(key) && (1..=MAX_KEY).contains(&key.len())).then(|| MetaKey { word: key.into(), flag: b"" })
    }
}
