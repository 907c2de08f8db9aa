//! What the clients of a replica see, and what a pause means for keys.

use super::node::{DISK, Node, await_reply, await_time, now};

#[test]
fn a_replica_hides_an_expired_key_until_the_pause_of_its_primary_ends() {
    for flags in ["", "DISK --max-items 1"] {
        let (primary, replica) = Node::pair(flags, flags);
        let mut client = primary.resp();
        client.send("MULTI\r\nSET a v PX 50\r\nSET b v PX 50\r\nCLIENT PAUSE 1000000 WRITE\r\nEXEC\r\n");
        assert_eq!([(); 5].map(|()| client.reply())[4], "+OK +OK +OK");
        // Active expiry has had some turns by then.
        await_time(now() + 300);
        replica.await_sync(&primary);
        for node in [&primary, &replica] {
            let replies = ["GET a", "TTL b", "KEYS *", "SCAN 0", "DBSIZE"].map(|command| node.ask(command));
            assert_eq!(replies, ["$-1", ":-2", "", "0 ", ":2"]);
            assert_eq!(node.info("expired_keys"), 0);
        }
        assert_eq!(replica.memcached().send("get a\r\n").line(), "END");
        primary.ok("CLIENT UNPAUSE");
        await_reply(&mut replica.resp(), "DBSIZE", ":0");
    }
}

#[test]
fn a_replica_redirects_a_client_that_can_follow() {
    let (primary, replica) = Node::pair("", "");
    let (mut client, redirect) = (replica.resp(), format!("-REDIRECT 127.0.0.1:{}", primary.port));
    assert_eq!([client.ask("GET k"), client.ask("CLIENT CAPA redirect")], ["$-1", "+OK"]);
    assert_eq!(["GET k", "SET k v", "PING"].map(|command| client.ask(command)), [&redirect, &redirect, "+PONG"]);
    assert_eq!(["READONLY", "GET k", "SET k v"].map(|command| client.ask(command)), ["+OK", "$-1", &redirect]);
    replica.ok("REPLICAOF NO ONE");
    assert_eq!(client.ask("SET k v"), "+OK");
}

#[test]
fn no_key_is_evicted_during_a_pause() {
    let primary = Node::start("--maxmemory-policy allkeys-lru");
    primary.fill("k", 100, 8);
    primary.ok("CLIENT PAUSE 1000000 WRITE");
    primary.ask("CONFIG SET max-items 10");
    assert_eq!([primary.ask("GET k1"), primary.ask("DBSIZE")], ["00000001", ":100"]);
}

#[test]
fn subscribers_watchers_and_blocked_readers_of_a_replica_hear_from_the_primary() {
    let (primary, replica) = Node::pair("", "--notify-keyspace-events K$");
    let [mut subscriber, mut shard_subscriber, mut watcher, mut reader] = [(); 4].map(|()| replica.resp());
    subscriber.ask("PSUBSCRIBE *");
    shard_subscriber.ask("SSUBSCRIBE shard");
    watcher.ask("WATCH k");
    reader.send("XREAD BLOCK 0 STREAMS x $\r\n");
    replica.resp().await_info("blocked_clients", 1);
    for command in ["PUBLISH news a", "SPUBLISH shard b", "SET k v", "XADD x 1-1 f v"] {
        primary.ask(command);
    }
    assert_eq!([subscriber.reply(), subscriber.reply()], ["pmessage * news a", "pmessage * __keyspace@0__:k set"]);
    assert_eq!([shard_subscriber.reply(), reader.reply()], ["smessage shard b", "x 1-1 f v"]);
    assert_eq!(["MULTI", "GET k", "EXEC"].map(|command| watcher.ask(command)), ["+OK", "+QUEUED", "*-1"]);
}

#[test]
fn the_writes_to_a_writable_replica_stay_on_it() {
    let (primary, replica) = Node::pair("", DISK);
    let follower = Node::replica_of(replica.port, "");
    follower.await_sync(&primary);
    assert!(replica.ask("SET local 1").starts_with("-READONLY"));
    replica.ok("CONFIG SET replica-read-only no");
    replica.ok("SET local 1");
    primary.ok("SET shared 1");
    follower.assert_copy_of(&primary);
    assert_eq!(replica.ask("MGET local shared"), "1 1");
}
