//! Commands on strings.

use std::time::Duration;

use super::harness::{Harness, OK, WRONG_TYPE, bulk};
use super::shorthand::resp;

const NULL: &str = "$-1\r\n";

#[test]
fn set_obeys_its_conditions_and_can_return_the_old_value() {
    let client = Harness::new().resp();
    client.says("SET k 1 XX").hears(NULL).says("SET k 2 nx").hears(OK).says("SET k 3 NX").hears(NULL);
    client.says("SET k 4 NX GET").hears(bulk("2")).says("SET k 5 GET XX").hears(bulk("2"));
    client.says("GETSET k 6").hears(bulk("5")).says("SETNX k 7").hears(":0\r\n");
    client.says("GETDEL k").hears(bulk("6")).says("GETDEL k").hears(NULL);
}

#[test]
fn options_that_contradict_each_other_are_refused_before_times_are_read() {
    let client = Harness::new().resp();
    for options in ["NX XX", "EX x PX 1", "KEEPTTL EX 1", "EXAT 1 KEEPTTL", "EX", "PERSIST"] {
        client.says(format!("SET k v {options}")).hears("-ERR syntax error\r\n");
    }
    client.says("GETEX k KEEPTTL").hears("-ERR syntax error\r\n");
    client.says("SET k v EX 0").hears("-ERR invalid expire time in 'set' command\r\n");
    client.says("PSETEX k 9223372036854775807 v").hears("-ERR invalid expire time in 'psetex' command\r\n");
    client.says("GETEX k EX 0").hears(NULL);
    client.says("SET k v EX x EX 7").hears(OK).says("TTL k").hears(":7\r\n");
}

#[test]
fn altering_a_value_keeps_its_deadline_and_replacing_it_does_not() {
    let client = Harness::new().resp();
    let keeping = ["APPEND k 0", "SETRANGE k 0 2", "INCR k", "INCRBYFLOAT k .5", "SET k v KEEPTTL", "GETEX k"];
    let dropping = ["SET k v", "GETSET k v", "MSET k v", "GETEX k PERSIST"];
    for (requests, ttl) in [(&keeping[..], ":9\r\n"), (&dropping, ":-1\r\n")] {
        for request in requests {
            client.says("SETEX k 9 1").says(request).reply();
            client.says("TTL k").hears(ttl);
        }
    }
}

#[test]
fn getex_moves_the_deadline() {
    let larder = Harness::new();
    let client = larder.resp();
    client.says("MSET a 1 b 2").hears(OK).says("GETEX a PX 50").hears(bulk("1"));
    client.says("GETEX b EXAT 1").hears(bulk("2")).says("MGET a b").hears("*2\r\n$1\r\n1\r\n$-1\r\n");
    larder.advance(Duration::from_millis(51));
    client.says("GET a").hears(NULL);
}

#[test]
fn another_type_is_refused_by_reads_and_replaced_by_set() {
    let client = Harness::new().resp();
    client.says("HSET k f v").hears(":1\r\n");
    for request in ["GET k", "GETDEL k", "SET k v GET", "APPEND k v", "SETRANGE k 0 ''", "INCRBYFLOAT k x"] {
        client.says(request).hears(WRONG_TYPE);
    }
    client.says("LCS k k").hears("-ERR The specified keys must contain string values\r\n");
    client.says("MGET k").hears("*1\r\n$-1\r\n").says("SET k v").hears(OK).says("STRLEN k").hears(":1\r\n");
}

#[test]
fn msetnx_sets_all_or_nothing() {
    let client = Harness::new().resp();
    client.says("MSETNX a 1 b 2").hears(":1\r\n").says("MSETNX c 3 b 4").hears(":0\r\n");
    client.says("MSETNX c 3 d").hears("-ERR wrong number of arguments for 'msetnx' command\r\n");
    client.says("MGET b c").hears("*2\r\n$1\r\n2\r\n$-1\r\n");
}

