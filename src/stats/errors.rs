//! How many errors there have been of each code, for `INFO errorstats`.

use std::collections::BTreeMap;

use parking_lot::Mutex;

/// A script can invent error codes, so it may add one only while there are fewer than this many.
const MAX_CODES: usize = 128;

/// The code under which errors are counted once the table is full. Valkey uses the same name.
const OVERFLOW: &str = "ERRORSTATS_OVERFLOW";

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

/// All workers share one table, since only requests that fail take its lock.
#[derive(Default)]
pub(super) struct ErrorCounts(Mutex<BTreeMap<ErrorCode, u64>>);

impl ErrorCounts {
    pub fn add(&self, code: ErrorCode) {
        *self.0.lock().entry(code).or_default() += 1;
    }

    pub fn add_if_room(&self, code: ErrorCode) {
        let mut counts = self.0.lock();
        let has_room = counts.len() < MAX_CODES || counts.contains_key(&code);
        *counts.entry(if has_room { code } else { ErrorCode::named(OVERFLOW) }).or_default() += 1;
    }

    pub fn all(&self) -> BTreeMap<ErrorCode, u64> {
        self.0.lock().clone()
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}
