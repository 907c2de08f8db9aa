//! What `INFO` and `stats` report about latency, TTLs, cached scripts, and keys that were never read.

use std::time::Duration;

use super::harness::Harness;
use super::memory_usage::fill;
use super::server::info;

#[test]
fn a_command_has_percentiles_from_its_first_call_after_a_reset() {
    let client = Harness::new().resp();
    client.sends("GET k\r\n".repeat(1100)).says("CONFIG RESETSTAT").reply();
    assert_eq!(info(&client, "latency_percentiles_usec_get"), "absent");
    client.says("GET k").reply();
    assert_eq!(info(&client, "latency_percentiles_usec_get"), "p50=1.000,p99=1.000,p99.9=1.000");
    let usual = client.says("INFO").reply();
    assert!(usual.contains("# Errorstats") && !usual.contains("# Latencystats"));
}

#[test]
fn avg_ttl_follows_every_change_of_a_deadline() {
    let larder = Harness::new();
    let client = larder.resp();
    for (commands, expected) in [
        ("SET lasting v;SET a v EX 10;SET b v EX 30", "keys=3,expires=2,avg_ttl=19000,subexpiry=0"),
        ("EXPIRE a 49", "keys=3,expires=2,avg_ttl=38000,subexpiry=0"),
        ("APPEND b -and-a-good-deal-more;RENAME a c", "keys=3,expires=2,avg_ttl=37000,subexpiry=0"),
        ("SWAPDB 0 1;SET d v EX 5;FLUSHDB;SWAPDB 0 1;PERSIST c", "keys=3,expires=1,avg_ttl=26000,subexpiry=0"),
        ("DEL b", "keys=2,expires=0,avg_ttl=0,subexpiry=0"),
    ] {
        commands.split(';').for_each(|command| drop(client.says(command).reply()));
        larder.advance(Duration::from_secs(1));
        assert_eq!(info(&client, "db0"), expected, "{commands}");
    }
}

#[test]
fn avg_ttl_covers_keys_that_are_only_on_disk() {
    let client = Harness::on_disk("max-items 2").resp();
    (1..=9).for_each(|n| drop(client.says(format!("SET k{n} v PX {n}00500")).reply()));
    assert_eq!(
        [info(&client, "cold_keys"), info(&client, "db0")],
        ["7", "keys=9,expires=9,avg_ttl=500500,subexpiry=0"]
    );
}

#[test]
fn cached_scripts_and_their_memory_are_reported_even_to_a_script() {
    let client = Harness::new().resp();
    let figures = || {
        ["number_of_cached_scripts", "used_memory_scripts", "used_memory_lua"]
            .map(|field| info(&client, field).parse::<usize>().unwrap())
    };
    client.says("EVAL 'return 1' 0").says("EVAL 'return 1' 0").reply();
    let [count, scripts, heap] = figures();
    assert!(count == 1 && scripts > 0 && heap > scripts);
    client.says(format!("SCRIPT LOAD 'return [[{}]]'", "x".repeat(100_000))).reply();
    let [count, scripts, heap] = figures();
    assert!(count == 2 && scripts > 100_000 && heap > scripts);
    assert!(client.says(r#"EVAL "return redis.call('info')" 0"#).reply().contains("number_of_cached_scripts:"));
    client.says("SCRIPT FLUSH").hears("+OK\r\n");
    assert_eq!(figures(), [0; 3]);
    assert_eq!(info(&client, "used_memory_lua_human"), "0B");
}

#[test]
fn keys_that_expire_unread_since_their_last_write_are_counted() {
    let larder = Harness::new();
    let (client, memcached) = (larder.resp(), larder.memcached());
    for key in ["read", "unread", "rewritten", "deleted"] {
        client.says(format!("SET {key} v EX 1"));
    }
    client.says("MGET read rewritten").says("SET rewritten w EX 1").says("DEL deleted");
    larder.advance(Duration::from_secs(2));
    larder.run_active_expiry();
    assert_eq!(["reclaimed", "expired_unfetched", "evicted_unfetched"].map(|name| memcached.stat(name)), [3, 2, 0]);
    memcached.says("stats reset\r\n").hears("RESET\r\n");
    assert_eq!(memcached.stat("expired_unfetched"), 0);
}

#[test]
fn keys_that_are_evicted_unread_are_counted() {
    let larder = Harness::with("maxmemory-policy allkeys-lru");
    let (client, memcached) = (larder.resp(), larder.memcached());
    client.says("SETRANGE read 999999 v").says("STRLEN read").reply();
    larder.advance(Duration::from_secs(1));
    fill(&client, 1_000_000);
    let evictions = memcached.stat("evictions");
    assert!(evictions > 1);
    assert_eq!(memcached.stat("evicted_unfetched"), evictions - 1);
}
