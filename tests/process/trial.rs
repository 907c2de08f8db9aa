//! Runs a load against a server whose memory is full, beside a polite client, and checks the peak afterwards.
//!
//! `LARDER_LOADS="16 256"` is the long form: each of those limits in megabytes, with one thread and four, with and
//! without a data directory.

use std::io::Write;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use crate::support::{Connection, Server, encode};

pub const MB: usize = 1 << 20;

/// An unoptimised binary takes about 20 MB itself. The rest must hold the clients' share and two of the largest values,
/// or a test's outcome would depend on how much the other clients happen to hold.
pub const QUICK_LIMIT: usize = 48 * MB;

/// Between two requests of the polite client.
const POLITE_PAUSE: Duration = Duration::from_millis(2);

pub struct Trial {
    pub server: Server,
    pub limit: usize,
    is_long: bool,
}

impl Trial {
    pub fn run(load: impl Fn(&Trial)) {
        let Ok(limits) = std::env::var("LARDER_LOADS") else {
            return Trial::run_on(QUICK_LIMIT, 2, false, false, &load);
        };
        for limit in limits.split_whitespace().map(|megabytes| megabytes.parse::<usize>().unwrap() * MB) {
            for (threads, has_disk) in [(1, false), (4, false), (1, true), (4, true)] {
                Trial::run_on(limit, threads, has_disk, true, &load);
            }
        }
    }

    fn run_on(limit: usize, threads: usize, has_disk: bool, is_long: bool, load: &impl Fn(&Trial)) {
        let directory = tempfile::tempdir().unwrap();
        let disk = if has_disk { format!("--data-dir {}", directory.path().display()) } else { String::new() };
        let server = Server::start(&format!("--maxmemory {limit} --threads {threads} {disk}"));
        let trial = Trial { server, limit, is_long };
        let name = format!("{}mb, {threads} threads, data directory: {has_disk}", limit / MB);
        let _witness = Witness(&name);
        store(&mut trial.client(), sets("filler", 10_000, limit));
        let longest_wait = thread::scope(|scope| {
            let (polite, (running, ended)) = (trial.client(), mpsc::channel());
            let polite = scope.spawn(move || be_polite(polite, &ended));
            load(&trial);
            drop(running);
            polite.join().expect("the polite client is served")
        });
        let peak = trial.server.process.peak_memory().unwrap_or(0);
        let test = thread::current().name().unwrap_or_default().to_owned();
        println!(
            "{test}: {name}: {} kB to spare, longest wait {longest_wait:.0?}",
            (limit as i64 - peak as i64) / 1024
        );
        assert!(peak <= limit, "the peak was {peak} bytes");
    }

    pub fn client(&self) -> Connection {
        if self.is_long { self.server.resp() } else { self.server.spared() }
    }

    /// `count` in the long form, and a small part of it in the quick one.
    pub fn scaled(&self, count: usize) -> usize {
        if self.is_long { count } else { count.div_ceil(32) }
    }

    /// Makes many round trips, so that the server gets to all that other clients have sent.
    pub fn converse(&self) {
        let mut client = self.client();
        (0..self.scaled(3000)).for_each(|_| assert_eq!(client.call(&["PING"]), "+PONG"));
    }

    /// The clients' share is of use to a polite client, whoever else has taken from it.
    #[track_caller]
    pub fn assert_serves_a_value_of(&self, size: usize) {
        let (mut client, value) = (self.client(), "x".repeat(size));
        assert_eq!(client.call(&["SET", "large", &value]), "+OK");
        let reply = client.call(&["GET", "large"]);
        assert!(reply == value || reply == "$-1", "{reply:.200}");
    }

    /// Connects `count` clients that each send as much of `request` as the server takes at once, and read nothing.
    pub fn rude_clients(&self, count: usize, request: &str) -> Vec<Connection> {
        let connect = |_| {
            let client = self.server.resp();
            let mut stream = client.stream.get_ref();
            stream.set_nonblocking(true).unwrap();
            stream.write_all(request.as_bytes()).ok();
            client
        };
        (0..count).map(connect).collect()
    }
}

/// Says which trial failed.
struct Witness<'a>(&'a str);

impl Drop for Witness<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("that was at {}", self.0);
        }
    }
}

/// Returns the longest that it waited for a reply.
fn be_polite(mut client: Connection, ended: &Receiver<()>) -> Duration {
    let mut longest = Duration::ZERO;
    loop {
        let (is_last, start) = (ended.recv_timeout(POLITE_PAUSE) != Err(RecvTimeoutError::Timeout), Instant::now());
        assert_eq!(client.call(&["SET", "polite", "please"]), "+OK");
        longest = longest.max(start.elapsed());
        // The key may have been evicted since.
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
