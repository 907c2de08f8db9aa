//! With a data directory, a replica resumes where it was.

use super::node::{DISK, MEMORY, Node, await_time, now};
use super::proxy::Proxy;
use crate::support::{eventually, size};

fn pair_with_proxy(primary_flags: &str) -> (Node, Proxy, Node) {
    let primary = Node::start(primary_flags);
    let proxy = Proxy::to(primary.port);
    let replica = Node::replica_of(proxy.port, DISK);
    replica.await_sync(&primary);
    // The backlog is kept only for a replica that has acknowledged its sync.
    let status = || primary.resp().ask("INFO replication");
    eventually(|| Some(status()).filter(|status| !status.contains("state=online")).map_or(Ok(()), Err));
    (primary, proxy, replica)
}

/// `LARDER_ABSENCE=1000` makes that ten times the memory limit.
#[test]
fn a_replica_resumes_after_more_writes_than_fit_in_memory_and_the_backlog_is_then_trimmed() {
    let (primary, proxy, replica) = pair_with_proxy("DISK --repl-backlog-size 1mb");
    proxy.lead_to(None);
    let written = MEMORY / 100 * size("LARDER_ABSENCE", 110);
    (0..written.div_ceil(2_000_000)).for_each(|round| primary.fill(&format!("{}:", round % 2), 40, 50_000));
    assert!(primary.file_bytes("backlog-") >= written as u64);
    proxy.lead_to(primary.port);
    replica.assert_copy_of(&primary);
    assert_eq!(primary.info("sync_full"), 1);
    for node in [primary, replica] {
        let bytes = || node.file_bytes("backlog-");
        eventually(|| (bytes() < written as u64 / 3).then_some(()).ok_or(format!("the backlog has {}", bytes())));
        node.process.assert_peak_within(MEMORY);
    }
}

#[test]
fn either_side_resumes_after_a_kill() {
    let (mut primary, proxy, mut replica) = pair_with_proxy(DISK);
    primary.fill("a", 300, 100);
    replica.restart();
    replica.assert_copy_of(&primary);
    assert_eq!(primary.info("sync_full"), 1);
    for round in 0..2 {
        proxy.lead_to(None);
        primary.fill(&format!("before{round}:"), 30, 100);
        primary.restart();
        primary.fill(&format!("after{round}:"), 30, 100);
        proxy.lead_to(primary.port);
        replica.assert_copy_of(&primary);
        assert_eq!(primary.info("sync_full"), 0);
    }
}

#[test]
fn a_key_whose_deadline_was_extended_meanwhile_survives_the_restart_of_a_replica() {
    for signal in ["KILL", "TERM"] {
        crate::support::retry_if_stalled(std::time::Duration::from_secs(1), || {
            let (primary, proxy, mut replica) = pair_with_proxy("");
            let deadline = now() + 1000;
            primary.ok(&format!("SET session v PXAT {deadline}"));
            replica.await_sync(&primary);
            proxy.lead_to(None);
            assert_eq!(primary.ask("PEXPIRE session 100000000"), ":1");
            replica.server.process.stop(signal);
            await_time(deadline);
            replica.restart();
            assert_eq!(replica.ask("GET session"), "$-1");
            proxy.lead_to(primary.port);
            replica.await_sync(&primary);
            assert_eq!((replica.ask("GET session"), primary.info("sync_full")), ("v".into(), 1));
        });
    }
}

#[test]
fn a_key_that_expires_while_its_primary_is_down_is_removed_from_the_replica() {
    let (mut primary, proxy, replica) = pair_with_proxy(DISK);
    let deadline = now() + 300;
    primary.ok(&format!("SET reused v PXAT {deadline}"));
    primary.ok(&format!("SET left v PXAT {deadline}"));
    proxy.lead_to(None);
    primary.kill();
    await_time(deadline);
    primary.restart();
    assert_eq!(primary.ask("RPUSH reused a"), ":1");
    proxy.lead_to(primary.port);
    replica.assert_copy_of(&primary);
    super::node::await_reply(&mut replica.resp(), "DBSIZE", ":1");
    assert_eq!(primary.info("sync_full"), 0);
}

#[test]
fn the_backlog_is_dropped_after_repl_backlog_ttl() {
    let (primary, proxy, replica) = pair_with_proxy("DISK --repl-backlog-ttl 1");
    primary.fill("a", 10, 100);
    proxy.lead_to(None);
    primary.await_status("repl_backlog_active:0");
    assert_eq!(primary.file_bytes("backlog-"), 0);
    primary.ok("SET unrecorded 1");
    proxy.lead_to(primary.port);
    replica.assert_copy_of(&primary);
    assert_eq!(primary.info("sync_full"), 2);
}
