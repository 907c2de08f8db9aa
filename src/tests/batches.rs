//! Batches: several requests or connections in one call of the runner, which prefetches their keys before any runs.

use super::harness::{Harness, add_client, encode, instance, pipeline};
use crate::clients::Dialect;
use crate::protocol::{BatchEntry, Runner};

#[test]
fn a_reply_that_fills_the_output_leaves_later_connections_for_the_next_run() {
    let instance = instance("");
    let [mut first, mut second] = [(); 2].map(|()| add_client(&instance, Dialect::Resp));
    let large = [encode(format!("SET k {}", "v".repeat(100_000))), b"GET k\r\n".into()].concat();
    let mut batch = [BatchEntry::new(&mut first, &large, None), BatchEntry::new(&mut second, b"PING\r\n", None)];
    let mut runner = Runner::new(&instance, 0, 1);
    assert_eq!(runner.run(&mut batch), 1);
    assert!(runner.output.ends_with(b"v\r\n"));
}

#[test]
fn a_prefetched_key_is_looked_up_again_after_it_was_removed_or_moved() {
    let client = Harness::new().resp();
    client.says("MSET a 1 b 2 c 3").hears("+OK\r\n");
    client.sends(pipeline(&["DEL a", "GET a", "SET a 4", "GET a"])).hears(":1\r\n$-1\r\n+OK\r\n$1\r\n4\r\n");
    client.sends(pipeline(&["EXPIRE b 9", "TTL b", "GET b"])).hears(":1\r\n:9\r\n$1\r\n2\r\n");
    client.sends(pipeline(&["RENAME c b", "GET c", "GET b"])).hears("+OK\r\n$-1\r\n$1\r\n3\r\n");
}

#[test]
fn a_prefetched_key_is_not_mistaken_for_the_same_name_in_another_database() {
    let client = Harness::new().resp();
    client.sends(pipeline(&["SET k 0", "SELECT 1", "SET k 1"])).hears("+OK\r\n".repeat(3));
    client.sends(pipeline(&["SELECT 0", "GET k"])).hears("+OK\r\n$1\r\n0\r\n");
    client.sends(pipeline(&["SWAPDB 0 1", "GET k"])).hears("+OK\r\n$1\r\n1\r\n");
    client.sends(pipeline(&["SWAPDB 0 2", "GET k"])).hears("+OK\r\n$-1\r\n");
}

/// A flush ends the prefetch window, so only inside a transaction can it run between a key's prefetch and its use.
#[test]
fn a_prefetched_key_is_gone_after_a_flush() {
    for flush in ["FLUSHALL", "FLUSHDB"] {
        let client = Harness::new().resp();
        client.sends(pipeline(&["SELECT 1", "SET k 1", "SELECT 0", "SET k 0", "MULTI", flush])).reply();
        client.sends(pipeline(&["EXEC", "GET k"])).hears("*1\r\n+OK\r\n$-1\r\n");
    }
}
