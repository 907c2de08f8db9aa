//! Commands on the bits of a string.

use super::harness::Harness;
use super::shorthand::resp;

#[test]
fn setting_a_bit_lengthens_the_string_and_keeps_its_deadline() {
    let client = Harness::new().resp();
    client.says("SETEX k 100 a").says("SETBIT k 6 1").says("SETBIT k 6 1").hears("+OK\r\n:0\r\n:1\r\n");
    client.says("SETBIT k 23 0").says("GET k").says("TTL k").hears(":0\r\n$3\r\nc\0\0\r\n:100\r\n");
    client.says("GETBIT k 6").says("GETBIT k 4294967295").hears(":1\r\n:0\r\n");
    client.says("SETBIT k 4294967296 1").hears("-ERR bit offset is not an integer or out of range\r\n");
    client.says("SETBIT k 0 2").hears("-ERR bit is not an integer or out of range\r\n");
    assert!(client.says("SETBIT k 4294967295 1").reply().starts_with("-ERR string exceeds"));
}

#[test]
fn ranges_count_in_bytes_or_in_bits() {
    let client = Harness::new().resp();
    client.says(format!(r#"SET k "{}\xf0\xff""#, r"\xff".repeat(40))).hears("+OK\r\n");
    client.says("BITCOUNT k").says("BITCOUNT k -2 -2").says("BITCOUNT k 3 329 BIT").hears(resp(":332 :4 :323"));
    client.says("BITCOUNT k 5 2").says("BITCOUNT k 1 3 bit").says("BITCOUNT none").hears(resp(":0 :3 :0"));
    client.says("BITPOS k 0").says("BITPOS k 1 325 -1 BIT").says("BITPOS none 1").hears(resp(":324 :328 :-1"));
    client.says("BITPOS k 0 -1").says("BITPOS k 0 -1 -1").hears(resp(":336 :-1"));
    client.says("BITCOUNT k 0 1 BIT 2").hears("-ERR syntax error\r\n");
}

#[test]
fn bitop_pads_short_operands_with_zeros() {
    let client = Harness::new().resp();
    client.says("MSET a cc b f").hears("+OK\r\n");
    let cases = [("AND t a b", b"b\0"), ("OR t a b", b"gc"), ("XOR t a b", b"\x05c"), ("NOT t a", b"\x9c\x9c")];
    for (operation, result) in cases {
        client.says(format!("BITOP {operation}")).says("GET t").hears([b":2\r\n$2\r\n", &result[..], b"\r\n"].concat());
    }
    client.says("BITOP OR t none").says("EXISTS t").hears(":0\r\n:0\r\n");
}

#[test]
fn a_field_wraps_saturates_or_fails() {
    let client = Harness::new().resp();
    client.says("BITFIELD k SET i5 #3 15 INCRBY i5 15 1 GET u5 15").hears(resp("[:0 :-16 :16]"));
    client.says("BITFIELD k OVERFLOW SAT INCRBY i5 15 -1 SET u4 0 -1 GET u4 0").hears(resp("[:-16 :0 :15]"));
    client.says("BITFIELD k OVERFLOW FAIL INCRBY u2 78 4").says("STRLEN k").hears(resp("[nil] :10"));
    client.says("BITFIELD k SET i64 99 9223372036854775807 INCRBY i64 99 1").hears(resp("[:0 :-9223372036854775808]"));
    client.says("BITFIELD_RO none GET u8 0").says("EXISTS none").hears(resp("[:0] :0"));
    client.says("BITFIELD_RO k SET u8 0 1").hears("-ERR BITFIELD_RO only supports the GET subcommand\r\n");
}

#[test]
fn a_refused_bitfield_changes_nothing() {
    let client = Harness::new().resp();
    assert!(client.says("BITFIELD k SET u8 0 1 SET u8 4000000000 1").reply().starts_with("-ERR string exceeds"));
    assert!(client.says("BITFIELD k SET u8 0 1 GET u64 0").reply().starts_with("-ERR Invalid bitfield type"));
    client.says("EXISTS k").hears(":0\r\n");
}

#[test]
fn bitop_compares_the_first_source_with_the_others() {
    let client = Harness::new().resp();
    client.says("BITFIELD a SET u8 0 15").says("BITFIELD b SET u16 0 13057").says("BITFIELD c SET u8 0 85").reply();
    for (operation, bits) in [("DIFF", 0x0800), ("DIFF1", 0x7001), ("ANDOR", 0x0700), ("ONE", 0x6801)] {
        client.says(format!("BITOP {operation} t a b c")).says("BITFIELD t GET u16 0");
        client.hears(format!(":2\r\n*1\r\n:{bits}\r\n"));
    }
    client.says("BITOP diff t a").hears("-ERR BITOP DIFF must be called with at least two source keys.\r\n");
}

#[test]
fn bitcount_takes_a_start_alone_and_ignores_the_range_of_an_absent_key() {
    let client = Harness::new().resp();
    client.says("SET k abc").says("BITCOUNT k 1").says("BITCOUNT absent x").hears("+OK\r\n:7\r\n:0\r\n");
    client.says("BITCOUNT k x").hears("-ERR value is not an integer or out of range\r\n");
}
