//! Commands on sorted sets.

use std::time::Duration;

use super::harness::{Harness, WRONG_TYPE, bulk};
use super::shorthand::resp;

#[test]
fn conditions_decide_which_scores_change() {
    let client = Harness::new().resp();
    client.says("ZADD z XX 1 a").says("EXISTS z").says("ZADD z 5 a 5 b").hears(":0\r\n:0\r\n:2\r\n");
    client.says("ZADD z GT CH 6 a 4 b 1 c").says("ZADD z lt xx 7 a 2 b 0 d").hears(":2\r\n:0\r\n");
    client.says("ZADD z NX 9 a").hears(":0\r\n").says("ZRANGE z 0 -1 WITHSCORES").hears(resp("[c 1 b 2 a 6]"));
    client.says("ZADD z GT INCR -1 a").hears("$-1\r\n").says("ZINCRBY z 0.1 d").hears(bulk("0.1"));
    client.says("ZRANK z c").says("ZREVRANK z c").says("ZRANK z e").hears(":1\r\n:2\r\n$-1\r\n");
    client.says("ZREM z a b c d e").says("EXISTS z").hears(":4\r\n:0\r\n");
}

#[test]
fn a_refused_command_changes_nothing() {
    let client = Harness::new().resp();
    client.says("ZADD z inf a").hears(":1\r\n");
    for (command, error) in [
        ("ZADD z 1 b nan c", "value is not a valid float"),
        ("ZADD z 1 b 2", "syntax error"),
        ("ZADD z NX XX 1 b", "XX and NX options at the same time are not compatible"),
        ("ZADD z GT LT 1 b", "GT, LT, and/or NX options at the same time are not compatible"),
        ("ZADD z INCR 1 b 2 c", "INCR option supports a single increment-element pair"),
        ("ZINCRBY z -inf a", "resulting score is not a number (NaN)"),
        ("ZREMRANGEBYSCORE z 0 high", "min or max is not a float"),
        ("ZREMRANGEBYLEX z - z", "min or max not valid string range item"),
        ("ZRANGESTORE z z 0 0 WITHSCORES", "syntax error"),
        ("ZUNIONSTORE z 0 z", "at least 1 input key is needed for 'zunionstore' command"),
        ("ZINTERSTORE z 1 z WEIGHTS x", "weight value is not a float"),
        ("ZDIFFSTORE z 1 z WEIGHTS 1", "syntax error"),
        ("ZMPOP 1 z MIN COUNT 0", "count should be greater than 0"),
    ] {
        client.says(command).hears(format!("-ERR {error}\r\n"));
    }
    client.says("ZSCAN z 0").hears(resp("[0 [a inf]]"));
}

#[test]
fn ranges_are_the_same_in_a_small_set_and_a_large_one() {
    for len in [20, 400] {
        let client = Harness::new().resp();
        client.says((0..len).fold("ZADD z".to_owned(), |line, n| format!("{line} {n} {n:03}"))).reply();
        for (command, members) in [
            ("ZRANGE z -9999 1", "000 001"),
            ("ZRANGE z 3 2", ""),
            ("ZREVRANGE z -2 9999", "001 000"),
            ("ZRANGEBYSCORE z (1 3 WITHSCORES", "002 2 003 3"),
            ("ZRANGE z 9 -inf BYSCORE REV LIMIT 2 2", "007 006"),
            ("ZREVRANGEBYSCORE z (3 0 LIMIT 1 -5", "001 000"),
            ("ZRANGEBYSCORE z -inf +inf LIMIT -1 5", ""),
            ("ZRANGE z - (002 BYLEX", "000 001"),
            ("ZREVRANGEBYLEX z [011 (009", "011 010"),
            ("ZRANGEBYLEX z + +", ""),
        ] {
            client.says(command).hears(resp(&format!("[{members}]")));
        }
        client.says("ZCOUNT z 5 (8").says("ZLEXCOUNT z - [003").hears(":3\r\n:4\r\n");
        client.says("ZRANGESTORE out z 4 3 BYSCORE REV").hears(":2\r\n");
        client.says("ZRANGE out 0 9").hears(resp("[003 004]"));
        client.says("ZREMRANGEBYRANK z 10 -1").hears(format!(":{}\r\n", len - 10));
        client.says("ZREMRANGEBYSCORE z (0 7").says("ZREMRANGEBYLEX z [009 +").hears(":7\r\n:1\r\n");
        client.says("ZRANGE z 0 -1").hears(resp("[000 008]"));
    }
}

