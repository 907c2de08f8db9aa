//! Fuzzes sequences of commands from two clients, in memory or on a simulated disk. Every reply must be well formed,
//! every value must restore from its dump, and a restart must preserve every value.
//!
//! An input has one command per line. The word `*9` expands to nine bytes, and `#9` to the nine words from 0 to 8.
//! A line that starts with `@` is a directive to the fuzzer, such as `@other` to switch clients.

use std::time::Duration;

use super::mutate::split_seeds;
use super::server::{FuzzClient, Server, mentions_maxmemory};
use crate::clients::Dialect;
use crate::commands::TABLE;
use crate::disk::simulated::Simulated;
use crate::protocol::inline;
use crate::time::Clock;

const SEEDS: &str = include_str!("seeds/commands.txt");
const ON_DISK: &str = "@disk\n";
const SCRIPT: [&str; 3] = ["EVAL", "return redis.pcall(unpack(ARGV))", "0"];

/// The keys that the seeds use.
pub const KEYS: [&str; 9] = ["s", "l", "h", "e", "z", "g", "p", "x", "k"];

const MAX_FILLER: usize = 70_000;
const MAX_SERIES: usize = 600;

/// The seed file, plus a generated line for each command in the table, so that a new command needs no seed of its own.
pub fn seeds() -> Vec<Vec<u8>> {
    let rows = TABLE.rows().chunks(40).map(|rows| {
        let line = |name: &str, arity: isize| {
            let words = name.split('|').chain(["k"]).chain(std::iter::repeat("1"));
            words.take(arity.unsigned_abs()).collect::<Vec<_>>().join(" ") + "\n"
        };
        rows.iter().map(|row| line(row.command.name, row.command.arity)).collect::<String>()
    });
    split_seeds(SEEDS).flat_map(|seed| [format!("{ON_DISK}{seed}"), seed]).chain(rows).map(String::into_bytes).collect()
}

pub fn run(input: &[u8]) {
    if mentions_maxmemory(input) {
        return;
    }
    let (disk, clock) = (Simulated::default(), Clock::manual());
    let is_on_disk = input.starts_with(ON_DISK.as_bytes());
    disk.0.lock().is_slow = input.len().is_multiple_of(2);
    let server = if is_on_disk { Server::on(&disk, clock.clone()).unwrap() } else { Server::new() };
    run_lines(&server, input);
    let Some(before) = dumps(&server) else { return };
    drop(server);
    if !is_on_disk {
        return before.iter().flatten().for_each(|dump| check_restores(dump));
    }
    match Server::on(&disk, clock).map(|server| dumps(&server)) {
        Ok(after) => {
            assert!(after.is_none_or(|after| histograms(after) == histograms(before)), "a value has changed")
        }
        // The simulated disk is on the heap, and may have left no room.
        Err(why) => assert!(why.ends_with("Raise --maxmemory"), "{why}"),
    }
}

pub fn run_lines(server: &Server, input: &[u8]) {
    let (mut clients, mut is_scripted) = ([(); 2].map(|()| server.connect(Dialect::Resp)), false);
    for line in input.split(|&byte| byte == b'\n') {
        match line {
            b"@other" => clients.reverse(),
            b"@script" => is_scripted = !is_scripted,
            b"@later" => server.instance.clock.advance(Duration::from_secs(2)),
            b"@background" => server.run_background_work(),
            [] | [b'@', ..] => {}
            _ => {
                if !clients[0].is_ready() {
                    clients.reverse();
                }
                if !clients[0].is_ready() {
                    clients[0] = server.connect(Dialect::Resp);
                }
                let script = SCRIPT.iter().filter(|_| is_scripted).map(|&word| word.into());
                clients[0].call(&script.chain(words(line)).collect::<Vec<_>>());
            }
        }
        clients[1].send(&[]);
        clients[1].take_replies();
    }
}

fn words(line: &[u8]) -> Vec<Vec<u8>> {
    let mut words = Vec::new();
    for word in inline::split(line).unwrap_or_default().iter() {
        let count = word.get(1..).and_then(|digits| str::from_utf8(digits).ok()?.parse::<usize>().ok());
        match (word, count) {
            ([b'*', ..], Some(len)) => words.push(vec![b'v'; len.min(MAX_FILLER)]),
            ([b'#', ..], Some(count)) => words.extend((0..count.min(MAX_SERIES)).map(|n| n.to_string().into_bytes())),
            _ => words.push(word.to_vec()),
        }
    }
    words
}

/// Dumps each of `KEYS`. Returns `None` if the server no longer answers a new client, or a dump is too large.
fn dumps(server: &Server) -> Option<Vec<Option<Vec<u8>>>> {
    let mut client = server.connect(Dialect::Resp);
    KEYS.iter().map(|key| dump(&mut client, key)).collect()
}

pub fn dump(client: &mut FuzzClient, key: &str) -> Option<Option<Vec<u8>>> {
    let reply = client.call(&["DUMP", key]);
    assert!(!reply.starts_with(b"-ERR cannot read"), "{key}: {}", reply.escape_ascii());
    let payload = reply.strip_prefix(b"$")?.splitn(2, |&byte| byte == b'\n').nth(1)?;
    Some(payload.strip_suffix(b"\r\n").map(<[u8]>::to_vec))
}

pub fn check_restores(dump: &[u8]) {
    let reply = Server::new().connect(Dialect::Resp).call(&[b"RESTORE", &b"k"[..], b"0", dump]);
    assert!(reply == b"+OK\r\n", "{} for the dump {}", reply.escape_ascii(), dump.escape_ascii());
}

/// Counts the bytes of each dump without its checksum, so that dumps compare equal whatever the order of members.
fn histograms(dumps: Vec<Option<Vec<u8>>>) -> Vec<Option<[usize; 256]>> {
    let count_bytes = |dump: Vec<u8>| {
        let mut counts = [0; 256];
        dump[..dump.len() - 8].iter().for_each(|&byte| counts[usize::from(byte)] += 1);
        counts
    };
    dumps.into_iter().map(|dump| dump.map(count_bytes)).collect()
}
