//! RESP parsing, independent of the command: pipelines, inline commands, protocol errors and size limits.

use super::harness::{Harness, encode};

#[test]
fn a_pipeline_is_answered_in_order() {
    let larder = Harness::new();
    let requests: Vec<u8> =
        (0..100).flat_map(|n| [encode(format!("SET k {n:03}")), encode("GET k")].concat()).collect();
    larder.resp().sends(requests).hears((0..100).map(|n| format!("+OK\r\n$3\r\n{n:03}\r\n")).collect::<String>());
}

#[test]
fn inline_commands_take_quotes_and_escapes() {
    let client = Harness::new().resp();
    client.sends("\r\n  set 'it\\'s' \"a b\\x41\\n\"\n").hears("+OK\r\n");
    client.sends("GET \"it's\"\r\n*0\r\n*-1\r\n").hears("$5\r\na bA\n\r\n");
}

#[test]
fn a_stream_that_cannot_be_resynchronised_gets_an_error_and_is_closed() {
    let larder = Harness::new();
    let long = "1".repeat(70_000);
    for (request, cause) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*2147483648\r\n", "invalid multibulk length"),
        ("*1\r\n+PING\r\n", "expected '$', got '+'"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        ("*1\r\n$536870913\r\n", "invalid bulk length"),
        ("GET \"k\r\n", "unbalanced quotes in request"),
        ("GET \"k\"x\r\n", "unbalanced quotes in request"),
        (&long, "too big inline request"),
        (&format!("*{long}"), "too big mbulk count string"),
        (&format!("*1\r\n${long}"), "too big bulk count string"),
    ] {
        assert!(larder.resp().sends(request).hears(format!("-ERR Protocol error: {cause}\r\n")).is_closed());
    }
}

#[test]
fn unknown_commands_and_wrong_counts_leave_the_connection_open() {
    let client = Harness::new().resp();
    client.says("NOPE a \"b\\r\\nc\"").hears("-ERR unknown command 'NOPE', with args beginning with: 'a' 'b  c' \r\n");
    client.says("GET").hears("-ERR wrong number of arguments for 'get' command\r\n");
    client.says("PING").hears("+PONG\r\n");
}

#[test]
fn a_value_over_the_limit_is_refused_before_it_arrives_and_the_old_one_stays() {
    let client = Harness::new().resp();
    client.says("SET k old").hears("+OK\r\n");
    client.sends("*4\r\n$3\r\nSET\r\n$1\r\nk\r\n$3000000\r\n");
    client.hears("-ERR request too large: this maxmemory allows values of 2mb\r\n");
    client.sends(vec![b'*'; 3_000_000]).sends("\r\n$2\r\nXX\r\n").hears("");
    client.says("GET k").hears("$3\r\nold\r\n");
}

#[test]
fn a_command_may_have_many_arguments_up_to_a_limit() {
    let client = Harness::new().resp();
    client.says(format!("PING{}", " a".repeat(5000))).hears("-ERR wrong number of arguments for 'ping' command\r\n");
    client.says(format!("PING{}", " a".repeat(33_000)));
    client.hears("-ERR too many arguments: this maxmemory allows 32768\r\n");
    client.says("PING").hears("+PONG\r\n");
}
