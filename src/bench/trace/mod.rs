//! Replays a file of keys as a cache's user would: GET, and on a miss PUT. The file is streamed, never held.

mod cautions;
mod keys;
mod layout;
mod lines;
mod rows;
mod sample;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use super::dataset::KeyId;
use super::workload::{Operation, Outcome, Request, Source};
pub use keys::Keys;
pub use layout::{Count, Format};
pub use rows::Delimiter;

pub struct Replay {
    keys: Keys,
    next_key: Option<KeyId>,
    asked: VecDeque<KeyId>,
    missed: VecDeque<KeyId>,
    fault: Option<String>,
}

impl Replay {
    pub fn new(mut keys: Keys) -> Result<Self, String> {
        let next_key = Some(keys.next()?.ok_or("it has no keys")?);
        Ok(Self { keys, next_key, asked: VecDeque::new(), missed: VecDeque::new(), fault: None })
    }

    /// Why the trace ended early.
    pub fn fault(&self) -> Option<String> {
        self.fault.clone()
    }

    /// What may have been misread so far.
    pub fn warnings(&self) -> Vec<String> {
        self.keys.warnings()
    }
}

impl Source for Replay {
    fn next(&mut self) -> Option<Request> {
        if let Some(key) = self.missed.pop_front() {
            return Some(Request { operation: Operation::Put, key });
        }
        // A key waits for the reply to its last GET, or a pipeline would count one miss twice.
        let key = self.next_key.filter(|key| !self.asked.contains(key))?;
        self.asked.push_back(key);
        self.next_key = self.keys.next().unwrap_or_else(|fault| {
            self.fault = Some(fault);
            None
        });
        Some(Request { operation: Operation::Get, key })
    }

    fn answered(&mut self, request: Request, outcome: Outcome) {
        if request.operation == Operation::Get {
            self.asked.pop_front();
            if outcome == Outcome::Miss {
                self.missed.push_back(request.key);
            }
        }
    }
}
