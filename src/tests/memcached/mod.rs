//! Conversations in memcached's three protocols, and between them and Redis's.

mod binary;
mod calls;
mod limits;
mod meta;
mod shared;
mod text;

use std::time::Duration;

use super::Harness;
use super::harness::Peer;

/// The longest value at the harness's 16mb.
const MAX_VALUE: usize = 2 << 20;

const SECOND: Duration = Duration::from_secs(1);

/// Ends each line of `text`, in which `|` stands for a line end.
fn lines(text: &str) -> String {
    if text.is_empty() { String::new() } else { text.replace('|', "\r\n") + "\r\n" }
}

impl Peer<'_> {
    /// Sends the lines of `request` and asserts the lines of the reply.
    #[track_caller]
    fn asks(&self, request: &str, reply: &str) -> &Self {
        self.sends(lines(request)).hears(lines(reply))
    }

    fn token(&self, key: &str) -> u64 {
        let reply = self.sends(format!("mg {key} c u\r\n")).reply();
        reply.split_whitespace().find_map(|word| word.strip_prefix('c')?.parse().ok()).expect("a hit")
    }

    pub(super) fn stat(&self, name: &str) -> u64 {
        let (reply, start) = (self.sends("stats\r\n").reply(), format!("STAT {name} "));
        reply.lines().find_map(|line| line.strip_prefix(&start)?.parse().ok()).expect("a count of that name")
    }
}
