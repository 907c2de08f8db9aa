//! The latest commands that ran long, which is the slow log, and those whose request or reply was large.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use crate::clients::Client;
use crate::config::Settings;
use crate::time::Time;

/// A log takes at most `maxmemory` divided by this, however many entries it may have.
const MEMORY_DIVISOR: usize = 64;

/// A fast command with few arguments is assumed to take less than this, so it is timed only for a lower threshold.
const FAST_MICROS: u64 = 999;
const FEW_ARGUMENTS: usize = 16;

/// How much of a command the log keeps.
const LOGGED_ARGUMENTS: usize = 32;
const LOGGED_BYTES: usize = 128;

pub struct LoggedCommand {
    pub id: u64,
    pub at: Time,
    /// The microseconds or the bytes for which it was logged.
    pub amount: u64,
    pub args: Vec<Vec<u8>>,
    pub peer: String,
    pub client_name: Box<[u8]>,
}

impl LoggedCommand {
    fn footprint(&self) -> usize {
        let args: usize = self.args.iter().map(|arg| 2 * size_of_val(arg) + arg.len()).sum();
        2 * size_of::<Self>() + args + self.peer.len() + self.client_name.len()
    }
}

#[derive(Default)]
pub struct LogEntries {
    newest_first: VecDeque<LoggedCommand>,
    next_id: u64,
    footprint: usize,
    max_len: usize,
    max_footprint: usize,
}

impl LogEntries {
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &LoggedCommand> {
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
pub struct CommandLog {
    threshold: AtomicU64,
    entries: Mutex<LogEntries>,
}

impl CommandLog {
    /// A negative `threshold` turns the log off.
    fn configure(&self, threshold: i64, max_len: usize, settings: &Settings) {
        self.threshold.store(threshold.try_into().unwrap_or(u64::MAX), Relaxed);
        let mut entries = self.entries();
        (entries.max_len, entries.max_footprint) = (max_len, settings.maxmemory.0 / MEMORY_DIVISOR);
        entries.trim();
    }

    #[inline]
    pub fn wants(&self, amount: u64) -> bool {
        amount >= self.threshold.load(Relaxed)
    }

    /// `words` start with the command's name.
    pub fn add(&self, client: &Client, at: Time, amount: u64, words: &mut dyn Iterator<Item = &[u8]>) {
        let shorten = |arg: &[u8]| match arg.split_at_checked(LOGGED_BYTES) {
            Some((start, rest @ [_, ..])) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
            _ => arg.to_vec(),
        };
        let mut args: Vec<_> = words.take(LOGGED_ARGUMENTS).map(shorten).collect();
        if let left_out @ 1.. = words.count() {
            args[LOGGED_ARGUMENTS - 1] = format!("... ({} more arguments)", left_out + 1).into();
        }
        let (peer, client_name) = (client.connection.peer.clone(), client.labels.lock().name.clone());
        let mut entries = self.entries();
        let command = LoggedCommand { id: entries.next_id, at, amount, args, peer, client_name };
        entries.next_id += 1;
        entries.footprint += command.footprint();
        entries.newest_first.push_front(command);
        entries.trim();
    }

    pub fn entries(&self) -> MutexGuard<'_, LogEntries> {
        self.entries.lock()
    }
}

#[derive(Default)]
pub struct CommandLogs {
    pub slow: CommandLog,
    pub large_requests: CommandLog,
    pub large_replies: CommandLog,
    needs_sizes: AtomicBool,
    /// Whether even a quick command may belong in one of the logs.
    measures_all: AtomicBool,
}

impl CommandLogs {
    pub fn new(settings: &Settings) -> CommandLogs {
        let logs = CommandLogs::default();
        logs.configure(settings);
        logs
    }

    pub fn configure(&self, settings: &Settings) {
        let (request, reply) = (settings.commandlog_request_larger_than, settings.commandlog_reply_larger_than);
        self.slow.configure(settings.slowlog_log_slower_than, settings.slowlog_max_len, settings);
        self.large_requests.configure(request, settings.commandlog_large_request_max_len, settings);
        self.large_replies.configure(reply, settings.commandlog_large_reply_max_len, settings);
        self.needs_sizes.store(request >= 0 || reply >= 0, Relaxed);
        self.measures_all.store(self.needs_sizes() || self.slow.wants(FAST_MICROS), Relaxed);
    }

    /// Whether a command of so many `words` might belong in one of the logs, and so has to be measured.
    #[inline]
    pub fn may_want(&self, is_fast: bool, words: usize) -> bool {
        !is_fast || words > FEW_ARGUMENTS || self.measures_all.load(Relaxed)
    }

    #[inline]
    pub fn needs_sizes(&self) -> bool {
        self.needs_sizes.load(Relaxed)
    }
}
