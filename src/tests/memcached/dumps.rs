//! Listing the keys, with `lru_crawler` and `stats cachedump`.

use std::collections::BTreeSet;

use super::super::harness::{add_client, instance};
use super::{Harness, Peer, SECOND, lines};
use crate::clients::Dialect;
use crate::keyspace::Conditions;
use crate::protocol::{BatchEntry, Runner, StopReason};

impl Peer {
    /// The lines before the last one, which must be `end`, in sorted order.
    fn listed(&self, request: &str, end: &str) -> Vec<String> {
        let reply = self.sends(lines(request)).reply();
        let mut listed: Vec<_> = reply.strip_suffix(&lines(end)).expect(&reply).lines().map(String::from).collect();
        listed.sort();
        listed
    }

    fn store_numbered(&self, count: usize, value: &str) {
        for number in 0..count {
            self.sends(format!("set key{number} 0 0 {} noreply\r\n{value}\r\n", value.len()));
        }
    }
}

#[test]
fn a_dump_shows_an_item_without_using_it() {
    let larder = Harness::new();
    let client = larder.memcached();
    client.asks("set a:b 7 100 2|hi|set gone 0 1 1|x", "STORED|STORED");
    larder.advance(5 * SECOND);
    for classes in ["all", "hash", "1", "2,1,"] {
        let line = client.listed(&format!("lru_crawler metadump {classes}"), "END").concat();
        assert!(line.starts_with("key=a%3Ab exp=1800000100 la=1800000000 cas=0 fetch=no cls=1 size="), "{line}");
        client.asks(&format!("lru_crawler mgdump {classes}"), "mg a:b|EN");
    }
    client.asks("stats cachedump 1 0", "ITEM a:b [2 b; 1800000100 s]|END").asks("get a:b", "VALUE a:b 7 2|hi|END");
    let expected = format!("la=1800000005 cas={} fetch=yes", client.token("a:b"));
    assert!(client.listed("lru_crawler metadump all", "END")[0].contains(&expected));
}

#[test]
fn other_classes_are_empty_and_bad_ones_are_refused() {
    let client = Harness::new().memcached();
    client.asks("set k 0 0 1|v|lru_crawler metadump 2,63|lru_crawler mgdump 2", "STORED|END|EN");
    for classes in ["0", "64", "1,x", "ALL"] {
        client.asks(&format!("lru_crawler metadump {classes}"), "BADCLASS invalid class id");
    }
    client.asks("lru_crawler metadump ,", "NOTSTARTED no items to crawl");
    client.asks("lru_crawler metadump|lru_crawler metadump all x", "ERROR|ERROR");
    client.asks("stats cachedump 0 0|stats cachedump 63 0 0", "END|END");
    client.asks("stats cachedump 64 0", "CLIENT_ERROR Illegal slab id");
    client.asks("stats cachedump 1", "CLIENT_ERROR bad command line");
    client.asks("stats cachedump 1 -1", "CLIENT_ERROR bad command line format");
}

#[test]
fn keys_from_redis_cannot_break_a_line() {
    let larder = Harness::new();
    let (redis, client, long) = (larder.resp(), larder.memcached(), "k".repeat(249));
    redis.says(format!(r#"MSET "a\r\nEND" 1 "\xff" 1 é 1 "" 1 "{long} " 1 {long}xx 1"#)).hears("+OK\r\n");
    redis.says("SADD set 1").says("SELECT 1").says("SET elsewhere 1").reply();
    let keys = client.listed("lru_crawler metadump all", "END");
    let keys: Vec<_> = keys.iter().map(|line| line.split(' ').next().unwrap()).collect();
    assert_eq!(keys, ["key=%C3%A9", "key=%FF", "key=a%0D%0AEND", &format!("key={long}%20")]);
    assert_eq!(client.listed("lru_crawler mgdump all", "EN"), ["mg /w== b", "mg YQ0KRU5E b", "mg é"]);
    assert_eq!(client.listed("stats cachedump 1 0", "END"), ["ITEM é [1 b; 0 s]", "ITEM \u{fffd} [1 b; 0 s]"]);
}

#[test]
fn a_long_dump_has_each_key_once_and_counts_as_one_call() {
    let larder = Harness::new();
    let client = larder.memcached();
    client.store_numbered(1000, "v");
    let expected: BTreeSet<_> = (0..1000).map(|number| format!("mg key{number}")).collect();
    assert_eq!(client.listed("lru_crawler mgdump all|mn", "EN|MN"), Vec::from_iter(expected));
    assert_eq!(client.listed("stats cachedump 1 300", "END").len(), 300);
    assert!(larder.resp().says("INFO commandstats").reply().contains("cmdstat_memcached_lru_crawler:calls=1,"));
}

#[test]
fn a_dump_has_cold_keys_and_leaves_them_cold() {
    let larder = Harness::on_disk("max-items 10");
    let client = larder.memcached();
    client.store_numbered(300, "value");
    client.asks(&format!("set big 0 100 70000|{}|append big 0 0 2|xy", "x".repeat(70_000)), "STORED|STORED");
    client.store_numbered(300, "value");
    let items = client.listed("stats cachedump 1 0", "END");
    assert_eq!((items.len(), &*items[0]), (301, "ITEM big [70002 b; 1800000100 s]"));
    assert!(items[1..].iter().all(|line| line.ends_with(" [5 b; 0 s]")));
    let cold = client.listed("lru_crawler metadump all", "END").iter().filter(|line| line.contains(" la=0 ")).count();
    assert!(cold >= 291, "{cold}");
}

#[test]
fn a_dump_stops_after_each_piece_until_that_is_sent() {
    let instance = instance("");
    let (mut runner, mut state) = (Runner::new(&instance, 0, 1), add_client(&instance, Dialect::Memcached));
    let mut input: Vec<_> = (0..2000).flat_map(|number| format!("ms {number} 0 q\r\n\r\n").into_bytes()).collect();
    input.extend(b"lru_crawler metadump all\r\n");
    let mut pieces = Vec::new();
    while !input.is_empty() {
        runner.run(&mut [BatchEntry::new(&mut state, &input, None)]);
        input.drain(..state.consumed);
        pieces.extend((state.stop_reason == StopReason::Output).then_some(runner.output.len()));
        runner.output.clear();
    }
    assert!(pieces.len() > 10 && pieces.iter().all(|&len| len < 16 << 10), "{pieces:?}");
}

#[test]
fn dumps_can_be_forbidden_and_need_whole_data() {
    let client = Harness::with("memcached-dumps no").memcached();
    client.asks("lru_crawler metadump all", "ERROR metadump not allowed");
    client.asks("lru_crawler mgdump all", "ERROR key dump not allowed");
    client.asks("stats cachedump 1 0", "CLIENT_ERROR stats cachedump not allowed");
    let larder = Harness::new();
    larder.set_conditions(Conditions::PARTIAL_COPY, true);
    let loading = "SERVER_ERROR LOADING Redis is loading the dataset in memory";
    larder.memcached().asks("lru_crawler metadump all|mn", &format!("{loading}|MN"));
}
