//! A transaction or script that runs out of memory or disk space is rolled back, and leaves none of its writes.

use super::Harness;
use super::harness::{Peer, bulk, pipeline};

const ABORTED: &str = "-EXECABORT Transaction discarded because of: ";

/// A Lua expression that allocates more memory than scripts may use.
const EXHAUST_LUA: &str = "string.rep('x', 1e8)";

fn transact(client: &Peer, commands: &[&str]) -> String {
    client.sends(pipeline(&[&["MULTI"], commands].concat())).reply();
    client.says("EXEC").reply()
}

fn eval(client: &Peer, script: &str) -> String {
    client.says(format!("EVAL \"{script}\" 0")).reply()
}

/// A server with less than a megabyte of room left.
fn nearly_full() -> Harness {
    let larder = Harness::with("maxmemory-policy noeviction");
    let (client, mut number) = (larder.resp(), 0);
    while client.says(format!("SETRANGE fill:{number} 200000 x")).reply().starts_with(':') {
        number += 1;
    }
    client.says("DEL fill:0 fill:1 fill:2 fill:3").hears(":4\r\n");
    drop(client);
    larder
}

#[test]
fn a_script_that_fills_the_memory_leaves_none_of_its_writes() {
    let larder = nearly_full();
    let client = larder.resp();
    let before = client.says("DBSIZE").reply();
    for call in ["call", "pcall"] {
        let script = format!("for n = 1, 4000 do redis.{call}('SET', n, string.rep('v', 1000)) end");
        assert!(eval(&client, &script).starts_with("-OOM"), "{call}");
        client.says("DBSIZE").hears(&before).says("EXISTS 1").hears(":0\r\n");
    }
    assert_eq!(eval(&client, "for n = 1, 200 do redis.call('SET', n, string.rep('v', 1000)) end"), "$-1\r\n");
}

#[test]
fn a_script_may_catch_the_refusal_of_its_first_write() {
    let larder = nearly_full();
    let script = "if redis.pcall('SETRANGE', 'big', 1900000, 'x').err then return redis.call('DEL', 'fill:5') end";
    assert_eq!(eval(&larder.resp(), script), ":1\r\n");
}

#[test]
fn a_transaction_that_outgrows_its_estimate_is_discarded() {
    let larder = nearly_full();
    let client = larder.resp();
    client.says("RPUSH queue job").hears(":1\r\n");
    let growth = ["SETRANGE a 1900000 x", "SETRANGE b 1900000 x"];
    let reply = transact(&client, &[&["LPOP queue", "DEL fill:5", "SELECT 3"][..], &growth].concat());
    assert!(reply.starts_with(&format!("{ABORTED}OOM")), "{reply}");
    client.says("LLEN queue").hears(":1\r\n").says("STRLEN fill:5").hears(":200001\r\n");
}

#[test]
fn a_command_error_rolls_nothing_back() {
    let larder = Harness::new();
    let client = larder.resp();
    assert!(transact(&client, &["SET k v", "INCR k", "SET j v"]).starts_with("*3\r\n+OK\r\n-ERR value is not"));
    assert!(eval(&client, "redis.call('SET', 'i', 'v'); error('oops')").starts_with("-ERR"));
    client.says("EXISTS i j k").hears(":3\r\n");
}

#[test]
fn a_script_that_exhausts_lua_memory_rolls_back_its_transaction() {
    let larder = Harness::new();
    let client = larder.resp();
    assert!(eval(&client, &format!("redis.call('SET', 'k', 'v'); {EXHAUST_LUA}")).contains("not enough memory"));
    assert!(transact(&client, &["SET k v", &format!("EVAL \"{EXHAUST_LUA}\" 0")]).starts_with(ABORTED));
    client.says("EXISTS k").hears(":0\r\n");
}

#[test]
fn nobody_is_notified_of_writes_that_were_rolled_back() {
    let larder = Harness::with("notify-keyspace-events KA");
    let [client, watcher, waiter, subscriber] = [(); 4].map(|()| larder.resp());
    watcher.says("WATCH k").hears("+OK\r\n");
    waiter.says("BLPOP list 0");
    subscriber.says("PSUBSCRIBE *").reply();
    let writes = "redis.call('SET', 'k', 'v'); redis.call('RPUSH', 'list', 'a'); redis.call('PUBLISH', 'news', 'x')";
    assert!(eval(&client, &format!("{writes}; {EXHAUST_LUA}")).contains("not enough memory"));
    waiter.hears("");
    subscriber.hears("");
    assert_eq!(transact(&watcher, &["PING"]), "*1\r\n+PONG\r\n");
}

#[test]
fn a_rollback_restores_the_flags_and_cas_token() {
    let larder = Harness::new();
    let (client, memcached) = (larder.resp(), larder.memcached());
    for len in [10, 100_000] {
        memcached.says(format!("set k 7 100 {len}\r\n{}\r\n", "v".repeat(len))).hears("STORED\r\n");
        let before = memcached.says("mg k c f t v\r\n").reply();
        for write in
            ["'SET', 'k', 'new'", "'APPEND', 'k', 'more'", "'PERSIST', 'k'", "'RENAME', 'k', 'j'", "'FLUSHALL'"]
        {
            eval(&client, &format!("redis.call({write}); {EXHAUST_LUA}"));
            assert!(memcached.says("mg k c f t v\r\n").reply() == before, "{write}");
        }
    }
}

#[test]
fn a_loop_over_a_few_keys_needs_little_memory_to_roll_back() {
    let larder = nearly_full();
    let client = larder.resp();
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
    let larder = nearly_full();
    let client = larder.resp();
    assert_eq!(transact(&client, &["FLUSHALL", "SET k v"]), "*2\r\n+OK\r\n+OK\r\n");
    client.says("DBSIZE").hears(":1\r\n");
}

#[test]
fn a_disk_that_fills_up_halfway_rolls_back_the_script() {
    for durability in ["everysec", "lazy"] {
        let larder = Harness::on_disk(&format!("max-disk 16mb maxmemory 64mb durability {durability}"));
        let client = larder.resp();
        let reply = eval(&client, "for n = 1, 200 do redis.call('SETRANGE', n, 100000, 'x') end");
        assert!(reply.contains("max-disk") || reply.contains("no room"), "{reply}");
        client.says("DBSIZE").hears(":0\r\n");
    }
}
