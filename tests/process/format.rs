//! `tests/format-1` is a data directory that every later version must open. Files may be added to it, never changed.

use std::path::Path;

use crate::directory::Directory;
use crate::support::Connection;

#[test]
fn a_directory_of_format_1_is_read() {
    let directory = Directory::copy_of(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1"));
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
    ] {
        assert_eq!(client.ask(command), reply, "{command}");
    }
    let reply = Connection::to(server.memcached_port).send("get flagged\r\nquit\r\n").rest();
    assert_eq!(reply, "VALUE flagged 4294967295 5\r\nhello\r\nEND\r\n");
}
