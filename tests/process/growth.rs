//! Ten times the keys, elements, clients or log take about ten times the memory.
//!
//! `LARDER_GROWTH=100` is the long form. It makes each job that many times as large, and compares CPU time too.

use std::time::Duration;

use crate::directory::Directory;
use crate::load_test::{MB, store};
use crate::support::{Connection, Server, allow_open_files, size};

const FLAGS: &str = "--threads 1 --maxmemory 512mb";

/// The bytes that a job held at its peak, and the server's CPU time for the whole job.
type Cost = (usize, Duration);

fn compare(name: &str, (quick, most): (usize, usize), job: impl Fn(usize) -> Cost) {
    let scale = size("LARDER_GROWTH", 1);
    let size = (quick * scale).min(most);
    let [(bytes, time), (more_bytes, more_time)] = [size, 10 * size].map(job);
    println!("{name}: {size} take {bytes} bytes and {time:.1?}; ten times as many, {more_bytes} and {more_time:.1?}");
    assert!(more_bytes <= 13 * bytes + MB, "{name}: from {bytes} to {more_bytes} bytes");
    // The factor of 25 allows for deeper trees and cache misses. Quadratic work would take 100 times as long.
    assert!(scale == 1 || more_time <= 25 * time, "{name}: from {time:?} to {more_time:?}");
}

/// Measures `job` on a new server. The job calls its last argument at the moment when it holds the most memory.
fn cost(job: impl FnOnce(&Server, &mut Connection, &mut dyn FnMut(&mut Connection))) -> Cost {
    let server = Server::start(FLAGS);
    let mut client = server.resp();
    let (heap, start, mut peak) = (client.info("allocator_active"), client.cpu_time(), 0);
    job(&server, &mut client, &mut |client| peak = client.info("allocator_active"));
    (peak.saturating_sub(heap), client.cpu_time() - start)
}

/// The commands of `template`, repeated with each number from 1 to `count` in place of `@`.
fn numbered(template: &str, count: usize) -> impl Iterator<Item = String> {
    (1..=count)
        .flat_map(move |n| template.split("; ").map(move |command| command.replace('@', &n.to_string()) + "\r\n"))
}

#[test]
fn keys_and_elements() {
    for (fill, drain) in [
        ("SET key:@ value", "GET key:@; RANDOMKEY; DEL key:@"),
        ("SET key:@ value EX 1000@", "PEXPIRE key:@ 1"),
        ("APPEND text 0123456789", "GETRANGE text @ @; SETRANGE text @ x"),
        ("HSET hash field:@ value", "HRANDFIELD hash; HSCAN hash @; HDEL hash field:@"),
        ("SADD set member:@", "SISMEMBER set member:@; SPOP set"),
        ("ZADD ranks @ member:@; ZADD ties 0 member:@", "ZRANK ties member:@; ZCOUNT ranks @ +inf; ZPOPMIN ranks"),
        ("RPUSH list element:@", "LINDEX list -1; LMOVE list list LEFT RIGHT; LPOP list"),
        (
            "XADD log @-1 f v; XREADGROUP GROUP g c@ STREAMS log >",
            "XRANGE log @ + COUNT 1; XACK log g @-1; XDEL log @-1",
        ),
        (
            "XADD log @-1 f v; XREADGROUP GROUP g c STREAMS log >; XNACK log g FAIL IDS 1 @-1",
            "XREADGROUP GROUP g d COUNT 1 CLAIM 0 STREAMS log >; XACKDEL log g ACKED IDS 1 @-1",
        ),
        ("XADD log IDMPAUTO producer:@ * f v", "XADD log IDMPAUTO producer:@ * f v; XINFO STREAM log"),
        ("XGROUP CREATE log group:@ 0", "XGROUP DESTROY log group:@"),
        ("WATCH key:@", "SET key:@ value"),
    ] {
        compare(fill, (100, usize::MAX), |count| {
            cost(|_, client, at_peak| {
                assert_eq!(client.ask("XGROUP CREATE log g 0 MKSTREAM"), "+OK");
                store(client, numbered(fill, count));
                at_peak(client);
                store(client, numbered(drain, count));
            })
        });
    }
}

#[test]
fn clients_that_idle_block_watch_and_subscribe() {
    let most = (allow_open_files() / 20).min(900);
    for (wait, release) in [
        ("PING", "PING"),
        ("PING; BLPOP jobs 0", "RPUSH jobs @"),
        ("PING; BLPOP jobs:@ 1000", "RPUSH jobs:@ @"),
        ("PING; XREADGROUP GROUP g c@ COUNT 1 BLOCK 0 STREAMS log >", "XADD log * f @"),
        ("WATCH all own:@", "SET own:@ value; INCR all"),
        ("SUBSCRIBE all own:@", "PUBLISH own:@ news"),
    ] {
        compare(wait, (8, most), |count| {
            cost(|server, observer, at_peak| {
                assert_eq!(observer.ask("XGROUP CREATE log g 0 MKSTREAM"), "+OK");
                let mut crowd: Vec<_> = (0..count).map(|_| server.resp()).collect();
                for (n, client) in (1..).zip(&mut crowd) {
                    client.send(wait.replace('@', &format!("{n}")).replace("; ", "\r\n") + "\r\n").reply();
                }
                at_peak(observer);
                store(observer, numbered(release, count));
                observer.await_info("blocked_clients", 0);
                drop(crowd);
                observer.await_info("connected_clients", 1);
            })
        });
    }
}

#[test]
fn writing_a_log_and_starting_from_it() {
    for fill in ["SET key:@ value", "SET key @", "HSET hash field:@ value", "RPUSH hash @"] {
        compare(&format!("a log of {fill}"), (200, usize::MAX), |count| {
            let (directory, mut total) = (Directory::new(), Cost::default());
            // The second server recovers and reads what the first wrote.
            for commands in [numbered(fill, count), numbered("COPY hash copy; GET key:@", 1)] {
                let server = directory.start(FLAGS);
                let mut client = server.resp();
                store(&mut client, commands);
                total = (client.info("used_memory_dataset"), total.1 + client.cpu_time());
            }
            total
        });
    }
}
