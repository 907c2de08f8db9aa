//! Replicas that are too small, too slow or too many.

use super::node::{DISK, MEMORY, Node, await_reply};
use crate::support::Connection;

const LARGE: &str = "--maxmemory 256mb";
/// More values of `LEN` bytes than fit in `MEMORY`.
const TOO_MANY: usize = 1000;
const LEN: usize = 50_000;

#[track_caller]
fn assert_recovers_with_more_memory(replica: &Node, primary: &Node) {
    assert_eq!(replica.info("slave_priority"), 0);
    replica.process.assert_peak_within(MEMORY);
    replica.ok("CONFIG SET maxmemory 256mb");
    replica.await_sync(primary);
    assert_eq!(replica.ask("DBSIZE"), format!(":{TOO_MANY}"));
    assert_eq!(replica.ask("GET k0").len(), LEN);
}

#[test]
fn a_replica_that_is_too_small_for_a_full_sync_serves_nothing() {
    let primary = Node::start(LARGE);
    primary.fill("k", TOO_MANY, LEN);
    let replica = Node::replica_of(primary.port, "");
    replica.await_status("too small");
    assert!(replica.ask("GET k0").starts_with("-LOADING"));
    assert_recovers_with_more_memory(&replica, &primary);
}

#[test]
fn a_replica_that_becomes_too_small_for_the_stream_serves_nothing() {
    let (primary, replica) = Node::pair(LARGE, "");
    primary.fill("k", TOO_MANY, LEN);
    replica.await_status("too small");
    await_reply(&mut replica.resp(), "GET k0", "-MASTERDOWN");
    assert_eq!(replica.info("evicted_keys"), 0);
    assert_recovers_with_more_memory(&replica, &primary);
}

#[test]
fn a_replica_whose_max_disk_is_too_small_says_so() {
    let (primary, replica) = Node::pair(LARGE, "DISK --max-disk 32mb --maxmemory-policy allkeys-lru");
    primary.fill("k", TOO_MANY, LEN);
    replica.await_status("too small");
    await_reply(&mut replica.resp(), "GET k0", "-MASTERDOWN");
    assert_eq!(replica.info("evicted_keys"), 0);
}

/// A replica that asks for a full sync, and then reads nothing.
fn silent_replica(primary: &Node) -> Connection {
    let mut link = primary.resp();
    assert_eq!(link.ask("REPLCONF capa eof"), "+OK");
    link.send("PSYNC ? -1\r\n");
    link
}

#[test]
fn stalled_replicas_cost_their_primary_no_keys_and_no_memory() {
    for flags in ["--maxmemory-policy allkeys-lru", "--maxmemory-policy noeviction", DISK] {
        let (primary, stopped) = Node::pair(flags, "");
        primary.fill("k", 60, LEN);
        primary.fill("large", 5, 400_000);
        stopped.process.signal("STOP");
        let mut link = silent_replica(&primary);
        assert!(link.line().starts_with("+FULLRESYNC"));
        for _ in 0..7 {
            primary.fill("large", 5, 400_000);
            primary.fill("k", 60, LEN);
        }
        assert_eq!((primary.ask("DBSIZE"), primary.info("evicted_keys")), (":65".into(), 0));
        stopped.process.signal("CONT");
        stopped.assert_copy_of(&primary);
        [primary, stopped].iter().for_each(|node| _ = node.process.assert_peak_within(MEMORY));
    }
}

#[test]
fn a_replica_past_the_limit_is_refused_until_another_leaves() {
    let primary = Node::start("");
    let mut links = Vec::from_iter((0..MEMORY >> 23).map(|_| silent_replica(&primary)));
    links.iter_mut().for_each(|link| assert!(link.line().starts_with("+FULLRESYNC")));
    let replica = Node::replica_of(primary.port, "");
    replica.await_status("this maxmemory allows 7 replicas");
    links.pop();
    replica.await_sync(&primary);
}
