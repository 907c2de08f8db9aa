//! The memory usage that `INFO` and `stats` report, which must reach 100% when writes are refused or keys evicted.

use std::time::Duration;

use super::harness::{Harness, Peer};
use super::server::info;

const MB: usize = 1 << 20;

fn number(client: &Peer, field: &str) -> usize {
    info(client, field).parse().unwrap()
}

fn percent_full(client: &Peer) -> f64 {
    100.0 * number(client, "used_memory") as f64 / number(client, "maxmemory") as f64
}

/// Writes values of `size` bytes until one is refused or a key is evicted, and returns the number of writes.
pub fn fill(client: &Peer, size: usize) -> usize {
    let write = |n| client.says(format!("SETRANGE filler{size}:{n} {} v", size - 1)).reply();
    (1..).find(|&n| write(n).starts_with("-OOM") || n % 8 == 0 && number(client, "evicted_keys") > 0).unwrap()
}

#[test]
fn a_server_that_refuses_or_evicts_reads_as_full_until_keys_go() {
    for flags in [
        "maxmemory-policy noeviction",
        "maxmemory-policy volatile-lru threads 8",
        "maxmemory-policy auto",
        "maxmemory-policy allkeys-lru notify-keyspace-events Ee",
    ] {
        let larder = Harness::with(flags);
        let (client, memcached) = (larder.resp(), larder.memcached());
        let empty = percent_full(&client);
        let count = fill(&client, 100_000);
        let full = percent_full(&client);
        assert!(empty < 60.0 && (97.0..=100.0).contains(&full), "{flags}: from {empty} to {full}");
        assert!((15 * MB..=16 * MB).contains(&(memcached.stat("bytes") as usize)), "{flags}");
        assert_eq!(memcached.stat("limit_maxbytes") as usize, 16 * MB);
        (count / 2..=count).for_each(|n| drop(client.says(format!("DEL filler100000:{n}")).reply()));
        assert!(percent_full(&client) < 80.0, "{flags}");
        client.says("FLUSHALL").hears("+OK\r\n");
        assert_eq!((percent_full(&client), memcached.stat("bytes")), (empty, 0));
        assert!(number(&client, "used_memory_peak") as f64 / (16 * MB) as f64 >= full / 100.0);
    }
}

#[test]
fn a_full_cache_takes_noeviction_only_with_a_higher_limit() {
    let client = Harness::new().resp();
    fill(&client, 100_000);
    let reply = client.says("CONFIG SET maxmemory-policy noeviction").reply();
    assert!(reply.contains("related to argument 'maxmemory-policy'"), "{reply}");
    client.says("CONFIG SET maxmemory-policy noeviction maxmemory 32mb").hears("+OK\r\n");
}

#[test]
fn used_memory_grows_by_what_the_keys_take() {
    let client = Harness::with("maxmemory 64mb maxmemory-policy noeviction").resp();
    let before = number(&client, "used_memory");
    (0..50).for_each(|n| drop(client.says(format!("SETRANGE k{n} 99999 v")).reply()));
    let growth = number(&client, "used_memory") - before;
    assert_eq!(growth, number(&client, "used_memory_dataset"));
    assert!((5_000_000..5_400_000).contains(&growth), "{growth}");
}

#[test]
fn a_large_write_that_fits_reserves_nothing() {
    let client = Harness::new().resp();
    let usual = number(&client, "used_memory_reserved");
    client.says("MULTI").says(format!("SET k {}", "v".repeat(MB))).says("EXEC").reply();
    assert_eq!(number(&client, "used_memory_reserved"), usual);
}

/// A server that one list fills to 83%, which leaves too little room for a copy of the list.
fn server_with_a_large_list() -> Harness {
    let larder = Harness::with("maxmemory-policy noeviction");
    let push = "EVAL \"redis.call('rpush', 'list', string.rep('v', 50000))\" 0";
    let client = larder.resp();
    while percent_full(&client) < 83.0 {
        assert_eq!(client.says(push).reply(), "$-1\r\n");
    }
    larder
}

#[test]
fn a_large_request_that_is_refused_makes_the_server_read_as_full_for_a_minute_or_two() {
    for request in ["COPY list copy", r#"EVAL "for n = 1, 100 do redis.call('setrange', 'k' .. n, 99999, 'v') end" 0"#]
    {
        let larder = server_with_a_large_list();
        let client = larder.resp();
        assert!(client.says(request).reply().starts_with("-OOM"));
        for (wait, expected) in [(0, 99.0..=100.0), (60, 99.0..=100.0), (60, 80.0..=86.0)] {
            larder.advance(Duration::from_secs(wait));
            let percent = percent_full(&client);
            assert!(expected.contains(&percent), "{request}: {percent} after {wait} seconds more");
        }
    }
}

#[test]
fn evicting_large_values_makes_the_server_read_as_full() {
    for policy in ["auto", "allkeys-lru"] {
        let client = Harness::with(&format!("maxmemory-policy {policy}")).resp();
        fill(&client, 2 * MB);
        assert!(percent_full(&client) > 99.0, "{policy}");
    }
}

#[test]
fn a_stream_whose_consumers_have_outgrown_the_memory_of_a_data_directory_makes_it_read_as_full() {
    let client = Harness::on_disk("").resp();
    client.says("XGROUP CREATE stream group 0 MKSTREAM").hears("+OK\r\n");
    let add = |number| format!("XGROUP CREATECONSUMER stream group {number}{}", "c".repeat(400_000));
    let refusal = (0..40).map(|number| client.says(add(number)).reply()).find(|reply| reply.starts_with('-'));
    assert!(refusal.unwrap().contains("too large to load"));
    assert!(percent_full(&client) > 99.0);
}

#[test]
fn a_flush_forgets_the_headroom_of_a_shortage() {
    let client = server_with_a_large_list().resp();
    assert!(client.says("COPY list copy").reply().starts_with("-OOM"));
    let full = number(&client, "used_memory_reserved");
    client.says("FLUSHALL").hears("+OK\r\n");
    let empty = number(&client, "used_memory_reserved");
    client.says("SETRANGE k 1999999 v").reply();
    assert!(empty + 2 * MB < full && number(&client, "used_memory_reserved") == empty);
}

#[test]
fn memory_stats_and_the_derived_fields_agree_with_used_memory() {
    let client = Harness::new().resp();
    client.says("SETRANGE a 999999 v").says("SETRANGE b 999999 v").says("INFO").says("DEL a").reply();
    let [used, peak, dataset] =
        ["used_memory", "used_memory_peak", "used_memory_dataset"].map(|it| number(&client, it));
    assert!(peak >= used + 1_000_000);
    assert_eq!(info(&client, "used_memory_peak_perc"), format!("{:.2}%", 100.0 * used as f64 / peak as f64));
    assert_eq!(info(&client, "used_memory_human"), format!("{:.2}M", used as f64 / MB as f64));
    assert_eq!(number(&client, "used_memory_overhead"), used - dataset);
    let stats = client.says("MEMORY STATS").reply();
    let fields = [("total.allocated", used), ("peak.allocated", peak), ("dataset.bytes", dataset), ("keys.count", 1)];
    for (name, value) in fields {
        assert!(stats.contains(&format!("\n{name}\r\n:{value}\r\n")), "{name} in {stats}");
    }
}
