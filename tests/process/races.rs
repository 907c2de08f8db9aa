//! Commands are atomic while many clients race on several workers.

use std::thread;

use crate::support::{Connection, Server};

const CLIENTS: usize = 8;

fn race(server: &Server, client: impl Fn(usize, Connection) + Sync) {
    thread::scope(|scope| {
        for number in 0..CLIENTS {
            let (client, connection) = (&client, server.resp());
            scope.spawn(move || client(number, connection));
        }
    });
}

#[test]
fn no_increment_is_lost_between_incr_and_cas() {
    let server = Server::start("--threads 4");
    server.resp().call(&["SET", "n", "0"]);
    race(&server, |number, mut redis| {
        let mut memcached = Connection::to(server.memcached_port);
        for _ in 0..200 {
            if number % 2 == 0 {
                assert!(redis.call(&["INCR", "n"]).starts_with(':'));
                continue;
            }
            loop {
                let token = memcached.send("gets n\r\n").line().rsplit(' ').next().unwrap().to_owned();
                let next = (memcached.line().parse::<u32>().unwrap() + 1).to_string();
                assert_eq!(memcached.line(), "END");
                match memcached.send(format!("cas n 0 0 {} {token}\r\n{next}\r\n", next.len())).line().as_str() {
                    "STORED" => break,
                    other => assert_eq!(other, "EXISTS"),
                }
            }
        }
    });
    assert_eq!(server.resp().call(&["GET", "n"]), (CLIENTS * 200).to_string());
}

#[test]
fn an_mset_is_never_seen_in_part() {
    let server = Server::start("--threads 4");
    let keys = ["a", "b", "c", "d", "e", "f", "g", "h"];
    race(&server, |number, mut redis| {
        for round in 0..300 {
            // Each in an order of its own, which would deadlock if shards were taken as they come.
            let (value, keys) =
                (format!("{number}:{round}"), keys.iter().cycle().skip(number + round).take(keys.len()));
            let pairs = keys.clone().flat_map(|key| [*key, &value]);
            assert_eq!(redis.call(&["MSET"].into_iter().chain(pairs).collect::<Vec<_>>()), "+OK");
            let seen = redis.call(&["MGET"].into_iter().chain(keys.copied()).collect::<Vec<_>>());
            assert!(seen.split(' ').all(|value| seen.starts_with(&format!("{value} "))), "{seen}");
        }
    });
}
