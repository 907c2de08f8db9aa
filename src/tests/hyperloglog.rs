//! HyperLogLog commands. The expected bytes and estimates are those that Redis 7.0 gives.

use super::harness::Harness;
use super::shorthand::resp;

fn pfadd(key: &str, numbers: std::ops::Range<u32>) -> String {
    numbers.fold(format!("PFADD {key}"), |line, number| format!("{line} {number}"))
}

#[test]
fn the_string_is_the_one_that_redis_makes() {
    let client = Harness::new().resp();
    let string = |estimate: &[u8]| [b"$27\r\nHYLL\x01\0\0\0", estimate, b"`\xf3\x80P\xb1\x84K\xfb\x80BZ\r\n"].concat();
    client.says("PFADD h a b c").says("PFADD h b").says("PFADD h").hears(resp(":1 :0 :0"));
    client.says("GET h").hears(string(b"\0\0\0\0\0\0\0\x80"));
    client.says("PFCOUNT h").hears(":3\r\n");
    client.says("GET h").hears(string(b"\x03\0\0\0\0\0\0\0"));
}

#[test]
fn a_union_is_the_same_whether_added_merged_or_counted() {
    let client = Harness::new().resp();
    client.says(pfadd("few", 0..1000)).says("STRLEN few").says("PFCOUNT few").hears(resp(":1 :1923 :1001"));
    client.says(pfadd("many", 500..4990)).says("STRLEN many").hears(resp(":1 :12304"));
    client.says(pfadd("many", 4990..5000)).says("PFCOUNT few many none").hears(resp(":1 :4985"));
    client.says("PFMERGE few many").says("PFCOUNT few").hears("+OK\r\n:4985\r\n");
}

#[test]
fn a_damaged_string_is_refused() {
    let client = Harness::new().resp();
    client.says("SET s HYLL").says("PFADD s a");
    client.hears("+OK\r\n-WRONGTYPE Key is not a valid HyperLogLog string value.\r\n");
    for runs in ["", r"\x7f", r"\x7f\xfe", r"\x7f\xff\x83", r"\x7f\xff\x7f\xff"] {
        client.says(format!(r#"SET h "HYLL\x01abcdefghij\x80{runs}""#)).hears("+OK\r\n");
        client.says("PFCOUNT h").says("PFMERGE t h").hears("-INVALIDOBJ Corrupted HLL object detected\r\n".repeat(2));
    }
}
