//! Typed RESP, a small dialect of RESP in which a value is a string or a 32-bit integer.

use super::{Harness, MAX_VALUE, Peer};
use crate::tests::harness::{bulks_in, encode};

const WRONG_TYPE: &str = "-WRONGTYPE Operation against a key holding the wrong kind of value";
const NOT_A_WORD: &str = "-ERR an argument must be a string or an integer\r\n";

impl Peer {
    /// Sends each command and asserts its reply, in which `|` separates lines.
    #[track_caller]
    fn exchange(&self, exchanges: &[(&str, &str)]) {
        for (command, reply) in exchanges {
            self.says(encode(command)).hears(reply.replace('|', "\r\n") + "\r\n");
        }
    }
}

#[test]
fn a_command_may_come_alone_in_any_form() {
    let forms = "+PING\r\n$4\r\nping\r\nPing\r\n\r\nPING\n*1\r\n+PING\r\n";
    Harness::new().typed().says(forms).hears("+PONG\r\n".repeat(5));
}

#[test]
fn a_value_is_an_integer_by_its_text_however_it_was_sent() {
    let client = Harness::new().typed();
    client.says("*3\r\n+SET\r\n:1\r\n:10\r\n*3\r\n+SET\r\n+1\r\n+-7\r\n").hears("+OK\r\n:10\r\n");
    client.exchange(&[("SET 1 2147483647", ":-7"), ("SET 1 -2147483648", ":2147483647"), ("GET 1", ":-2147483648")]);
    for string in ["2147483648", "-2147483649", "007", "+1", "-0", "1.0", "", "é"] {
        let reply = format!("${}|{string}", string.len());
        client.exchange(&[(&format!("SET s '{string}'"), "+OK"), ("GET s", &reply), ("DEL s", ":1")]);
    }
}

#[test]
fn strings_are_set_measured_and_deleted() {
    Harness::new().typed().exchange(&[
        ("GET k", "$-1"),
        ("STRLEN k", ":0"),
        ("SET k old", "+OK"),
        ("SET k né", "$3|old"),
        ("STRLEN k", ":3"),
        ("INCR k", WRONG_TYPE),
        ("DEL k", ":1"),
        ("DEL k", ":0"),
    ]);
}

#[test]
fn counting_starts_at_zero_and_stays_within_32_bits() {
    const OVERFLOW: &str = "-ERR the result would not fit in 32 bits";
    Harness::new().typed().exchange(&[
        ("INCR up", ":1"),
        ("DECR down", ":-1"),
        ("STRLEN up", WRONG_TYPE),
        ("SET up 2147483647", ":1"),
        ("INCR up", OVERFLOW),
        ("DECR up", ":2147483646"),
        ("SET down -2147483648", ":-1"),
        ("DECR down", OVERFLOW),
        ("GET down", ":-2147483648"),
    ]);
}

#[test]
fn a_hash_holds_strings_and_integers() {
    Harness::new().typed().exchange(&[
        ("HSET h a old", ":1"),
        ("HSET h a text", ":1"),
        ("HSET h 2 10", ":1"),
        ("HGET h a", "$4|text"),
        ("HGET h 2", ":10"),
        ("HGET h none", "$-1"),
        ("HEXISTS h a", ":1"),
        ("HEXISTS h none", ":0"),
        ("HLEN h", ":2"),
        ("HSTRLEN h a", ":4"),
        ("HSTRLEN h 2", ":0"),
        ("HSTRLEN h none", ":0"),
        ("HKEYS h", "*2|$1|a|$1|2"),
        ("HVALS h", "*2|$4|text|:10"),
        ("HGETALL h", "*4|$1|a|$4|text|$1|2|:10"),
        ("HDEL h a", ":1"),
        ("HDEL h a", ":0"),
        ("DEL h", ":1"),
        ("HGETALL h", "*0"),
    ]);
}

