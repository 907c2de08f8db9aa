//! What an operator sees: starting, refusing to start, warnings and stopping.

use crate::support::{Process, Server, occupy_port};

/// The one line that a start with `flags` fails with.
fn complaint(flags: &str) -> String {
    let (status, log) = Process::spawn(flags).wait();
    assert_eq!((status.code(), log.len()), (Some(1), 1), "{flags}: {log:#?}");
    log.concat()
}

#[test]
fn start_up_says_the_limit_and_where_it_listens() {
    let mut server = Server::start("--maxmemory 32mb --threads 2 --maxclients 50");
    let (_, log) = server.process.stop("TERM");
    assert!(log[0].ends_with("maxmemory 32mb, policy auto, threads 2, maxclients 50"), "{log:#?}");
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
        let line = complaint(&format!("--port {port} {flags}"));
        assert!(line.contains(advice), "{line}");
    }
}

#[test]
fn a_port_in_use_gets_one_line_that_names_the_flag() {
    let (_listener, port) = occupy_port();
    assert_eq!(
        complaint(&format!("--port {port}")),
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
    let mut server = Server::start("--maxmemory 32mb");
    let (mut client, value) = (server.resp(), "v".repeat(100_000));
    for key in 0..600 {
        assert_eq!(client.call(&["SET", &key.to_string(), &value]), "+OK");
    }
    assert!(client.info("evicted_keys") > 200);
    assert!(server.process.peak_memory().is_none_or(|peak| peak <= 32 << 20));
    let (_, log) = server.process.stop("TERM");
    let warnings: Vec<_> = log.iter().filter(|line| line.contains("WARN") && !line.contains("as root")).collect();
    assert!(matches!(warnings[..], [only] if only.contains("reached maxmemory (32mb)")), "{log:#?}");
}
