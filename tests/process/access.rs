//! Sources of the password, Unix and IPv6 sockets, the idle timeout, and running out of file descriptors.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv6Addr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use crate::support::{Process, Server, occupy_port};

/// Sends a `request` that ends by closing the connection, and returns all the replies.
fn exchange(mut stream: impl Read + Write, request: &str) -> String {
    let mut replies = String::new();
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut replies).unwrap();
    replies
}

fn over(socket: &Path, request: &str) -> String {
    exchange(UnixStream::connect(socket).unwrap(), request)
}

#[test]
fn the_password_may_come_from_a_file_and_is_never_logged() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "open sesame\r\n").unwrap();
    let mut server = Server::start(&format!("--requirepass-file {}", file.path().display()));
    let mut client = server.resp();
    assert!(client.call(&["PING"]).starts_with("-NOAUTH"));
    assert_eq!(client.call(&["AUTH", "open sesame"]), "+OK");
    assert!(!client.call(&["INFO", "everything"]).contains("sesame"));
    assert!(!server.process.stop("TERM").1.concat().contains("sesame"));
}

#[test]
fn the_password_may_come_from_the_environment() {
    let directory = tempfile::tempdir().unwrap();
    let (socket, mut command) = (directory.path().join("redis"), Command::new(env!("CARGO_BIN_EXE_larder")));
    command.env("LARDER_REQUIREPASS", "sesame").args(["--port", "0", "--unixsocket"]).arg(&socket);
    let mut process = Process::of(command);
    assert!(process.logs("listening on"));
    assert_eq!(over(&socket, "PING\nAUTH sesame\nQUIT\n"), "-NOAUTH Authentication required.\r\n+OK\r\n+OK\r\n");
}

#[test]
fn a_start_that_would_be_less_safe_than_it_looks_is_refused() {
    let ((_listener, port), empty) = (occupy_port(), tempfile::NamedTempFile::new().unwrap());
    let empty = empty.path().display();
    for (flags, advice) in [
        (format!("--requirepass -sesame --frame-port {port}"), "--allow-unauthenticated-ports yes"),
        (format!("--requirepass-file {empty}"), "is empty"),
        (format!("--requirepass sesame --requirepass-file {empty}"), "Keep one of them"),
        (format!("--tls-port {port}"), "TLS needs --tls-cert-file"),
        (format!("--tls-port {port} --tls-cert-file {empty} --tls-key-file {empty}"), "holds no certificate"),
        (format!("--port 0 --unixsocket {empty}"), "a file that is no socket is there"),
    ] {
        let (status, log) = Process::spawn(&format!("--port {port} {flags}")).wait();
        assert!(!status.success() && log.concat().contains(advice) && !log.concat().contains("sesame"), "{log:#?}");
    }
}

#[test]
fn unix_sockets_serve_both_protocols_and_outlive_no_server() {
    let directory = tempfile::tempdir().unwrap();
    let [redis, memcached] = ["redis", "memcached"].map(|name| directory.path().join(name));
    let paths = format!("--unixsocket {} --memcached-unixsocket {}", redis.display(), memcached.display());
    let flags = format!("{paths} --unixsocketperm 660");
    Server::start(&flags).process.stop("KILL");
    let mut server = Server::start(&flags);
    assert!(Process::spawn(&format!("--port 0 {paths}")).logs("another server listens there"));
    assert_eq!(fs::metadata(&redis).unwrap().permissions().mode() & 0o777, 0o660);
    assert_eq!(over(&redis, "SET k v\r\nQUIT\r\n"), "+OK\r\n+OK\r\n");
    assert_eq!(over(&memcached, "get k\r\nquit\r\n"), "VALUE k 0 1\r\nv\r\nEND\r\n");
    server.process.stop("TERM");
    assert!(!redis.exists() && !memcached.exists());
}

#[test]
fn ipv6_is_served_beside_ipv4() {
    if TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_err() {
        return eprintln!("skipped: this machine has no IPv6");
    }
    let server = Server::start("--bind 127.0.0.1,::1");
    let stream = TcpStream::connect((Ipv6Addr::LOCALHOST, server.port)).unwrap();
    assert!(exchange(stream, "CLIENT INFO\r\nQUIT\r\n").contains(" addr=[::1]:"));
    assert_eq!(server.resp().call(&["PING"]), "+PONG");
}

#[test]
fn timeout_closes_an_idle_client_and_spares_those_that_wait() {
    let server = Server::start("--threads 1");
    let [mut blocked, mut subscriber, mut pusher, mut idle] = [(); 4].map(|()| server.resp());
    blocked.send("BLPOP jobs 0\r\n");
    subscriber.call(&["SUBSCRIBE", "news"]);
    pusher.call(&["SUBSCRIBE", "news"]);
    idle.await_info("blocked_clients", 1);
    assert_eq!(idle.send("CONFIG SET timeout 1\r\n").rest(), "+OK\r\n");
    // `pusher` connected earlier and subscribed, because a new client could itself time out before it is served.
    pusher.send("RESET\r\nCONFIG SET timeout 0\r\nRPUSH jobs one\r\n");
    assert_eq!(blocked.reply(), "jobs one");
    assert_eq!(subscriber.call(&["PING", "still"]), "pong still");
}

#[cfg(target_os = "linux")]
#[test]
fn without_descriptors_new_clients_are_told_and_old_ones_served() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};
    let server = Server::start("--threads 1");
    let mut old = server.resp();
    assert_eq!(old.call(&["PING"]), "+PONG");
    let few = Rlimit { current: Some(40), maximum: Some(40) };
    prlimit(Pid::from_raw(server.process.id() as i32), Resource::Nofile, few).unwrap();
    let mut crowd: Vec<_> = (0..60).map(|_| server.resp()).collect();
    for late in &mut crowd[40..] {
        assert_eq!(late.rest(), "-ERR max number of clients reached\r\n");
    }
    assert_eq!(old.call(&["PING"]), "+PONG");
}
