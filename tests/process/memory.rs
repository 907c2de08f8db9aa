//! The process stays within its memory limit, and misbehaving clients cannot evict or starve the others.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::load_test::{MB, QUICK_LIMIT as LIMIT, first_refusal, sets, store};
use crate::support::{Server, can_run, encode, eventually};

fn start(flags: &str) -> Server {
    Server::start(&format!("--threads 2 --maxmemory {LIMIT} {flags}"))
}

#[test]
fn the_limit_holds_for_hashes_of_any_size() {
    let (server, value) = (start(""), "v".repeat(900));
    for fields in [2, 30, 5000] {
        let hset = |n: usize| encode(&["HSET", &format!("{fields}:{}", n / fields), &n.to_string(), &value]);
        store(&mut server.resp(), (0..LIMIT / value.len()).map(hset));
    }
    server.process.assert_peak_within(LIMIT);
}

#[test]
fn lowering_maxmemory_shrinks_the_process() {
    for policy in ["auto", "allkeys-lru"] {
        let server = Server::start(&format!("--maxmemory 1gb --threads 8 --maxmemory-policy {policy}"));
        let mut client = server.resp();
        store(&mut client, sets("old", 10_000, 40 * MB));
        assert_eq!(client.call(&["CONFIG", "SET", "maxmemory", &LIMIT.to_string()]), "+OK");
        assert!(client.info("used_memory_rss") <= LIMIT);
        store(&mut client, sets("new", 2000, LIMIT / 2));
        let held: usize = client.call(&["DBSIZE"])[1..].parse().unwrap();
        assert!(held * 2000 > LIMIT / 16, "{policy} holds {held} keys");
    }
}

#[test]
fn records_of_messages_count_as_data() {
    let server = start("--maxmemory-policy noeviction");
    let add =
        |producer: usize| encode(&["XADD", "s", "IDMP", &producer.to_string(), "m", "MAXLEN", "0", "*", "f", "v"]);
    assert!(first_refusal(&mut server.resp(), (0..LIMIT / 500).map(add)).is_some());
    server.process.assert_peak_within(LIMIT);
}

#[test]
fn pending_entries_leave_room_to_read_the_largest_value() {
    let (server, large) = (start("--maxmemory-policy noeviction"), "x".repeat(LIMIT / 9));
    let (mut client, groups) = (server.resp(), || (0..100).map(|group| group.to_string()));
    store(&mut client, std::iter::repeat_n(encode(&["XADD", "s", "*", "f", "v"]), 1000));
    store(&mut client, groups().map(|group| encode(&["XGROUP", "CREATE", "s", &group, "0"])));
    assert_eq!(client.call(&["SET", "large", &large]), "+OK");
    assert!(first_refusal(&mut client, sets("k", 10_000, LIMIT)).is_some());
    let mut read = |group: String| client.call(&["XREADGROUP", "GROUP", &group, "c", "STREAMS", "s", ">"]);
    let served = groups().take_while(|group| !read(group.clone()).starts_with("-OOM")).count();
    assert!((1..100).contains(&served), "{served} groups were served");
    assert!(client.call(&["GET", "large"]) == large);
    server.process.assert_peak_within(LIMIT);
}

#[test]
fn code_is_paged_out_before_it_takes_the_room_of_data_that_cannot_go() {
    let server = start("--maxmemory-policy noeviction");
    let own = |name| format!("/proc/{}/{name}", server.process.id());
    let memory = File::open(own("mem"));
    if !can_run(memory.is_ok(), "the right to read a child's memory") {
        return;
    }
    // Reading a page of the server's code through `/proc/PID/mem` makes it resident, as running it would.
    let (memory, mut mapped) = (memory.unwrap(), 0);
    let maps = fs::read_to_string(own("maps")).unwrap();
    for line in maps.lines().filter(|line| line.contains(" /") && line.contains(" r")) {
        let [start, end] = [0, 1].map(|at| u64::from_str_radix(line.split(['-', ' ']).nth(at).unwrap(), 16).unwrap());
        memory.read_exact_at(&mut vec![0; (end - start) as usize], start).unwrap();
        mapped += (end - start) as usize;
    }
    let mut client = server.resp();
    eventually(|| {
        assert_eq!(client.ask("SET k v"), "+OK");
        let resident: usize = ["RssFile", "RssShmem"].iter().filter_map(|name| server.process.status_bytes(name)).sum();
        // The bound is loose: with large folios, much of the program is mapped again at once, but not the libraries.
        (resident < mapped / 16 * 15).then_some(()).ok_or(format!("{resident} are resident, and {mapped} mapped"))
    });
}

