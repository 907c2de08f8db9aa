//! memcached's text, meta and binary protocols, and how they share data with Redis clients.

mod admin;
mod binary;
mod dumps;
mod interop;
mod limits;
mod meta;
mod monitoring;
mod text;
mod watch;

use std::time::Duration;

use super::harness::{Harness, Peer};

/// The longest value allowed at the harness's `maxmemory` of 16mb.
const MAX_VALUE: usize = 2 << 20;

const SECOND: Duration = Duration::from_secs(1);

/// Replaces each `|` in `text` with CRLF, and adds one at the end.
fn lines(text: &str) -> String {
    if text.is_empty() { String::new() } else { text.replace('|', "\r\n") + "\r\n" }
}

impl Peer {
    /// Sends `request` and asserts the `reply`. In both, `|` separates lines.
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
