//! How streams see to it that an entry is added once and processed once: records of messages, released and idle
//! entries, and deletions that regard the groups.

use std::time::Duration;

use super::harness::{Harness, Peer};
use super::shorthand::resp;
use super::streams::with_entries;

/// The entries 1 to 3 are pending in the group `g`. The group `h` has read 1 to 4, and 2 is pending in it.
fn with_two_groups(larder: &Harness) -> Peer {
    let client = with_entries(larder, 5);
    client.says("XREADGROUP GROUP g ann COUNT 4 STREAMS s >").says("XACK s g 4").reply();
    client.says("XGROUP CREATE s h 4").says("XCLAIM s h bob 0 2 FORCE").reply();
    client
}

#[test]
fn acked_deletes_only_what_every_group_is_done_with() {
    let client = with_two_groups(&Harness::new());
    client.says("XDELEX s ACKED IDS 4 1 4 4 5").hears(resp("[:2 :1 :-1 :2]"));
    client.says("XACKDEL s g ACKED IDS 4 1 1 2 5").hears(resp("[:1 :-1 :2 :-1]"));
    client.says("XACKDEL s h ACKED IDS 1 2").says("XLEN s").hears(resp("[:1] :2"));
    client.says("XACKDEL s none IDS 1 3").says("XDELEX none IDS 2 x y").hears(resp("[:-1] [:-1 :-1]"));
}

#[test]
fn delref_takes_an_entry_out_of_every_group() {
    let client = with_two_groups(&Harness::new());
    client.says("XDELEX s IDS 1 1").says("XPENDING s g").hears(resp("[:1] [:3 1-0 3-0 [[ann 3]]]"));
    client.says("XDELEX s DELREF IDS 1 1").says("XACKDEL s h DELREF IDS 1 2").hears(resp("[:-1] [:1]"));
    client.says("XPENDING s g").hears(resp("[:1 3-0 3-0 [[ann 1]]]"));
    client.says("XADD s DELREF MAXLEN ~ 2 6 n 6").says("XPENDING s g").hears(resp("6-0 [:0 nil nil nils]"));
}

#[test]
fn an_acked_trim_passes_over_entries_that_are_in_use() {
    let client = with_two_groups(&Harness::new());
    client.says("XACK s g 2 3").says("XTRIM s MINID 4 ACKED").says("XTRIM s MAXLEN 0 ACKED").hears(resp(":2 :1 :1"));
    client.says("XRANGE s - +").hears(resp("[[1-0 [n 1]] [2-0 [n 2]] [5-0 [n 5]]]"));
    assert!(client.says("XINFO STREAM s").reply().contains("max-deleted-entry-id\r\n$3\r\n0-0"));
}

#[test]
fn a_released_entry_has_no_owner_and_can_be_claimed_at_once() {
    let client = with_two_groups(&Harness::new());
    client.says("XNACK s g SILENT IDS 2 1 4").says("XNACK s g FATAL IDS 1 2").hears(resp(":1 :1"));
    client.says("XNACK s g FAIL IDS 2 5 9 FORCE RETRYCOUNT 7").hears(":1\r\n");
    client.says("XPENDING s g").hears(resp("[:4 1-0 5-0 [[ann 1]]]"));
    client.says("XPENDING s g IDLE 9 2 4 9");
    client.hears("*1\r\n*4\r\n$3\r\n2-0\r\n$0\r\n\r\n:-1\r\n:9223372036854775807\r\n");
    client.says("XAUTOCLAIM s g cy 1000 0").reply();
    client.says("XPENDING s g - + 9 cy");
    client.hears(resp("[[1-0 cy :0 :1] [2-0 cy :0 :9223372036854775807] [5-0 cy :0 :8]]"));
}

#[test]
fn claim_reads_released_entries_and_then_idle_ones_and_then_new_ones() {
    let larder = Harness::new();
    let client = with_entries(&larder, 7);
    client.says("XREADGROUP GROUP g ann COUNT 6 STREAMS s >").says("XCLAIM s g ann 0 2 IDLE 5").reply();
    larder.advance(Duration::from_millis(10));
    client.says("XNACK s g FAIL IDS 2 4 3").says("XCLAIM s g ann 0 5").says("XDEL s 6").reply();
    client.says("XREADGROUP GROUP g bob CLAIM 10 COUNT 3 STREAMS s >");
    client.hears(resp("[[s [[4-0 [n 4] :1800000000010 :1] [3-0 [n 3] :1800000000010 :1] [2-0 [n 2] :15 :2]]]]"));
    client.says("XREADGROUP GROUP g cy CLAIM 10 NOACK STREAMS s >");
    client.hears(resp("[[s [[1-0 [n 1] :10 :1] [7-0 [n 7] :0 :0]]]]"));
    client.says("XREADGROUP GROUP g cy CLAIM 0 STREAMS s 0").hears(resp("[[s [[1-0 [n 1]]]]]"));
}