#[test]
fn ranges_are_clipped_when_read_and_padded_when_written() {
    let client = Harness::new().resp();
    client.says("SETRANGE k 5 ''").hears(":0\r\n").says("EXISTS k").hears(":0\r\n");
    client.says("SETRANGE k 2 jam").hears(":5\r\n").says("APPEND k s").hears(":6\r\n");
    let cases = [("0 -1", "\0\0jams"), ("-4 -2", "jam"), ("4 99", "ms"), ("6 9", ""), ("-8 -9", ""), ("0 -9", "\0")];
    for (range, part) in cases {
        client.says(format!("GETRANGE k {range}")).hears(bulk(part));
    }
    client.says("SETRANGE k -1 x").hears("-ERR offset is out of range\r\n");
    assert!(client.says("SETRANGE k 9223372036854775807 x").reply().starts_with("-ERR string exceeds maximum"));
    client.says("SUBSTR k 2 4").hears(bulk("jam"));
}

#[test]
fn counters_refuse_to_overflow() {
    let client = Harness::new().resp();
    client.says("DECRBY n 9223372036854775807").says("DECR n");
    client.hears(":-9223372036854775807\r\n:-9223372036854775808\r\n");
    client.says("INCRBY n -1").hears("-ERR increment or decrement would overflow\r\n");
    client.says("DECRBY n -9223372036854775808").hears("-ERR decrement would overflow\r\n");
    client.says("SET n 07").hears(OK).says("INCR n").hears("-ERR value is not an integer or out of range\r\n");
}

#[test]
fn floats_add_up_as_long_doubles() {
    let client = Harness::new().resp();
    for (start, increment, sum) in [
        ("0.1", "0.2", "0.3"),
        ("1000", "0.1", "1000.09999999999999998"),
        ("1.5E3", "+0x.8", "1500.5"),
        ("0", "-1e-30", "0"),
        ("0", "0x1p-18", "0.00000381469726562"),
        ("0", "0x3p-18", "0.00001144409179688"),
        ("18446744073709551614", "1", "18446744073709551615"),
        ("-0x1p130", "1", "-1361129467683753853853498429727072845824"),
    ] {
        client.says(format!("SET n {start}")).hears(OK).says(format!("INCRBYFLOAT n {increment}")).hears(bulk(sum));
    }
    for bad in ["''", "' 1'", ".", "1e", "0x", "--1", "nan", "1e4933", "1e-5000", "1e99999999999999999999"] {
        client.says(format!("INCRBYFLOAT n {bad}")).hears("-ERR value is not a valid float\r\n");
    }
    client.says("INCRBYFLOAT n inf").hears("-ERR increment would produce NaN or Infinity\r\n");
    client.says("INCRBYFLOAT vast 1e4932").reply();
    client.says("STRLEN vast").hears(":4933\r\n");
    client.says("INCRBYFLOAT vast 1e4932").hears("-ERR increment would produce NaN or Infinity\r\n");
}

#[test]
fn lcs_gives_the_subsequence_its_length_or_its_places() {
    let client = Harness::new().resp();
    client.says("MSET a plum-jam b alum+ham").hears(OK);
    client.says("LCS a b").hears(bulk("lumam")).says("LCS a b LEN").hears(":5\r\n").says("LCS a none").hears(bulk(""));
    client.says("LCS a b IDX MINMATCHLEN 3 WITHMATCHLEN");
    client.hears("*4\r\n$7\r\nmatches\r\n*1\r\n*3\r\n*2\r\n:1\r\n:3\r\n*2\r\n:1\r\n:3\r\n:3\r\n$3\r\nlen\r\n:5\r\n");
}

