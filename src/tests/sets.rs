//! Commands on sets.

use std::collections::HashSet;

use super::harness::{Harness, WRONG_TYPE, bulk, bulks_in};
use super::shorthand::resp;

fn numbers(range: impl Iterator<Item = usize>) -> String {
    range.map(|number| format!(" {number}")).collect()
}

#[test]
fn members_are_added_found_and_removed() {
    let client = Harness::new().resp();
    client.says("SADD s 10 -2 9 10").says("SCARD s").says("SISMEMBER s 9").hears(":3\r\n:3\r\n:1\r\n");
    client.says("SMISMEMBER s 09 -2").hears("*2\r\n:0\r\n:1\r\n").says("SMEMBERS s").hears(resp("[-2 9 10]"));
    client.says("SSCAN s 0 MATCH 1*").hears(resp("[0 [10]]"));
    client.says("OBJECT ENCODING s").hears(bulk("intset"));
    client.says("SADD s x").hears(":1\r\n").says("OBJECT ENCODING s").hears(bulk("listpack"));
    client.says("SREM s 9 9 10 -2 x y").says("EXISTS s").hears(":4\r\n:0\r\n");
}

#[test]
fn resp3_replies_with_sets() {
    let client = Harness::new().resp();
    client.says("HELLO 3").says("SADD s a").reply();
    for command in ["SMEMBERS s", "SUNION s t", "SINTER s s", "SDIFF s t", "SPOP s 2"] {
        client.says(command).hears("~1\r\n$1\r\na\r\n");
    }
    client.says("SPOP s 2").says("SPOP s").says("SRANDMEMBER s 2").hears("~0\r\n_\r\n*0\r\n");
}

#[test]
fn a_move_checks_both_keys_before_it_changes_either() {
    let client = Harness::new().resp();
    client.says("SADD from a").says("SET text x").hears(":1\r\n+OK\r\n");
    client.says("SMOVE from text a").hears(WRONG_TYPE).says("SMOVE absent text a").hears(":0\r\n");
    client.says("SMOVE from from a").says("SMOVE from to b").says("EXISTS to").hears(":1\r\n:0\r\n:0\r\n");
    client.says("SMOVE from to a").says("EXISTS from").hears(":1\r\n:0\r\n").says("SMEMBERS to").hears(resp("[a]"));
}

#[test]
fn popping_gives_every_member_once() {
    let client = Harness::new().resp();
    client.says(format!("SADD s{}", numbers(0..300))).hears(":300\r\n");
    client.says("SPOP s -1").hears("-ERR value is out of range, must be positive\r\n");
    assert_eq!(bulks_in(&client.says("SRANDMEMBER s -400").reply()).len(), 400);
    let popped = bulks_in(&client.says("SPOP s").says("SPOP s 0").says("SPOP s 250").says("SPOP s 250").reply());
    assert_eq!((popped.len(), popped.iter().collect::<HashSet<_>>().len()), (300, 300));
    client.says("EXISTS s").hears(":0\r\n");
}

#[test]
fn sets_of_any_size_combine() {
    let client = Harness::new().resp();
    client.says(format!("SADD all{}", numbers(0..400))).says(format!("SADD most{}", numbers(5..500))).reply();
    client.says("SADD few 1 7 900").says("SADD one 3").reply();
    client.says("SINTER all most few").hears(resp("[7]")).says("SINTER all absent").hears("*0\r\n");
    client.says("SDIFFSTORE out all few most one").hears(":3\r\n").says("SMEMBERS out").hears(resp("[0 2 4]"));
    client.says("SUNION few one").hears(resp("[1 3 7 900]")).says("SUNIONSTORE all all most few").hears(":501\r\n");
    client.says("SINTERCARD 2 all most LIMIT 0").says("SINTERCARD 2 all most LIMIT 9").hears(":495\r\n:9\r\n");
    client.says("SINTERCARD 3 all most").hears("-ERR Number of keys can't be greater than number of args\r\n");
}

#[test]
fn a_stored_result_replaces_any_value_and_its_deadline() {
    let client = Harness::new().resp();
    client.says("SET out x EX 9").says("SADD s a").says("ZADD z 1 a").reply();
    client.says("SINTERSTORE out absent z").hears(WRONG_TYPE).says("TTL out").hears(":9\r\n");
    client.says("SINTERSTORE out s").says("TTL out").hears(":1\r\n:-1\r\n");
    client.says("SDIFFSTORE out s s").says("EXISTS out").hears(":0\r\n:0\r\n");
}
