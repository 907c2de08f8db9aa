//! Commands on streams and their groups.

use std::time::Duration;

use super::harness::{Harness, Peer, encode};
use super::shorthand::resp;

/// Creates a stream `s` with the entries 1-0 to `count`-0 and a group `g` that has read none, and returns a client.
pub(super) fn with_entries(larder: &Harness, count: u32) -> Peer {
    let client = larder.resp();
    client.says("XGROUP CREATE s g 0 MKSTREAM").hears("+OK\r\n");
    for n in 1..=count {
        client.says(format!("XADD s {n} n {n}")).hears(resp(&format!("{n}-0")));
    }
    client
}

#[test]
fn ids_only_go_up() {
    let client = Harness::new().resp();
    client.says("XADD s NOMKSTREAM * a 1").says("EXISTS s").hears(resp("nil :0"));
    client.says("XADD s 0-* a 1").says("XADD s 5-* a 1").says("XADD s 5-* a 1").hears(resp("0-1 5-0 5-1"));
    client.says("XADD s * a 1").says("XADD s * a 1").hears(resp("1800000000000-0 1800000000000-1"));
    client.says("XADD s 1900000000000-18446744073709551615 a 1").reply();
    client.says("XADD s * a 1").hears(resp("1900000000001-0"));
    client.says("XSETID s 18446744073709551615-18446744073709551615").hears("+OK\r\n");
    client.says("XADD s * a 1");
    client.hears("-ERR The stream has exhausted the last possible ID, unable to add more items\r\n");
}

#[test]
fn ranges_run_both_ways_and_may_leave_out_their_ends() {
    let client = with_entries(&Harness::new(), 4);
    client.says("XRANGE s (1 + COUNT 2").hears(resp("[[2-0 [n 2]] [3-0 [n 3]]]"));
    client.says("XREVRANGE s (4-0 2").hears(resp("[[3-0 [n 3]] [2-0 [n 2]]]"));
    client.says("XRANGE s + -").says("XRANGE s - + COUNT 0").says("XRANGE none - +").hears(resp("[] nils []"));
}

#[test]
fn an_emptied_stream_keeps_its_key_and_last_id() {
    let client = with_entries(&Harness::new(), 5);
    client.says("XDEL s 5 5 9").says("XTRIM s MINID 2").says("XTRIM s MAXLEN ~ 2").hears(resp(":1 :1 :0"));
    client.says("XADD s MAXLEN 2 6 n 6").says("XLEN s").says("XTRIM s MAXLEN = 0").hears(resp("6-0 :2 :2"));
    client.says("TYPE s").says("XADD s 6-* n 7").hears("+stream\r\n$3\r\n6-1\r\n");
    client.says("XTRIM none MAXLEN 0").says("XDEL none 1").says("EXISTS none").hears(resp(":0 :0 :0"));
}

#[test]
fn xread_lists_only_streams_with_news() {
    let client = with_entries(&Harness::new(), 3);
    client.says("XREAD COUNT 1 STREAMS none s 0 1").hears(resp("[[s [[2-0 [n 2]]]]]"));
    client.says("XREAD STREAMS s $").hears(resp("nils"));
    client.says("HELLO 3").reply();
    client.says("XREAD STREAMS s 2").says("XREAD STREAMS s 3").hears(resp("{s [[3-0 [n 3]]]} _"));
}

#[test]
fn a_group_hands_each_entry_to_one_consumer_until_it_is_acknowledged() {
    let larder = Harness::new();
    let client = with_entries(&larder, 4);
    client.says("XREADGROUP GROUP g ann COUNT 2 STREAMS s >").hears(resp("[[s [[1-0 [n 1]] [2-0 [n 2]]]]]"));
    client.says("XREADGROUP GROUP g streams COUNT 1 STREAMS s >").hears(resp("[[s [[3-0 [n 3]]]]]"));
    client.says("XREADGROUP GROUP g bob NOACK STREAMS s s > >").hears(resp("[[s [[4-0 [n 4]]]]]"));
    client.says("XPENDING s g").hears(resp("[:3 1-0 3-0 [[ann 2] [streams 1]]]"));
    larder.advance(Duration::from_millis(50));
    client.says("XDEL s 1").says("XREADGROUP GROUP g ann STREAMS s 0").hears(resp(":1 [[s [[1-0 nils] [2-0 [n 2]]]]]"));
    client.says("XPENDING s g - + 9 ann").hears(resp("[[1-0 ann :50 :1] [2-0 ann :0 :2]]"));
    client.says("XPENDING s g IDLE 50 (1 + 9").hears(resp("[[3-0 streams :50 :1]]"));
    client.says("XACK s g 1 2 2 4").says("XGROUP DELCONSUMER s g streams").hears(resp(":2 :1"));
    client.says("XPENDING s g").hears(resp("[:0 nil nil nils]"));
    client.says("XGROUP SETID s g 3").hears("+OK\r\n");
    client.says("XREADGROUP GROUP g ann STREAMS s >").hears(resp("[[s [[4-0 [n 4]]]]]"));
}