#[test]
fn sorted_and_plain_sets_combine_with_weights() {
    let client = Harness::new().resp();
    client.says("ZADD z 2 a 3 b inf c").says("SADD s b c d").says("SET text x").reply();
    client.says("ZUNION 2 z s WEIGHTS 0 -1 WITHSCORES").hears(resp("[b -1 c -1 d -1 a 0]"));
    client.says("ZINTER 2 z s AGGREGATE MAX WITHSCORES").hears(resp("[b 3 c inf]"));
    client.says("ZDIFF 2 s z WITHSCORES").hears(resp("[d 1]")).says("ZINTERCARD 2 z s LIMIT 1").hears(":1\r\n");
    client.says("ZUNIONSTORE z 2 z text").hears(WRONG_TYPE);
    client.says("ZINTERSTORE z 2 z z WEIGHTS 2 -1").hears(":3\r\n");
    client.says("ZRANGE z 0 -1 WITHSCORES").hears(resp("[c 0 a 2 b 3]"));
}

#[test]
fn pops_take_from_either_end_of_the_first_set_that_exists() {
    let client = Harness::new().resp();
    client.says("ZADD z 1 a 2 b 3 c 4 d").hears(":4\r\n");
    client.says("ZPOPMAX z 2").hears(resp("[d 4 c 3]")).says("ZPOPMIN z 0").hears("*0\r\n");
    client.says("ZMPOP 2 absent z MIN COUNT 9").hears(resp("[z [[a 1] [b 2]]]"));
    client.says("ZMPOP 1 z MAX").says("ZPOPMIN z").hears("*-1\r\n*0\r\n");
}

#[test]
fn resp3_has_doubles_and_nests_pairs() {
    let (client, pair) = (Harness::new().resp(), "*2\r\n$1\r\na\r\n,1.5\r\n");
    client.says("HELLO 3").says("ZADD z 1.5 a").reply();
    client.says("ZMSCORE z a b").hears("*2\r\n,1.5\r\n_\r\n");
    for command in ["ZRANGE z 0 0 WITHSCORES", "ZRANDMEMBER z 1 WITHSCORES", "ZUNION 1 z WITHSCORES", "ZPOPMIN z 1"] {
        client.says(command).hears(format!("*1\r\n{pair}"));
    }
    client.says("ZINCRBY z 1.5 a").hears(",1.5\r\n").says("ZPOPMAX z").hears(pair);
}

#[test]
fn blocked_pops_are_served_in_turn_or_time_out() {
    let larder = Harness::new();
    let [first, second, third, writer] = larder.resp_clients();
    first.says("BZPOPMAX other z 0").hears("");
    second.says("BZMPOP 0 1 z MIN COUNT 5").hears("");
    third.says("BZPOPMIN z 1.5").hears("");
    writer.says("ZADD z 1 a 2 b 3 c").hears(":3\r\n");
    first.hears(resp("[z c 3]"));
    second.hears(resp("[z [[a 1] [b 2]]]"));
    third.hears("");
    larder.advance(Duration::from_secs(2));
    third.hears("*-1\r\n");
    writer.says("SET text x").hears("+OK\r\n").says("BZPOPMIN z text 0").hears(WRONG_TYPE);
}

#[test]
fn a_rank_can_come_with_its_score_and_a_scan_without() {
    let client = Harness::new().resp();
    client.says("ZADD z 0.1 a 2 b").says("ZREVRANK z a WITHSCORE").says("ZRANK z c WITHSCORE");
    client.says("ZSCAN z 0 NOSCORES").hears(resp(":2 [:1 0.1] nils [0 [a b]]"));
}

#[test]
fn aggregate_count_sums_the_weights() {
    let client = Harness::new().resp();
    client.says("ZADD z 10 a 20 b").says("SADD s a").says("ZUNION 2 z s WEIGHTS 3 5 AGGREGATE COUNT WITHSCORES");
    client.says("ZINTER 2 z s AGGREGATE COUNT WITHSCORES").hears(resp(":2 :1 [b 3 a 8] [a 2]"));
}
