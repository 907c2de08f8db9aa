//! memcached requests that are too large, or that find the memory full.

use super::{Harness, MAX_VALUE};

const TOO_LARGE: &str = "SERVER_ERROR object too large for cache";

#[test]
fn an_oversized_value_is_refused_before_it_arrives() {
    let client = Harness::new().memcached();
    client.asks(&format!("set k 0 0 {}", MAX_VALUE + 1), TOO_LARGE);
    client.asks(&format!("{}|mn", "x".repeat(MAX_VALUE + 1)), "MN");
}

#[test]
fn only_a_refused_set_or_meta_set_drops_the_old_value() {
    let (client, huge) = (Harness::new().memcached(), "x".repeat(MAX_VALUE + 1));
    let kept = ["replace k 0 0 #", "append k 0 0 #", "cas k 0 0 # 1", "ms k # MN"].map(|line| (line, "HD"));
    let dropped = ["set k 0 0 #", "ms k # q", "ms k # ME", "ms k # MR", "ms k # MA", "ms k # MP", "ms k # C1"];
    for (line, after) in kept.into_iter().chain(dropped.map(|line| (line, "EN"))) {
        let line = line.replace('#', &huge.len().to_string());
        client.asks(&format!("ms k 1|v|{line}"), &format!("HD|{TOO_LARGE}"));
        client.sends(&huge).asks("|mg k", after);
    }
}

#[test]
fn a_collection_outlives_a_refused_meta_append_and_the_mode_for_new_keys() {
    let larder = Harness::with("max-item-size 1kb");
    larder.resp().says("SADD k member").hears(":1\r\n");
    let requests = format!("ms k 2000 MA|{}|ms k 1 MN|v|ms j 1 MN|v|ms j 1 MN|w|mg j v", "x".repeat(2000));
    larder.memcached().asks(&requests, &format!("{TOO_LARGE}|NS|HD|NS|VA 1|v"));
    larder.resp().says("SCARD k").hears(":1\r\n");
}

#[test]
fn an_append_past_the_limit_is_not_stored() {
    let client = Harness::new().memcached();
    client.asks(&format!("set k 0 0 {MAX_VALUE}|{}", "x".repeat(MAX_VALUE)), "STORED");
    client.asks("append k 0 0 1|x|prepend k 0 0 1|x|mg k s", &format!("NOT_STORED|NOT_STORED|HD s{MAX_VALUE}"));
}

#[test]
fn a_get_may_have_a_long_line_and_nothing_else_may() {
    let larder = Harness::new();
    let client = larder.memcached();
    let keys: String = (0..5000).map(|number| format!(" key{number}")).collect();
    client.asks(&format!("set key4999 0 0 1|x|get{keys}|mn"), "STORED|VALUE key4999 0 1|x|END|MN");
    client.asks(&format!("get{}|mn", " k".repeat(33_000)), "SERVER_ERROR out of memory reading request|MN");
    assert!(!client.sends("x".repeat(2048)).is_closed());
    assert!(client.sends("x").is_closed());
    assert!(larder.memcached().sends("get ").sends("k".repeat(2 * MAX_VALUE)).is_closed());
}

#[test]
fn a_request_that_waits_for_room_is_counted_once() {
    let (client, value) = (Harness::new().memcached(), "x".repeat(500_000));
    for key in 0..40 {
        client.sends(format!("set {key} 0 0 {}\r\n{value}\r\n", value.len())).hears("STORED\r\n");
        client.sends(format!("get none {key}\r\n")).hears(format!("VALUE {key} 0 500000\r\n{value}\r\nEND\r\n"));
    }
    assert!(client.stat("evictions") > 0);
    assert_eq!(["cmd_set", "get_hits", "get_misses"].map(|name| client.stat(name)), [40; 3]);
}

#[test]
fn without_eviction_a_full_server_refuses_writes() {
    const FULL: &str = "SERVER_ERROR out of memory storing object";
    let (client, value) = (Harness::with("maxmemory-policy noeviction").memcached(), "x".repeat(MAX_VALUE));
    client.asks("set k 0 0 1|v", "STORED");
    for key in 0..16 {
        client.sends(format!("add {key} 0 0 1000000 noreply\r\n{}\r\n", &value[..1_000_000]));
    }
    client.asks(&format!("replace k 0 0 {MAX_VALUE}|{value}|mg k v"), &format!("{FULL}|VA 1|v"));
    client.asks(&format!("set k 0 0 {MAX_VALUE}|{value}|mg k v"), &format!("{FULL}|EN"));
}
