//! `DUMP` and `RESTORE`.

use super::harness::Harness;
use super::shorthand::resp;
use crate::rdb::payload;

// Payloads dumped by Redis 7.0: the string 300, a compressed list, and a stream with a deleted and a pending entry.
const NUMBER: &[u8] = b"\x00\xc1,\x01\n\x00\x95Ba\xf2e\x82\\\x10";
const LIST: &[u8] =
    b"\x12\x01\x02\xc3\x1a<\x12<\0\0\0\x04\0\x81a\x02\xdf\xfb\x02\xf2p\x11\x01\x04\xa8a\xe0\x1e\0\x01)\xff\
    \n\0r\xa1\xfa_\x8bz\xfc\0";
const STREAM: &[u8] = b"\x13\x01\x10\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x0199\0\0\0\x16\0\x02\x01\x01\x01\x01\x01\x81f\x02\0\x01\
    \x02\x01\0\x01\0\x01\x81v\x02\x04\x01\0\x01\x01\x01\xdf\xff\x02\x01\x01\x81g\x02\x07\x01\x06\x01\x03\x01\x02\x01\xdf\
    \xff\x02\x81w\x02\x04\x01\xff\x02\x03\0\x01\x01\x03\0\x03\x01\x01g\x01\x01\x81\xff\xff\xff\xff\xff\xff\xff\xff\x01\
    \0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x012\xf1Q\x97\xa2\x01\0\0\x01\x01\x01c2\xf1Q\x97\xa2\x01\0\0\x01\
    \0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x01\n\0h\xc6\xacY\xaf}\xeb\x8c";

fn restore(key_and_ttl: &str, payload: &[u8], options: &str) -> String {
    let escaped: String = payload.iter().map(|byte| format!("\\x{byte:02x}")).collect();
    format!("RESTORE {key_and_ttl} \"{escaped}\" {options}")
}

fn with_footer(body: &[u8]) -> Vec<u8> {
    [body, &payload::footer(body, crate::rdb::VERSION)].concat()
}

#[test]
fn payloads_of_redis_are_restored() {
    let client = Harness::new().resp();
    client.says(restore("n 0", NUMBER, "")).says("DUMP n").hears([b"+OK\r\n$14\r\n", NUMBER, b"\r\n"].concat());
    client.says(restore("l 0", LIST, "")).says(restore("x 0", STREAM, "")).hears("+OK\r\n+OK\r\n");
    client.says("LRANGE l 0 -1").hears(resp(&format!("[a -5 70000 {}]", "a".repeat(40))));
    client.says("XRANGE x - +").says("XPENDING x g").hears(resp("[[1-1 [f v]] [2-0 [g 7]]] [:1 1-1 1-1 [[c 1]]]"));
}

#[test]
fn every_type_comes_back_as_it_was() {
    let client = Harness::new().resp();
    let many: String = (0..300).map(|number| format!(" {} m{number}", number * number * number - 9000)).collect();
    for (write, read) in [
        (format!("RPUSH k{many}"), "LRANGE k 0 -1"),
        (format!("SADD k{many}"), "SORT k ALPHA"),
        (format!("ZADD k{many} inf top"), "ZRANGE k 0 -1 WITHSCORES"),
        ("HSET k a 1 b ''".into(), "HGETALL k"),
        (format!("XADD k 5-18446744073709551615{many}"), "XRANGE k - +"),
        (restore("k 0", STREAM, ""), "XINFO STREAM k FULL"),
    ] {
        client.says("DEL k").says(write).reply();
        let (before, dumped) = (client.says(read).reply(), client.says("DUMP k").reply_bytes());
        let payload = dumped[..dumped.len() - 2].splitn(2, |&byte| byte == b'\n').last().unwrap();
        client.says("DEL k").says(restore("k 0", payload, "")).hears(":1\r\n+OK\r\n");
        client.says(read).hears(before);
    }
}

#[test]
fn a_stream_is_dumped_for_the_server_that_dump_target_names() {
    let client = Harness::new().resp();
    client.says(format!("XADD k 1-1 f {}", "x".repeat(16_378))).reply();
    let has = |bytes: &[u8]| memchr::memmem::find(&client.says("DUMP k").reply_bytes(), bytes).is_some();
    assert!(has(b"x\x7f\xff\x04"));
    client.says("CONFIG SET dump-target redis-7.0").hears("+OK\r\n");
    assert!(has(b"x\0\xff\xff\x04"));
}

