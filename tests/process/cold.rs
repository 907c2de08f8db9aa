//! Cold keys, which are only on disk, behave like hot ones, and memory stays within its limit however many there are.

use std::collections::BTreeSet;
use std::net::Shutdown;

use crate::directory::Directory;
use crate::load_test::{QUICK_LIMIT, store};
use crate::support::{Connection, Server, encode, size};

/// Moves every key to disk, on a server that has `--max-items 1`.
fn make_all_cold(client: &mut Connection) {
    assert_eq!([client.ask("SET pusher v"), client.ask("DEL pusher")], ["+OK", ":1"]);
}

fn words(reply: &str) -> BTreeSet<String> {
    reply.split_whitespace().map(String::from).collect()
}

#[test]
fn cold_keys_are_counted_listed_renamed_and_flushed() {
    let directory = Directory::new();
    let keys: BTreeSet<_> = (0..100).map(|n| format!("k{n}")).chain(["hash".into(), "brief".into()]).collect();
    let sets: Vec<_> = (0..100).map(|n| format!("SET k{n} {n}")).collect();
    let others = ["HSET hash f v", "SET brief v EXAT 4102444800"];
    directory.run(&sets.iter().map(String::as_str).chain(others).collect::<Vec<_>>());
    let mut server = directory.start("--max-items 1");
    let mut client = server.resp();
    assert_eq!(words(&client.ask("KEYS *")), keys);
    let (mut cursor, mut scanned) = (None, BTreeSet::new());
    while cursor.as_deref() != Some("0") {
        let reply = client.ask(&format!("SCAN {} COUNT 7", cursor.as_deref().unwrap_or("0")));
        let (next, found) = reply.split_once(' ').unwrap();
        scanned.extend(words(found));
        cursor = Some(next.to_owned());
    }
    assert_eq!(scanned, keys);
    let lookups = ["DBSIZE", "TYPE hash", "TYPE k1", "TTL k1", "EXPIRETIME brief", "EXISTS k1 absent"];
    assert_eq!(lookups.map(|lookup| client.ask(lookup)), [":102", "+hash", "+string", ":-1", ":4102444800", ":1"]);
    assert_eq!([client.info("cold_keys"), client.info("cold_reads")], [102, 0]);
    let moves = ["RENAME brief k1", "RENAME hash moved", "MGET k1 brief k2", "EXPIRETIME k1", "HGET moved f", "DBSIZE"];
    assert_eq!(moves.map(|command| client.ask(command)), ["+OK", "+OK", "v $-1 2", ":4102444800", "v", ":101"]);
    assert_eq!(["FLUSHALL", "DBSIZE", "GET k3"].map(|command| client.ask(command)), ["+OK", ":0", "$-1"]);
    server.process.stop("KILL");
    assert_eq!(directory.run(&["DBSIZE"]), [":0"]);
}

#[test]
fn flags_and_a_cas_token_outlast_going_cold() {
    let directory = Directory::new();
    let server = directory.start("--max-items 1");
    let (mut redis, mut client) = (server.resp(), server.memcached());
    assert_eq!(client.send("set k 42 0 3\r\nold\r\n").line(), "STORED");
    make_all_cold(&mut redis);
    let header = client.send("gets k\r\n").line();
    let token = header.strip_prefix("VALUE k 42 3 ").unwrap();
    assert_eq!([client.line(), client.line()], ["old", "END"]);
    for reply in ["STORED", "EXISTS"] {
        make_all_cold(&mut redis);
        assert_eq!(redis.info("cold_keys"), 1);
        assert_eq!(client.send(format!("cas k 7 0 3 {token}\r\nnew\r\n")).line(), reply);
    }
    make_all_cold(&mut redis);
    assert_eq!(
        client.send("get k\r\nflush_all\r\nget k\r\nquit\r\n").rest(),
        "VALUE k 7 3\r\nnew\r\nEND\r\nOK\r\nEND\r\n"
    );
}