#[test]
fn lcs_agrees_with_the_plain_recurrence() {
    let (larder, mut random) = (Harness::new(), fastrand::Rng::with_seed(7));
    let client = larder.resp();
    for _ in 0..20 {
        let [a, b] = [(); 2].map(|()| (0..random.usize(1..200)).map(|_| random.char('a'..='d')).collect::<String>());
        let mut row = vec![0; b.len() + 1];
        for x in a.bytes() {
            let above = row.clone();
            for (j, y) in b.bytes().enumerate() {
                row[j + 1] = if x == y { above[j] + 1 } else { row[j].max(above[j + 1]) };
            }
        }
        client.says(format!("MSET a {a} b {b}")).hears(OK).says("LCS a b LEN").hears(format!(":{}\r\n", row[b.len()]));
    }
}

#[test]
fn lcs_refuses_a_table_that_is_too_large() {
    let client = Harness::new().resp();
    client.says("SETRANGE a 9999 x").says("SETRANGE b 19999 x").reply();
    client.says("LCS a a").hears("-ERR the reply needs more memory than clients may use. Ask for less at a time.\r\n");
    client.says("LCS a b").hears("-ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len\r\n");
}

#[test]
fn set_can_compare_the_value_or_its_digest() {
    let client = Harness::new().resp();
    client.says("SET k a IFEQ a").says("SET k a IFNE a").says("SET k b IFNE a").hears("$-1\r\n+OK\r\n$-1\r\n");
    client.says("DIGEST k").says("DIGEST absent").hears(resp("e6c632b61e964e1f nil"));
    client.says("SET k b IFDNE e6c632b61e964e1f GET").says("SET k c IFDEQ E6C632B61E964E1F GET").hears(resp("a a"));
    client.says("SET k d IFDEQ e6 GET").hears("-ERR must be exactly 16 hexadecimal characters\r\n");
    client.says("SET k d XX IFEQ c").hears("-ERR syntax error\r\n").says("GET k").hears(resp("c"));
}

#[test]
fn a_removal_can_depend_on_the_value() {
    let client = Harness::new().resp();
    client.says("MSET k a j a").says("RPUSH l a").hears("+OK\r\n:1\r\n");
    client.says("DELEX k IFNE a").says("DELEX k IFEQ a").says("DELEX k IFNE a").hears(resp(":0 :1 :0"));
    client.says("DELIFEQ j b").says("DELIFEQ j a").hears(resp(":0 :1"));
    client.says("DELEX l IFEQ a").hears("-ERR Key should be of string type if conditions are specified\r\n");
    client.says("DELEX l").says("DBSIZE").hears(resp(":1 :0"));
}

#[test]
fn msetex_sets_all_keys_or_none() {
    let client = Harness::new().resp();
    client.says("MSETEX 2 a 1 b 2 NX EX 100").says("MSETEX 2 c 3 a 4 NX").says("MSETEX 2 a 5 c 6 XX");
    client.says("MGET a b c").hears(resp(":1 :0 :0 [1 2 nil]"));
    client.says("MSETEX 2 a 7 c 8 KEEPTTL").says("MSETEX 1 b 9").hears(resp(":1 :1"));
    client.says("TTL a").says("TTL b").says("TTL c").hears(resp(":100 :-1 :-1"));
    client.says("MSETEX 2 a 1 b").hears("-ERR wrong number of key-value pairs\r\n");
    client.says("MSETEX 1 a 1 GET").hears("-ERR syntax error\r\n");
}

#[test]
fn increx_limits_a_rate() {
    let larder = Harness::new();
    let (client, attempt) = (larder.resp(), "INCREX k BYINT 2 UBOUND 5 EX 10 ENX");
    client.says(attempt).hears(resp("[:2 :2]"));
    larder.advance(Duration::from_secs(6));
    client.says(attempt).says(attempt).says("TTL k").hears(resp("[:4 :2] [:4 :0] :4"));
    client.says(format!("{attempt} SATURATE")).hears(resp("[:5 :1]"));
    larder.advance(Duration::from_secs(6));
    client.says(attempt).says("INCREX k BYFLOAT 0.1 PERSIST").says("TTL k").hears(resp("[:2 :2] [2.1 0.1] :-1"));
    client.says("INCREX k BYFLOAT 1 PXAT 1").says("EXISTS k").hears(resp("[3.1 1] :0"));
}
