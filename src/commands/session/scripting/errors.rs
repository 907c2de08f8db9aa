//! Error statistics for scripts. A nested command's error is counted once, even if the script passes it on.

use memchr::memchr;

use crate::commands::engine::failures::{count_as_failed, count_nested_failure};
use crate::commands::prelude::*;
use crate::number::decimal;
use crate::stats::ErrorCode;

/// How many distinct errors of nested commands are remembered for one script.
const MAX_REMEMBERED: usize = 16;

#[derive(Default)]
pub struct ScriptErrors {
    /// The texts of the latest errors of nested commands, oldest first.
    counted: Vec<String>,
}

impl ScriptErrors {
    /// Counts the error of `command`, which the script in `call` has run.
    #[cold]
    pub fn count_nested(&mut self, call: &mut ServerCall, command: &[&[u8]], error: &Error) {
        if matches!(error, Error::Retry(_)) {
            return;
        }
        count_nested_failure(call, call.commands.resolve(command), error);
        let text = error.to_string();
        if !self.counted.contains(&text) {
            self.counted.drain(..self.counted.len().saturating_sub(MAX_REMEMBERED - 1));
            self.counted.push(text);
        }
    }

    /// Counts the errors that the script has returned, on their own or within an array.
    #[inline]
    pub fn count_in_reply(&self, call: &ServerCall, reply: &[u8]) {
        if errors_in(reply).inspect(|text| self.count(call, text)).count() > 0 {
            count_as_failed(call);
        }
    }

    /// Counts the error that has ended the script.
    #[cold]
    pub fn count_uncaught(&self, call: &mut ServerCall, error: &Error) {
        let text = error.to_string();
        let is_from_script = matches!(error, Error::Message(_));
        if is_from_script || !matches!(error, Error::Retry(_)) && self.is_counted(text.as_bytes()) {
            self.count(call, text.as_bytes());
            call.session.is_error_counted = true;
        }
    }

    fn count(&self, call: &ServerCall, text: &[u8]) {
        if !self.is_counted(text) {
            call.instance.stats.count_script_error(call.txn.counters(), ErrorCode::of_reply(text));
        }
    }

    /// Only the start is compared, because an error that ends a script has its place in the source appended.
    fn is_counted(&self, text: &[u8]) -> bool {
        self.counted.iter().any(|counted| text.starts_with(counted.as_bytes()))
    }
}

/// The texts of the errors in a whole RESP reply.
fn errors_in(mut reply: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        // Most replies have no minus sign at all, and searching for one is much quicker than parsing them.
        memchr(b'-', reply)?;
        loop {
            match reply.split_off(..=memchr(b'\n', reply)?)?.strip_suffix(b"\r\n")? {
                [b'-', text @ ..] => return Some(text),
                [b'$' | b'=', digits @ ..] => {
                    let len = decimal::parse_canonical(digits).and_then(|len| usize::try_from(len).ok());
                    reply = reply.get(len.map_or(0, |len| len + 2)..)?;
                }
                _ => {}
            }
        }
    })
}
