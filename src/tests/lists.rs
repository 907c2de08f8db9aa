//! Commands on lists.

use std::time::Duration;

use super::harness::{Harness, WRONG_TYPE};
use super::shorthand::resp;

#[test]
fn elements_go_on_and_come_off_at_both_ends() {
    let client = Harness::new().resp();
    client.says("LPUSHX l a").says("RPUSHX l a").says("EXISTS l").hears(resp(":0 :0 :0"));
    client.says("LPUSH l b a").says("RPUSH l 007 -7").says("RPUSHX l z").hears(resp(":2 :4 :5"));
    client.says("LLEN l").says("TYPE l").hears(":5\r\n+list\r\n");
    client.says("LPOP l").says("RPOP l 2").says("LPOP l 0").hears(resp("a [z -7] []"));
    client.says("LPOP l 9").says("EXISTS l").hears(resp("[b 007] :0"));
    client.says("LPOP l").says("LPOP l 1").hears(resp("nil nils"));
    client.says("HELLO 3").reply();
    client.says("LPOP l").says("LPOP l 1").hears(resp("_ _"));
}

#[test]
fn negative_indexes_count_from_the_back() {
    let client = Harness::new().resp();
    client.says("RPUSH l a b c d").hears(":4\r\n");
    client.says("LINDEX l -1").says("LINDEX l 4").says("LINDEX l -5").hears(resp("d nil nil"));
    client.says("LRANGE l -9223372036854775808 9223372036854775807").hears(resp("[a b c d]"));
    client.says("LRANGE l 1 -2").says("LRANGE l 2 1").says("LRANGE l 0 -5").hears(resp("[b c] [] []"));
    client.says("LSET l -2 x").says("LTRIM l 1 -2").hears("+OK\r\n+OK\r\n");
    client.says("LRANGE l 0 -1").hears(resp("[b x]"));
    client.says("LTRIM l 5 9").says("EXISTS l").hears("+OK\r\n:0\r\n");
}

#[test]
fn elements_are_found_by_value() {
    let client = Harness::new().resp();
    client.says("RPUSH l x 1 x 01 x").hears(":5\r\n");
    client.says("LPOS l x RANK 2").says("LPOS l 01").says("LPOS l y").hears(resp(":2 :3 nil"));
    client.says("LPOS l x RANK -1 COUNT 2").says("LPOS l x COUNT 0 MAXLEN 3").hears(resp("[:4 :2] [:0 :2]"));
    client.says("LINSERT l AFTER 1 y").says("LINSERT l BEFORE z y").hears(resp(":6 :-1"));
    client.says("LINSERT none BEFORE z y").says("LREM l -2 x").hears(resp(":0 :2"));
    client.says("LRANGE l 0 -1").hears(resp("[x 1 y 01]"));
}

#[test]
fn lmpop_takes_from_the_first_list_that_exists() {
    let client = Harness::new().resp();
    client.says("RPUSH b 1 2 3").says("RPUSH c 4").hears(resp(":3 :1"));
    client.says("LMPOP 3 a b c RIGHT COUNT 2").says("LMPOP 1 a LEFT").hears(resp("[b [3 2]] nils"));
}

#[test]
fn a_move_that_is_refused_loses_nothing() {
    let client = Harness::new().resp();
    client.says("RPUSH l a b").says("SET s v").hears(":2\r\n+OK\r\n");
    client.says("LMOVE l s LEFT LEFT").hears(WRONG_TYPE);
    client.says("RPOPLPUSH none s").says("RPOPLPUSH l m").says("LMOVE l m LEFT RIGHT").hears(resp("nil b a"));
    client.says("EXISTS l").says("LRANGE m 0 -1").hears(resp(":0 [b a]"));
}

#[test]
fn rotating_a_list_of_one_keeps_its_deadline() {
    let larder = Harness::new();
    let client = larder.resp();
    client.says("RPUSH l a").says("EXPIRE l 10").says("RPOPLPUSH l l").hears(resp(":1 :1 a"));
    larder.advance(Duration::from_secs(4));
    client.says("TTL l").says("LLEN l").hears(resp(":6 :1"));
}

