//! The codes under which errors are counted, for `INFO errorstats`.

/// Redis treats a longer first word as part of the message, and not as a code.
const MAX_CODE_LEN: usize = 30;

/// The first word of an error, with `_` for any character that could be special in `INFO` or in a Prometheus label.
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
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.');
        ErrorCode(name.as_ref().iter().map(|&byte| if is_plain(byte) { char::from(byte) } else { '_' }).collect())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}
