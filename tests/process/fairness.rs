//! One client's work does not starve the others. These tests count work and order; `loads.rs` measures waiting time.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use crate::load_test::store;
use crate::support::{Connection, Server, TIMEOUT, allow_open_files, encode, eventually};

/// How many of a pipeline's `steps` have run when another client, which became ready just after it, is served.
fn steps_before_another_turn(step: &str, steps: usize) -> usize {
    let server = Server::start("--threads 1 --maxmemory 64mb");
    let (mut starter, mut hog, mut other) = (server.resp(), server.resp(), server.resp());
    store(&mut starter, (0..200).map(|element| format!("RPUSH list {element}\r\n")));
    // Both clients block until the server has read all their requests, so the speed of sending does not matter.
    let pipeline = format!("BLPOP hog 0\r\n{}", format!("INCR steps\r\n{step}").repeat(steps));
    hog.send(&pipeline);
    other.send("BLPOP other 0\r\nINCRBY steps 0\r\n");
    eventually(|| {
        let list = starter.ask("CLIENT LIST");
        let buffers = list.split(' ').filter_map(|field| field.strip_prefix("qbuf=")?.parse::<usize>().ok());
        (list.matches("flags=b").count() == 2 && buffers.max() >= Some(pipeline.len())).then_some(()).ok_or(list)
    });
    starter.send("MULTI\r\nRPUSH hog go\r\nRPUSH other go\r\nEXEC\r\n");
    assert_eq!(other.reply(), "other go");
    other.reply()[1..].parse().unwrap()
}

#[test]
fn a_long_pipeline_gives_way_whether_its_requests_are_cheap_or_costly() {
    assert!(steps_before_another_turn("", 40_000) < 20_000);
    assert!(steps_before_another_turn("SORT list STORE sorted\r\n", 1000) < 500);
}

#[test]
fn every_command_gives_up_on_a_pattern_built_to_backtrack() {
    let (server, name) = (Server::start(""), "a".repeat(10_000));
    let (mut client, pattern) = (server.resp(), format!("*{}b", &name[..1000]));
    let writes = ["SET @ v", "HSET h @ v", "SADD s @", "ZADD z 0 @"];
    store(&mut client, writes.iter().map(|write| write.replace('@', &name) + "\r\n"));
    for command in ["KEYS", "SCAN 0 COUNT 999 MATCH", "HSCAN h 0 MATCH", "SSCAN s 0 MATCH", "ZSCAN z 0 MATCH"] {
        assert!(client.ask(&format!("{command} {pattern}")).contains("backtracks too much"), "{command}");
    }
}

/// Names that all collide under the hashes that multiply by 31 or by 33 and add a byte.
fn colliding_names() -> impl Iterator<Item = String> {
    let names = |pair: [&'static str; 2]| (0..512).map(move |n: usize| (0..9).map(|bit| pair[n >> bit & 1]).collect());
    names(["Aa", "BB"]).chain(names(["Ez", "FY"]))
}

/// Scans colliding names and returns the first batch. Batches must be small: a scan cannot stop inside a collision.
fn first_batch(client: &mut Connection, write: &str, scan: &str) -> String {
    store(client, colliding_names().map(|name| write.replace('@', &name) + "\r\n"));
    let (mut cursor, mut batches) = ("0".to_owned(), Vec::new());
    while batches.is_empty() || cursor != "0" {
        let reply = client.ask(&format!("{scan} {cursor} COUNT 20"));
        let (next, batch) = reply.split_once(' ').unwrap();
        assert!(batch.split(' ').count() < 256, "{scan} gave {batch}");
        cursor = next.to_owned();
        batches.push(batch.to_owned());
    }
    batches.swap_remove(0)
}

#[test]
fn keys_fields_and_members_are_spread_by_hashes_that_differ_in_each_process() {
    let servers = [(); 2].map(|()| Server::start("--threads 1"));
    for (write, scan) in
        [("SET @ v", "SCAN"), ("HSET h @ v", "HSCAN h"), ("SADD s @", "SSCAN s"), ("ZADD z 0 @", "ZSCAN z")]
    {
        let [first, second] = servers.each_ref().map(|server| first_batch(&mut server.resp(), write, scan));
        assert_ne!(first, second, "{scan}");
    }
}

/// The connections use a Unix socket, since other tests need the machine's TCP ports.
#[test]
fn ten_thousand_connections_are_served_with_the_default_settings() {
    let count = allow_open_files().saturating_sub(4000).min(10_000);
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("redis");
    let server = Server::start(&format!("--unixsocket {}", path.display()));
    let mut observer = server.resp();
    assert_eq!(observer.info("maxclients"), 10_000);
    let mut crowd: Vec<_> = (1..count).map(|_| UnixStream::connect(&path).unwrap()).collect();
    crowd.iter_mut().for_each(|client| client.write_all(encode(&["PING"]).as_bytes()).unwrap());
    for client in &mut crowd {
        let mut reply = [0; 7];
        client.set_read_timeout(Some(TIMEOUT)).and_then(|()| client.read_exact(&mut reply)).unwrap();
        assert_eq!(&reply, b"+PONG\r\n");
    }
    assert_eq!(observer.info("connected_clients"), count.max(1));
}
