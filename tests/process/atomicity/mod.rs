//! Many clients race on four workers, while keys go to disk and expire and the log is compacted.
//!
//! `LARDER_ROUNDS=300 cargo test --profile checked --test process atomicity -- --nocapture` is the long form.

mod invariants;
mod linearizability;

use std::thread;

use crate::directory::Directory;
use crate::support::{Connection, Server, size};

/// The ports of the server under test, one for each protocol.
struct Ports {
    redis: u16,
    memcached: u16,
    text: u16,
    binary: u16,
    typed: u16,
}

impl Ports {
    fn start(flags: &str) -> (Server, Ports) {
        let flags = format!("--threads 4 --maxmemory 128mb {flags}");
        let (server, [text, binary, typed]) =
            Server::start_with(["--text-port", "--binary-port", "--typed-port"], &flags);
        let ports = Ports { redis: server.port, memcached: server.memcached_port, text, binary, typed };
        (server, ports)
    }

    fn resp(&self) -> Connection {
        Connection::to(self.redis)
    }
}

/// Runs `client` on `count` threads at once, and returns their results.
fn in_parallel<T: Send>(count: usize, client: impl Fn(usize) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let client = &client;
        let clients: Vec<_> = (0..count).map(|number| scope.spawn(move || client(number))).collect();
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    })
}

/// Writes garbage for the compactor and keys that expire, and runs the commands that visit every shard.
fn churn(client: &mut Connection, step: usize) {
    let filler = "b".repeat(100_000);
    assert_eq!(client.call(&["SET", &format!("ballast:{}", step % 3), &filler, "PX", "5"]), "+OK");
    for command in ["RANDOMKEY", "KEYS absent", "SCAN 0", "DBSIZE", "SWAPDB 14 15"] {
        let reply = client.ask(command);
        assert!(!reply.starts_with('-'), "{command}: {reply}");
    }
    if step.is_multiple_of(8) {
        // `BGSAVE` also starts any compaction that is due. It is refused while the previous one runs, which is fine.
        client.ask("BGSAVE");
    }
}

/// Runs rounds against a data directory: at least `quick`, and until a cold read, an expiry and a compaction happened.
fn run_rounds_on_disk(quick: usize, round: impl Fn(&Ports, u64) + Sync) {
    let directory = Directory::new();
    let (_server, ports) = Ports::start(&format!("--data-dir {} --max-items 4", directory.path.display()));
    let (oldest, mut client) = (directory.files().remove(0), ports.resp());
    let run_rounds = || {
        let mut observer = ports.resp();
        for number in 1.. {
            round(&ports, number as u64);
            let [cold_reads, expired] = ["cold_reads", "expired_keys"].map(|field| observer.info(field));
            if number >= size("LARDER_ROUNDS", quick) && cold_reads > 0 && expired > 0 && !oldest.exists() {
                return println!("{number} rounds, {cold_reads} keys read from disk, {expired} expired");
            }
        }
    };
    thread::scope(|scope| {
        let runner = scope.spawn(run_rounds);
        (0..).take_while(|_| !runner.is_finished()).for_each(|step| churn(&mut client, step));
    });
}
