//! A server without sockets, threads or real files. The caller's thread does all of its work.

use std::sync::Arc;

use crate::clients::{ConnectionInfo, Dialect};
use crate::config::{Setting, Settings};
use crate::disk::simulated::Simulated;
use crate::instance::Instance;
use crate::protocol::{BatchEntry, ProtocolState, Runner, StopReason};
use crate::time::Clock;

pub const DISK_CAPACITY: usize = 3 << 20;

/// A connection with more unread replies than this is aborted, like a real client that never reads.
const MAX_REPLIES: usize = 1 << 20;

pub struct Server {
    pub instance: Instance,
}

impl Server {
    pub fn new() -> Server {
        Server::with(&[], Clock::manual())
    }

    /// Starts a server on `disk` that keeps only two keys in memory. The error says why recovery failed.
    pub fn on(disk: &Simulated, clock: Clock) -> Result<Server, String> {
        let mut server = Server::with(&[("maxmemory-policy", "noeviction"), ("max-items", "2")], clock);
        disk.0.lock().capacity = Some(DISK_CAPACITY);
        server.instance.recover(Box::new(disk.clone()), 7).map(|()| server)
    }

    fn with(flags: &[(&str, &str)], clock: Clock) -> Server {
        // Commands that pick at random use the thread's generator.
        fastrand::seed(1);
        let mut settings = Settings::default();
        for (name, value) in [("threads", "1"), ("maxmemory", "16mb")].iter().chain(flags) {
            Setting::named(name).expect("a setting").set(&mut settings, value).unwrap();
        }
        Server { instance: Instance::new(settings, clock, [1, 2, 3, 4]) }
    }

    pub fn connect(&self, dialect: Dialect) -> FuzzClient<'_> {
        let connection =
            ConnectionInfo { dialect, peer: "127.0.0.1:50000".into(), local: "127.0.0.1:6379".into(), descriptor: 8 };
        let state =
            ProtocolState::new(self.instance.add_client(connection, Arc::default()), self.instance.keyspace.budget());
        let (instance, runner) = (&self.instance, Runner::new(&self.instance, 0, 1));
        FuzzClient { instance, runner, state, unread: Vec::new(), replies: Vec::new() }
    }

    /// Runs all background work except backups, which need a real directory.
    pub fn run_background_work(&self) {
        let mut executor = self.instance.background_executor(0);
        while executor.expire_keys(0) {}
        if let Some(tier) = self.instance.keyspace.tier() {
            // Either call may fail on a full disk.
            executor.roll_log(tier).and_then(|_| executor.maintain_log(tier, &|| false)).ok();
        }
    }
}

/// Whether `input` may raise the memory limit, which is what bounds the fuzzer's memory.
pub fn mentions_maxmemory(input: &[u8]) -> bool {
    let text = input.to_ascii_lowercase();
    memchr::memmem::find_iter(&text, "maxmemory").any(|at| !text[at..].starts_with(b"maxmemory-"))
        || memchr::memmem::find(&text, b"cache_memlimit").is_some()
}

pub struct FuzzClient<'k> {
    instance: &'k Instance,
    runner: Runner<'k>,
    state: ProtocolState,
    unread: Vec<u8>,
    pub replies: Vec<u8>,
}

impl FuzzClient<'_> {
    pub fn is_closed(&self) -> bool {
        matches!(self.state.stop_reason, StopReason::Close | StopReason::Abort)
            || self.state.client.is_killed()
            || self.instance.is_stopping()
    }

    pub fn is_aborted(&self) -> bool {
        self.state.stop_reason == StopReason::Abort
    }

    pub fn is_ready(&self) -> bool {
        !self.is_closed() && matches!(self.state.stop_reason, StopReason::Input(_))
    }

    /// Runs requests until the input is used up, or a request must wait for something other than the disk.
    pub fn send(&mut self, bytes: &[u8]) {
        self.unread.extend_from_slice(bytes);
        let (was_woken, now) = (self.state.client.take_wake(), self.instance.clock.instant());
        if matches!(self.state.stop_reason, StopReason::Wait(until) if !was_woken && until > now) {
            return;
        }
        while !self.is_closed() {
            self.runner.run(&mut [BatchEntry::new(&mut self.state, &self.unread, None)]);
            self.unread.drain(..self.state.consumed);
            if self.replies.len() + self.runner.output.len() > MAX_REPLIES {
                self.state.stop_reason = StopReason::Abort;
            } else {
                self.replies.extend_from_slice(&self.runner.output);
            }
            self.runner.output.clear();
            let can_continue = match self.state.stop_reason {
                StopReason::Input(_) => self.state.client.has_pushes(),
                StopReason::Disk(_) => self.fetch(),
                reason => matches!(reason, StopReason::Yield | StopReason::Output),
            };
            if !can_continue {
                break;
            }
        }
    }

    /// Sends one RESP command and returns its reply, which is empty if none came.
    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Vec<u8> {
        let mut request = format!("*{}\r\n", words.len()).into_bytes();
        for word in words.iter().map(AsRef::as_ref) {
            let mut digits = itoa::Buffer::new();
            let parts = [b"$", digits.format(word.len()).as_bytes(), b"\r\n", word, b"\r\n"];
            parts.iter().for_each(|part| request.extend_from_slice(part));
        }
        self.send(&request);
        self.take_replies()
    }

    /// Takes the replies so far, and checks that they are complete RESP values.
    pub fn take_replies(&mut self) -> Vec<u8> {
        let (replies, mut missing) = (std::mem::take(&mut self.replies), 0);
        let mut rest = &replies[..];
        while !rest.is_empty() || missing > 0 {
            let parts = take_header(&mut rest).unwrap_or_else(|| panic!("malformed: {}", replies.escape_ascii()));
            missing = usize::saturating_sub(missing, 1) + parts;
        }
        replies
    }

    fn fetch(&mut self) -> bool {
        let fetch = self.instance.keyspace.tier().and_then(|tier| tier.next_fetch(|| true));
        fetch.map(|fetch| self.instance.background_executor(1).fetch(&fetch.reads)).is_some()
    }
}

impl Drop for FuzzClient<'_> {
    fn drop(&mut self) {
        self.instance.clients.remove(&self.state.client);
    }
}

/// Consumes one RESP value without its nested values, and returns the number of those.
fn take_header(rest: &mut &[u8]) -> Option<usize> {
    let line = rest.split_off(..memchr::memchr2(b'\r', b'\n', rest)? + 2)?.strip_suffix(b"\r\n")?;
    let (kind, text) = line.split_first()?;
    let count = || str::from_utf8(text).ok()?.parse::<usize>().ok();
    match kind {
        b'$' | b'*' if text == b"-1" => Some(0),
        b'+' | b'-' | b':' | b',' | b'_' | b'#' | b'(' => Some(0),
        b'$' | b'=' => rest.split_off(..count()? + 2)?.ends_with(b"\r\n").then_some(0),
        b'*' | b'~' | b'>' => count(),
        b'%' => Some(2 * count()?),
        _ => None,
    }
}
