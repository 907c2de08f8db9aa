//! Runs a load against a full server and checks its peak memory. Meanwhile a polite client must keep being served.
//!
//! `LARDER_LOADS="16 256"` is the long form: each of those limits in megabytes, with one thread and four, with and
//! without a data directory.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use crate::support::{Connection, Server, encode};

pub const MB: usize = 1 << 20;

/// The memory limit of the quick form. An unoptimised binary takes about 28 MB itself. The rest must hold the clients'
/// share and two of the largest values, or a test's outcome would depend on what other clients happen to hold.
pub const QUICK_LIMIT: usize = 56 * MB;

/// The pause between the polite client's requests.
const POLITE_PAUSE: Duration = Duration::from_millis(2);

pub struct LoadTest {
    pub server: Server,
    pub limit: usize,
    is_long: bool,
}

impl LoadTest {
    pub fn run(load: impl Fn(&LoadTest)) {
        let Ok(limits) = std::env::var("LARDER_LOADS") else {
            return LoadTest::run_on(QUICK_LIMIT, 2, false, false, &load);
        };
        for limit in limits.split_whitespace().map(|megabytes| megabytes.parse::<usize>().unwrap() * MB) {
            for (threads, has_disk) in [(1, false), (4, false), (1, true), (4, true)] {
                LoadTest::run_on(limit, threads, has_disk, true, &load);
            }
        }
    }

    fn run_on(limit: usize, threads: usize, has_disk: bool, is_long: bool, load: &impl Fn(&LoadTest)) {
        let directory = tempfile::tempdir().unwrap();
        let disk = if has_disk { format!("--data-dir {}", directory.path().display()) } else { String::new() };
        let server = Server::start(&format!("--maxmemory {limit} --threads {threads} {disk}"));
        let test = LoadTest { server, limit, is_long };
        let name = format!("{}mb, {threads} threads, data directory: {has_disk}", limit / MB);
        let _reporter = ReportOnPanic(&name);
        store(&mut test.client(), sets("filler", 10_000, limit));
        let longest_wait = thread::scope(|scope| {
            let (polite, (running, ended)) = (test.client(), mpsc::channel());
            let polite = scope.spawn(move || run_polite_client(polite, &ended));
            load(&test);
            drop(running);
            polite.join().expect("the polite client is served")
        });
        let spare = (limit - test.server.process.assert_peak_within(limit)) / 1024;
        let test_name = thread::current().name().unwrap_or_default().to_owned();
        println!("{test_name}: {name}: {spare} kB to spare, longest wait {longest_wait:.0?}");
    }

    pub fn client(&self) -> Connection {
        if self.is_long { self.server.resp() } else { self.server.no_evict_client() }
    }

    /// Returns `count` in the long form, and a 32nd of it in the quick form.
    pub fn scaled(&self, count: usize) -> usize {
        if self.is_long { count } else { count.div_ceil(32) }
    }

    /// Makes many round trips, which gives the server time to read everything that other clients have sent.
    pub fn make_round_trips(&self) {
        let mut client = self.client();
        (0..self.scaled(3000)).for_each(|_| assert_eq!(client.call(&["PING"]), "+PONG"));
    }

    /// Asserts that a new client can store and read a value of `size`, whatever others hold of the clients' share.
    #[track_caller]
    pub fn assert_serves_a_value_of(&self, size: usize) {
        let (mut client, value) = (self.client(), "x".repeat(size));
        assert_eq!(client.call(&["SET", "large", &value]), "+OK");
        let reply = client.call(&["GET", "large"]);
        assert!(reply == value || reply == "$-1", "{reply:.200}");
    }

    /// Connects `count` clients that each send as much of `request` as the server takes at once, and never read.
    pub fn stalled_clients(&self, count: usize, request: &str) -> Vec<Connection> {
        (0..count).map(|_| self.server.resp()).inspect(|client| client.send_without_blocking(request)).collect()
    }
}

/// Prints the configuration of the load test if it panics.
struct ReportOnPanic<'a>(&'a str);

impl Drop for ReportOnPanic<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("that was at {}", self.0);
        }
    }
}

/// Writes and reads a key until `ended` is disconnected, and returns the longest wait for a write's reply.
fn run_polite_client(mut client: Connection, ended: &Receiver<()>) -> Duration {
    let mut longest = Duration::ZERO;
    loop {
        let (is_last, start) = (ended.recv_timeout(POLITE_PAUSE) != Err(RecvTimeoutError::Timeout), Instant::now());
        assert_eq!(client.call(&["SET", "polite", "please"]), "+OK");
        longest = longest.max(start.elapsed());
        // The key may have been evicted since it was written.
        assert!(["please", "$-1"].contains(&&*client.call(&["GET", "polite"])));
        if is_last {
            return longest;
        }
    }
}

/// Sends commands in batches until one is refused, and returns that refusal.
pub fn first_refusal(client: &mut Connection, commands: impl Iterator<Item = String>) -> Option<String> {
    let mut commands = commands.peekable();
    while commands.peek().is_some() {
        let (mut batch, mut count) = (String::new(), 0);
        while let Some(command) = commands.next_if(|_| batch.len() < 64 << 10) {
            (batch, count) = (batch + &command, count + 1);
        }
        client.send(batch);
        let refusals: Vec<_> = (0..count).map(|_| client.reply()).filter(|reply| reply.starts_with('-')).collect();
        if let Some(refusal) = refusals.into_iter().next() {
            return Some(refusal);
        }
    }
    None
}

#[track_caller]
pub fn store(client: &mut Connection, commands: impl Iterator<Item = String>) {
    assert_eq!(first_refusal(client, commands), None);
}

pub fn sets(prefix: &str, size: usize, total: usize) -> impl Iterator<Item = String> {
    let value = "v".repeat(size);
    (0..total.div_ceil(size)).map(move |n| encode(&["SET", &format!("{prefix}{n}"), &value]))
}
