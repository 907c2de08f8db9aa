//! Many clients race on four workers, while keys go to disk and expire and the log is compacted.
//!
//! `LARDER_ROUNDS=300 cargo test --profile checked --test process atomicity -- --nocapture` is the long form.

mod histories;
mod invariants;

use std::thread;

use crate::directory::Directory;
use crate::support::{Connection, Server, size};

/// A server's ports.
struct Stage {
    redis: u16,
    memcached: u16,
    text: u16,
    binary: u16,
    typed: u16,
}

impl Stage {
    fn start(flags: &str) -> (Server, Stage) {
        let flags = format!("--threads 4 --maxmemory 128mb {flags}");
        let (server, [text, binary, typed]) =
            Server::start_with(["--text-port", "--binary-port", "--typed-port"], &flags);
        let stage = Stage { redis: server.port, memcached: server.memcached_port, text, binary, typed };
        (server, stage)
    }

    fn resp(&self) -> Connection {
        Connection::to(self.redis)
    }
}

/// Runs `count` clients at once, and returns what each made.
fn together<T: Send>(count: usize, client: impl Fn(usize) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let client = &client;
        let clients: Vec<_> = (0..count).map(|number| scope.spawn(move || client(number))).collect();
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    })
}

/// Leaves garbage and keys that expire, and takes every shard in each way there is.
fn churn(client: &mut Connection, step: usize) {
    let ballast = "b".repeat(100_000);
    assert_eq!(client.call(&["SET", &format!("ballast:{}", step % 3), &ballast, "PX", "5"]), "+OK");
    for command in ["RANDOMKEY", "KEYS absent", "SCAN 0", "DBSIZE", "SWAPDB 14 15"] {
        let reply = client.ask(command);
        assert!(!reply.starts_with('-'), "{command}: {reply}");
    }
    if step.is_multiple_of(8) {
        // It also starts any compaction that is due. It is refused while the last is under way.
        client.ask("BGSAVE");
    }
}

/// Plays numbered rounds on a server with a data directory: at least `quick`, and until all that should disturb them has.
fn play_on_disk(quick: usize, round: impl Fn(&Stage, u64) + Sync) {
    let directory = Directory::new();
    let (_server, stage) = Stage::start(&format!("--data-dir {} --max-items 4", directory.path.display()));
    let (oldest, mut client) = (directory.files().remove(0), stage.resp());
    let play = || {
        let mut observer = stage.resp();
        for number in 1.. {
            round(&stage, number as u64);
            let [cold_reads, expired] = ["cold_reads", "expired_keys"].map(|field| observer.info(field));
            if number >= size("LARDER_ROUNDS", quick) && cold_reads > 0 && expired > 0 && !oldest.exists() {
                return println!("{number} rounds, {cold_reads} keys read from disk, {expired} expired");
            }
        }
    };
    thread::scope(|scope| {
        let player = scope.spawn(play);
        (0..).take_while(|_| !player.is_finished()).for_each(|step| churn(&mut client, step));
    });
}
