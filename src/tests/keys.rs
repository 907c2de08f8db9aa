//! Commands on keys of any type, and on their deadlines.

use std::time::Duration;

use super::harness::{Harness, OK, bulk};

const YES: &str = ":1\r\n";
const NO: &str = ":0\r\n";

#[test]
fn a_repeated_key_exists_twice_but_is_deleted_once() {
    let client = Harness::new().resp();
    client.says("SET s v").hears(OK).says("HSET h f v").hears(YES);
    client.says("TYPE s").says("TYPE h").says("TYPE x").hears("+string\r\n+hash\r\n+none\r\n");
    client.says("EXISTS s s x").says("TOUCH h h x").hears(":2\r\n:2\r\n");
    client.says("DEL s s x").hears(YES).says("RANDOMKEY").hears(bulk("h"));
    client.says("UNLINK h").hears(YES).says("RANDOMKEY").hears("$-1\r\n");
}

#[test]
fn rename_carries_the_deadline_and_needs_its_source() {
    let client = Harness::new().resp();
    client.says("RENAME a a").says("RENAMENX a b").hears("-ERR no such key\r\n".repeat(2));
    client.says("SET a 1 EX 9").says("SET b 2").says("RENAME a a").hears(OK.repeat(3));
    client.says("RENAMENX a b").says("RENAMENX a a").hears(NO.repeat(2));
    client.says("RENAME a b").hears(OK).says("RENAMENX b c").hears(YES);
    client.says("GET c").hears(bulk("1")).says("TTL c").hears(":9\r\n").says("EXISTS a b").hears(NO);
}

#[test]
fn a_copy_of_a_large_hash_is_independent_of_the_original() {
    let client = Harness::new().resp();
    let fields: String = (0..300).map(|n| format!(" f{n} v")).collect();
    client.says(format!("HSET a{fields}")).hears(":300\r\n").says("SET b v").hears(OK);
    client.says("COPY a b").hears(NO).says("COPY a b REPLACE").hears(YES).says("HDEL a f7").hears(YES);
    client.says("HLEN a").says("HLEN b").hears(":299\r\n:300\r\n");
    client.says("OBJECT ENCODING b").hears(bulk("hashtable"));
}

#[test]
fn move_and_copy_reach_other_databases() {
    let client = Harness::new().resp();
    client.says("SET k v").hears(OK);
    client.says("MOVE k 0").says("COPY k k").hears("-ERR source and destination objects are the same\r\n".repeat(2));
    client.says("MOVE k 16").says("COPY k k DB -1").hears("-ERR DB index is out of range\r\n".repeat(2));
    client.says("COPY k k DB 1").hears(YES).says("MOVE k 1").hears(NO);
    client.says("MOVE k 2").hears(YES).says("EXISTS k").hears(NO);
    client.says("SELECT 2").hears(OK).says("GET k").hears(bulk("v"));
}

#[test]
fn a_key_lives_through_its_last_millisecond() {
    let larder = Harness::new();
    let client = larder.resp();
    client.says("SET k v").hears(OK).says("PEXPIRE k 1500").hears(YES);
    client.says("TTL k").says("EXPIRETIME k").says("PEXPIRETIME k").hears(":2\r\n:1800000002\r\n:1800000001500\r\n");
    larder.advance(Duration::from_millis(1500));
    client.says("PTTL k").hears(":0\r\n");
    larder.advance(Duration::from_millis(1));
    client.says("KEYS *").hears("*0\r\n").says("PTTL k").hears(":-2\r\n").says("EXPIRE k 1").hears(NO);
}

#[test]
fn expire_treats_no_deadline_as_the_latest() {
    let client = Harness::new().resp();
    client.says("SET k v").hears(OK);
    for (rest, reply) in [
        ("9 XX", NO),
        ("9 GT", NO),
        ("9 XX LT", NO),
        ("9 LT", YES),
        ("9 NX", NO),
        ("9 GT", NO),
        ("9 LT", NO),
        ("10 gt xx", YES),
        ("-1 GT", NO),
        ("x NX GT", "-ERR NX and XX, GT or LT options at the same time are not compatible\r\n"),
        ("9 GT LT", "-ERR GT and LT options at the same time are not compatible\r\n"),
        ("9 SOON", "-ERR Unsupported option SOON\r\n"),
        ("9223372036854775", "-ERR invalid expire time in 'expire' command\r\n"),
    ] {
        client.says(format!("EXPIRE k {rest}")).hears(reply);
    }
    client.says("PERSIST k").hears(YES).says("PERSIST k").hears(NO);
    client.says("EXPIRE k 0").hears(YES).says("EXISTS k").hears(NO);
}

#[test]
fn object_reports_accesses_without_counting_as_one() {
    let larder = Harness::new();
    let client = larder.resp();
    client.says("SET k 12").hears(OK);
    larder.advance(Duration::from_secs(30));
    client.says("OBJECT ENCODING k").hears(bulk("int")).says("OBJECT REFCOUNT k").hears(YES);
    client.says("OBJECT IDLETIME k").hears(":30\r\n").says("TOUCH k").hears(YES).says("OBJECT IDLETIME k").hears(NO);
    client.says("CONFIG SET maxmemory-policy allkeys-lru").hears(OK);
    assert!(client.says("OBJECT FREQ k").reply().starts_with("-ERR An LFU maxmemory policy is not selected"));
    client.says("OBJECT FREQ none").hears("$-1\r\n");

    let client = Harness::with("maxmemory-policy allkeys-lfu").resp();
    client.says("SET k v").says("TOUCH k k k k k").reply();
    client.says("OBJECT FREQ k").hears(":5\r\n");
}
