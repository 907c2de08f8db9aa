//! A server without sockets, for tests that read as a conversation. It runs two instances: one gets each request whole
//! and the other byte by byte, and both must give the reply that the test expects.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use crate::clients::{ConnectionInfo, Dialect};
use crate::config::{Setting, Settings};
use crate::disk::simulated::{Simulated, State};
use crate::instance::Instance;
use crate::keyspace::Conditions;
use crate::protocol::{BatchEntry, ProtocolState, Runner, StopReason, inline};
use crate::time::Clock;

/// A request with more bytes than this is split into this many pieces, rather than into single bytes.
const MAX_PIECES: usize = 256;

/// How often the other connections get to run before a request that waits for a lock counts as stuck.
const MAX_ROUNDS: usize = 100;

pub const OK: &str = "+OK\r\n";
pub const WRONG_TYPE: &str = "-WRONGTYPE Operation against a key holding the wrong kind of value\r\n";

/// A clone is another handle to the same server.
#[derive(Clone)]
pub struct Harness {
    instances: Rc<[Instance; 2]>,
    disks: Vec<Simulated>,
    clock: Clock,
    random: Rc<RefCell<fastrand::Rng>>,
    peers: Rc<RefCell<Vec<Weak<ConnectionPair>>>>,
}

/// The default settings for tests, overridden by `flags` such as `"maxmemory 32mb max-items 10"`.
pub fn settings(flags: &str) -> Settings {
    let mut settings = Settings::default();
    let words: Vec<_> = "threads 2 maxmemory 16mb".split(' ').chain(flags.split_whitespace()).collect();
    for pair in words.chunks(2) {
        Setting::named(pair[0]).expect("a setting").set(&mut settings, pair[1]).unwrap();
    }
    settings
}

/// A single instance with a manual clock and fixed hash seeds, for tests that do without a `Harness`.
pub fn instance(flags: &str) -> Instance {
    Instance::new(settings(flags), Clock::manual(), [1, 2, 3, 4])
}

/// Registers a new client with `instance`, as accepting a connection would.
pub fn add_client(instance: &Instance, dialect: Dialect) -> ProtocolState {
    let (peer, local) = ("127.0.0.1:50000".into(), "127.0.0.1:6379".into());
    let info = ConnectionInfo { dialect, peer, local, descriptor: 8 };
    ProtocolState::new(instance.add_client(info, Arc::default()), instance.keyspace.budget())
}

impl Harness {
    pub fn new() -> Harness {
        Harness::with("")
    }

    pub fn with(flags: &str) -> Harness {
        // Commands that pick at random use the thread's generator, so seeding it makes tests repeatable.
        fastrand::seed(1);
        let clock = Clock::manual();
        let instances = Rc::new([(); 2].map(|()| Instance::new(settings(flags), clock.clone(), [1, 2, 3, 4])));
        let random = Rc::new(RefCell::new(fastrand::Rng::with_seed(1)));
        Harness { instances, disks: Vec::new(), clock, random, peers: Rc::default() }
    }

    /// A server with a data directory on a simulated disk. `change_disk` injects faults into it.
    pub fn on_disk(flags: &str) -> Harness {
        let mut harness = Harness::with(&format!("maxmemory-policy noeviction {flags}"));
        for instance in Rc::get_mut(&mut harness.instances).expect("no client yet") {
            let disk = Simulated::default();
            instance.recover(Box::new(disk.clone()), 7).unwrap();
            harness.disks.push(disk);
        }
        harness
    }

    pub fn change_disk(&self, change: impl Fn(&mut State)) {
        self.disks.iter().for_each(|disk| change(&mut disk.0.lock()));
    }

    /// Puts the server in a state of replication, without any link.
    pub fn set_conditions(&self, conditions: Conditions, are_on: bool) {
        self.instances.iter().for_each(|instance| instance.keyspace.set_conditions(conditions, are_on));
    }

    pub fn resp(&self) -> Peer {
        self.connect(Dialect::Resp)
    }

    pub fn resp_clients<const N: usize>(&self) -> [Peer; N] {
        std::array::from_fn(|_| self.resp())
    }

    pub fn memcached(&self) -> Peer {
        self.connect(Dialect::Memcached)
    }