#[test]
fn a_blocked_consumer_claims_from_behind_others_that_do_not() {
    let larder = Harness::new();
    let client = with_entries(&larder, 0);
    let [first, plain, patient, eager] = larder.resp_clients();
    first.says("XREADGROUP GROUP g ann BLOCK 0 STREAMS s >").hears("");
    plain.says("XREADGROUP GROUP g bob BLOCK 0 STREAMS s >").hears("");
    patient.says("XREADGROUP GROUP g cy BLOCK 0 CLAIM 5000 STREAMS s >").hears("");
    eager.says("XREADGROUP GROUP g di BLOCK 0 CLAIM 50 STREAMS s >").hears("");
    client.says("XADD s 1 n 1").reply();
    first.hears(resp("[[s [[1-0 [n 1]]]]]"));
    larder.advance(Duration::from_millis(49));
    eager.hears("");
    larder.advance(Duration::from_millis(1));
    eager.hears(resp("[[s [[1-0 [n 1] :50 :1]]]]"));
    patient.hears("");
    client.says("XNACK s g FAIL IDS 1 1").hears(":1\r\n");
    patient.hears(resp("[[s [[1-0 [n 1] :1800000000050 :2]]]]"));
    plain.hears("");
}

/// The values of the six fields of `XINFO STREAM` that tell of records.
fn record_fields(client: &Peer, key: &str) -> String {
    let reply = client.says(format!("XINFO STREAM {key}")).reply();
    let lines = reply.lines().skip_while(|&line| line != "idmp-duration");
    Vec::from_iter(lines.filter_map(|line| line.strip_prefix(':')).take(6)).join(" ")
}

#[test]
fn a_message_is_added_once_until_its_record_expires() {
    let larder = Harness::new();
    let client = larder.resp();
    client.says("XADD s IDMP p m * a 1").says("XADD s IDMP q m * a 1").hears(resp("1800000000000-0 1800000000000-1"));
    larder.advance(Duration::from_millis(99_999));
    client.says("XADD s IDMP p m MAXLEN 0 * a 2").says("XLEN s").hears(resp("1800000000000-0 :2"));
    assert_eq!(record_fields(&client, "s"), "100 100 2 2 2 1");
    larder.advance(Duration::from_millis(1));
    assert_eq!(record_fields(&client, "s"), "100 100 0 0 2 1");
    client.says("XADD s IDMP p m * a 3").hears(resp("1800000100000-0"));
}

#[test]
fn a_producer_keeps_only_its_newest_records() {
    let client = Harness::new().resp();
    client.says("CONFIG SET stream-idmp-maxsize 2").hears("+OK\r\n");
    for (message, seq) in [("a", 0), ("b", 1), ("a", 0), ("c", 2), ("b", 1), ("a", 3)] {
        client.says(format!("XADD s IDMP p {message} * a 1")).hears(resp(&format!("1800000000000-{seq}")));
    }
    client.says("CONFIG SET stream-idmp-maxsize 9").says("XCFGSET s IDMP-MAXSIZE 2").hears("+OK\r\n+OK\r\n");
    assert_eq!(record_fields(&client, "s"), "100 2 1 2 4 2");
    client.says("XCFGSET s IDMP-DURATION 5").hears("+OK\r\n");
    assert_eq!(record_fields(&client, "s"), "5 2 0 0 4 2");
}

#[test]
fn idmpauto_names_a_message_as_redis_does() {
    let client = Harness::new().resp();
    client.says("XADD s IDMPAUTO p * a 1 b 2").says("XADD s IDMPAUTO p * b 2 a 1");
    client.hears(resp("1800000000000-0 1800000000000-0"));
    let from_redis = b"\xc5\xb2\x82\x93\x5f\x77\xa5\x31\x23\xe1\xff\x7a\x30\x2a\x11\xf2";
    let mut request = Vec::new();
    crate::command_buffer::encode(&mut request, &[b"XADD", b"s", b"IDMP", b"p", from_redis, b"*", b"x", b"y"]);
    client.sends(request).hears(resp("1800000000000-0"));
}

#[test]
fn a_record_can_be_made_for_an_existing_entry() {
    let client = Harness::new().resp();
    client.says("XADD s * a 1").says("XADD s * a 2").reply();
    client.says("XIDMPRECORD s p m 1800000000000").says("XIDMPRECORD s p m 1800000000000").hears("+OK\r\n+OK\r\n");
    client.says("XIDMPRECORD s p m 1800000000000-1");
    client.hears("-ERR IID already exists for this producer with a different stream ID\r\n");
    client.says("XADD s IDMP p m * a 3").hears(resp("1800000000000-0"));
}
