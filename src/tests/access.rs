//! Access control: passwords, what an unauthenticated client may do, protected mode, and HTTP sent to a data port.

use super::harness::{Harness, instance, pipeline, settings};
use crate::clients::Dialect;
use crate::config::Setting;
use crate::protocol::protected_mode_error;

const NOAUTH: &str = "-NOAUTH Authentication required.\r\n";
pub const WRONGPASS: &str = "-WRONGPASS invalid username-password pair or user is disabled.\r\n";

fn with_password() -> Harness {
    Harness::with("requirepass sesame")
}

#[test]
fn nothing_runs_before_the_right_password() {
    let client = with_password().resp();
    client.says("SET k v").hears(NOAUTH).sends("PING\r\n").hears(NOAUTH);
    for guess in ["sesam", "sesame!", "Sesame", "\"sesame\\x00\"", "\"\"", "bob sesame"] {
        client.says(format!("AUTH {guess}")).hears(WRONGPASS).says("GET k").hears(NOAUTH);
    }
    client.says("AUTH sesame").hears("+OK\r\n").says("GET k").hears("$-1\r\n");
    client.says("AUTH wrong").hears(WRONGPASS).says("PING").hears("+PONG\r\n");
    client.says("RESET").hears("+RESET\r\n").says("PING").hears(NOAUTH);
    client.says("AUTH default sesame").hears("+OK\r\n");
}

#[test]
fn hello_authenticates_or_changes_nothing() {
    let larder = with_password();
    let client = larder.resp();
    assert!(client.says("HELLO 3").reply().starts_with("-NOAUTH HELLO must be called with"));
    client.says("HELLO 3 AUTH default wrong SETNAME a").hears(WRONGPASS);
    client.says("AUTH sesame").says("CLIENT GETNAME").hears("+OK\r\n$-1\r\n");
    let client = larder.resp();
    assert!(client.says("HELLO 3 AUTH default sesame").reply().starts_with("%7\r\n"));
    client.says("GET k").hears("_\r\n");
}

#[test]
fn a_large_request_may_follow_the_password_at_once() {
    let (larder, value) = (with_password(), "v".repeat(100_000));
    let requests = pipeline(&["AUTH sesame", &format!("SET k {value}"), "DEL a b c d e f g h i j k"]);
    larder.resp().sends(requests).hears("+OK\r\n+OK\r\n:1\r\n");
    let requests = format!("set x 0 0 8\r\nu sesame\r\nset k 0 0 100000\r\n{value}\r\n");
    larder.memcached().sends(requests).hears("STORED\r\nSTORED\r\n");
}

#[test]
fn a_client_without_the_password_may_send_little() {
    let larder = with_password();
    for (client, request, error) in [
        (larder.resp(), "*11\r\n".into(), "-ERR Protocol error: unauthenticated multibulk length\r\n"),
        (larder.resp(), "*1\r\n$9000\r\n".into(), "-ERR Protocol error: unauthenticated bulk length\r\n"),
        (larder.resp(), "*1\r\n$9000000\r\n".into(), "-ERR Protocol error: unauthenticated bulk length\r\n"),
        (larder.resp(), "a".repeat(9000), "-ERR Protocol error: too big inline request\r\n"),
        (larder.memcached(), "set k 0 0 9000\r\n".into(), "CLIENT_ERROR unauthenticated\r\n"),
        (larder.memcached(), format!("get {}", "k ".repeat(5000)), "CLIENT_ERROR unauthenticated\r\n"),
    ] {
        assert!(client.sends(request).hears(error).is_closed());
    }
    let client = larder.resp();
    assert_eq!(client.sends("PING x\r\n".repeat(2000)).reply().matches(NOAUTH).count(), 1024);
    assert!(client.is_closed());
}

#[test]
fn reset_brings_the_limit_back() {
    let larder = with_password();
    let requests = pipeline(&["AUTH sesame", "RESET", &format!("SET k {}", "v".repeat(9000))]);
    larder.resp().sends(requests).hears("+OK\r\n+RESET\r\n-ERR Protocol error: unauthenticated bulk length\r\n");
}

#[test]
fn a_password_that_is_set_later_binds_only_new_clients() {
    let larder = Harness::new();
    let old = larder.resp();
    old.says("CONFIG SET requirepass sesame").says("PING").hears("+OK\r\n+PONG\r\n");
    let new = larder.resp();
    new.says("PING").hears(NOAUTH);
    old.says("CONFIG SET requirepass other").hears("+OK\r\n");
    new.says("AUTH sesame").hears(WRONGPASS);
    old.says("CONFIG GET requirepass").hears("*2\r\n$11\r\nrequirepass\r\n$5\r\nother\r\n");
    old.says("CONFIG SET requirepass \"\"").hears("+OK\r\n");
    new.says("PING").hears("+PONG\r\n");
}

