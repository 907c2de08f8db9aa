//! Commands on hashes.

use std::collections::HashSet;

use super::harness::{Harness, bulk, bulks_in};

#[test]
fn fields_are_set_read_and_removed() {
    let client = Harness::new().resp();
    client.says("HSET h a 1 b 2 a 33").hears(":2\r\n").says("HMSET h b 4").hears("+OK\r\n");
    client.says("HSET h c 1 d").hears("-ERR wrong number of arguments for 'hset' command\r\n");
    client.says("HSETNX h a 5").says("HEXISTS h c").says("HSTRLEN h a").says("HLEN h");
    client.hears(":0\r\n:0\r\n:2\r\n:2\r\n");
    client.says("HGET h a").hears(bulk("33")).says("HMGET h c b").hears("*2\r\n$-1\r\n$1\r\n4\r\n");
    assert_eq!(bulks_in(&client.says("HKEYS h").says("HVALS h").reply()), ["a", "b", "33", "4"]);
    client.says("HDEL h a a c b").hears(":2\r\n").says("EXISTS h").hears(":0\r\n").says("HGETALL h").hears("*0\r\n");
}

#[test]
fn pairs_take_the_shape_of_the_protocol_version() {
    let (client, pair) = (Harness::new().resp(), bulk("f") + &bulk("v"));
    client.says("HSET h f v").hears(":1\r\n");
    client.says("HGETALL h").says("HRANDFIELD h 5 WITHVALUES").hears(format!("*2\r\n{pair}").repeat(2));
    client.says("HELLO 3").reply();
    client.says("HGETALL h").hears(format!("%1\r\n{pair}"));
    client.says("HRANDFIELD h -2 WITHVALUES").hears(format!("*2\r\n*2\r\n{pair}*2\r\n{pair}"));
    client.says("HSCAN h 0").hears(format!("*2\r\n$1\r\n0\r\n*2\r\n{pair}")).says("HRANDFIELD none").hears("_\r\n");
}

#[test]
fn a_refused_increment_changes_nothing() {
    let client = Harness::new().resp();
    client.says("HINCRBYFLOAT h f inf").hears("-ERR value is NaN or Infinity\r\n").says("EXISTS h").hears(":0\r\n");
    client.says("HINCRBYFLOAT h f 0.1").hears(bulk("0.1")).says("HINCRBYFLOAT h f 0.2").hears(bulk("0.3"));
    client.says("HINCRBY h f 1").hears("-ERR hash value is not an integer\r\n");
    client.says("HINCRBY h n 9223372036854775807").hears(":9223372036854775807\r\n");
    client.says("HINCRBY h n 1").hears("-ERR increment or decrement would overflow\r\n");
    client.says("HSET h t x").hears(":1\r\n").says("HINCRBYFLOAT h t 1").hears("-ERR hash value is not a float\r\n");
    assert_eq!(bulks_in(&client.says("HVALS h").reply()), ["0.3", "9223372036854775807", "x"]);
}

#[test]
fn random_fields_repeat_only_for_a_negative_count() {
    let client = Harness::new().resp();
    client.says(format!("HSET h{}", (0..200).map(|n| format!(" f{n} v")).collect::<String>())).hears(":200\r\n");
    for (count, distinct) in [(0, 0), (3, 3), (150, 150), (i64::MAX, 200)] {
        let fields = bulks_in(&client.says(format!("HRANDFIELD h {count}")).reply());
        assert_eq!((fields.len(), fields.iter().collect::<HashSet<_>>().len()), (distinct, distinct));
    }
    assert_eq!(bulks_in(&client.says("HRANDFIELD h -500").reply()).len(), 500);
}

#[test]
fn an_endless_random_count_ends_in_an_error() {
    let client = Harness::new().resp();
    client.says(format!("HSET h {} v", "f".repeat(1000))).hears(":1\r\n");
    client.says("HRANDFIELD h -9223372036854775807 WITHVALUES").hears("-ERR value is out of range\r\n");
    assert!(client.says("HRANDFIELD h -9223372036854775807").reply().starts_with("-ERR the reply needs more memory"));
    client.says("HLEN h").hears(":1\r\n");
}
