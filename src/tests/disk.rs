//! What each protocol replies when the data directory's disk is full, failing or slow.

use super::crashes::{self, LocalClient, Reply, RespClient};
use super::harness::Harness;
use crate::clients::Dialect;
use crate::disk::simulated::{Outage, Simulated};
use crate::time::Clock;

const FULL: &str = "cannot write to the data directory: No space left on device (os error 28)";

/// A server whose disk has no room for any write, and whose key `k` has the value `old`.
fn full() -> Harness {
    let larder = Harness::on_disk("max-items 1");
    larder.change_disk(|disk| disk.capacity = Some(2 << 20));
    let (client, mut number) = (larder.resp(), 0);
    client.says("SET k old").hears("+OK\r\n");
    for size in [50_000, 1000, 1] {
        while client.says(format!("SET {number} {}", "v".repeat(size))).reply() == "+OK\r\n" {
            number += 1;
        }
    }
    larder
}

#[test]
fn every_protocol_refuses_a_write_to_a_full_disk_and_keeps_the_old_value() {
    let (larder, new) = (full(), "n".repeat(200));
    larder.resp().says(format!("SET k {new}")).hears(format!("-ERR {FULL}\r\n"));
    for line in ["set k 0 0 200", "ms k 200", "append k 0 0 200"] {
        larder.memcached().says(format!("{line}\r\n{new}\r\n")).hears(format!("SERVER_ERROR {FULL}\r\n"));
    }
    let set = [&[0x80, 1, 0, 1, 8, 0, 0, 0, 0, 0, 0, 209][..], &[0; 20], b"k", new.as_bytes()].concat();
    let refusal = [&[0x81, 1, 0, 0, 0, 0, 0, 0x86, 0, 0, 0, 17][..], &[0; 12], b"Temporary failure"].concat();
    larder.memcached().says(set).hears(refusal);
    larder.connect(Dialect::Text).says(format!("PUT k {new}\n")).hears("EUNK\n");
    larder.connect(Dialect::Binary).says([b"\x0b\0\0\0\x01k\0\0\0\xc8", new.as_bytes()].concat()).hears([115]);
    let frame = larder.connect(Dialect::Frame).says(format!("2{:.<256}{new:.<256}", "k")).reply();
    assert!(frame.contains(&format!("Error: {FULL}")), "{frame}");
    larder.resp().says("GET k").hears("$3\r\nold\r\n").says("DEL k").hears(":1\r\n");
    larder.change_disk(|disk| disk.capacity = None);
    larder.memcached().says("set k 0 0 3\r\nnew\r\n").hears("STORED\r\n");
}

#[test]
fn a_write_that_could_not_be_logged_gets_no_reply_and_the_next_gets_the_cause() {
    let larder = Harness::on_disk("");
    larder.resp().says("SET k old").hears("+OK\r\n");
    larder.change_disk(|disk| disk.writes_fail = true);
    assert!(larder.resp().says("SET other v").hears("").is_closed());
    let refusal = "SERVER_ERROR cannot write to the data directory: Input/output error (os error 5)\r\n";
    larder.memcached().says("set k 0 0 3\r\nnew\r\n").hears(refusal);
    larder.memcached().says("get k\r\n").hears("VALUE k 0 3\r\nold\r\nEND\r\n");
}

#[test]
fn a_read_that_fails_leaves_no_command_half_done() {
    for (command, after) in (0..6).flat_map(|reads| [("DEL a b c", reads), ("MSET a 2 b 2 c 2", reads)]) {
        let larder = Harness::on_disk("max-items 1");
        larder.resp().says("MSET a 1 b 1 c 1").says("SET other v").hears("+OK\r\n+OK\r\n");
        larder.change_disk(|disk| disk.read_outage = Some(Outage { after, length: 1 }));
        let was_refused = larder.resp().says(command).reply().starts_with('-');
        larder.change_disk(|disk| disk.read_outage = None);
        let unchanged = larder.resp().says("MGET a b c").reply().matches("$1\r\n1\r\n").count();
        assert_eq!(unchanged, if was_refused { 3 } else { 0 }, "{command} after {after} reads");
    }
}

#[test]
fn a_set_that_is_too_large_drops_an_old_value_that_is_on_a_slow_disk() {
    let larder = Harness::on_disk("max-items 1");
    larder.resp().says("SET k old").says("SET other v").hears("+OK\r\n+OK\r\n");
    larder.change_disk(|disk| disk.is_slow = true);
    larder.memcached().says("set k 0 0 3000000\r\n").hears("SERVER_ERROR object too large for cache\r\n");
    larder.resp().says("DBSIZE").hears(":1\r\n");
}

#[test]
fn a_key_that_left_memory_again_is_fetched_again_but_not_for_ever() {
    let disk = Simulated::default();
    let instance = crashes::open(disk.clone(), &Clock::manual(), "max-items 1", 1).unwrap();
    let (mut client, mut fetches) = (LocalClient::to(&instance), 0);
    ["SET k v", "SET other v"].into_iter().for_each(|command| drop(client.run(command)));
    disk.0.lock().is_slow = true;
    client.after_fetch = Box::new(|| {
        fetches += 1;
        LocalClient::to(&instance).run(&format!("SET pusher:{fetches} v"));
    });
    assert_eq!(client.run("GET k"), Reply::Bulk(b"v".into()));
    drop(client);
    assert_eq!(fetches, 3);
}