    pub fn connect(&self, dialect: Dialect) -> Peer {
        let connections = Rc::new(self.instances.each_ref().map(|it| RefCell::new(Connection::to(it, dialect))));
        self.peers.borrow_mut().push(Rc::downgrade(&connections));
        Peer { connections, harness: self.clone() }
    }

    /// Runs a client's connection to the instance at `index`. Other clients run too only while it waits for a lock.
    fn run(&self, connections: &ConnectionPair, index: usize, runner: &mut Runner) {
        connections[index].borrow_mut().run(runner, &self.clock);
        for _ in 0..MAX_ROUNDS {
            if !matches!(connections[index].borrow().protocol.stop_reason, StopReason::Lock(_)) {
                return;
            }
            for peer in self.peers.borrow().iter().filter_map(Weak::upgrade) {
                peer[index].borrow_mut().run(runner, &self.clock);
            }
        }
        panic!("a request waits for ever");
    }

    /// Moves the clock. No key expires in the background until `run_active_expiry` is called.
    pub fn advance(&self, by: Duration) {
        self.clock.advance(by);
    }

    pub fn run_active_expiry(&self) {
        self.instances.iter().for_each(run_active_expiry);
    }
}

/// A client's connections to the two instances.
type ConnectionPair = [RefCell<Connection>; 2];

struct Connection {
    protocol: ProtocolState,
    input: Vec<u8>,
    replies: Vec<u8>,
}

impl Connection {
    fn to(instance: &Instance, dialect: Dialect) -> Connection {
        Connection { protocol: add_client(instance, dialect), input: Vec::new(), replies: Vec::new() }
    }

    fn is_resp(&self) -> bool {
        self.protocol.client.connection.dialect == Dialect::Resp
    }

    fn is_closed(&self) -> bool {
        matches!(self.protocol.stop_reason, StopReason::Close | StopReason::Abort) || self.protocol.client.is_killed()
    }

    /// Runs the requests that have arrived and collects their replies, as a worker thread would.
    fn run(&mut self, runner: &mut Runner, clock: &Clock) {
        let was_woken = self.protocol.client.take_wake();
        if let StopReason::Wait(until) | StopReason::Lock(until) = self.protocol.stop_reason
            && !was_woken
            && until > clock.instant()
        {
            return;
        }
        while !self.is_closed() {
            runner.run(&mut [BatchEntry::new(&mut self.protocol, &self.input, None)]);
            self.input.drain(..self.protocol.consumed);
            if self.protocol.stop_reason != StopReason::Abort {
                self.replies.extend_from_slice(&runner.output);
            }
            runner.output.clear();
            let has_pushes =
                self.protocol.client.has_pushes() && matches!(self.protocol.stop_reason, StopReason::Input(_));
            if !matches!(self.protocol.stop_reason, StopReason::Yield | StopReason::Output) && !has_pushes {
                break;
            }
        }
    }
}

/// A client of a single `Instance`. It makes progress only in `ask` and `hear`, so a test can leave it waiting.
pub struct ManualClient<'k> {
    instance: &'k Instance,
    connection: Connection,
}

