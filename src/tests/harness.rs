//! A server without sockets. It is really two: one gets each request whole and the other byte by byte, and both must
//! give the reply that the test expects.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use crate::clients::{ConnectionInfo, Dialect, Notifier};
use crate::config::{Setting, Settings};
use crate::disk::simulated::{Simulated, State};
use crate::instance::Instance;
use crate::protocol::{BatchEntry, ProtocolState, Runner, StopReason, inline};
use crate::time::Clock;

/// A longer request arrives in this many pieces.
const MAX_PIECES: usize = 256;

const MAX_ROUNDS: usize = 100;

pub const WRONG_TYPE: &str = "-WRONGTYPE Operation against a key holding the wrong kind of value\r\n";

pub struct Harness {
    twins: [Instance; 2],
    disks: Vec<Simulated>,
    clock: Clock,
    random: RefCell<fastrand::Rng>,
    peers: RefCell<Vec<Weak<Ends>>>,
}

/// The defaults for tests, changed by `flags`: `"maxmemory 32mb max-items 10"`.
pub fn settings(flags: &str) -> Settings {
    let mut settings = Settings::default();
    let words: Vec<_> = "threads 2 maxmemory 16mb".split(' ').chain(flags.split_whitespace()).collect();
    for pair in words.chunks(2) {
        Setting::named(pair[0]).expect("a setting").set(&mut settings, pair[1]).unwrap();
    }
    settings
}

impl Harness {
    pub fn new() -> Harness {
        Harness::with("")
    }

    pub fn with(flags: &str) -> Harness {
        // Commands that pick at random use the thread's generator.
        fastrand::seed(1);
        let clock = Clock::manual();
        let twins = [(); 2].map(|()| Instance::new(settings(flags), clock.clone(), [1, 2, 3, 4]));
        Harness {
            twins,
            disks: Vec::new(),
            clock,
            random: RefCell::new(fastrand::Rng::with_seed(1)),
            peers: RefCell::default(),
        }
    }

    /// A server with a data directory. Each twin has a disk of its own, which `change_disk` reaches.
    pub fn on_disk(flags: &str) -> Harness {
        let mut harness = Harness::with(&format!("maxmemory-policy noeviction {flags}"));
        for twin in &mut harness.twins {
            let disk = Simulated::default();
            twin.recover(Box::new(disk.clone()), 7).unwrap();
            harness.disks.push(disk);
        }
        harness
    }

    pub fn change_disk(&self, change: impl Fn(&mut State)) {
        self.disks.iter().for_each(|disk| change(&mut disk.0.lock()));
    }

    pub fn resp(&self) -> Peer<'_> {
        self.connect(Dialect::Resp)
    }

    pub fn memcached(&self) -> Peer<'_> {
        self.connect(Dialect::Memcached)
    }

    pub fn connect(&self, dialect: Dialect) -> Peer<'_> {
        let ends = Rc::new(self.twins.each_ref().map(|instance| RefCell::new(End::to(instance, dialect))));
        self.peers.borrow_mut().push(Rc::downgrade(&ends));
        Peer { harness: self, ends }
    }

    /// Runs one connection of a twin. Others run only when they are spoken to, unless it has to wait for them.
    fn run(&self, ends: &Ends, twin: usize, runner: &mut Runner) {
        ends[twin].borrow_mut().run(runner, &self.clock);
        for _ in 0..MAX_ROUNDS {
            if !matches!(ends[twin].borrow().conversation.stop_reason, StopReason::Lock(_)) {
                return;
            }
            for peer in self.peers.borrow().iter().filter_map(Weak::upgrade) {
                peer[twin].borrow_mut().run(runner, &self.clock);
            }
        }
        panic!("a request waits for ever");
    }

    /// Moves the clock. No background work happens until `tidy`.
    pub fn advance(&self, by: Duration) {
        self.clock.advance(by);
    }

    pub fn tidy(&self) {
        self.twins.iter().for_each(tidy);
    }
}

/// A client's connection to each twin.
type Ends = [RefCell<End>; 2];

struct End {
    conversation: ProtocolState,
    unread: Vec<u8>,
    replies: Vec<u8>,
}

impl End {
    fn to(instance: &Instance, dialect: Dialect) -> End {
        let connection =
            ConnectionInfo { dialect, peer: "127.0.0.1:50000".into(), local: "127.0.0.1:6379".into(), descriptor: 8 };
        let client = instance.add_client(connection, Arc::new(Notifier::new(|| ())));
        End { conversation: ProtocolState::new(client), unread: Vec::new(), replies: Vec::new() }
    }

    fn is_resp(&self) -> bool {
        self.conversation.client.connection.dialect == Dialect::Resp
    }

    fn is_closed(&self) -> bool {
        matches!(self.conversation.stop_reason, StopReason::Close | StopReason::Abort)
            || self.conversation.client.is_killed()
    }

    /// Does what a worker would do for this connection.
    fn run(&mut self, runner: &mut Runner, clock: &Clock) {
        let was_woken = self.conversation.client.take_wake();
        if matches!(self.conversation.stop_reason, StopReason::Wait(until) | StopReason::Lock(until) if !was_woken && until > clock.instant())
        {
            return;
        }
        while !self.is_closed() {
            runner.run(&mut [BatchEntry::new(&mut self.conversation, &self.unread, None)]);
            self.unread.drain(..self.conversation.consumed);
            if self.conversation.stop_reason != StopReason::Abort {
                self.replies.extend_from_slice(&runner.output);
            }
            runner.output.clear();
            let has_pushes =
                self.conversation.client.has_pushes() && matches!(self.conversation.stop_reason, StopReason::Input(_));
            if self.conversation.stop_reason != StopReason::Yield && !has_pushes {
                break;
            }
        }
    }
}

