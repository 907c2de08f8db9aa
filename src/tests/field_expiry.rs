//! What happens when the deadline of a hash's field passes: in memory and on disk, asked and unasked.

use std::time::Duration;

use super::crashes::{LocalClient, RespClient, open};
use super::field_deadlines::in_both_forms;
use super::harness::{Harness, ManualClient, Peer, bulks_in, instance};
use super::shorthand::resp;
use crate::background::{close, compactor_round};
use crate::disk::simulated::Simulated;
use crate::instance::Instance;
use crate::keyspace::Conditions;
use crate::stats::Counter;
use crate::time::Clock;

const SECOND: Duration = Duration::from_secs(1);

/// The names of the events that a subscriber to `__keyspace@0__:*` has been sent.
fn events(listener: &Peer) -> String {
    Vec::from_iter(bulks_in(&listener.reply()).chunks(4).map(|message| &message[3][..])).join(" ")
}

fn listen(larder: &Harness) -> Peer {
    let listener = larder.resp();
    listener.says("CONFIG SET notify-keyspace-events KA").says("PSUBSCRIBE __keyspace@0__:*").reply();
    listener
}

/// Gives `key` so many fields, which expire in a second.
fn fill(client: &mut ManualClient, key: &str, fields: usize, value: &str) {
    for first in (0..fields).step_by(100) {
        let pairs: String = (first..first + 100).map(|number| format!(" {number} {value}")).collect();
        assert_eq!(client.ask(&format!("HSETEX {key} PX 999 FIELDS 100{pairs}")), ":1\r\n");
    }
}

fn expired(instance: &Instance) -> u64 {
    instance.stats.total(Counter::FieldExpirations)
}

#[test]
fn a_field_lasts_through_its_last_millisecond() {
    in_both_forms(|larder, client| {
        client.says("HPEXPIRE h 1000 FIELDS 1 a").reply();
        larder.advance(SECOND);
        client.says("HGET h a").hears(resp("1"));
        larder.advance(Duration::from_millis(1));
        client.says("HGET h a").hears(resp("nil"));
    });
}

#[test]
fn every_change_has_its_event() {
    in_both_forms(|larder, client| {
        let listener = listen(larder);
        for (command, expected) in [
            ("HPEXPIRE h 500 FIELDS 2 a b", "hexpire"),
            ("HPEXPIRE h 500 NX FIELDS 1 a", ""),
            ("HPERSIST h FIELDS 1 b", "hpersist"),
            ("HGETEX h PERSIST FIELDS 1 b", ""),
            ("HSETEX h EX 3 FIELDS 1 b 1", "hset hexpire"),
            ("HGETDEL h FIELDS 1 c", "hdel"),
            ("HGETEX h EX 3 FIELDS 1 pad", "hexpire"),
            ("HSETEX new EX 0 FIELDS 1 a 1", "hset hdel del"),
        ] {
            client.says(command).reply();
            assert_eq!(events(&listener), expected, "{command}");
        }
        for (wait, expected) in [(SECOND, "hexpired"), (SECOND, ""), (2 * SECOND, "hexpired del")] {
            larder.advance(wait);
            larder.run_active_expiry();
            assert_eq!(events(&listener), expected);
        }
        let report = client.says("INFO").reply();
        assert!(report.contains("expired_subkeys:4\r\nexpired_keys:0\r\n") && !report.contains("db0"), "{report}");
    });
}

#[test]
fn a_hash_with_only_expired_fields_is_gone_for_every_command() {
    for (command, reply) in
        [("EXISTS h", ":0"), ("GET h", "nil"), ("KEYS *", "[]"), ("RANDOMKEY", "nil"), ("LPUSH h a", ":1")]
    {
        in_both_forms(|larder, client| {
            client.says("HPEXPIRE h 5 FIELDS 4 a b c pad").reply();
            larder.advance(SECOND);
            client.says(command).hears(resp(reply));
        });
    }
}

#[test]
fn a_replica_and_a_paused_server_hide_expired_fields_and_remove_none() {
    for is_replica in [true, false] {
        in_both_forms(|larder, client| {
            client.says("HPEXPIRE h 5 FIELDS 3 a b pad").says("HSETEX all PX 5 FIELDS 1 a 1").says("RPUSH l h").reply();
            larder.set_conditions(Conditions::REPLICA, is_replica);
            client.says(if is_replica { "PING" } else { "CLIENT PAUSE 5000 WRITE" }).reply();
            larder.advance(SECOND);
            larder.run_active_expiry();
            client.says("HGETALL h").says("HLEN h").says("HMGET h a c").says("HEXISTS h a").says("HSTRLEN h a");
            client.hears(resp("[c 3] :1 [nil 3] :0 :0"));
            client.says("HRANDFIELD h -2").says("HRANDFIELD h 9").says("HSCAN h 0").says("HTTL h FIELDS 1 a");
            client.hears(resp("[c c] [c] [0 [c 3]] [:-2]"));
            client.says("SORT_RO l BY nosort GET *->a GET *->c").says("EXISTS all").hears(resp("[nil 3] :0"));
            let report = client.says("INFO").reply();
            assert!(report.contains("expired_subkeys:0\r\n") && report.contains("subexpiry=2\r\n"), "{report}");
        });
    }
}

