//! The behaviour of the simple protocols that needs real sockets and threads.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::thread;
use std::time::Duration;

use crate::support::{Connection, Server, retry_if_stalled};

const ALL_PORTS: [&str; 4] = ["--text-port", "--binary-port", "--frame-port", "--typed-port"];

/// Sends `requests`, closes the writing side of the connection, and returns all the replies.
fn exchange(port: u16, requests: &[u8]) -> Vec<u8> {
    let (mut stream, mut replies) = (Connection::to(port).stream.into_inner(), Vec::new());
    stream.write_all(requests).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    stream.read_to_end(&mut replies).unwrap();
    replies
}

#[test]
fn every_port_answers_what_came_before_the_client_stopped_writing() {
    let (_server, [text, binary, frame, typed]) = Server::start_with(ALL_PORTS, "");
    assert_eq!(exchange(text, b"PUT k 7\nGET k\nGET unfinished"), b"OK\nOK 7\n");
    assert_eq!(exchange(binary, b"\x0d\0\0\0\x01k"), b"\x65\0\0\0\x017");
    let fields = format!("{:.<256}{:.<256}", "k", "7");
    assert_eq!(exchange(frame, format!("1{fields}").as_bytes()), [&[200], fields.as_bytes()].concat());
    assert_eq!(exchange(typed, b"*2\r\n+INCR\r\n+k\r\n"), b":8\r\n");
}

#[test]
fn a_code_that_ends_a_binary_connection_reaches_a_client_that_is_still_writing() {
    let (_server, [port]) = Server::start_with(["--binary-port"], "--maxmemory 40mb");
    for (start, code) in [(&[99][..], 111), (&[11, 255, 0, 0, 0], 114)] {
        let request = [start, &[0; 1 << 20]].concat();
        retry_if_stalled(Duration::from_secs(2), || assert_eq!(exchange(port, &request), [code]));
    }
}

#[test]
fn racing_takes_hand_each_value_to_exactly_one_client() {
    const KEYS: usize = 3000;
    let (_server, [port]) = Server::start_with(["--text-port"], "--threads 4");
    let lines = |line: fn(usize) -> String| (0..KEYS).map(line).collect::<String>().into_bytes();
    assert_eq!(exchange(port, &lines(|key| format!("PUT {key} {key}\n"))), b"OK\n".repeat(KEYS));
    let takes = lines(|key| format!("TAKE {key}\n"));
    let replies = thread::scope(|scope| {
        let racers = [(); 8].map(|()| scope.spawn(|| exchange(port, &takes)));
        String::from_utf8(racers.map(|racer| racer.join().unwrap()).concat()).unwrap()
    });
    let mut taken: Vec<usize> = replies.lines().filter_map(|line| line.strip_prefix("OK ")?.parse().ok()).collect();
    taken.sort();
    assert!(taken.into_iter().eq(0..KEYS));
}

#[test]
fn a_client_past_maxclients_is_told_so_in_its_own_protocol() {
    let (server, ports) = Server::start_with(ALL_PORTS, "--maxclients 1");
    let mut admitted = server.resp();
    assert_eq!(admitted.call(&["PING"]), "+PONG");
    let frame = [&[240], format!("{:.<256}{:.<256}", "", "Error: too many clients").as_bytes()].concat();
    let refusals: [&[u8]; 4] = [b"EUNK\n", &[115], &frame, b"-ERR max number of clients reached\r\n"];
    assert_eq!(ports.map(|port| exchange(port, b"")), refusals);
}
