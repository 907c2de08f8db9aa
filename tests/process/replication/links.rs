//! Setting a link up, and the ways in which it ends.

use super::node::{Node, await_reply};
use super::proxy::{Fault, Proxy};
use crate::support::Server;

#[test]
fn a_replica_needs_the_right_masterauth() {
    let primary = Node::start("--requirepass secret");
    let (mut client, replica) = (primary.resp(), Node::replica_of(primary.port, ""));
    assert_eq!([client.ask("AUTH secret"), client.ask("SET k v")], ["+OK", "+OK"]);
    replica.await_status("Set masterauth");
    replica.ok("CONFIG SET masterauth wrong");
    replica.await_status("it refused masterauth");
    replica.ok("CONFIG SET masterauth secret");
    await_reply(&mut replica.resp(), "GET k", "v");
}

#[test]
fn a_link_works_over_tls() {
    let (fixtures, file) = (include_str!("../../../src/net/certificates/fixtures.pem"), tempfile::NamedTempFile::new());
    let pem = |name| fixtures.split("\n= ").find_map(|part| part.strip_prefix(name)).unwrap();
    let file = file.unwrap();
    std::fs::write(&file, ["p256.key", "p256.crt"].map(pem).concat()).unwrap();
    let files = format!("--tls-cert-file {0} --tls-key-file {0} --tls-ca-cert-file {0}", file.path().display());
    let (server, [port]) = Server::start_with(["--tls-port"], &files);
    let primary = Node { server, flags: files.clone(), directory: crate::directory::Directory::new() };
    primary.fill("dump", 20, 100_000);
    let replica = Node::replica_of(port, &format!("--tls-replication yes {files}"));
    replica.await_sync(&primary);
    primary.fill("stream", 20, 100_000);
    replica.assert_copy_of(&primary);
}

#[test]
fn each_side_gives_up_a_silent_link_after_repl_timeout() {
    let (mut primary, mut replica) = Node::pair("", "");
    replica.process.signal("STOP");
    primary.ok("CONFIG SET repl-timeout 1");
    assert!(primary.server.process.logs("which is repl-timeout"));
    primary.ok("CONFIG SET repl-timeout 60");
    replica.process.signal("CONT");
    primary.ok("SET k v");
    replica.await_sync(&primary);
    primary.process.signal("STOP");
    replica.ok("CONFIG SET repl-timeout 1 replica-serve-stale-data no");
    assert!(replica.server.process.logs("which is repl-timeout"));
    await_reply(&mut replica.resp(), "GET k", "-MASTERDOWN");
    replica.ok("CONFIG SET repl-timeout 60");
    primary.process.signal("CONT");
    await_reply(&mut replica.resp(), "GET k", "v");
}

#[test]
fn a_replica_can_refuse_to_follow_a_primary_that_has_restarted_empty() {
    // The keys are older than the link, so the replica's offset is 0 like that of the empty primary.
    let mut primary = Node::start("");
    primary.ok("SET kept v");
    let proxy = Proxy::to(primary.port);
    let replica = Node::replica_of(proxy.port, "--replica-follow-restart no");
    replica.await_sync(&primary);
    proxy.lead_to(None);
    primary.restart();
    proxy.lead_to(primary.port);
    replica.await_status("it has restarted");
    // New writes take the primary's offset past the replica's.
    primary.fill("new", 100, 100);
    let attempts = primary.info("sync_full");
    crate::support::eventually(|| {
        assert_eq!(replica.ask("GET kept"), "v");
        (primary.info("sync_full") > attempts + 1).then_some(()).ok_or("it does not try again".into())
    });
    replica.ask(&format!("REPLICAOF 127.0.0.1 {}", proxy.port));
    replica.assert_copy_of(&primary);
}

#[test]
fn a_server_that_follows_itself_or_its_own_replica_keeps_its_data() {
    let (primary, replica) = Node::pair("", "");
    primary.fill("k", 10, 8);
    for port in [primary.port, replica.port] {
        replica.await_sync(&primary);
        primary.follow(port);
        primary.await_status(if port == primary.port { "NOMASTERLINK" } else { "role:slave" });
        assert_eq!(primary.ask("DBSIZE"), ":10");
        primary.ok("REPLICAOF NO ONE");
        primary.ok("SET k0 changed");
        replica.assert_copy_of(&primary);
    }
}

#[test]
fn a_primary_that_is_stopped_sends_its_last_writes() {
    crate::support::retry_if_stalled(std::time::Duration::from_secs(5), || {
        let mut primary = Node::start("");
        let proxy = Proxy::to(primary.port);
        let replica = Node::replica_of(proxy.port, "");
        replica.await_sync(&primary);
        proxy.plan(Fault::Stall, 0);
        primary.fill("k", 100, 20_000);
        proxy.await_fault();
        primary.process.signal("TERM");
        proxy.resume();
        assert!(primary.server.process.wait().0.success());
        assert_eq!(replica.ask("DBSIZE"), ":100");
    });
}