#[test]
fn the_password_is_neither_shown_nor_quoted() {
    let (mut settings, setting) = (settings("requirepass sesame"), Setting::named("requirepass").unwrap());
    let shown = setting.get(&settings);
    assert_eq!(shown, "(redacted)");
    assert!(setting.set(&mut settings, &shown).is_err());
    assert!(!setting.set(&mut settings, "sesame".repeat(200)).unwrap_err().contains("sesame"));
}

#[test]
fn memcached_text_clients_authenticate_with_a_set() {
    let client = with_password().memcached();
    for request in ["get k\r\n", "mn\r\n", "version\r\n", "flush_all noreply\r\n", "add k 0 0 8\r\nu sesame\r\n"] {
        client.sends(request).hears("CLIENT_ERROR unauthenticated\r\n");
    }
    client.sends("set k 0 0 6\r\nsesame\r\n").hears("CLIENT_ERROR bad authentication token format\r\n");
    client.sends("set k 0 0 7\r\nu wrong\r\n").hears("CLIENT_ERROR authentication failure\r\n");
    client.sends("set k 0 -1 8\r\nu sesame\r\n").hears("STORED\r\n").sends("get k\r\n").hears("END\r\n");
}

#[test]
fn a_password_cannot_be_set_while_a_simple_port_would_bypass_it() {
    let larder = Harness::with("text-port 888");
    let client = larder.resp();
    assert!(client.says("CONFIG SET requirepass sesame").reply().contains("text-port cannot ask for the password"));
    larder.resp().says("PING").hears("+PONG\r\n");
    let larder = Harness::with("text-port 888 allow-unauthenticated-ports yes");
    larder.resp().says("CONFIG SET requirepass sesame").hears("+OK\r\n");
    larder.connect(Dialect::Text).says("PUT k v\n").hears("OK\n");
}

#[test]
fn clients_cannot_change_a_path() {
    let larder = Harness::new();
    for setting in crate::config::SETTINGS.iter().filter(|setting| setting.placeholder == "PATH") {
        let reply = larder.resp().says(format!("CONFIG SET {} elsewhere", setting.name)).reply();
        assert!(reply.contains("can't set immutable config"), "{reply}");
    }
}

#[test]
fn protected_mode_refuses_other_hosts_where_no_password_is_asked() {
    let refuses = |flags, peer: &str, can_ask: bool| {
        settings(flags).protects_from(peer.parse().unwrap(), can_ask && instance(flags).access.needs_authentication())
    };
    for local in ["127.0.0.1", "127.8.0.2", "::1", "::ffff:127.0.0.1"] {
        assert!(!refuses("", local, true) && !refuses("", local, false));
    }
    for other in ["192.0.2.1", "2001:db8::1", "::ffff:192.0.2.1"] {
        assert!(refuses("", other, true) && refuses("requirepass sesame", other, false));
        assert!(!refuses("requirepass sesame", other, true) && !refuses("protected-mode no", other, false));
    }
    assert!(protected_mode_error(Dialect::Resp).starts_with(b"-DENIED "));
    assert_eq!(protected_mode_error(Dialect::Frame).len(), 513);
}

#[test]
fn an_http_request_is_closed_before_its_body_runs() {
    let larder = Harness::new();
    let frame = format!("2{:.<256}{:.<256}", "k", "v");
    for (dialect, body) in [
        (Dialect::Resp, "SET k v\r\n"),
        (Dialect::Memcached, "set k 0 0 1\r\nv\r\n"),
        (Dialect::Text, "PUT k v\n"),
        (Dialect::Binary, "\x0b\0\0\0\x01k\0\0\0\x01v"),
        (Dialect::Frame, &frame),
        (Dialect::Typed, "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv\r\n"),
    ] {
        // A path of 494 bytes makes the HTTP head exactly one frame long, so that the body is a valid frame.
        for (method, path_len) in [("POST", 494), ("GET", 0), ("PUT", 3000), ("POST", 70_000)] {
            let request = format!("{method} /{} HTTP/1.1\r\n\r\n{body}", "a".repeat(path_len));
            assert!(larder.connect(dialect).sends(request).is_closed(), "{dialect:?} {method}");
        }
    }
    assert!(larder.resp().sends("PING\r\nHost: a\r\nSET k v\r\n").hears("+PONG\r\n").is_closed());
    larder.resp().says("DBSIZE").hears(":0\r\n");
}

#[test]
fn a_key_that_looks_like_a_path_is_not_http() {
    let larder = Harness::new();
    larder.connect(Dialect::Text).says("PUT /index HTTP\n").hears("OK\n");
    larder.resp().sends("GET /index\r\n").hears("$4\r\nHTTP\r\n");
}
