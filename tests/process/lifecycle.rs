//! What an operator sees: starting, refusing to start, warnings and stopping.

use crate::directory::Directory;
use crate::support::{Connection, Process, Server, occupy_port};

#[test]
fn start_up_says_the_limit_and_where_it_listens() {
    let mut server = Server::start("--maxmemory 48mb --threads 2 --maxclients 50");
    let (_, log) = server.process.stop("TERM");
    assert!(log[0].ends_with("maxmemory 48mb, policy auto, threads 2, maxclients 50"), "{log:#?}");
    assert!(log[1].ends_with(&format!("listening on 127.0.0.1:{} for redis clients", server.port)), "{log:#?}");
    assert!(log[2].ends_with(&format!("127.0.0.1:{} for memcached clients", server.memcached_port)), "{log:#?}");
    assert_eq!(log.iter().filter(|line| !line.contains("as root")).count(), 4, "{log:#?}");
}

#[test]
fn a_bad_flag_gets_one_line_that_says_what_to_do() {
    let (_listener, port) = occupy_port();
    for (flags, advice) in [
        ("--maxmemory 2gigs", "larder: --maxmemory \"2gigs\" is not a size. Write it like 2gb."),
        ("--maxmemory 1mb", "Choose from 16mb"),
        ("--maxmemory-policy newest", "is not one of auto, allkeys-lru"),
        ("--memcached-port 70000", "Choose a number from 1 to 65535"),
        ("--threads -1", "is not a whole number"),
        ("--maxmemroy 1gb", "'--maxmemory'. See larder --help."),
        ("--maxclients", "a value is required"),
        ("--port 0", "every port is turned off"),
    ] {
        // The port is taken, so a flag that was wrongly accepted fails the test without starting a server.
        let line = Process::spawn(&format!("--port {port} {flags}")).start_error();
        assert!(line.contains(advice), "{line}");
    }
}

#[test]
fn a_port_in_use_gets_one_line_that_names_the_flag() {
    let (_listener, port) = occupy_port();
    assert_eq!(
        Process::spawn(&format!("--port {port}")).start_error(),
        format!("larder: cannot listen on 127.0.0.1:{port}: address in use. Stop the other server or choose --port.")
    );
}

#[test]
fn a_signal_stops_it_cleanly_with_a_client_connected() {
    for signal in ["TERM", "INT"] {
        let mut server = Server::start("");
        let mut client = server.resp();
        assert_eq!(client.call(&["SET", "k", "v"]), "+OK");
        let (status, log) = server.process.stop(signal);
        assert!(status.success() && log.last().unwrap().ends_with("stopped"), "{signal}: {status} {log:#?}");
        assert_eq!(client.rest(), "");
    }
}

#[test]
fn shutdown_stops_it_after_the_replies_that_came_before() {
    let mut server = Server::start("");
    assert_eq!(server.resp().send("SET k v\r\nSHUTDOWN\r\n").rest(), "+OK\r\n");
    let (status, log) = server.process.wait();
    assert!(status.success() && log.concat().contains("asked for a shutdown"), "{status} {log:#?}");
}

#[test]
fn a_client_past_maxclients_is_told_so_until_the_limit_is_raised() {
    let server = Server::start("--maxclients 2");
    let mut admitted = [server.resp(), server.resp()];
    assert_eq!(server.resp().rest(), "-ERR max number of clients reached\r\n");
    assert_eq!([admitted[0].info("connected_clients"), admitted[1].info("rejected_connections")], [2, 1]);
    assert_eq!(admitted[0].call(&["CONFIG", "SET", "maxclients", "3"]), "+OK");
    assert_eq!(server.resp().call(&["PING"]), "+PONG");
}

#[test]
fn client_kill_closes_a_connection_on_another_thread() {
    let server = Server::start("--threads 2");
    let (mut killer, mut victim) = (server.resp(), server.resp());
    let id = victim.call(&["CLIENT", "ID"]);
    assert_eq!(killer.call(&["CLIENT", "KILL", "ID", &id[1..]]), ":1");
    assert_eq!(victim.rest(), "");
}

#[test]
fn only_the_first_eviction_is_logged() {
    let mut server = Server::start("--maxmemory 40mb");
    let (mut client, value) = (server.resp(), "v".repeat(100_000));
    for key in 0..600 {
        assert_eq!(client.call(&["SET", &key.to_string(), &value]), "+OK");
    }
    assert!(client.info("evicted_keys") > 200);
    server.process.assert_peak_within(40 << 20);
    let (_, log) = server.process.stop("TERM");
    let warnings: Vec<_> = log.iter().filter(|line| line.contains("WARN") && !line.contains("as root")).collect();
    assert!(matches!(warnings[..], [only] if only.contains("reached maxmemory (40mb)")), "{log:#?}");
}

/// Starts the server from a shell that first runs `ulimit` with the arguments in `limit`.
fn under_ulimit(limit: &str, flags: &str) -> (Process, u16) {
    loop {
        let (port, mut command) = (occupy_port().1, std::process::Command::new("sh"));
        let script = format!("ulimit {limit}; exec \"$0\" --port {port} --threads 2 {flags}");
        command.args(["-c", &script, env!("CARGO_BIN_EXE_larder")]);
        let mut process = Process::of(command);
        if process.logs("listening on") || !process.wait().1.concat().contains("address in use") {
            return (process, port);
        }
    }
}

#[test]
fn a_limit_that_the_address_space_cannot_hold_is_refused_and_one_that_it_can_is_reached() {
    let (status, log) = under_ulimit("-v 250000", "--maxmemory 700mb").0.wait();
    assert!(status.code() == Some(1) && log.concat().contains("address space (ulimit -v"), "{log:#?}");

    // 160mb needs more than 128 MB of address space, which is the largest power of two under the ulimit.
    let (mut process, port) = under_ulimit("-v 250000", "--maxmemory 160mb");
    let (mut client, value) = (Connection::to(port), "v".repeat(1 << 20));
    (0..200).for_each(|key| assert_eq!(client.call(&["SET", &key.to_string(), &value]), "+OK"));
    assert!(client.ask("CONFIG SET maxmemory 700mb").contains("address space"));
    assert!(process.stop("TERM").1.concat().contains("less than twice maxmemory"));

    let (_process, port) = under_ulimit("-v 250000", "");
    assert!(Connection::to(port).info("maxmemory") < 125 << 20);
}

#[test]
fn disable_thp_leaves_the_process_without_huge_pages() {
    let server = Server::start("--maxmemory 64mb --disable-thp yes");
    let (mut client, value) = (server.resp(), "v".repeat(100_000));
    (0..300).for_each(|key| assert_eq!(client.call(&["SET", &key.to_string(), &value]), "+OK"));
    let maps = std::fs::read_to_string(format!("/proc/{}/smaps_rollup", server.process.id())).unwrap();
    let huge = maps.lines().find_map(|line| line.strip_prefix("AnonHugePages:"));
    assert_eq!(huge.map(str::trim), Some("0 kB"));
}

#[test]
fn a_data_directory_is_locked_through_a_regular_file_too() {
    let directory = Directory::new();
    let mut server = directory.start("");
    let lock = std::fs::File::open(directory.path.join("lock")).unwrap();
    assert!(lock.try_lock().is_err());
    server.process.stop("TERM");
    // On NFS, the lock on this file is all that shows of a server on another host.
    lock.try_lock().unwrap();
    assert!(directory.refusal().contains("in use by another larder"));
    assert!(directory.check(&[]).1.contains("in use by another larder"));
}
