//! `SORT`.

use super::harness::Harness;
use super::shorthand::resp;

#[test]
fn elements_sort_as_numbers_unless_asked_otherwise() {
    let client = Harness::new().resp();
    client.says("RPUSH l 10 9 -1.5 1e1").says("SADD s b a").says("ZADD z 1 y 2 x 3 w").hears(resp(":4 :2 :3"));
    client.says("SORT l").says("SORT l ALPHA DESC LIMIT 1 2").hears(resp("[-1.5 9 10 1e1] [1e1 10]"));
    client.says("SORT_RO z BY nosort DESC LIMIT 1 -1").says("SORT none").hears(resp("[x y] []"));
    client.says("SORT s").hears("-ERR One or more scores can't be converted into double\r\n");
    client.says("SORT_RO l STORE t").hears("-ERR syntax error\r\n");
}

#[test]
fn patterns_reach_keys_in_every_shard() {
    let client = Harness::with("maxmemory 256mb").resp();
    client.says("RPUSH l a b c").says("MSET w:a 3 w:b 2").says("HSET h:b f B").hears(":3\r\n+OK\r\n:1\r\n");
    client.says("SORT l BY w:* GET # GET h:*->f").hears(resp("[c nil b B a nil]"));
    client.says("SORT_RO l BY h:*->f ALPHA DESC").hears(resp("[b a c]"));
    client.says("SORT l BY w:* GET w:* STORE l").says("LRANGE l 0 1").hears(":3\r\n*2\r\n$0\r\n\r\n$1\r\n2\r\n");
    client.says("SORT none STORE l").says("EXISTS l").hears(":0\r\n:0\r\n");
    client.says("COMMAND GETKEYS SORT l BY store STORE t").hears(resp("[l t]"));
}

#[test]
fn patterns_work_in_a_transaction() {
    let client = Harness::with("maxmemory 256mb").resp();
    client.says("RPUSH l a b").says("MSET w:a 2 w:b 1").says("MULTI").says("SORT l BY w:*").reply();
    client.says("EXEC").hears(resp("[[b a]]"));
}

#[test]
fn a_script_gets_a_set_in_alphabetic_order_and_other_types_in_their_own() {
    let client = Harness::new().resp();
    client.says("SADD s 10 9 100 -1").says("RPUSH l c a b").says("ZADD z 1 c 2 a 3 b").hears(resp(":4 :3 :3"));
    for (words, expected) in [
        ("SORT s BY nosort", "[-1 10 100 9]"),
        ("SORT_RO s BY nosort DESC LIMIT 1 2", "[100 10]"),
        ("SORT s BY nosort BY w:* GET #", "[-1 10 100 9]"),
        ("SORT l BY nosort", "[c a b]"),
        ("SORT z BY nosort DESC", "[b a c]"),
    ] {
        client.says(format!("EVAL 'return redis.call(unpack(ARGV))' 0 {words}")).hears(resp(expected));
    }
}
