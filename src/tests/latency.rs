//! `LATENCY`, the reports on memory, and the estimate of hot keys.

use std::time::Duration;

use super::harness::{Harness, ManualClient, bulk, bulks_in, instance, pipeline};
use super::shorthand::resp;

#[test]
fn the_monitor_keeps_the_longest_spike_of_each_second() {
    let instance = instance("enable-debug-command yes latency-monitor-threshold 10");
    let mut client = ManualClient::to(&instance);
    assert!(client.ask("LATENCY DOCTOR").contains("Nothing has taken as long"));
    for seconds in ["0.009", "0.25", "0.125", "1", "0.009"] {
        client.ask(&format!("DEBUG SLEEP {seconds}"));
    }
    assert_eq!(client.ask("LATENCY HISTORY command"), resp("[[:1800000000 :250] [:1800000001 :1000]]"));
    instance.clock.advance(Duration::from_secs(119));
    client.ask("DEBUG SLEEP 0.5");
    assert_eq!(client.ask("LATENCY LATEST"), resp("[[command :1800000120 :500 :1000]]"));
    let (heading, chart) = ("high 1000 ms, low 250 ms (all time high 1000 ms)", " # \n | \n |o\n_||\n   \n210\nmms\n");
    assert_eq!(client.ask("LATENCY GRAPH command"), bulk(&format!("command - {heading}\n{}\n{chart}", "-".repeat(80))));
    assert!(client.ask("LATENCY DOCTOR").contains("command: spikes 3, mean 583 ms, longest 1000 ms, last 0s ago."));
    assert_eq!(client.ask("LATENCY RESET COMMAND command aof-write"), ":1\r\n");
    assert_eq!(client.ask("LATENCY GRAPH command"), "-ERR No samples available for event 'command'\r\n");
    (0..200).for_each(|_| _ = client.ask("DEBUG SLEEP 1"));
    assert!(client.ask("LATENCY HISTORY command").starts_with("*160\r\n"));
}

#[test]
fn the_monitor_is_off_by_default() {
    let client = Harness::with("enable-debug-command yes").resp();
    client.says("DEBUG SLEEP 1").says("LATENCY LATEST").says("LATENCY RESET").hears("+OK\r\n*0\r\n:0\r\n");
    assert!(client.says("LATENCY DOCTOR").reply().contains("CONFIG SET latency-monitor-threshold"));
}

#[test]
fn a_histogram_counts_the_calls_within_each_power_of_two() {
    let larder = Harness::with("enable-debug-command yes");
    let client = larder.resp();
    client.says("DEBUG SLEEP 0").says("DEBUG SLEEP 0.0001").says("DEBUG SLEEP 0.0001").says("CLIENT ID").reply();
    client.says("LATENCY HISTOGRAM nosuch DEBUG get client debug");
    client.hears(resp("[debug [calls :3 histogram_usec [:1 :1 :128 :3]] client|id [calls :1 histogram_usec [:1 :1]]]"));
    larder.memcached().says("get k\r\n".repeat(2000));
    client
        .says("LATENCY HISTOGRAM memcached_get")
        .hears(resp("[memcached_get [calls :2000 histogram_usec [:1 :2000]]]"));
}

#[test]
fn the_memory_doctor_names_what_it_finds() {
    let client = Harness::with("maxmemory 1gb max-items 1 tracking-table-max-keys 1").resp();
    assert!(client.says("MEMORY DOCTOR").reply().contains("No problem was found."));
    client.says("SET a 1").says("SET b 1").says("CLIENT TRACKING on").says("GET b").reply();
    let report = client.says("MEMORY DOCTOR").reply();
    assert!(report.contains("Evicted keys: 1, of which 1 ") && report.contains("tracking table"), "{report}");
    assert!(client.says("MEMORY MALLOC-STATS").reply().contains("Pages in use"));
}

#[test]
fn memory_stats_lists_the_databases_in_use() {
    let client = Harness::new().resp();
    client.says("SELECT 3").says("SET k v").reply();
    let mut names = bulks_in(&client.says("MEMORY STATS").reply());
    names.retain(|name| name.starts_with("db.") || name.starts_with("overhead.hashtable."));
    assert_eq!(names, ["db.3", "overhead.hashtable.main", "overhead.hashtable.expires"]);
}

#[test]
fn the_default_policy_ranks_keys_by_their_use() {
    let larder = Harness::new();
    let client = larder.resp();
    let frequency = |key: &str| client.says(format!("OBJECT FREQ {key}")).reply()[1..].trim().parse::<u8>().unwrap();
    client.says("MSET unused 1 some 1 many 1 most 1");
    client.sends(pipeline(&["GET some"; 9])).transact(&["STRLEN many"; 63]);
    larder.memcached().says("get most\r\n".repeat(4000));
    assert_eq!(["unused", "some", "many", "most"].map(frequency), [1, 10, 36, 94]);
    client.says("SELECT 1").says("SET most 1").reply();
    assert_eq!(frequency("most"), 1);
    client.says("SELECT 0").reply();
    larder.advance(Duration::from_secs(600));
    assert_eq!(frequency("many"), 16);
}