#[test]
fn clients_that_never_read_or_never_finish_cost_the_others_nothing() {
    let server = start("");
    let (mut polite, large) = (server.no_evict_client(), "x".repeat(MB));
    store(&mut polite, sets("k", 10_000, 6 * MB).chain([encode(&["SET", "large", &large])]));
    let stalled: Vec<_> = (0..60).map(|_| server.resp()).collect();
    for (number, client) in stalled.iter().enumerate() {
        let request = match number % 3 {
            0 => encode(&["GET", "large"]).repeat(100),
            1 => encode(&["GET", "k1"]).repeat(2000),
            _ => format!("*3\r\n$3\r\nSET\r\n$1\r\nu\r\n$4000000\r\n{large}"),
        };
        client.send_without_blocking(&request);
        assert_eq!(polite.call(&["GET", "k2"]).len(), 10_000);
    }
    assert!(polite.call(&["GET", "large"]) == large);
    assert_eq!(polite.info("evicted_keys"), 0);
    server.process.assert_peak_within(LIMIT);
}

#[test]
fn a_client_may_write_a_long_pipeline_before_it_reads() {
    let server = start("");
    let mut client = server.resp();
    client.call(&["SET", "k", &"v".repeat(1000)]);
    client.send(encode(&["GET", "k"]).repeat(60_000));
    (0..60_000).for_each(|_| assert_eq!(client.reply().len(), 1000));
    server.process.assert_peak_within(LIMIT);
}

#[test]
fn large_uploads_take_turns_when_they_do_not_fit_together() {
    let (server, value) = (start(""), "v".repeat(LIMIT / 8));
    std::thread::scope(|scope| {
        for mut client in (0..6).map(|_| server.no_evict_client()) {
            let value = &value;
            scope.spawn(move || assert_eq!(client.call(&["SET", "k", value]), "+OK"));
        }
    });
    server.process.assert_peak_within(LIMIT);
}

#[test]
fn a_crowd_of_uploads_is_served_without_dropping_any() {
    let (server, request) = (start(""), encode(&["SET", "k", &"v".repeat(LIMIT / 8)]));
    let (mut first, small) = (server.no_evict_client(), encode(&["SET", "k", &"v".repeat(40_000)]));
    let mut crowd: Vec<_> = (0..200).map(|_| server.no_evict_client()).collect();
    let (most, rest) = request.split_at(request.len() - 10);
    first.send(most);
    eventually(|| (crowd[0].info("mem_clients_normal") > LIMIT / 8).then_some(()).ok_or("it is not read".into()));
    crowd.iter_mut().for_each(|client| _ = client.send(&small));
    // After these round trips, each worker has read the requests that were sent before them.
    (0..4).for_each(|_| assert_eq!(server.resp().ask("PING"), "+PONG"));
    assert_eq!(first.send(rest).reply(), "+OK");
    crowd.iter_mut().for_each(|client| assert_eq!(client.reply(), "+OK"));
}

#[test]
fn what_was_sent_before_a_half_close_is_answered() {
    let server = start("");
    let mut client = server.resp();
    client.send("PING\r\n".repeat(1000)).stream.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(client.rest(), "+PONG\r\n".repeat(1000));
}