#[test]
fn a_transaction_that_has_written_takes_expired_fields_for_absent() {
    in_both_forms(|larder, client| {
        client.says("HPEXPIRE h 5 FIELDS 3 a b pad").reply();
        larder.advance(SECOND);
        let commands =
            ["INCR n", "HDEL h a", "HEXPIRE h 9 FIELDS 1 a", "HINCRBY h a 5", "HSET h b 1", "HTTL h FIELDS 2 a b"];
        let reply = client.transact(&[&commands[..], &["HDEL h a b c", "EXISTS h"]].concat());
        assert!(reply.ends_with(&resp("[:1 :0 [:-2] :5 :1 [:-1 :-1] :3 :0]")), "{reply}");
    });
}

#[test]
fn a_watch_ends_when_a_field_expires_and_not_for_one_that_had() {
    in_both_forms(|larder, client| {
        client.says("HPEXPIRE h 5 FIELDS 1 a").says("HPEXPIRE h 1500 FIELDS 1 b").reply();
        larder.advance(SECOND);
        client.says("WATCH h").reply();
        larder.run_active_expiry();
        assert!(client.transact(&["HLEN h"]).ends_with(&resp("[:3]")));
        client.says("WATCH h").reply();
        larder.advance(SECOND);
        assert!(client.transact(&["HLEN h"]).ends_with(&resp("nils")));
    });
}

#[test]
fn a_client_that_tracks_a_hash_is_told_when_a_field_expires() {
    in_both_forms(|larder, client| {
        client.says("HPEXPIRE h 5 FIELDS 1 a").says("HELLO 3").says("CLIENT TRACKING ON").says("HGET h a").reply();
        larder.advance(SECOND);
        larder.run_active_expiry();
        client.hears(format!(">2\r\n{}", resp("invalidate [h]")));
    });
}

#[test]
fn a_key_still_expires_after_its_fields_have() {
    in_both_forms(|larder, client| {
        client.says("HPEXPIRE h 5 FIELDS 1 a").says("PEXPIRE h 1500").reply();
        for keys in [":1", ":0"] {
            larder.advance(SECOND);
            larder.run_active_expiry();
            client.says("DBSIZE").hears(resp(keys));
        }
    });
}

#[test]
fn many_due_fields_are_removed_in_short_slices_and_give_their_memory_back() {
    let instance = instance("");
    let (mut client, mut executor) = (ManualClient::to(&instance), instance.background_executor(0));
    client.ask("HSET h lasting v");
    let before = instance.keyspace.budget().data();
    fill(&mut client, "h", 10_000, "value");
    assert!(instance.keyspace.budget().data() > before + 300_000);
    instance.clock.advance(SECOND);
    executor.read_clock();
    assert!(executor.expire_keys(0));
    assert_eq!(expired(&instance), 512);
    assert_eq!((client.ask("HLEN h"), expired(&instance)), (":1\r\n".into(), 768));
    while executor.expire_keys(0) {}
    assert_eq!((expired(&instance), instance.keyspace.budget().data()), (10_000, before));
}

#[test]
fn making_room_takes_expired_fields_before_live_keys() {
    let (instance, value) = (instance("maxmemory 16mb maxmemory-policy allkeys-lru"), "v".repeat(400));
    let mut client = ManualClient::to(&instance);
    for key in ["first", "second", "third", "fourth"] {
        client.ask(&format!("HSET {key} lasting v"));
        fill(&mut client, key, 8000, &value);
        instance.clock.advance(SECOND);
    }
    assert!(expired(&instance) > 0);
    assert_eq!((client.ask("DBSIZE"), instance.stats.total(Counter::Evictions)), (":4\r\n".into(), 0));
}

#[test]
fn cold_hashes_are_counted_and_expire_after_a_restart() {
    let (disk, clock) = (Simulated::default(), Clock::manual());
    let keyspace = |instance: &Instance| LocalClient::to(instance).run("INFO keyspace").text();
    let instance = open(disk.clone(), &clock, "", 1).unwrap();
    for (form, value) in [("packed", "v".into()), ("large", "v".repeat(5000))] {
        let mut client = LocalClient::to(&instance);
        for (name, seconds) in [("early", 1), ("asked", 10), ("unasked", 10), ("partly", 10)] {
            client.run(&format!("HSETEX {form}-{name} EX {seconds} FIELDS 2 a {value} b {value}"));
        }
        client.run(&format!("HPERSIST {form}-partly FIELDS 1 b"));
    }
    LocalClient::to(&instance).run("EXPIRE large-partly 1000");
    close(&mut instance.background_executor(0), instance.keyspace.tier().unwrap()).unwrap();
    clock.advance(5 * SECOND);
    let instance = open(disk, &clock, "", 1).unwrap();
    assert!(keyspace(&instance).contains("keys=6,expires=1,") && keyspace(&instance).contains("subexpiry=6"));
    clock.advance(7 * SECOND);
    let mut client = LocalClient::to(&instance);
    assert_eq!(client.run("EXISTS packed-asked large-asked").text(), "0");
    assert_eq!(client.run("KEYS *unasked").text(), "");
    assert_eq!((expired(&instance), instance.stats.total(Counter::ColdReads)), (4, 0));
    while compactor_round(&instance, instance.keyspace.tier().unwrap(), &mut instance.background_executor(0)).unwrap() {
    }
    assert!(keyspace(&instance).contains("keys=2,expires=1,") && keyspace(&instance).contains("subexpiry=0"));
    assert_eq!(expired(&instance), 10);
    assert!(client.run("INFO").text().contains("cold_keys:2\r\n"));
    assert_eq!([client.run("HKEYS packed-partly").text(), client.run("HKEYS large-partly").text()], ["b", "b"]);
}