#[test]
fn a_list_keeps_its_order_as_it_grows_large_and_small_again() {
    let client = Harness::new().resp();
    let numbers = |range: std::ops::Range<u32>| range.map(|n| format!("job{n} ")).collect::<String>();
    client.says(format!("RPUSH l {}", numbers(0..2000))).hears(":2000\r\n");
    client.says("LRANGE l 500 1499").hears(resp(&format!("[{}]", numbers(500..1500))));
    client.says("LPOP l 1997").hears(resp(&format!("[{}]", numbers(0..1997))));
    client.says("LRANGE l 0 -1").hears(resp("[job1997 job1998 job1999]"));
}

#[test]
fn bad_arguments_are_named() {
    let client = Harness::new().resp();
    client.says("RPUSH l a").hears(":1\r\n");
    for (request, error) in [
        ("LPOP l -1", "value is out of range, must be positive"),
        ("RPOP l 1 2", "wrong number of arguments for 'rpop' command"),
        ("LSET none 0 a", "no such key"),
        ("LSET l 1 a", "index out of range"),
        ("LINSERT l AROUND a b", "syntax error"),
        ("LMOVE l l UP LEFT", "syntax error"),
        ("LPOS l a COUNT -1", "COUNT can't be negative"),
        ("LMPOP 0 l LEFT", "numkeys should be greater than 0"),
        ("LMPOP 9223372036854775807 l LEFT", "syntax error"),
        ("LMPOP 1 l LEFT COUNT 0", "count should be greater than 0"),
    ] {
        client.says(request).hears(format!("-ERR {error}\r\n"));
    }
}

#[test]
fn blocked_pops_are_served_in_the_order_that_they_came() {
    let [first, second, third, producer] = Harness::new().resp_clients();
    first.says("BLPOP other l 0").hears("");
    second.says("BLMPOP 0 1 l RIGHT COUNT 2").hears("");
    third.says("BRPOP l 0").hears("");
    producer.says("RPUSH l a b c").hears(":3\r\n");
    third.hears("");
    first.hears(resp("[l a]"));
    second.hears(resp("[l [c b]]"));
    third.hears("");
    producer.says("RPUSH l d").hears(":1\r\n");
    third.hears(resp("[l d]"));
}

#[test]
fn a_blocked_move_feeds_the_next_blocked_client() {
    let [mover, worker, producer] = Harness::new().resp_clients();
    mover.says("BLMOVE a b LEFT RIGHT 0").hears("");
    worker.says("BRPOPLPUSH b c 0").hears("");
    producer.says("RPUSH a job").hears(":1\r\n");
    mover.hears(resp("job"));
    worker.hears(resp("job"));
    producer.says("EXISTS a b").says("LRANGE c 0 -1").hears(resp(":0 [job]"));
}

#[test]
fn a_blocked_move_to_the_wrong_type_leaves_the_element_to_the_next() {
    let [mover, worker, producer] = Harness::new().resp_clients();
    mover.says("BRPOPLPUSH l s 0").hears("");
    worker.says("BLPOP l 0").hears("");
    producer.says("SET s v").says("RPUSH l job").hears("+OK\r\n:1\r\n");
    mover.hears(WRONG_TYPE);
    worker.hears(resp("[l job]"));
}

#[test]
fn a_wait_ends_on_time_or_at_once_in_a_script() {
    let larder = Harness::new();
    let client = larder.resp();
    client.says("BLMOVE a b LEFT LEFT 1.5").hears("");
    larder.advance(Duration::from_millis(1499));
    client.hears("");
    larder.advance(Duration::from_millis(1));
    client.hears(resp("nils"));
    client.says(r#"EVAL "return redis.call('BLMPOP', 0, 1, 'a', 'LEFT')" 0"#).hears(resp("nil"));
}
