//! The commands that read and change the deadlines of a hash's fields, and what other commands do to those.

use std::time::Duration;

use super::harness::{Harness, Peer, bulks_in};
use super::shorthand::resp;

/// Runs `test` with a packed hash `h`, and again with a large one. Its fields are `a`, `b`, `c` and `pad`.
pub fn in_both_forms(test: impl Fn(&Harness, &Peer)) {
    for padding in [1, 5000] {
        let larder = Harness::new();
        let client = larder.resp();
        client.says(format!("HSET h a 1 b 2 c 3 pad {}", "p".repeat(padding))).hears(":4\r\n");
        test(&larder, &client);
    }
}

#[test]
fn a_deadline_is_set_read_in_each_unit_and_removed() {
    in_both_forms(|_, client| {
        client.says("HPEXPIRE h 1400 FIELDS 2 a none").says("HEXPIREAT h 1900000000 FIELDS 1 b");
        client.hears(resp("[:1 :-2] [:1]"));
        client.says("HTTL h FIELDS 3 a c none").says("HPTTL h FIELDS 1 a").hears(resp("[:2 :-1 :-2] [:1400]"));
        client.says("HEXPIRETIME h FIELDS 2 a b").says("HPEXPIRETIME h FIELDS 1 a");
        client.hears(resp("[:1800000002 :1900000000] [:1800000001400]"));
        client.says("HPERSIST h FIELDS 4 a a c none").says("HTTL h FIELDS 1 a").hears(resp("[:1 :-1 :-1 :-2] [:-1]"));
        client.says("HEXPIRE none 5 FIELDS 2 a b").says("HTTL none FIELDS 1 a").says("EXISTS none");
        client.hears(resp("[:-2 :-2] [:-2] :0"));
    });
}

#[test]
fn a_condition_takes_no_deadline_for_the_latest() {
    for (condition, replies) in
        [("NX", "[:0 :0 :0 :1 :0]"), ("XX", "[:1 :1 :1 :0 :0]"), ("GT", "[:1 :0 :0 :0 :0]"), ("LT", "[:0 :0 :1 :1 :0]")]
    {
        in_both_forms(|_, client| {
            client
                .says("HEXPIRE h 10 FIELDS 1 a")
                .says("HEXPIRE h 20 FIELDS 1 b")
                .says("HEXPIRE h 30 FIELDS 1 c")
                .reply();
            client.says(format!("HEXPIRE h 20 FIELDS 5 a b c pad pad {condition}")).hears(resp(replies));
        });
    }
}

#[test]
fn a_deadline_that_is_not_in_the_future_removes_the_field() {
    in_both_forms(|_, client| {
        client.says("HEXPIRE h 0 FIELDS 2 a a").says("HGETEX h PXAT 1 FIELDS 2 b b").hears(resp("[:2 :-2] [2 nil]"));
        client.says("HSETEX h EX 0 FIELDS 2 c 9 new 9").says("HKEYS h").hears(resp(":1 [pad]"));
        client.says("HPEXPIREAT h 0 FIELDS 1 pad").says("EXISTS h").hears(resp("[:2] :0"));
    });
}

#[test]
fn fields_are_read_and_changed_at_once() {
    in_both_forms(|_, client| {
        client.says("HGETEX h EX 7 FIELDS 3 a b none").says("HGETEX h FIELDS 1 a").hears(resp("[1 2 nil] [1]"));
        client.says("HGETEX h FIELDS 1 b PERSIST").says("HTTL h FIELDS 2 a b").hears(resp("[2] [:7 :-1]"));
        client.says("HGETDEL h FIELDS 3 a none a").says("HLEN h").hears(resp("[1 nil nil] :3"));
        client.says("HGETDEL h FIELDS 3 b c pad").reply();
        client.says("EXISTS h").says("HGETDEL h FIELDS 1 a").hears(resp(":0 [nil]"));
    });
}

#[test]
fn hsetex_sets_all_of_its_fields_or_none() {
    in_both_forms(|_, client| {
        for refused in ["h FNX", "h FXX", "h NX", "new XX", "new FXX"] {
            client.says(format!("HSETEX {refused} EX 5 FIELDS 2 a 9 d 9")).hears(":0\r\n");
        }
        client.says("HMGET h a d").says("EXISTS new").hears(resp("[1 nil] :0"));
        client
            .says("HSETEX h XX FXX EX 5 FIELDS 2 a 7 b 8")
            .says("HSETEX new NX FNX FIELDS 1 a 1")
            .hears(resp(":1 :1"));
        client.says("HSETEX h KEEPTTL FIELDS 2 a 70 d 4").says("HSETEX h FIELDS 1 b 80").hears(resp(":1 :1"));
        client.says("HMGET h a b d").says("HTTL h FIELDS 3 a b d").hears(resp("[70 80 4] [:5 :-1 :-1]"));
    });
}

#[test]
fn only_an_increment_keeps_a_deadline() {
    in_both_forms(|_, client| {
        client.says("HEXPIRE h 9 FIELDS 3 a b c").says("HINCRBY h a 1").says("HINCRBYFLOAT h b 0.5").says("HSET h c 3");
        client.says("HTTL h FIELDS 3 a b c").hears(resp("[:1 :1 :1] :2 2.5 :0 [:9 :9 :-1]"));
        client.says("HDEL h a").says("HSETNX h a 1").says("HTTL h FIELDS 1 a").hears(resp(":1 :1 [:-1]"));
    });
}

