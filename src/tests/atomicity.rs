//! A transaction or script that runs out of memory or disk space is rolled back, and leaves none of its writes.

use super::harness::{Harness, Peer, bulk};

const ABORTED: &str = "-EXECABORT Transaction discarded because of: ";

/// A Lua expression that allocates more memory than scripts may use.
const EXHAUST_LUA: &str = "string.rep('x', 1e8)";

fn eval(client: &Peer, script: &str) -> String {
    client.says(format!("EVAL \"{script}\" 0")).reply()
}

/// A server with about a megabyte of room left.
fn nearly_full() -> Harness {
    let larder = Harness::with("maxmemory-policy noeviction");
    let (client, mut number) = (larder.resp(), 0);
    while client.says(format!("SETRANGE fill:{number} 200000 x")).reply().starts_with(':') {
        number += 1;
    }
    client.says("DEL fill:0 fill:1 fill:2 fill:3 fill:4").hears(":5\r\n");
    larder
}

#[test]
fn a_script_that_fills_the_memory_leaves_none_of_its_writes() {
    let client = nearly_full().resp();
    let before = client.says("DBSIZE").reply();
    for call in ["call", "pcall"] {
        let script = format!("for n = 1, 4000 do redis.{call}('SET', n, string.rep('v', 1000)) end");
        let reply = eval(&client, &script);
        assert!(reply.starts_with("-OOM"), "{call}: {reply}");
        client.says("DBSIZE").hears(&before).says("EXISTS 1").hears(":0\r\n");
    }
    assert_eq!(eval(&client, "for n = 1, 200 do redis.call('SET', n, string.rep('v', 1000)) end"), "$-1\r\n");
}

#[test]
fn a_script_may_catch_the_refusal_of_its_first_write() {
    let script = "if redis.pcall('SETRANGE', 'big', 1900000, 'x').err then return redis.call('DEL', 'fill:5') end";
    assert_eq!(eval(&nearly_full().resp(), script), ":1\r\n");
}

#[test]
fn a_transaction_that_outgrows_its_estimate_is_discarded() {
    let client = nearly_full().resp();
    client.says("RPUSH queue job").hears(":1\r\n");
    let growth = ["SETRANGE a 1900000 x", "SETRANGE b 1900000 x"];
    let reply = client.transact(&[&["LPOP queue", "DEL fill:5", "SELECT 3"][..], &growth].concat());
    assert!(reply.starts_with(&format!("{ABORTED}OOM")), "{reply}");
    client.says("LLEN queue").hears(":1\r\n").says("STRLEN fill:5").hears(":200001\r\n");
}

#[test]
fn a_command_error_rolls_nothing_back() {
    let client = Harness::new().resp();
    assert!(client.transact(&["SET k v", "INCR k", "SET j v"]).starts_with("*3\r\n+OK\r\n-ERR value is not"));
    assert!(eval(&client, "redis.call('SET', 'i', 'v'); error('oops')").starts_with("-ERR"));
    client.says("EXISTS i j k").hears(":3\r\n");
}

#[test]
fn a_script_that_exhausts_lua_memory_rolls_back_its_transaction() {
    let client = Harness::new().resp();
    assert!(eval(&client, &format!("redis.call('SET', 'k', 'v'); {EXHAUST_LUA}")).contains("not enough memory"));
    assert!(client.transact(&["SET k v", &format!("EVAL \"{EXHAUST_LUA}\" 0")]).starts_with(ABORTED));
    client.says("EXISTS k").hears(":0\r\n");
}

#[test]
fn nobody_is_notified_of_writes_that_were_rolled_back() {
    let [client, watcher, waiter, subscriber] = Harness::with("notify-keyspace-events KA").resp_clients();
    watcher.says("WATCH k").hears("+OK\r\n");
    waiter.says("BLPOP list 0");
    subscriber.says("PSUBSCRIBE *").reply();
    let writes = "redis.call('SET', 'k', 'v'); redis.call('RPUSH', 'list', 'a'); redis.call('PUBLISH', 'news', 'x')";
    assert!(eval(&client, &format!("{writes}; {EXHAUST_LUA}")).contains("not enough memory"));
    waiter.hears("");
    subscriber.hears("");
    assert_eq!(watcher.transact(&["PING"]), "*1\r\n+PONG\r\n");
}

#[test]
fn a_rollback_restores_the_flags_and_cas_token() {
    let larder = Harness::new();
    let (client, memcached) = (larder.resp(), larder.memcached());
    let writes = ["'SET', 'k', 'new'", "'APPEND', 'k', 'more'", "'PERSIST', 'k'", "'RENAME', 'k', 'j'", "'FLUSHALL'"];
    for len in [10, 100_000] {
        memcached.says(format!("set k 7 100 {len}\r\n{}\r\n", "v".repeat(len))).hears("STORED\r\n");
        let before = memcached.says("mg k c f t v\r\n").reply();
        for write in writes {
            eval(&client, &format!("redis.call({write}); {EXHAUST_LUA}"));
            assert!(memcached.says("mg k c f t v\r\n").reply() == before, "{write}");
        }
    }
}

#[test]
fn a_loop_over_a_few_keys_needs_little_memory_to_roll_back() {
    let client = nearly_full().resp();
    eval(&client, "for n = 1, 300 do redis.call('HSET', 'h', n, n) end; redis.call('SETRANGE', 'bits', 30000, 'x')");
    // Each iteration replaces 15 kB, so an undo record for every write would exceed the memory limit.
    let body = "redis.call('SET', 's', v); redis.call('HSET', 'h', 1, v .. n); redis.call('SETRANGE', 'bits', 0, v)";
    let script = format!("local v = string.rep('v', 5000); for n = 1, 1200 do {body} end");
    assert!(eval(&client, &format!("{script}; {EXHAUST_LUA}")).contains("not enough memory"));
    client.says("HGET h 1").hears(bulk("1")).says("GETRANGE bits 0 0").hears(bulk("\0"));
    assert_eq!(eval(&client, &script), "$-1\r\n");
}

#[test]
fn a_full_server_can_be_emptied_and_filled_in_one_transaction() {
    let client = nearly_full().resp();
    assert_eq!(client.transact(&["FLUSHALL", "SET k v"]), "*2\r\n+OK\r\n+OK\r\n");
    client.says("DBSIZE").hears(":1\r\n");
}

#[test]
fn a_disk_that_fills_up_halfway_rolls_back_the_script() {
    for durability in ["everysec", "lazy"] {
        let client = Harness::on_disk(&format!("max-disk 16mb maxmemory 64mb durability {durability}")).resp();
        let reply = eval(&client, "for n = 1, 200 do redis.call('SETRANGE', n, 100000, 'x') end");
        assert!(reply.contains("max-disk") || reply.contains("no room"), "{reply}");
        client.says("DBSIZE").hears(":0\r\n");
    }
}