#[test]
fn released_entries_and_records_are_dumped_unless_the_target_lacks_them() {
    let client = Harness::new().resp();
    client.says("XGROUP CREATE k g 0 MKSTREAM").says("XADD k 1 a 1").says("XADD k 2 a 1").reply();
    client.says("XREADGROUP GROUP g ann STREAMS k >").says("XGROUP CREATECONSUMER k g bob").reply();
    // Restores the dump as `copy`, and returns its encoding and version.
    let copy = || {
        let dumped = client.says("DUMP k").reply_bytes();
        let payload = dumped[..dumped.len() - 2].splitn(2, |&byte| byte == b'\n').last().unwrap();
        client.says(restore("copy 0", payload, "REPLACE")).hears("+OK\r\n");
        (payload[0], payload::version(payload))
    };
    assert_eq!(copy(), (19, 10));
    client.says("XNACK k g FAIL IDS 2 2 1").says("XADD k IDMP p m * a 1").reply();
    assert_eq!(copy(), (27, 14));
    let full = client.says("XINFO STREAM k FULL").reply();
    client.says("XINFO STREAM copy FULL").hears(full);
    assert!(client.says("XREADGROUP GROUP g cy COUNT 1 CLAIM 0 STREAMS copy >").reply().contains("2-0"));

    client.says("CONFIG SET dump-target redis-7.0").hears("+OK\r\n");
    assert_eq!(copy(), (19, 10));
    client.says("XADD copy IDMP p m * a 1").hears(resp("1800000000000-1"));
    client.says("XGROUP DELCONSUMER copy g ''").hears(":2\r\n");
}

#[test]
fn only_a_payload_that_redis_7_0_cannot_read_has_a_later_version() {
    let client = Harness::new().resp();
    for (target, len, version) in [("8.8", 16_377, 10), ("8.8", 16_378, 11), ("8.8", 16_379, 10), ("7.0", 16_378, 10)] {
        client.says(format!("CONFIG SET dump-target redis-{target}")).hears("+OK\r\n");
        for pair in [format!("f {}", "x".repeat(len)), format!("{} v", "x".repeat(len))] {
            client.says("DEL k").reply();
            client.says(format!("XADD k 1-1 {pair}")).reply();
            let reply = client.says("DUMP k").reply_bytes();
            // The version's two bytes come before the eight of the checksum and the reply's CRLF.
            assert_eq!(reply[reply.len() - 12], version, "{len} for {target}");
        }
    }
}

#[test]
fn options_say_what_to_replace_and_for_how_long() {
    let client = Harness::new().resp();
    client.says(restore("k 5000", LIST, "IDLETIME 9")).says("TTL k").hears("+OK\r\n:5\r\n");
    client.says(restore("k 0", NUMBER, "")).hears("-BUSYKEY Target key name already exists.\r\n");
    client.says(restore("k 5000", NUMBER, "REPLACE ABSTTL")).says("DUMP k").hears("+OK\r\n$-1\r\n");
    client.says(restore("k -1", NUMBER, "")).hears("-ERR Invalid TTL value, must be >= 0\r\n");
}

#[test]
fn a_bad_payload_leaves_the_key_alone() {
    let client = Harness::new().resp();
    client.says("SET k v").says(restore("k 0", &LIST[1..], "REPLACE"));
    client.hears("+OK\r\n-ERR DUMP payload version or checksum are wrong\r\n");
    let (empty_set, repeated_member, endless_string) = (b"\x02\0", b"\x02\x02\x01a\x01a", b"\0\x81\x7f\0\0\0\0\0\0\0");
    for body in [&[][..], empty_set, repeated_member, endless_string, &STREAM[..90]] {
        client.says(restore("k 0", &with_footer(body), "REPLACE")).hears("-ERR Bad data format\r\n");
    }
    client.says("GET k").hears(resp("v"));
}

#[test]
fn no_damaged_byte_brings_the_server_down() {
    let client = Harness::new().resp();
    for body in [LIST, STREAM].map(|payload| payload::body(payload).unwrap()) {
        for at in 0..body.len() {
            let mut damaged = body.to_vec();
            damaged[at] ^= 1 << (at % 8);
            let reply = client.says(restore("k 0", &with_footer(&damaged), "REPLACE")).reply();
            assert!(reply == "+OK\r\n" || reply.starts_with("-ERR Bad data format"), "{reply}");
        }
    }
}