#[test]
fn idle_entries_can_be_claimed() {
    let larder = Harness::new();
    let client = with_entries(&larder, 5);
    client.says("XREADGROUP GROUP g ann COUNT 4 STREAMS s >").reply();
    client.says("XCLAIM s g bob 10 1").hears(resp("[]"));
    larder.advance(Duration::from_millis(10));
    client.says("XCLAIM s g bob 10 1 1 5").hears(resp("[[1-0 [n 1]]]"));
    client.says("XCLAIM s g bob 10 5 FORCE JUSTID IDLE 3 RETRYCOUNT 7").hears(resp("[5-0]"));
    client.says("XDEL s 2").says("XAUTOCLAIM s g cy 10 - COUNT 2").hears(resp(":1 [4-0 [[3-0 [n 3]]] [2-0]]"));
    client.says("XAUTOCLAIM s g cy 10 4 JUSTID").hears(resp("[0-0 [4-0] []]"));
    client.says("XPENDING s g - + 9").hears(resp("[[1-0 bob :0 :2] [3-0 cy :0 :2] [4-0 cy :0 :1] [5-0 bob :3 :7]]"));
}

#[test]
fn lag_is_unknown_while_a_deletion_lies_ahead() {
    let client = with_entries(&Harness::new(), 3);
    let group = |fields: &str| resp(&format!("[[name g consumers :1 pending :0 last-delivered-id {fields}]]"));
    client.says("XREADGROUP GROUP g ann NOACK COUNT 1 STREAMS s >").reply();
    client.says("XINFO GROUPS s").hears(group("1-0 entries-read :1 lag :2"));
    client.says("XDEL s 2").hears(":1\r\n");
    client.says("XINFO GROUPS s").hears(group("1-0 entries-read :1 lag nil"));
}

#[test]
fn xinfo_shows_the_whole_state() {
    let larder = Harness::new();
    let client = with_entries(&larder, 2);
    client.says("HELLO 3").says("XREADGROUP GROUP g ann COUNT 1 STREAMS s >").reply();
    larder.advance(Duration::from_millis(7));
    let counters = "length :2 radix-tree-keys :1 radix-tree-nodes :2 last-generated-id 2-0 max-deleted-entry-id 0-0 \
                    entries-added :2 recorded-first-entry-id 1-0 idmp-duration :100 idmp-maxsize :100 \
                    pids-tracked :0 iids-tracked :0 iids-added :0 iids-duplicates :0";
    let brief = format!("{{{counters} groups :1 first-entry [1-0 [n 1]] last-entry [2-0 [n 2]]}}");
    client.says("XINFO STREAM s").hears(resp(&brief));
    let consumer =
        "{name ann seen-time :1800000000000 active-time :1800000000000 pel-count :1 pending [[1-0 :1800000000000 :1]]}";
    let group = format!(
        "{{name g last-delivered-id 1-0 entries-read :1 lag :1 pel-count :1 nacked-count :0 \
         pending [[1-0 ann :1800000000000 :1]] consumers [{consumer}]}}"
    );
    let full = format!("{{{counters} entries [[1-0 [n 1]]] groups [{group}]}}");
    client.says("XINFO STREAM s FULL COUNT 1").hears(resp(&full));
    client.says("XGROUP CREATECONSUMER s g ann").says("XGROUP CREATECONSUMER s g bob").hears(resp(":0 :1"));
    client.says("XINFO CONSUMERS s g");
    client.hears(resp("[{name ann pending :1 idle :7 inactive :7} {name bob pending :0 idle :0 inactive :-1}]"));
}

#[test]
fn a_reply_that_cannot_be_sent_delivers_nothing() {
    let client = with_entries(&Harness::new(), 0);
    let name = "n".repeat(3000);
    // The stream stores the long field name only once for many entries, so it is far smaller than the reply.
    let request = encode(format!("XADD s * {name} 1"));
    for _ in 0..16 {
        client.sends(request.repeat(100)).reply();
    }
    assert!(client.says("XREADGROUP GROUP g ann STREAMS s >").reply().starts_with("-ERR the reply needs more memory"));
    client.says("XPENDING s g").hears(resp("[:0 nil nil nils]"));
}

