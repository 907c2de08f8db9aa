//! A full sync is one moment of the primary's, and one that fails does not cost a replica its data directory's copy.

use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use super::contents::{assert_same, contents};
use super::node::{DISK, Node};
use super::proxy::{Fault, Proxy};
use crate::support::{Connection, eventually, size};

const ACCOUNTS: usize = 200;
const LONG_LIST: usize = 100;

/// Moves a unit between two counters, and an element between two lists of over 64 kB.
const TRANSFER: &str = "redis.call('DECR', KEYS[1]) redis.call('INCR', KEYS[2])
    redis.call('LMOVE', KEYS[3], KEYS[4], 'LEFT', 'RIGHT')";
const AUDIT: &str = "local sum = 0
    for account = 1, ARGV[1] do sum = sum + (redis.call('GET', 'account' .. account) or 0) end
    return {sum, redis.call('LLEN', 'a') + redis.call('LLEN', 'b')}";

#[track_caller]
fn audit(client: &mut Connection) {
    assert_eq!(client.call(&["EVAL_RO", AUDIT, "0", &ACCOUNTS.to_string()]), format!(":0 :{}", 2 * LONG_LIST));
}

fn transfer(mut client: Connection, seed: u64, is_done: &AtomicBool) {
    let mut random = fastrand::Rng::with_seed(seed);
    while !is_done.load(Relaxed) {
        let [from, to] = [(); 2].map(|()| format!("account{}", random.usize(1..=ACCOUNTS)));
        let [one, other] = if random.bool() { ["a", "b"] } else { ["b", "a"] };
        if random.bool() {
            client.call(&["EVAL", TRANSFER, "4", &from, &to, one, other]);
        } else {
            client.send(format!("MULTI\r\nDECR {from}\r\nRPOPLPUSH {one} {other}\r\nINCR {to}\r\nEXEC\r\n"));
            (0..5).for_each(|_| drop(client.reply()));
        }
    }
}

/// Sets a flag even if the test fails, so that its threads end.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn transfers_are_whole_in_a_dump_and_to_the_readers_of_a_replica() {
    for flags in ["--threads 4", "DISK --max-items 50"] {
        let (primary, is_done) = (Node::start(flags), &AtomicBool::new(false));
        let mut client = primary.resp();
        for key in ["a", "b"].repeat(LONG_LIST) {
            client.call(&["RPUSH", key, &"x".repeat(1500)]);
        }
        (1..=ACCOUNTS).for_each(|account| drop(client.ask(&format!("SET account{account} 0"))));
        let (replica, dumps) = thread::scope(|scope| {
            let _stop = SetOnDrop(is_done);
            for (client, seed) in [(primary.resp(), 1), (primary.resp(), 2)] {
                scope.spawn(move || transfer(client, seed, is_done));
            }
            let replica = Node::replica_of(primary.port, "--threads 3");
            replica.await_status("master_link_status:up");
            let dumps = (0..size("LARDER_DUMPS", 2)).map(|_| {
                (0..10).for_each(|_| audit(&mut replica.resp()));
                download(&primary)
            });
            let dumps = Vec::from_iter(dumps);
            (replica, dumps)
        });
        replica.assert_copy_of(&primary);
        for dump in dumps {
            let names = dump.windows(7).filter(|it| it == b"account").count();
            let (listener, port) = crate::support::occupy_port();
            let copy = Node::replica_of(port, "");
            let mut link = listener.accept().unwrap().0;
            let start = format!("+PONG\r\n+OK\r\n+OK\r\n+OK\r\n+FULLRESYNC {:040} 0\r\n${}\r\n", 1, dump.len());
            std::io::Write::write_all(&mut link, &[start.as_bytes(), &dump].concat()).unwrap();
            copy.await_status("master_link_status:up");
            audit(&mut copy.resp());
            assert_eq!(names, ACCOUNTS);
        }
    }
}

fn download(primary: &Node) -> Vec<u8> {
    let mut client = primary.resp();
    let mut dump = vec![0; client.send("SYNC\r\n").line().trim()[1..].parse().unwrap()];
    client.stream.read_exact(&mut dump).unwrap();
    dump
}

/// A replica with a copy of some other primary, and the new primary that the proxy does not lead to yet.
fn replica_with_old_copy(keys: usize, len: usize) -> (Node, Proxy, Node) {
    let (old, new) = (Node::start(""), Node::start(""));
    let proxy = Proxy::to(old.port);
    let replica = Node::replica_of(proxy.port, DISK);
    old.fill("old", 20, 100);
    new.fill("new", keys, len);
    replica.await_sync(&old);
    proxy.lead_to(None);
    (new, proxy, replica)
}

#[test]
fn a_replica_keeps_its_copy_until_the_new_one_has_arrived_whole() {
    let (mut primary, proxy, mut replica) = replica_with_old_copy(100, 2000);
    let old = contents(&mut replica.resp());
    let assert_kept = |replica: &Node, after| assert_same(&old, &contents(&mut replica.resp()), after);
    for at in [100, 150, 30_000, 199_000] {
        proxy.plan(Fault::Outage, at);
        proxy.lead_to(primary.port);
        proxy.await_fault();
        replica.await_status("master_sync_in_progress:0");
        assert_kept(&replica, "a cut");
        replica.restart();
    }
    for is_primary_killed in [false, true] {
        proxy.plan(Fault::Stall, 100_000);
        proxy.lead_to(primary.port);
        proxy.await_fault();
        replica.await_status("master_sync_in_progress:1");
        assert_kept(&replica, "a stall");
        if is_primary_killed {
            primary.kill()
        } else {
            replica.kill()
        }
        proxy.lead_to(None);
        replica.restart();
        assert_kept(&replica, "a kill");
        assert_eq!(replica.file_bytes("full-sync"), 0);
    }
}

#[test]
fn a_replica_keeps_its_copy_if_the_new_one_is_damaged_or_too_large() {
    let (primary, proxy, mut replica) = replica_with_old_copy(100, 2000);
    let (old, large) = (contents(&mut replica.resp()), Node::start("--maxmemory 512mb"));
    large.fill("large", 1, 30 << 20);
    proxy.lead_to(large.port);
    assert!(replica.server.process.logs("too small for the full sync"));
    assert_same(&old, &contents(&mut replica.resp()), "too large");
    proxy.lead_to(None);
    replica.restart();
    proxy.plan(Fault::Flip, 100_000);
    proxy.lead_to(primary.port);
    proxy.await_fault();
    // The next attempt must not get through before the copy has been looked at.
    proxy.plan(Fault::Stall, 150_000);
    proxy.await_fault();
    assert!(replica.server.process.logs("the full sync is damaged"));
    assert_same(&old, &contents(&mut replica.resp()), "damaged");
    proxy.resume();
    replica.assert_copy_of(&primary);
}

#[test]
fn a_replica_that_is_killed_while_it_loads_finishes_without_its_primary() {
    let (primary, proxy, mut replica) = replica_with_old_copy(10_000, 8);
    let mut client = replica.resp();
    proxy.lead_to(primary.port);
    eventually(|| (client.ask("EXISTS old1") != ":1").then_some(()).ok_or("it has the old copy".into()));
    replica.kill();
    proxy.lead_to(None);
    replica.restart();
    assert_eq!((replica.ask("DBSIZE"), replica.ask("EXISTS old1")), (":10000".into(), ":0".into()));
    proxy.lead_to(primary.port);
    replica.await_sync(&primary);
    assert_eq!((primary.info("sync_full"), replica.file_bytes("full-sync")), (1, 0));
}