#[test]
fn deadlines_go_with_their_hash() {
    in_both_forms(|larder, client| {
        client.says("HEXPIRE h 9 FIELDS 1 a").says("COPY h copy").says("RENAME h moved").says("MOVE moved 1").reply();
        client.says("HTTL copy FIELDS 2 a b").says("SELECT 1").says("HTTL moved FIELDS 2 a b");
        client.hears([resp("[:9 :-1]"), resp("[:9 :-1]")].join("+OK\r\n"));
        larder.advance(Duration::from_secs(10));
        larder.run_active_expiry();
        assert!(client.says("INFO stats").reply().contains("expired_subkeys:2\r\n"));
    });
}

#[test]
fn a_dump_has_the_form_and_the_version_of_its_target() {
    for (target, encoding, version, ttl) in
        [("redis-8.8", 24, 12, 9), ("valkey-9.1", 22, 80, 9), ("redis-7.0", 4, 10, -1)]
    {
        in_both_forms(|larder, client| {
            client.says(format!("CONFIG SET dump-target {target}")).says("HEXPIRE h 10 FIELDS 1 a");
            client.says("HPEXPIRE h 1 FIELDS 1 b").reply();
            larder.advance(Duration::from_secs(1));
            let reply = client.says("DUMP h").reply_bytes();
            let payload = &reply[reply.iter().position(|&byte| byte == b'\n').unwrap() + 1..reply.len() - 2];
            assert_eq!((payload[0], payload[payload.len() - 10]), (encoding, version));
            let escaped: String = payload.iter().map(|byte| format!("\\x{byte:02x}")).collect();
            client.says(format!("RESTORE copy 0 \"{escaped}\"")).hears("+OK\r\n");
            client.says("HTTL copy FIELDS 3 a b c").hears(resp(&format!("[:{ttl} :-2 :-1]")));
        });
    }
}

#[test]
fn a_packed_hash_has_another_encoding_while_it_has_a_deadline() {
    let client = Harness::new().resp();
    client.says("HSETEX h EX 5 FIELDS 1 f v").says("OBJECT ENCODING h").hears(resp(":1 listpackex"));
    client.says("HPERSIST h FIELDS 1 f").says("OBJECT ENCODING h").hears(resp("[:1] listpack"));
}

#[test]
fn only_a_scan_of_a_hash_can_leave_out_values() {
    let client = Harness::new().resp();
    client.says("HSET h a 1 b 2").says("SADD s a").reply();
    assert_eq!(bulks_in(&client.says("HSCAN h 0 NOVALUES MATCH b").reply()), ["0", "b"]);
    client.says("SSCAN s 0 NOVALUES").says("SCAN 0 NOVALUES");
    client.hears("-ERR NOVALUES option can only be used in HSCAN\r\n".repeat(2));
}

#[test]
fn a_mistake_gets_the_error_of_redis_and_changes_nothing() {
    let client = Harness::new().resp();
    client.says("HSET h a 1").says("SET s v").reply();
    for (command, error) in [
        ("HEXPIRE h -1 FIELDS 1 a", "invalid expire time, must be >= 0"),
        ("HPEXPIREAT h 70368744177664 FIELDS 1 a", "invalid expire time in 'hpexpireat' command"),
        ("HEXPIRE h 9223372036854775807 FIELDS 1 a", "invalid expire time in 'hexpire' command"),
        ("HEXPIRE h 1 XX GT FIELDS 1 a", "Multiple condition flags specified"),
        ("HEXPIRE h 1 NX XX GT", "missing FIELDS argument"),
        ("HEXPIRE h 1 NX FIELDS 1", "FIELDS requires at least numfields and one field argument"),
        ("HEXPIRE h 1 FIELDS 0 a", "Parameter `numFields` should be greater than 0"),
        ("HEXPIRE h 1 FIELDS 2 a", "wrong number of arguments"),
        ("HEXPIRE h 1 FIELDS 1 a b", "unknown argument: b"),
        ("HEXPIRE h 1 FIELDS 1 a FIELDS 1 a", "FIELDS keyword specified multiple times"),
        ("HTTL h FIELD 1 a", "Mandatory argument FIELDS is missing or not at the right position"),
        ("HPERSIST h FIELDS x a", "Number of fields must be a positive integer"),
        ("HGETDEL h FIELDS 1 a b", "The `numfields` parameter must match the number of arguments"),
        ("HGETEX h EX 1 PERSIST FIELDS 1 a", "Only one of EX, PX, EXAT, PXAT or PERSIST arguments can be specified"),
        ("HGETEX h FIELDS 1 a EX", "missing expire time"),
        ("HGETEX h KEEPTTL FIELDS 1 a", "unknown argument: KEEPTTL"),
        ("HSETEX h FNX FXX FIELDS 1 a 2", "Only one of FXX or FNX arguments can be specified"),
        ("HSETEX h NX XX FIELDS 1 a 2", "syntax error"),
        ("HSETEX h EX 1 FNX FIELDS", "wrong number of arguments for 'hsetex' command"),
        ("HSETEX s FIELDS 0 a 2", "invalid number of fields"),
    ] {
        client.says(command).hears(format!("-ERR {error}\r\n"));
    }
    assert!(client.says("HEXPIRE s x FIELDS 1 a").reply().starts_with("-WRONGTYPE"));
    client.says("HGET h a").says("HTTL h FIELDS 1 a").hears(resp("1 [:-1]"));
}