#[test]
fn bad_requests_are_named_and_change_nothing() {
    let client = with_entries(&Harness::new(), 2);
    let before = client.says("XINFO STREAM s FULL").reply();
    let invalid_id = "ERR Invalid stream ID specified as stream command argument";
    for (request, error) in [
        ("XADD s 2 a 1", "ERR The ID specified in XADD is equal or smaller than the target stream top item"),
        ("XADD s 0 a 1", "ERR The ID specified in XADD must be greater than 0-0"),
        ("XADD s * a 1 b", "ERR wrong number of arguments for 'xadd' command"),
        ("XADD s MAXLEN -1 * a 1", "ERR The MAXLEN argument must be >= 0."),
        ("XTRIM s MAXLEN 0 LIMIT 1", "ERR syntax error, LIMIT cannot be used without the special ~ option"),
        ("XDEL s 1 1-x", invalid_id),
        ("XRANGE s 18446744073709551616 +", invalid_id),
        ("XRANGE s - (0-0", "ERR invalid end ID for the interval"),
        ("XSETID s 1", "ERR The ID specified in XSETID is smaller than the target stream top item"),
        ("XADD s ACKED DELREF * a 1", invalid_id),
        ("XTRIM s ACKED ACKED MAXLEN 0", "ERR syntax error"),
        ("XDELEX s IDS 2 1 x", invalid_id),
        ("XDELEX s IDS 0 1", "ERR Number of IDs must be a positive integer"),
        ("XACKDEL s g IDS 2 1", "ERR The `numids` parameter must match the number of arguments"),
        ("XNACK s g SOON IDS 1 1", "ERR mode must be SILENT, FAIL, or FATAL"),
        ("XNACK s g FAIL FORCE IDS 2 1 x", invalid_id),
        ("XNACK s g FAIL FORCE FORCE FORCE", "ERR syntax error, expected IDS keyword"),
        ("XNACK s g FAIL FORCE IDS 1 1 RETRYCOUNT -1", "ERR Invalid RETRYCOUNT value, must be >= 0"),
        ("XREADGROUP GROUP g ann CLAIM -1 STREAMS s >", "ERR min-idle-time must be a positive integer"),
        (
            "XREAD CLAIM 1 STREAMS s 0",
            "ERR The CLAIM option is only supported by XREADGROUP. You called XREAD instead.",
        ),
        ("XADD s IDMP p m 9 a 1", "ERR syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs"),
        ("XADD s IDMPAUTO '' * a 1", "ERR syntax error, IDMPAUTO requires a non-empty producer ID"),
        ("XREAD BLOCK 9223372036854775807 STREAMS s 0", "ERR timeout is out of range"),
        ("XNACK s g FAIL IDS 2147483648 1", "ERR numids must be a positive integer"),
        ("XCFGSET s", "ERR At least one parameter must be specified"),
        ("XCFGSET s IDMP-MAXSIZE 5 IDMP-DURATION 0", "ERR IDMP-DURATION must be between 1 and 86400 seconds"),
        ("XIDMPRECORD s p m 9", "ERR No such message in stream"),
        ("XGROUP CREATE s g $", "BUSYGROUP Consumer Group name already exists"),
        ("XGROUP SETID s h $", "NOGROUP No such consumer group 'h' for key name 's'"),
        ("XCLAIM s g ann 0 1 FORCE SOON", "ERR Unrecognized XCLAIM option 'SOON'"),
        ("XAUTOCLAIM s g ann 0 - COUNT 9223372036854775807", "ERR COUNT must be > 0"),
        (
            "XREADGROUP GROUP g ann STREAMS s t > >",
            "NOGROUP No such key 't' or consumer group 'g' in XREADGROUP with GROUP option",
        ),
    ] {
        client.says(request).hears(format!("-{error}\r\n"));
    }
    client.says("XINFO STREAM s FULL").hears(before);
}

#[test]
fn every_blocked_reader_gets_what_came_after_it_asked() {
    let larder = Harness::new();
    let (producer, first, second) = (with_entries(&larder, 1), larder.resp(), larder.resp());
    first.says("XREAD BLOCK 0 STREAMS other s $ $").hears("");
    second.says("XREAD BLOCK 100 STREAMS s 3").hears("");
    producer.says("SET other v").says("XADD s 2 n 2").says("XADD s 3 n 3").reply();
    first.hears(resp("[[s [[2-0 [n 2]]]]]"));
    second.hears("");
    larder.advance(Duration::from_millis(100));
    second.hears(resp("nils"));
}