#[test]
fn cold_reads_sent_before_a_half_close_are_answered_in_order() {
    let (directory, large) = (Directory::new(), "v".repeat(5000));
    // A large hash takes several log entries, so it is always loaded by a reader thread.
    directory.run(&["SET a 1", &format!("HSET b f 2 g {large}"), "SET c 3", &format!("HSET d f 4 g {large}")]);
    let server = directory.start("--max-items 1");
    let mut client = server.resp();
    client.send("GET a\r\nHGET b f\r\nGET c\r\nHGET d f\r\n".repeat(20));
    client.stream.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!(client.rest(), "$1\r\n1\r\n$1\r\n2\r\n$1\r\n3\r\n$1\r\n4\r\n".repeat(20));
}

/// `LARDER_TIMES=20 cargo test --test process times` is the long form.
#[test]
fn several_times_the_limit_is_stored_read_back_and_reopened_within_it() {
    const LIMIT: usize = 40 << 20;
    const SIZES: [usize; 5] = [100, 4000, 30_000, 65_000, 400_900];
    let times = size("LARDER_TIMES", 3);
    let keys = 0..times * LIMIT * SIZES.len() / SIZES.iter().sum::<usize>();
    let value = |key: usize| format!("{key:10}").repeat(SIZES[key % SIZES.len()] / 10);
    let read_back = |server: Server| {
        let mut client = server.resp();
        keys.clone().for_each(|key| assert!(client.ask(&format!("GET {key}")) == value(key), "key {key}"));
        server.process.assert_peak_within(LIMIT);
    };
    let (directory, flags) = (Directory::new(), format!("--maxmemory {LIMIT}"));
    let server = directory.start(&flags);
    let mut client = server.resp();
    keys.clone().for_each(|key| _ = client.send(encode(&["SET", &key.to_string(), &value(key)])));
    keys.clone().for_each(|_| assert_eq!(client.reply(), "+OK"));
    read_back(server);
    read_back(directory.start(&flags));
}

#[test]
fn a_collection_larger_than_memory_is_renamed_and_checked_within_the_limit() {
    let (directory, flags, value) = (Directory::new(), format!("--maxmemory {QUICK_LIMIT}"), "v".repeat(3900));
    let (mut server, length) = (directory.start(&flags), 2 * QUICK_LIMIT / value.len());
    store(&mut server.resp(), std::iter::repeat_n(encode(&["RPUSH", "big", &value]), length));
    server.process.assert_peak_within(QUICK_LIMIT);
    server.process.kill();
    let mut server = directory.start(&flags);
    assert_eq!(server.resp().ask("RENAME big other"), "+OK");
    server.process.assert_peak_within(QUICK_LIMIT);
    server.process.kill();
    let (is_intact, report) = directory.check(&[]);
    assert!(is_intact && report.contains("sound keys: 1,"), "{report}");
    assert_eq!(directory.start(&flags).resp().ask("LLEN other"), format!(":{length}"));
}

#[test]
fn keys_in_very_many_databases_are_refused_while_all_can_still_be_read() {
    let directory = Directory::new();
    let flags = format!("--databases 65536 --maxmemory {QUICK_LIMIT} --maxmemory-policy noeviction --threads 1");
    let server = directory.start(&flags);
    let mut client = server.resp();
    let mut is_refused = |number: &u32| {
        assert_eq!(client.send(format!("SELECT {number}\r\nSET k v\r\n")).reply(), "+OK");
        client.reply().starts_with("-OOM")
    };
    let refused = (0..65_536).find(&mut is_refused).expect("memory cannot index them all");
    let check = |server: Server| {
        let mut client = server.resp();
        for number in (0..refused).step_by(97) {
            assert_eq!([client.ask(&format!("SELECT {number}")), client.ask("GET k")], ["+OK", "v"]);
        }
    };
    check(server);
    check(directory.start(&flags));
}
