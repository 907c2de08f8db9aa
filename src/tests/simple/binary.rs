//! The simple binary protocol. Requests: 11 PUT, 12 DEL, 13 GET, 14 TAKE, 21 STATS. Replies: 101 OK, 111-116 errors.

use super::{Harness, MAX_VALUE, message};

#[test]
fn a_value_is_put_read_taken_and_deleted() {
    let client = Harness::new().binary();
    client.says(b"\x0d\0\0\0\x01k").hears([112]);
    client.says(b"\x0b\0\0\0\x01k\0\0\0\x02\0\xff").hears([101]);
    client.says(b"\x0d\0\0\0\x01k").hears(b"\x65\0\0\0\x02\0\xff");
    client.says(b"\x0e\0\0\0\x01k\x0e\0\0\0\x01k").hears(b"\x65\0\0\0\x02\0\xff\x70");
    client.says(message(11, &[b"k", b"v"])).says(b"\x0c\0\0\0\x01k\x0c\0\0\0\x01k").hears([101, 101, 112]);
    client.says([21]).hears(message(101, &[b"PUTS=2 DELS=2 GETS=2 TAKES=2 KEYS=0"]));
}

#[test]
fn a_key_and_a_value_may_be_empty() {
    Harness::new().binary().says(message(11, &[b"", b""])).says(message(13, &[b""])).hears([101, 101, 0, 0, 0, 0]);
}

#[test]
fn an_unknown_code_ends_the_connection() {
    assert!(Harness::new().binary().says([99, 21]).hears([111]).is_closed());
}

#[test]
fn a_length_over_the_limit_is_refused_before_its_bytes_come() {
    let larder = Harness::new();
    let (longest, too_long) = (vec![0; MAX_VALUE], (MAX_VALUE as u32 + 1).to_be_bytes());
    larder.binary().says(message(11, &[b"k", &longest])).hears([101]);
    assert!(larder.binary().says(message(11, &[b"k"])).says(too_long).hears([114]).is_closed());
    assert!(larder.binary().says([13, 255, 255, 255, 255]).hears([114]).is_closed());
    assert!(larder.binary().says(message(11, &[&longest])).says([0, 16, 0, 0]).hears([114]).is_closed());
    larder.binary().says(message(14, &[b"k"])).hears(message(101, &[&longest]));
}

#[test]
fn a_full_server_says_so_and_ends_the_connection() {
    assert!(Harness::full().binary().says(message(11, &[b"other", b"v"])).hears([116]).is_closed());
}

#[test]
fn a_request_that_waits_for_room_is_counted_once() {
    let larder = Harness::new();
    let (client, value) = (larder.binary(), vec![7; 500_000]);
    for key in 0..40 {
        client.says(message(11, &[&[key], &value])).hears([101]);
        client.says(message(13, &[&[key]])).hears(message(101, &[&value]));
    }
    assert!(!larder.resp().says("INFO stats").reply().contains("evicted_keys:0"));
    assert!(client.says([21]).reply().contains("PUTS=40 DELS=0 GETS=40 TAKES=0"));
}