#[test]
fn blocked_consumers_take_turns_within_each_group() {
    let larder = Harness::new();
    let producer = with_entries(&larder, 0);
    let [ann, bob, cy] = larder.resp_clients();
    producer.says("XGROUP CREATE s h 0").hears("+OK\r\n");
    ann.says("XREADGROUP GROUP g ann COUNT 1 BLOCK 0 STREAMS s >").hears("");
    bob.says("XREADGROUP GROUP g bob COUNT 1 BLOCK 0 STREAMS s >").hears("");
    cy.says("XREADGROUP GROUP h cy BLOCK 0 STREAMS s >").hears("");
    producer.says("XADD s 1 n 1").says("XADD s 2 n 2").reply();
    producer.says("XREADGROUP GROUP g late BLOCK 0 STREAMS s >").hears("");
    cy.hears(resp("[[s [[1-0 [n 1]]]]]"));
    ann.hears(resp("[[s [[1-0 [n 1]]]]]"));
    bob.hears(resp("[[s [[2-0 [n 2]]]]]"));
    producer.hears("");
}

#[test]
fn blocked_consumers_learn_that_their_group_or_stream_is_gone() {
    let gone = "-NOGROUP No such key 's' or consumer group 'g' in XREADGROUP with GROUP option\r\n";
    for (request, error) in [
        ("XGROUP DESTROY s g", gone),
        ("DEL s", gone),
        ("SET s v", "-WRONGTYPE Operation against a key holding the wrong kind of value\r\n"),
        ("FLUSHALL", gone),
    ] {
        let larder = Harness::new();
        let (owner, consumers) = (with_entries(&larder, 0), larder.resp_clients::<2>());
        consumers.iter().for_each(|consumer| _ = consumer.says("XREADGROUP GROUP g ann BLOCK 0 STREAMS s >").hears(""));
        owner.says(request).reply();
        consumers.iter().for_each(|consumer| _ = consumer.hears(error));
    }
}

#[test]
fn a_plus_reads_the_newest_entry() {
    let larder = Harness::new();
    let (client, reader) = (with_entries(&larder, 3), larder.resp());
    client.says("XDEL s 3").says("XREAD COUNT 5 STREAMS s none + +").hears(resp(":1 [[s [[2-0 [n 2]]]]]"));
    reader.says("XREAD BLOCK 0 STREAMS t +").hears("");
    client.says("MULTI").says("XADD t 1 n 1").says("XADD t 2 n 2").says("EXEC").reply();
    reader.hears(resp("[[t [[2-0 [n 2]]]]]"));
}

#[test]
fn the_last_id_stays_above_what_was_deleted() {
    let client = with_entries(&Harness::new(), 3);
    client.says("XDEL s 3").says("XSETID s 2");
    client.hears(":1\r\n-ERR The ID specified in XSETID is smaller than current max_deleted_entry_id\r\n");
}

#[test]
fn lag_leaves_out_what_was_trimmed_unread() {
    let client = with_entries(&Harness::new(), 5);
    let group = |fields: &str| resp(&format!("[[name g consumers :1 pending :0 last-delivered-id {fields}]]"));
    client.says("XREADGROUP GROUP g ann NOACK COUNT 1 STREAMS s >").says("XTRIM s MAXLEN 2").reply();
    client.says("XINFO GROUPS s").hears(group("1-0 entries-read :1 lag :2"));
    client.says("XREADGROUP GROUP g ann NOACK COUNT 1 STREAMS s >").reply();
    client.says("XINFO GROUPS s").hears(group("4-0 entries-read :4 lag :1"));
    client.says("XGROUP SETID s g 4 ENTRIESREAD 99").hears("+OK\r\n");
    client.says("XINFO GROUPS s").hears(group("4-0 entries-read :5 lag :0"));
}

#[test]
fn a_consumer_is_seen_whenever_it_asks_and_active_when_it_gets_entries() {
    let larder = Harness::new();
    let (client, blocked) = (with_entries(&larder, 1), larder.resp());
    client.says("XREADGROUP GROUP g ann STREAMS s >").reply();
    larder.advance(Duration::from_millis(5));
    client.says("XREADGROUP GROUP g ann STREAMS s >").says("XCLAIM s g bob 99 1").hears(resp("nils []"));
    blocked.says("XREADGROUP GROUP g cy BLOCK 0 STREAMS s >").hears("");
    larder.advance(Duration::from_millis(2));
    client.says("XACK s g 1").hears(":1\r\n");
    blocked.hears("");
    client.says("XINFO CONSUMERS s g").hears(resp(
        "[[name ann pending :0 idle :2 inactive :7] [name bob pending :0 idle :2 inactive :-1] \
         [name cy pending :0 idle :2 inactive :-1]]",
    ));
}