#[test]
fn a_key_of_the_wrong_type_is_left_as_it_is() {
    let client = Harness::new().typed();
    client.exchange(&[("SET s v", "+OK"), ("HSET h f v", ":1"), ("SET h v", "$-1"), ("GET h", "$-1")]);
    client.exchange(&["STRLEN h", "INCR h", "DECR h"].map(|command| (command, WRONG_TYPE)));
    client.exchange(&["HSET s f v", "HDEL s f", "HEXISTS s f", "HLEN s", "HSTRLEN s f"].map(|line| (line, ":0")));
    client.exchange(&["HKEYS s", "HVALS s", "HGETALL s"].map(|command| (command, "*0")));
    client.exchange(&[("HGET s f", "$-1"), ("GET s", "$1|v"), ("HGETALL h", "*2|$1|f|$1|v")]);
}

#[test]
fn keys_are_listed_by_type() {
    let client = Harness::new().typed();
    client.exchange(&[("STRINGS", "*0"), ("SET s v", "+OK"), ("INCR n", ":1"), ("HSET h f v", ":1")]);
    client.exchange(&[("HASHES", "*1|$1|h")]);
    let mut strings = bulks_in(&client.says("STRINGS\r\n").reply());
    strings.sort();
    assert_eq!(strings, ["n", "s"]);
}

#[test]
fn command_describes_one_or_all() {
    let client = Harness::new().typed();
    client.exchange(&[
        ("COMMAND GET", "*6|$3|get|:2|*0|:1|:1|:1"),
        ("COMMAND ping", "*6|$4|ping|:1|*0|:0|:0|:0"),
        ("COMMAND DOCS", "-ERR unknown command 'DOCS'"),
        ("COMMAND a b", "-ERR wrong number of arguments for 'command' command"),
    ]);
    let all = client.says("COMMAND\r\n").reply();
    assert!(all.starts_with("*19\r\n*6\r\n") && bulks_in(&all).len() == 19, "{all}");
}

#[test]
fn a_bad_request_gets_one_error_and_the_connection_stays() {
    let larder = Harness::new();
    let oversized = String::from_utf8(encode(format!("HSET h {} v", "f".repeat(2 * MAX_VALUE)))).unwrap();
    for (request, error) in [
        ("+FLUSHALL\r\n", "-ERR unknown command 'FLUSHALL'\r\n"),
        ("+GET\r\n", "-ERR wrong number of arguments for 'get' command\r\n"),
        ("*2\r\n+PING\r\n+x\r\n", "-ERR wrong number of arguments for 'ping' command\r\n"),
        ("*5\r\n+DEL\r\n:1\r\n:2\r\n:3\r\n:4\r\n", "-ERR wrong number of arguments: no command takes more than 3\r\n"),
        ("*0\r\n", "-ERR the request has no command\r\n"),
        ("*-1\r\n", "-ERR the request has no command\r\n"),
        ("$-1\r\n", NOT_A_WORD),
        ("*3\r\n+SET\r\n$-1\r\n$1\r\nv\r\n", NOT_A_WORD),
        ("*2\r\n+GET\r\n:ten\r\n", NOT_A_WORD),
        ("*3\r\n+SET\r\n*2\r\n*1\r\n+PING\r\n*0\r\n+v\r\n", NOT_A_WORD),
        (&("*1\r\n".repeat(10_000) + "+PING\r\n"), NOT_A_WORD),
        (&oversized, "-ERR request too large: values may take 2mb\r\n"),
    ] {
        larder.typed().says(format!("{request}+PING\r\n")).hears(format!("{error}+PONG\r\n"));
    }
}

#[test]
fn a_broken_stream_ends_the_connection() {
    let larder = Harness::new();
    for request in ["*x\r\n", "$-2\r\n", "*1\r\nPING\r\n", "$1\r\nlong\r\n", &"+".repeat(64 << 10)] {
        let client = larder.typed();
        assert!(client.says(request).reply().starts_with("-ERR Protocol error") && client.is_closed(), "{request}");
    }
}

#[test]
fn a_full_server_refuses_new_keys() {
    const FULL: &str = "-OOM command not allowed when used memory > 'maxmemory'.";
    Harness::full().typed().exchange(&[("SET a v", FULL), ("HSET a f v", FULL), ("INCR a", FULL), ("GET k", "$1|v")]);
}
