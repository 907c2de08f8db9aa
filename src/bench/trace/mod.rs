//! Replays a file of keys the way an application uses a cache: GET, then PUT after a miss. The file is streamed.

mod keys;
mod layout;
mod lines;
mod rows;
mod sample;
#[cfg(test)]
mod tests;
mod warnings;

use std::collections::VecDeque;

use super::dataset::KeyId;
use super::workload::{Operation, ReplyKind, Request, Source};
pub use keys::Keys;
pub use layout::{Format, RowCount};
pub use rows::Delimiter;

pub struct Replay {
    pub keys: Keys,
    next_key: Option<KeyId>,
    in_flight: VecDeque<KeyId>,
    missed: VecDeque<KeyId>,
    /// Why the trace ended early, if it did.
    pub error: Option<String>,
}

impl Replay {
    pub fn new(mut keys: Keys) -> Result<Self, String> {
        let next_key = Some(keys.next()?.ok_or("it has no keys")?);
        Ok(Self { keys, next_key, in_flight: VecDeque::new(), missed: VecDeque::new(), error: None })
    }
}

impl Source for Replay {
    fn next(&mut self) -> Option<Request> {
        if let Some(key) = self.missed.pop_front() {
            return Some(Request { operation: Operation::Put, key });
        }
        // Hold a key back while an earlier GET of it is unanswered, or a pipeline would count one miss twice.
        let key = self.next_key.filter(|key| !self.in_flight.contains(key))?;
        self.in_flight.push_back(key);
        self.next_key = self.keys.next().unwrap_or_else(|error| {
            self.error = Some(error);
            None
        });
        Some(Request { operation: Operation::Get, key })
    }

    fn answered(&mut self, request: Request, kind: ReplyKind) {
        if request.operation == Operation::Get {
            self.in_flight.pop_front();
            if kind == ReplyKind::Miss {
                self.missed.push_back(request.key);
            }
        }
    }
}
