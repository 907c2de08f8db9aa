//! Changing roles, by `REPLICAOF NO ONE` and by `FAILOVER`.

use std::thread;

use super::node::{DISK, Node};
use super::proxy::{Fault, Proxy};

#[test]
fn the_sibling_and_the_former_primary_resume_from_a_promoted_replica() {
    for flags in ["", DISK] {
        let (mut old, new) = Node::pair(&format!("{flags} --repl-ping-replica-period 3600"), flags);
        let sibling = Node::replica_of(old.port, flags);
        old.fill("old", 50, 100);
        [&new, &sibling].iter().for_each(|replica| replica.await_sync(&old));
        new.ok("REPLICAOF NO ONE");
        new.fill("new", 50, 100);
        sibling.follow(new.port);
        if flags == DISK {
            old.restart();
        }
        old.follow(new.port);
        [&old, &sibling].iter().for_each(|replica| replica.assert_copy_of(&new));
        assert_eq!(new.info("sync_full"), 0);
    }
}

#[test]
fn a_former_primary_loses_the_writes_that_its_successor_never_got() {
    let (old, new) = Node::pair(DISK, "");
    new.ok("REPLICAOF NO ONE");
    old.ok("SET lost 1");
    new.fill("new", 50, 100);
    old.follow(new.port);
    old.assert_copy_of(&new);
}

#[test]
fn failover_under_writes_loses_none_and_needs_no_full_sync() {
    let (mut primary, mut replica) = Node::pair(DISK, "");
    let (follower, mut count) = (Node::replica_of(primary.port, ""), 0);
    follower.await_sync(&primary);
    for _ in 0..crate::support::size("LARDER_FAILOVERS", 4) {
        primary.await_status(&format!("port={},state=online", replica.port));
        let mut client = primary.resp();
        let writer = thread::spawn(move || (0..).take_while(|_| client.ask("INCR n").starts_with(':')).count());
        primary.ok(&format!("FAILOVER TO 127.0.0.1 {}", replica.port));
        count += writer.join().unwrap();
        replica.await_status("role:master");
        primary.await_status("no-failover");
        count += 1;
        assert_eq!(replica.ask("INCR n"), format!(":{count}"));
        (primary, replica) = (replica, primary);
        // A server remembers only one earlier id.
        follower.await_sync(&primary);
    }
    [&replica, &follower].iter().for_each(|it| it.assert_copy_of(&primary));
    assert_eq!(primary.info("sync_full") + replica.info("sync_full"), 2);
}

#[test]
fn a_failover_to_a_stopped_replica_times_out_is_aborted_or_is_forced() {
    let (primary, replica) = Node::pair("", "");
    primary.await_status("state=online");
    replica.process.signal("STOP");
    primary.ok("SET k 1");
    primary.ok("FAILOVER TIMEOUT 20");
    primary.ok("SET k 2");
    primary.ok("FAILOVER");
    let mut writer = primary.resp();
    writer.send("SET k 3\r\n");
    assert_eq!(primary.ask("GET k"), "2");
    primary.ok("FAILOVER ABORT");
    assert_eq!(writer.reply(), "+OK");
    primary.ok(&format!("FAILOVER TO 127.0.0.1 {} FORCE TIMEOUT 20", replica.port));
    primary.await_status("failover-in-progress");
    primary.ok("FAILOVER ABORT");
    primary.ok("SET k 4");
}

#[test]
fn a_forced_failover_is_not_taken_for_a_restart_of_the_primary() {
    let old = Node::start("--replica-follow-restart no");
    let proxy = Proxy::to(old.port);
    let new = Node::replica_of(proxy.port, "");
    old.await_status("state=online");
    proxy.plan(Fault::Stall, 0);
    old.ok("SET lost 1");
    old.ok(&format!("FAILOVER TO 127.0.0.1 {} FORCE TIMEOUT 1", new.port));
    new.await_status("role:master");
    old.assert_copy_of(&new);
}

#[test]
fn a_failover_whose_answer_is_lost_leaves_one_primary() {
    let (old, new) = (Node::start(""), Node::start(""));
    let proxy = Proxy::to(new.port);
    new.ok(&format!("CONFIG SET replica-announce-port {}", proxy.port));
    new.follow(old.port);
    old.await_status("state=online");
    proxy.plan(Fault::Cut, "+PONG\r\n+OK\r\n+OK\r\n+OK\r\n+CONT".len());
    old.ok("FAILOVER");
    new.await_status("role:master");
    old.await_status("no-failover");
    assert!(old.ask("ROLE").starts_with("slave"));
    old.assert_copy_of(&new);
}

#[test]
fn a_cas_token_from_before_a_failover_does_not_match_a_changed_value() {
    let (old, new) = Node::pair("", "");
    let mut client = old.memcached();
    let token = client.send("ms k 1 c\r\na\r\n").line().replace("HD c", "");
    assert_eq!(client.send("ms k 1\r\nb\r\n").line(), "HD");
    new.await_sync(&old);
    new.ok("REPLICAOF NO ONE");
    assert_eq!(new.memcached().send(format!("ms k 1 C{token}\r\nc\r\n")).line(), "EX");
}
