//! The ACL log: the latest requests that were denied.

use std::collections::VecDeque;
use std::time::Duration;

use super::check::Reason;
use crate::config::Settings;
use crate::time::Time;

/// The log takes at most `maxmemory` divided by this, whatever `acllog-max-len` allows.
const MEMORY_DIVISOR: usize = 64;

/// How much the log keeps of a user's name, a key or a channel.
const LOGGED_BYTES: usize = 1024;

/// An event only adds to the count of an equal one that is among so many of the latest, and no older than this.
const GROUPING_DEPTH: usize = 10;
const GROUPING_TIME: Duration = Duration::from_secs(60);

/// Where the denied command was.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    TopLevel,
    Transaction,
    Script,
}

impl Place {
    pub fn name(self) -> &'static str {
        ["toplevel", "multi", "lua"][self as usize]
    }
}

#[derive(PartialEq)]
pub struct Event {
    pub reason: Reason,
    pub place: Place,
    /// The command, key, channel or database that was denied.
    pub object: Box<[u8]>,
    pub user: Box<[u8]>,
}

impl Event {
    pub fn new(reason: Reason, place: Place, object: &[u8], user: &[u8]) -> Event {
        let start = |name: &[u8]| name[..name.len().min(LOGGED_BYTES)].into();
        Event { reason, place, object: start(object), user: start(user) }
    }
}

pub struct LogEntry {
    pub id: u64,
    pub event: Event,
    pub count: u64,
    /// The latest client's line of `CLIENT LIST`.
    pub client: Box<str>,
    pub created_at: Time,
    pub updated_at: Time,
}

impl LogEntry {
    fn footprint(&self) -> usize {
        2 * size_of::<Self>() + self.event.object.len() + self.event.user.len() + self.client.len()
    }
}

#[derive(Default)]
pub struct Log {
    newest_first: VecDeque<LogEntry>,
    next_id: u64,
    footprint: usize,
    max_len: usize,
    max_footprint: usize,
}

impl Log {
    pub fn configure(&mut self, settings: &Settings) {
        (self.max_len, self.max_footprint) = (settings.acllog_max_len, settings.maxmemory.0 / MEMORY_DIVISOR);
        self.trim();
    }

    pub fn add(&mut self, event: Event, client: &str, now: Time) {
        let is_same = |entry: &LogEntry| entry.event == event && now.since(entry.updated_at) <= GROUPING_TIME;
        let same = self.newest_first.iter().take(GROUPING_DEPTH).position(is_same).and_then(|at| self.remove(at));
        let (id, count, created_at) = same.map_or((self.next_id, 0, now), |it| (it.id, it.count, it.created_at));
        self.next_id += u64::from(count == 0);
        let entry = LogEntry { id, event, count: count + 1, client: client.into(), created_at, updated_at: now };
        self.footprint += entry.footprint();
        self.newest_first.push_front(entry);
        self.trim();
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &LogEntry> {
        self.newest_first.iter()
    }

    pub fn clear(&mut self) {
        (self.newest_first, self.footprint) = (VecDeque::new(), 0);
    }

    fn remove(&mut self, at: usize) -> Option<LogEntry> {
        self.newest_first.remove(at).inspect(|entry| self.footprint -= entry.footprint())
    }

    fn trim(&mut self) {
        while self.newest_first.len() > self.max_len || self.footprint > self.max_footprint {
            self.remove(self.newest_first.len() - 1);
        }
    }
}
