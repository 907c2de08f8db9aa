//! The process keeps to its limit, and clients that misbehave do not cost the others their data or their turn.

use std::io::Write;

use crate::support::{Connection, Server, encode};

const MB: usize = 1 << 20;

/// An unoptimised binary has several times the code of a real one, and at 16mb that would leave no room for data.
const LIMIT: usize = 32 * MB;

fn start(flags: &str) -> Server {
    Server::start(&format!("--threads 2 --maxmemory {LIMIT} {flags}"))
}

#[track_caller]
fn assert_within_limit(server: &Server) {
    let peak = server.process.peak_memory().unwrap_or(0);
    assert!(peak <= LIMIT, "the peak was {peak} bytes");
}

/// Sends commands a hundred at a time, and checks that none is refused.
fn load(client: &mut Connection, commands: impl Iterator<Item = String>) {
    for batch in commands.collect::<Vec<_>>().chunks(100) {
        client.send(batch.concat());
        batch.iter().for_each(|_| assert!(!client.reply().starts_with('-')));
    }
}

fn sets(prefix: &str, size: usize, total: usize) -> impl Iterator<Item = String> {
    let value = "v".repeat(size);
    (0..total / size).map(move |n| encode(&["SET", &format!("{prefix}{n}"), &value]))
}

#[test]
fn the_limit_holds_while_value_sizes_shift() {
    let server = start("");
    for size in [700, 3000, 40_000, LIMIT / 8, 20_000, 1000] {
        load(&mut server.resp(), sets(&format!("{size}:"), size, LIMIT));
    }
    assert!(server.resp().info("evicted_keys") > 0);
    assert_within_limit(&server);
}

#[test]
fn the_limit_holds_for_hashes_of_any_size() {
    let (server, value) = (start(""), "v".repeat(900));
    for fields in [2, 30, 5000] {
        let hset = |n: usize| encode(&["HSET", &format!("{fields}:{}", n / fields), &n.to_string(), &value]);
        load(&mut server.resp(), (0..LIMIT / value.len()).map(hset));
    }
    assert_within_limit(&server);
}

#[test]
fn lowering_maxmemory_shrinks_the_process() {
    let server = Server::start("--maxmemory 128mb");
    let mut client = server.resp();
    load(&mut client, sets("k", 10_000, 80 * MB));
    assert_eq!(client.call(&["CONFIG", "SET", "maxmemory", &LIMIT.to_string()]), "+OK");
    assert!(client.info("used_memory_rss") <= LIMIT);
    assert!(client.call(&["DBSIZE"]) != ":0");
}

#[test]
fn clients_that_never_read_or_never_finish_cost_the_others_nothing() {
    let server = start("");
    let (mut polite, large) = (server.resp(), "x".repeat(MB));
    load(&mut polite, sets("k", 10_000, 6 * MB).chain([encode(&["SET", "large", &large])]));
    let rude: Vec<_> = (0..60).map(|_| server.resp()).collect();
    for (number, client) in rude.iter().enumerate() {
        let request = match number % 3 {
            0 => encode(&["GET", "large"]).repeat(100),
            1 => encode(&["GET", "k1"]).repeat(2000),
            _ => format!("*3\r\n$3\r\nSET\r\n$1\r\nu\r\n$4000000\r\n{large}"),
        };
        let mut stream = client.stream.get_ref();
        stream.set_nonblocking(true).unwrap();
        // As much as the server will take, which may be none if it has dropped the client.
        stream.write_all(request.as_bytes()).ok();
        assert_eq!(polite.call(&["GET", "k2"]).len(), 10_000);
    }
    assert!(polite.call(&["GET", "large"]) == large);
    assert_eq!(polite.info("evicted_keys"), 0);
    assert_within_limit(&server);
}

#[test]
fn a_client_may_write_a_long_pipeline_before_it_reads() {
    let server = start("");
    let mut client = server.resp();
    client.call(&["SET", "k", &"v".repeat(1000)]);
    client.send(encode(&["GET", "k"]).repeat(60_000));
    (0..60_000).for_each(|_| assert_eq!(client.reply().len(), 1000));
    assert_within_limit(&server);
}

#[test]
fn large_uploads_take_turns_when_they_do_not_fit_together() {
    let (server, value) = (start(""), "v".repeat(LIMIT / 8));
    std::thread::scope(|scope| {
        for mut client in (0..6).map(|_| server.resp()) {
            let value = &value;
            scope.spawn(move || assert_eq!(client.call(&["SET", "k", value]), "+OK"));
        }
    });
    assert_within_limit(&server);
}

#[test]
fn what_was_sent_before_a_half_close_is_answered() {
    let server = start("");
    let mut client = server.resp();
    client.send("PING\r\n".repeat(1000)).stream.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(client.rest(), "+PONG\r\n".repeat(1000));
}
