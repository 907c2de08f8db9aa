//! `tests/format-1` is a data directory that every later version must open. Add files to it, but never change one.

use std::path::{Path, PathBuf};

use crate::directory::{Directory, log_files};
use crate::load_test::{MB, store};

#[test]
fn a_directory_of_format_1_is_read() {
    let directory = Directory::copy_of(&released());
    assert!(directory.check(&[]).0);
    let server = directory.start("");
    let mut client = server.resp();
    for (command, reply) in [
        ("DBSIZE", ":7"),
        ("MGET plain overwritten removed half-of-a-pair", "text second $-1 $-1"),
        ("EXISTS other-half", ":0"),
        ("PEXPIRETIME flagged", ":2147483000000"),
        ("HGETALL packed", "a 1 c 3"),
        ("HLEN large", ":200"),
        ("HMGET large 0 1 199 added", "$-1 changed value-199 new"),
        ("PEXPIRETIME large", ":4102444800123"),
        ("STRLEN patched", ":40004"),
        ("GETRANGE patched 98 104", "..patch"),
        ("GETRANGE patched -6 -1", "..tail"),
        ("STRLEN empty", ":0"),
        ("SELECT 1", "+OK"),
        ("KEYS *", "after-the-flush"),
        ("SELECT 15", "+OK"),
        ("GET plain", "fifteen"),
        // The following keys were written to database 2, which was then swapped with database 3.
        ("SELECT 3", "+OK"),
        ("DBSIZE", ":7"),
        ("LRANGE packed-list 0 -1", &format!("text -70000 {}", "x".repeat(300))),
        ("LLEN large-list", ":197"),
        ("LRANGE large-list 0 4", "front 1 inserted changed 4"),
        ("LRANGE large-list -3 -1", "196 198 back"),
        ("SMEMBERS packed-set", "-1 2 10 word"),
        ("SCARD large-set", ":200"),
        ("SMISMEMBER large-set 0 199 added", ":0 :1 :1"),
        ("ZRANGE packed-zset 0 -1 WITHSCORES", "a -300 b 0 c 0.5 d inf"),
        ("ZCARD large-zset", ":197"),
        ("ZRANGE large-zset 0 2 WITHSCORES", "199 -1.5 3 3 4 4"),
        ("XRANGE stream - +", "2-1 n 2 4-1 n 4 other field"),
        ("XINFO GROUPS stream", "name kept consumers :1 pending :1 last-delivered-id 2-1 entries-read :2 lag $-1"),
        ("XPENDING stream kept", ":1 2-1 2-1 reader 1"),
        ("XADD stream 9-* n 9", "9-10"),
    ] {
        assert_eq!(client.ask(command), reply, "{command}");
    }
    let reply = server.memcached().send("get flagged\r\nquit\r\n").rest();
    assert_eq!(reply, "VALUE flagged 4294967295 5\r\nhello\r\nEND\r\n");
}

#[test]
fn a_directory_of_format_1_takes_new_features_without_being_rewritten() {
    let directory = Directory::copy_of(&released());
    let mut server = directory.start("--databases 1000");
    let mut client = server.resp();
    for command in ["SWAPDB 3 999", "SELECT 500", "SET new value", "SELECT 999", "RPUSH large-list more"] {
        assert!(!client.ask(command).starts_with('-'), "{command}");
    }
    server.process.stop("KILL");
    for old in log_files(&released()) {
        let kept = std::fs::read(directory.path.join(old.file_name().unwrap())).unwrap();
        assert_eq!(kept[..52], std::fs::read(old).unwrap()[..52]);
    }
    assert!(directory.check(&[]).0);
    assert!(
        directory.refusal().contains("database 999, and this server has 16 databases. Start it with --databases 1000")
    );
    let server = directory.start("--databases 1000");
    let mut client = server.resp();
    let replies = ["SELECT 500", "GET new", "SELECT 999", "LLEN large-list", "FLUSHALL"].map(|it| client.ask(it));
    assert_eq!(replies, ["+OK", "value", "+OK", ":198", "+OK"]);
    drop(server);
    assert_eq!(directory.run(&["DBSIZE"]), [":0"]);
}

#[test]
fn the_collections_of_format_1_grow_past_memory() {
    let (limit, count, filler) = (40 * MB, 3000, "x".repeat(4000));
    let (directory, flags) = (Directory::copy_of(&released()), format!("--maxmemory {limit}"));
    let mut server = directory.start(&flags);
    let mut client = server.resp();
    assert_eq!(["MOVE large 3", "SELECT 3"].map(|command| client.ask(command)), [":1", "+OK"]);
    for add in ["HSET large new-@", "RPUSH large-list", "SADD large-set", "ZADD large-zset 1@000", "XADD stream 1@-1 f"]
    {
        store(&mut client, (1..=count).map(|n| format!("{} {n}{filler}\r\n", add.replace('@', &n.to_string()))));
    }
    server.process.assert_peak_within(limit);
    server.process.stop("KILL");
    assert!(directory.check(&[]).0);
    let server = directory.start(&flags);
    let mut client = server.resp();
    for (command, reply) in [
        ("SELECT 3", "+OK"),
        ("HLEN large", ":3200"),
        ("HMGET large 0 1 199 new-7", &format!("$-1 changed value-199 7{filler}")),
        ("LRANGE large-list 196 197", &format!("back 1{filler}")),
        ("LINDEX large-list -1", &format!("3000{filler}")),
        (&format!("SMISMEMBER large-set 0 199 1500{filler}"), ":0 :1 :1"),
        ("ZRANGE large-zset 0 1", "199 3"),
        (&format!("ZRANK large-zset 3000{filler}"), ":3196"),
        ("XRANGE stream - 4", "2-1 n 2 4-1 n 4 other field"),
        ("XLEN stream", ":3002"),
        ("XPENDING stream kept", ":1 2-1 2-1 reader 1"),
    ] {
        assert_eq!(client.ask(command), reply, "{command:.40}");
    }
    server.process.assert_peak_within(limit);
}

fn released() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1")
}
