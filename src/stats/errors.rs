//! The codes under which errors are counted, for `INFO errorstats`.

use std::iter::repeat_n;

/// Redis treats a longer first word as part of the message, and not as a code.
const MAX_CODE_LEN: usize = 30;

/// The first word of an error, with `_` for each byte of a character that could be special in `INFO` or in a Prometheus
/// label. Bytes that are not UTF-8 become U+FFFD, which is what a client that decodes Redis's `INFO` shows for them.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct ErrorCode(String);

impl ErrorCode {
    pub fn of_reply(text: &[u8]) -> ErrorCode {
        match text.iter().take(MAX_CODE_LEN + 1).position(|&byte| byte == b' ') {
            Some(end @ 1..) => ErrorCode::named(&text[..end]),
            _ => ErrorCode::named("ERR"),
        }
    }

    pub fn named(name: impl AsRef<[u8]>) -> ErrorCode {
        let is_plain = |it: char| it.is_ascii_alphanumeric() || matches!(it, '-' | '.' | char::REPLACEMENT_CHARACTER);
        let shown = |it: char| if is_plain(it) { repeat_n(it, 1) } else { repeat_n('_', it.len_utf8()) };
        ErrorCode(String::from_utf8_lossy(name.as_ref()).chars().flat_map(shown).collect())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}
