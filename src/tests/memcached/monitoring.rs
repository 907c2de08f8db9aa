//! memcached's text and meta commands in `INFO`, `SLOWLOG` and `MONITOR`. `binary.rs` covers the binary protocol.

use super::super::error_stats::take_counts;
use super::super::harness::bulks_in;
use super::super::server::info;
use super::{Harness, MAX_VALUE, Peer, lines};

impl Peer {
    /// The commands that this `MONITOR` client has received, without timestamps, addresses and quotes.
    pub(super) fn monitored(&self) -> Vec<String> {
        let reply = self.reply().replace('"', "");
        reply.lines().map(|line| line.trim_start_matches("+1800000000.000000 [0 127.0.0.1:50000] ").into()).collect()
    }
}

#[test]
fn every_text_and_meta_command_counts_under_its_own_name() {
    let larder = Harness::new();
    let (admin, client) = (larder.resp(), larder.memcached());
    let requests = "get k,get k j,gets k,gat 0 k,gats 0 k,set k 0 0 1|1,set k 0 -1 1 noreply|1,add k 0 0 1|1,\
        replace k 0 0 1|1,append k 0 0 1|1,prepend k 0 0 1|1,cas k 0 0 1 1|1,incr k 1,decr k 1,touch k 0,delete k,\
        mg k v,ms k 1|1,ma k,me k,md k,mn,flush_all,stats,version,verbosity 1,quit";
    for request in requests.split(',') {
        client.says(lines(request));
        let name = format!("memcached_{}", request.split(' ').next().unwrap());
        assert_eq!(info(&admin, &format!("latency_percentiles_usec_{name}")), "p50=1.000,p99=1.000,p99.9=1.000");
        assert_eq!(take_counts(&admin), format!("info=1/0/0 {name}=1/0/0"));
    }
}

#[test]
fn errors_count_until_stats_reset_and_a_miss_is_none() {
    let larder = Harness::new();
    let (admin, client) = (larder.resp(), larder.memcached());
    client.says(lines("incr k 1|set k 0 0 1|v|incr k 1 noreply|nonsense|mg k !"));
    client.says(lines(&format!("add k 0 0 {}|{}", MAX_VALUE + 1, "v".repeat(MAX_VALUE + 1))));
    let commands = "memcached_add=1/0/1 memcached_incr=2/0/1 memcached_mg=1/0/1 memcached_set=1/0/0";
    assert_eq!(take_counts(&admin), format!("{commands} CLIENT_ERROR=2 ERR=1 ERROR=1"));
    client.says(lines("nonsense|get k|stats reset"));
    assert_eq!(take_counts(&admin), "memcached_stats=1/0/0");
}

#[test]
fn a_monitor_sees_arguments_and_values_but_no_password() {
    let larder = Harness::with("requirepass secret");
    let (monitor, client) = (larder.resp(), larder.memcached());
    monitor.says("AUTH secret").says("MONITOR").hears("+OK\r\n+OK\r\n");
    client.says(lines("get early|set a 0 0 9|me secreT|set a 0 0 9|me secret"));
    client.says(lines("set k 7 60 3 noreply|a\nb|get k|gets k j|ms k 1 T5|v"));
    let expected = [
        "memcached_auth (redacted)",
        "memcached_auth (redacted)",
        r"memcached_set k 7 60 3 noreply a\nb",
        "memcached_get k",
        "memcached_gets k j",
        "memcached_ms k 1 T5 v",
    ];
    assert_eq!(monitor.monitored(), expected);
}

#[test]
fn the_slow_log_shortens_values_and_lists_of_keys() {
    let larder = Harness::with("maxmemory 64mb slowlog-log-slower-than 0");
    let client = larder.memcached();
    client.says(lines(&format!("get {}|set k 0 0 130|{}", "k ".repeat(40), "v".repeat(130))));
    let words = bulks_in(&larder.resp().says("SLOWLOG GET").reply());
    let value = "v".repeat(128) + "... (2 more bytes)";
    assert_eq!(words[..9], ["memcached_set", "k", "0", "0", "130", &value, "127.0.0.1:50000", "", "memcached_get"]);
    assert_eq!(words[8 + 31], "... (10 more arguments)");
}
