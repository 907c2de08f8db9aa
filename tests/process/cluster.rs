//! A primary and a replica in cluster mode. `tests/clients/test_cluster.py` has the real clients.

use crate::support::{Server, eventually};

const FLAGS: &str = "--threads 2 --maxmemory 64mb --cluster-enabled yes";

fn pair(primary_flags: &str) -> (Server, Server) {
    let primary = Server::start(&format!("{FLAGS} {primary_flags}"));
    let replica = Server::start(&format!("{FLAGS} --replicaof 127.0.0.1:{}", primary.port));
    eventually(|| primary.resp().ask("INFO").contains("state=online").then_some(()).ok_or("no replica".into()));
    (primary, replica)
}

#[test]
fn both_sides_give_the_announced_addresses_and_the_same_ids() {
    let (primary, replica) = pair("--cluster-announce-ip primary.invalid --cluster-announce-port 7");
    let [first, second] = [&primary, &replica].map(|server| server.resp().ask("CLUSTER MYID"));
    let expected = format!(":0 :16383 primary.invalid :7 {first}  127.0.0.1 :{} {second} ", replica.port);
    assert_eq!([&primary, &replica].map(|server| server.resp().ask("CLUSTER SLOTS")), [&*expected; 2]);
    assert_eq!(replica.resp().ask("GET foo"), "-MOVED 12182 primary.invalid:7");
    assert!(primary.resp().ask(&format!("CLUSTER REPLICAS {first}")).starts_with(&second));
    assert!(primary.resp().ask("CLUSTER MEET 127.0.0.1 1").contains("always one shard"));
    assert_eq!(primary.resp().ask("REPLCONF larder-cluster-node nonsense"), "-ERR syntax error");
}

#[test]
fn a_replica_answers_only_reads_and_only_after_readonly() {
    let (primary, replica) = pair("");
    let (mut client, moved) = (replica.resp(), &*format!("-MOVED 12182 127.0.0.1:{}", primary.port));
    let (read, write) = ("return redis.call('get', 'foo')", "#!lua\nreturn 1");
    assert_eq!(["PING", "GET foo", "MULTI", "GET foo"].map(|line| client.ask(line)), ["+PONG", moved, "+OK", moved]);
    assert!(client.ask("EXEC").starts_with("-EXECABORT"));
    assert_eq!(client.call(&["EVAL", read, "1", "foo"]), moved);
    assert!(client.call(&["EVAL", read, "0"]).contains("non local key"));
    assert_eq!(["READONLY", "GET foo", "SET foo v"].map(|line| client.ask(line)), ["+OK", "$-1", moved]);
    assert_eq!([read, write].map(|script| client.call(&["EVAL", script, "1", "foo"])), ["$-1", moved]);
    assert!(client.ask("FLUSHALL").starts_with("-READONLY"));
    assert_eq!(["READWRITE", "GET foo"].map(|line| client.ask(line)), ["+OK", moved]);
}

#[test]
fn a_transaction_that_a_change_of_role_overtakes_is_redirected() {
    let (primary, replica) = pair("");
    let mut client = primary.resp();
    assert_eq!(["MULTI", "SET foo v"].map(|line| client.ask(line)), ["+OK", "+QUEUED"]);
    assert_eq!(primary.resp().ask(&format!("REPLICAOF 127.0.0.1 {}", replica.port)), "+OK");
    assert_eq!(
        [client.ask("EXEC"), client.ask("PING")],
        [&format!("-MOVED 12182 127.0.0.1:{}", replica.port), "+PONG"]
    );
}

#[test]
fn keys_are_found_by_their_slots_and_may_span_them() {
    let server = Server::start(FLAGS);
    let mut client = server.resp();
    assert_eq!(client.ask("MSET foo 1 a{foo} 2 bar 3"), "+OK");
    let commands = ["COUNTKEYSINSLOT 12182", "GETKEYSINSLOT 5061 9", "GETKEYSINSLOT 5061 0", "COUNTKEYSINSLOT 16384"];
    assert_eq!(commands.map(|line| client.ask(&format!("CLUSTER {line}"))), [":2", "bar", "", "-ERR Invalid slot"]);
    assert_eq!(
        ["MULTI", "CLUSTER COUNTKEYSINSLOT 5061", "EXEC"].map(|line| client.ask(line)),
        ["+OK", "+QUEUED", ":1"]
    );
}
