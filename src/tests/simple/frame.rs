//! The frame protocol, in which every message is 513 bytes: a code, and a key and a value padded with dots.

use super::{Harness, frame};

#[test]
fn a_value_is_put_read_and_deleted() {
    let client = Harness::new().frames();
    client.says(frame(b'1', "k", "")).hears(frame(240, "k", "ERROR: GET key not found"));
    client.says(frame(b'2', "k", "v")).hears(frame(200, "k", "v"));
    client.says(frame(b'1', "k", "ignored")).hears(frame(200, "k", "v"));
    client.says(frame(b'3', "k", "")).hears(frame(200, "k", "Success: Key deleted"));
    client.says(frame(b'3', "k", "")).hears(frame(240, "k", "Error: DEL key not found"));
}

#[test]
fn only_the_dots_at_the_end_are_padding() {
    let larder = Harness::new();
    let (full, dotted) = ("x".repeat(256), format!("{}x", ".".repeat(40)));
    for (key, value) in [(".a.b", "1..2"), (&full, &full), (&dotted, &dotted), ("", "")] {
        larder.frames().says(frame(b'2', key, value)).hears(frame(200, key, value));
        larder.resp().says(format!("GET '{key}'")).hears(format!("${}\r\n{value}\r\n", value.len()));
    }
}

#[test]
fn an_unknown_code_is_refused_and_the_next_frame_is_served() {
    let requests = [frame(1, "k", "v"), frame(b'2', "k", "v")].concat();
    let replies = [frame(240, "k", "Error: Invalid request"), frame(200, "k", "v")].concat();
    Harness::new().frames().says(requests).hears(replies);
}

#[test]
fn a_value_that_a_field_cannot_hold_is_an_error() {
    let larder = Harness::new();
    larder.text().says(format!("PUT long {}\nPUT dot end.\n", "v".repeat(257))).hears("OK\nOK\n");
    let client = larder.frames();
    client.says(frame(b'1', "long", "")).hears(frame(240, "long", "Error: the value is longer than 256 bytes"));
    client.says(frame(b'1', "dot", "")).hears(frame(240, "dot", "Error: the value ends in a dot"));
}

#[test]
fn a_full_server_says_so_and_goes_on() {
    let client = Harness::full().frames();
    client.says(frame(b'2', "other", "v")).hears(frame(240, "other", "Error: out of memory"));
    client.says(frame(b'1', "k", "")).hears(frame(200, "k", "v"));
}