/// A client of a server that has no twin. It runs only when it is spoken to, and may be left waiting.
pub struct ManualClient<'k> {
    instance: &'k Instance,
    end: End,
}

impl<'k> ManualClient<'k> {
    pub fn to(instance: &'k Instance) -> ManualClient<'k> {
        ManualClient { instance, end: End::to(instance, Dialect::Resp) }
    }

    pub fn memcached(instance: &'k Instance) -> ManualClient<'k> {
        ManualClient { instance, end: End::to(instance, Dialect::Memcached) }
    }

    /// The reply, or nothing if the request has to wait.
    pub fn ask(&mut self, request: &str) -> String {
        self.end.unread.extend(if self.end.is_resp() { encode(request) } else { request.into() });
        self.hear()
    }

    pub fn hear(&mut self) -> String {
        self.end.run(&mut Runner::new(self.instance, 0, 1), &self.instance.clock);
        String::from_utf8_lossy(&std::mem::take(&mut self.end.replies)).into_owned()
    }

    pub fn tidy(&self) {
        tidy(self.instance);
    }
}

fn tidy(instance: &Instance) {
    let mut runner = Runner::new(instance, 0, 1);
    runner.db.read_clock();
    while runner.db.tidy() {}
}

/// One client. Dropping it closes its connection.
pub struct Peer<'a> {
    harness: &'a Harness,
    ends: Rc<Ends>,
}

/// A command in RESP, from a line that is split as `redis-cli` would.
pub fn encode(line: impl AsRef<[u8]>) -> Vec<u8> {
    let words = inline::split(line.as_ref()).expect("balanced quotes");
    let mut bytes = format!("*{}\r\n", words.iter().count()).into_bytes();
    words.iter().for_each(|word| bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat()));
    bytes
}

pub fn bulk(text: &str) -> String {
    format!("${}\r\n{text}\r\n", text.len())
}

/// The strings in a reply, however they are nested. They must be plain words.
pub fn bulks_in(reply: &str) -> Vec<String> {
    let pairs = reply.lines().zip(reply.lines().skip(1));
    pairs.filter(|&(header, _)| header.starts_with('$') && header != "$-1").map(|(_, text)| text.to_owned()).collect()
}

impl Peer<'_> {
    /// Sends a command in RESP to the Redis port, and these very bytes to any other.
    pub fn says(&self, request: impl AsRef<[u8]>) -> &Self {
        let is_resp = self.ends[0].borrow().is_resp();
        if is_resp { self.sends(encode(request)) } else { self.sends(request) }
    }

    pub fn sends(&self, bytes: impl AsRef<[u8]>) -> &Self {
        let (bytes, seed) = (bytes.as_ref(), self.harness.random.borrow_mut().u64(..));
        let piece_sizes = [bytes.len(), bytes.len().div_ceil(MAX_PIECES)];
        for (twin, size) in piece_sizes.into_iter().enumerate() {
            let mut runner = Runner::new(&self.harness.twins[twin], 0, seed);
            for piece in bytes.chunks(size.max(1)).chain([&[][..]]) {
                self.ends[twin].borrow_mut().unread.extend_from_slice(piece);
                self.harness.run(&self.ends, twin, &mut runner);
            }
        }
        self
    }

    /// Asserts all that has come since the last look.
    #[track_caller]
    pub fn hears(&self, expected: impl AsRef<[u8]>) -> &Self {
        for (reply, how) in self.take_replies().iter().zip(["whole", "split"]) {
            assert!(
                reply == expected.as_ref(),
                "sent {how}\n   heard: {}\nexpected: {}",
                shown(reply),
                shown(expected.as_ref())
            );
        }
        self
    }

    /// All that has come since the last look, for a reply that the test has to pick apart.
    pub fn reply(&self) -> String {
        String::from_utf8_lossy(&self.reply_bytes()).into_owned()
    }

    pub fn reply_bytes(&self) -> Vec<u8> {
        let [whole, _] = self.take_replies();
        whole
    }

    /// For input whose replies the test cannot foretell.
    #[track_caller]
    pub fn hears_the_same_whole_and_split(&self) {
        let [whole, split] = self.take_replies();
        assert!(whole == split, "whole: {}\nsplit: {}", shown(&whole), shown(&split));
    }

    pub fn is_closed(&self) -> bool {
        let [whole, split] = self.ends.each_ref().map(|end| end.borrow().is_closed());
        assert_eq!(whole, split, "only one of the twins closed");
        whole
    }

    fn take_replies(&self) -> [Vec<u8>; 2] {
        self.sends("").ends.each_ref().map(|end| std::mem::take(&mut end.borrow_mut().replies))
    }
}

impl Drop for Peer<'_> {
    fn drop(&mut self) {
        for (end, instance) in self.ends.iter().zip(&self.harness.twins) {
            instance.clients.remove(&end.borrow().conversation.client);
        }
    }
}

fn shown(bytes: &[u8]) -> String {
    bytes[..bytes.len().min(2000)].escape_ascii().to_string()
}
