//! The slow log: the latest commands that ran for longer than `slowlog-log-slower-than`.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use crate::clients::Client;
use crate::config::Settings;
use crate::time::Time;

/// The log takes at most `maxmemory` divided by this, whatever `slowlog-max-len` allows.
const MEMORY_DIVISOR: usize = 64;

/// A fast command with few arguments is assumed to take less than this, so it is timed only for a lower threshold.
const FAST_MICROS: u64 = 999;
const FEW_ARGUMENTS: usize = 16;

/// How much of a command the log keeps.
const LOGGED_ARGUMENTS: usize = 32;
const LOGGED_BYTES: usize = 128;

pub struct SlowCommand {
    pub id: u64,
    pub at: Time,
    pub took: Duration,
    pub args: Vec<Vec<u8>>,
    pub peer: String,
    pub client_name: Box<[u8]>,
}

impl SlowCommand {
    fn footprint(&self) -> usize {
        let args: usize = self.args.iter().map(|arg| 2 * size_of_val(arg) + arg.len()).sum();
        2 * size_of::<Self>() + args + self.peer.len() + self.client_name.len()
    }
}

#[derive(Default)]
pub struct SlowLogEntries {
    newest_first: VecDeque<SlowCommand>,
    next_id: u64,
    footprint: usize,
    max_len: usize,
    max_footprint: usize,
}

impl SlowLogEntries {
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &SlowCommand> {
        self.newest_first.iter()
    }

    pub fn clear(&mut self) {
        (self.newest_first, self.footprint) = (VecDeque::new(), 0);
    }

    fn trim(&mut self) {
        while self.newest_first.len() > self.max_len || self.footprint > self.max_footprint {
            self.footprint -= self.newest_first.pop_back().map_or(0, |oldest| oldest.footprint());
        }
    }
}

#[derive(Default)]
pub struct SlowLog {
    threshold_micros: AtomicU64,
    entries: Mutex<SlowLogEntries>,
}

impl SlowLog {
    pub fn new(settings: &Settings) -> SlowLog {
        let log = SlowLog::default();
        log.configure(settings);
        log
    }

    pub fn configure(&self, settings: &Settings) {
        self.threshold_micros.store(settings.slowlog_log_slower_than.try_into().unwrap_or(u64::MAX), Relaxed);
        let mut entries = self.entries();
        (entries.max_len, entries.max_footprint) = (settings.slowlog_max_len, settings.maxmemory.0 / MEMORY_DIVISOR);
        entries.trim();
    }

    #[inline]
    pub fn is_slow(&self, micros: u64) -> bool {
        micros >= self.threshold_micros.load(Relaxed)
    }

    /// Whether a command of so many `words` might be slow, and so has to be timed.
    #[inline]
    pub fn needs_timing(&self, is_fast: bool, words: usize) -> bool {
        !is_fast || words > FEW_ARGUMENTS || self.is_slow(FAST_MICROS)
    }

    /// `words` start with the command's name.
    pub fn add(&self, client: &Client, at: Time, micros: u64, words: &mut dyn Iterator<Item = &[u8]>) {
        let shorten = |arg: &[u8]| match arg.split_at_checked(LOGGED_BYTES) {
            Some((start, rest @ [_, ..])) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
            _ => arg.to_vec(),
        };
        let mut args: Vec<_> = words.take(LOGGED_ARGUMENTS).map(shorten).collect();
        if let left_out @ 1.. = words.count() {
            args[LOGGED_ARGUMENTS - 1] = format!("... ({} more arguments)", left_out + 1).into();
        }
        let (peer, client_name) = (client.connection.peer.clone(), client.labels.lock().name.clone());
        let took = Duration::from_micros(micros);
        let mut entries = self.entries();
        let command = SlowCommand { id: entries.next_id, at, took, args, peer, client_name };
        entries.next_id += 1;
        entries.footprint += command.footprint();
        entries.newest_first.push_front(command);
        entries.trim();
    }

    pub fn entries(&self) -> MutexGuard<'_, SlowLogEntries> {
        self.entries.lock()
    }
}
