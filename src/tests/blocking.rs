//! The wait queues that all blocking commands share, tested mostly through `BZPOPMIN`.

use std::time::Duration;

use super::harness::{Harness, ManualClient, WRONG_TYPE, bulk, instance, pipeline};

const MILLI: Duration = Duration::from_millis(1);

fn popped(key: &str, member: &str) -> String {
    format!("*3\r\n{}{}$1\r\n0\r\n", bulk(key), bulk(member))
}

#[test]
fn waiters_are_served_in_order_and_a_latecomer_cannot_overtake() {
    let [first, second, late, producer] = Harness::new().resp_clients();
    first.says("BZPOPMIN k 0").hears("");
    second.says("BZPOPMIN k 0").hears("");
    producer.says("ZADD k 0 a 0 b 0 c").hears(":3\r\n");
    late.says("BZPOPMIN k 0").hears(popped("k", "c"));
    first.hears(popped("k", "a"));
    second.hears(popped("k", "b"));
}

#[test]
fn a_key_is_not_held_for_the_next_waiter_once_it_is_drained() {
    let instance = instance("");
    let [mut first, mut second, mut producer] = [(); 3].map(|()| ManualClient::to(&instance));
    assert_eq!([first.ask("BZPOPMIN k 0"), second.ask("BZPOPMIN k 0")], ["", ""]);
    assert_eq!(producer.ask("ZADD k 0 a"), ":1\r\n");
    assert_eq!(first.hear(), popped("k", "a"));
    assert_eq!(producer.ask("ZCARD k"), ":0\r\n");
}

#[test]
fn a_latecomer_goes_on_to_its_next_key_once_the_first_is_drained() {
    let [first, late, producer] = Harness::new().resp_clients();
    first.says("BZPOPMIN high 0");
    producer.says("ZADD high 0 a").says("ZADD low 0 b");
    late.says("BZPOPMIN high low 0").hears(popped("low", "b"));
    first.hears(popped("high", "a"));
}

#[test]
fn waiters_are_served_before_any_later_command_touches_the_key() {
    let larder = Harness::new();
    let [waiter, other] = larder.resp_clients();
    let element = format!("*2\r\n{}{}", bulk("k"), bulk("a"));
    for (later, reply) in [
        ("DEL k", ":0"),
        ("LLEN k", ":0"),
        ("LPUSH k b", ":1"),
        ("RENAME k j", "-ERR no such key"),
        ("FLUSHALL", "+OK"),
        ("SWAPDB 0 1", "+OK"),
        ("EVAL \"return redis.call('LPOP', 'k')\" 0", "$-1"),
    ] {
        waiter.says("FLUSHALL").hears("+OK\r\n").says("BLPOP k 1");
        other.sends(pipeline(&["LPUSH k a", later])).hears(format!(":1\r\n{reply}\r\n"));
        waiter.hears(&element);
    }
    waiter.says("BLPOP k 1");
    other.says("LPUSH k a").hears(":1\r\n");
    larder.memcached().says("delete k\r\n").hears("NOT_FOUND\r\n");
    waiter.hears(&element).says("XREAD BLOCK 0 STREAMS s $");
    other.sends(pipeline(&["XADD s MAXLEN 1 1 f first", "XADD s MAXLEN 1 2 f second"]));
    assert!(waiter.reply().contains("first"));
}

#[test]
fn a_transaction_ends_before_its_waiters_are_served() {
    let [waiter, other] = Harness::new().resp_clients();
    waiter.says("BLPOP k 0");
    other.says("MULTI").says("RPUSH k a").says("DEL k").reply();
    other.says("EXEC").says("PING").says("EXISTS k").hears("*2\r\n:1\r\n:1\r\n+PONG\r\n:0\r\n");
    waiter.hears("");
}

#[test]
fn the_next_waiter_gets_what_one_that_left_was_woken_for() {
    let [gone, busy, last, producer] = Harness::new().resp_clients();
    gone.says("BZPOPMIN k 0");
    busy.says("BZPOPMIN other k 0");
    last.says("BZPOPMIN k 0");
    producer.says("ZADD k 0 a").says("ZADD other 0 b");
    drop(gone);
    busy.hears(popped("other", "b"));
    last.hears(popped("k", "a"));
}

#[test]
fn a_timeout_is_exact_however_often_the_waiter_is_woken() {
    let larder = Harness::new();
    let [waiter, other] = larder.resp_clients();
    waiter.says("BZPOPMIN k 0.1").says("PING");
    larder.advance(99 * MILLI);
    other.says("MULTI").says("ZADD k 0 a").says("SET k text").says("EXEC");
    waiter.hears("");
    larder.advance(MILLI);
    waiter.hears("*-1\r\n+PONG\r\n");
    waiter.says("BZPOPMIN k 1").hears(WRONG_TYPE);
    waiter.says("BZPOPMIN k -1").hears("-ERR timeout is negative\r\n");
    waiter.says("BZPOPMIN k soon").hears("-ERR timeout is not a float or out of range\r\n");
}

#[test]
fn nothing_blocks_in_a_transaction_or_a_script() {
    let client = Harness::new().resp();
    client.says("MULTI").says("BZPOPMIN k 0").says("WAIT 1 0").hears("+OK\r\n+QUEUED\r\n+QUEUED\r\n");
    client.says("EXEC").hears("*2\r\n*-1\r\n:0\r\n");
    client.says("EVAL \"return redis.call('bzmpop', 0, 1, 'k', 'min')\" 0").hears("$-1\r\n");
}

#[test]
fn a_collection_that_arrives_by_rename_or_swap_wakes_its_waiter() {
    let [waiter, other] = Harness::new().resp_clients();
    waiter.says("BZPOPMIN k 0");
    other.says("ZADD from 0 a").says("RENAME from k");
    waiter.hears(popped("k", "a")).says("BZPOPMIN k 0");
    other.says("FLUSHALL").says("SELECT 1").says("ZADD k 0 b");
    waiter.hears("");
    other.says("SWAPDB 0 1");
    waiter.hears(popped("k", "b"));
}

#[test]
fn another_client_can_see_and_end_a_wait() {
    let [waiter, other] = Harness::new().resp_clients();
    other.says("CLIENT UNBLOCK 1").hears(":0\r\n");
    waiter.says("BZPOPMIN k 0");
    let report = other.says("INFO clients").says("CLIENT LIST ID 1").reply();
    assert!(report.contains("blocked_clients:1\r\n") && report.contains(" flags=b "), "{report}");
    other.says("CLIENT UNBLOCK 1").hears(":1\r\n");
    waiter.hears("*-1\r\n").says("WAIT 1 0").hears("");
    other.says("CLIENT UNBLOCK 1 ERROR").hears(":1\r\n");
    waiter.hears("-UNBLOCKED client unblocked via CLIENT UNBLOCK\r\n");
    other.says("CLIENT UNBLOCK 1").says("ZADD k 0 a").says("BZPOPMIN k 0");
    other.hears(format!(":0\r\n:1\r\n{}", popped("k", "a")));
}