impl<'k> ManualClient<'k> {
    pub fn to(instance: &'k Instance) -> ManualClient<'k> {
        ManualClient { instance, connection: Connection::to(instance, Dialect::Resp) }
    }

    pub fn memcached(instance: &'k Instance) -> ManualClient<'k> {
        ManualClient { instance, connection: Connection::to(instance, Dialect::Memcached) }
    }

    /// Sends `request` and returns the reply, which is empty if the request has to wait.
    pub fn ask(&mut self, request: &str) -> String {
        self.connection.input.extend(if self.connection.is_resp() { encode(request) } else { request.into() });
        self.hear()
    }

    pub fn hear(&mut self) -> String {
        self.connection.run(&mut Runner::new(self.instance, 0, 1), &self.instance.clock);
        String::from_utf8_lossy(&std::mem::take(&mut self.connection.replies)).into_owned()
    }

    pub fn run_active_expiry(&self) {
        run_active_expiry(self.instance);
    }
}

fn run_active_expiry(instance: &Instance) {
    let mut runner = Runner::new(instance, 0, 1);
    runner.executor.read_clock();
    while runner.executor.expire_keys(0) {}
}

/// A client of a `Harness`, which it keeps running. Dropping it closes its connection.
pub struct Peer {
    connections: Rc<ConnectionPair>,
    harness: Harness,
}

/// Encodes a command in RESP. The line is split into arguments as `redis-cli` would split it.
pub fn encode(line: impl AsRef<[u8]>) -> Vec<u8> {
    let words = inline::split(line.as_ref()).expect("balanced quotes");
    let mut bytes = format!("*{}\r\n", words.iter().count()).into_bytes();
    words.iter().for_each(|word| bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat()));
    bytes
}

pub fn pipeline(commands: &[&str]) -> Vec<u8> {
    commands.iter().flat_map(encode).collect()
}

pub fn bulk(text: &str) -> String {
    format!("${}\r\n{text}\r\n", text.len())
}

/// The bulk strings in a reply, however they are nested. They must not contain line breaks.
pub fn bulks_in(reply: &str) -> Vec<String> {
    let pairs = reply.lines().zip(reply.lines().skip(1));
    pairs.filter(|&(header, _)| header.starts_with('$') && header != "$-1").map(|(_, text)| text.to_owned()).collect()
}

impl Peer {
    /// Sends a request. On a Redis connection it is encoded in RESP first, and on any other it is sent as it is.
    pub fn says(&self, request: impl AsRef<[u8]>) -> &Self {
        let is_resp = self.connections[0].borrow().is_resp();
        if is_resp { self.sends(encode(request)) } else { self.sends(request) }
    }

    pub fn sends(&self, bytes: impl AsRef<[u8]>) -> &Self {
        let (bytes, seed) = (bytes.as_ref(), self.harness.random.borrow_mut().u64(..));
        let piece_sizes = [bytes.len(), bytes.len().div_ceil(MAX_PIECES)];
        for (index, size) in piece_sizes.into_iter().enumerate() {
            let mut runner = Runner::new(&self.harness.instances[index], 0, seed);
            for piece in bytes.chunks(size.max(1)).chain([&[][..]]) {
                self.connections[index].borrow_mut().input.extend_from_slice(piece);
                self.harness.run(&self.connections, index, &mut runner);
            }
        }
        self
    }

    /// Asserts that the bytes received since the last check are exactly `expected`.
    #[track_caller]
    pub fn hears(&self, expected: impl AsRef<[u8]>) -> &Self {
        let expected = expected.as_ref();
        for (reply, how) in self.take_replies().iter().zip(["whole", "split"]) {
            assert!(reply == expected, "sent {how}\n   heard: {}\nexpected: {}", escaped(reply), escaped(expected));
        }
        self
    }

    /// Takes the bytes received since the last check, for a test that picks the reply apart.
    pub fn reply(&self) -> String {
        String::from_utf8_lossy(&self.reply_bytes()).into_owned()
    }

    pub fn reply_bytes(&self) -> Vec<u8> {
        let [whole, _] = self.take_replies();
        whole
    }

    /// Asserts only that both instances replied alike, for input whose replies the test cannot predict.
    #[track_caller]
    pub fn hears_the_same_whole_and_split(&self) {
        let [whole, split] = self.take_replies();
        assert!(whole == split, "whole: {}\nsplit: {}", escaped(&whole), escaped(&split));
    }

    /// Runs `commands` in a transaction, and returns the reply to `EXEC`.
    pub fn transact(&self, commands: &[&str]) -> String {
        self.says("MULTI").sends(pipeline(commands)).reply();
        self.says("EXEC").reply()
    }

    pub fn is_closed(&self) -> bool {
        let [whole, split] = self.connections.each_ref().map(|it| it.borrow().is_closed());
        assert_eq!(whole, split, "only one of the two instances closed the connection");
        whole
    }

    fn take_replies(&self) -> [Vec<u8>; 2] {
        self.sends("").connections.each_ref().map(|it| std::mem::take(&mut it.borrow_mut().replies))
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        for (connection, instance) in self.connections.iter().zip(self.harness.instances.iter()) {
            instance.clients.remove(&connection.borrow().protocol.client);
        }
    }
}

fn escaped(bytes: &[u8]) -> String {
    bytes[..bytes.len().min(2000)].escape_ascii().to_string()
}
