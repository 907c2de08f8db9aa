//! A panic on any thread ends the server, and nothing that was half done is served or kept.
#![cfg(debug_assertions)]

use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use crate::support::{Server, TIMEOUT, encode};

/// Sends `requests` to a server that panics at `place`, and asserts that no client ever sees `a` or `b` change.
fn survives_a_panic(place: &str, requests: &str) {
    let directory = tempfile::tempdir().unwrap();
    let flags = format!("--threads 2 --maxmemory 40mb --data-dir {}", directory.path().display());
    let mut server = Server::start(&format!("LARDER_PANIC_AT={place} {flags}"));
    let (mut writer, mut reader) = (server.resp(), server.resp());
    assert_eq!(reader.ask("MSET a 1 b 1"), "+OK");
    writer.send(requests);
    let mut line = String::new();
    while reader.stream.get_mut().write_all(b"MGET a b\r\n").is_ok()
        && reader.stream.by_ref().take(18).read_to_string(&mut line).is_ok_and(|len| len == 18)
        // Printing a backtrace may take all the memory, and then requests are refused.
        && !line.starts_with('-')
    {
        assert_eq!(std::mem::take(&mut line), "*2\r\n$1\r\n1\r\n$1\r\n1\r\n");
    }
    let (status, log) = server.process.wait();
    assert!(status.signal().is_some(), "{status} {log:#?}");
    assert_eq!(Server::start(&flags).resp().ask("MGET a b"), "1 1");
}

#[test]
fn in_the_middle_of_a_transaction() {
    survives_a_panic("echo", "MULTI\r\nSET a 2\r\nECHO x\r\nSET b 2\r\nEXEC\r\n");
}

#[test]
fn below_a_script_that_catches_errors() {
    let script = "redis.call('set', 'a', 2) pcall(string.gsub, 'x', '.', function() redis.pcall('echo', 'x') end)";
    survives_a_panic("echo", &encode(&["EVAL", script, "0"]));
}

#[test]
fn on_a_background_thread() {
    survives_a_panic("backup", "BGSAVE\r\n");
}

#[test]
fn while_nobody_reads_the_log() {
    let directory = tempfile::tempdir().unwrap();
    let (socket, (log, mut stderr)) = (directory.path().join("socket"), UnixStream::pair().unwrap());
    let mut command = Command::new(env!("CARGO_BIN_EXE_larder"));
    command.args(["--port", "0", "--unixsocket"]).arg(&socket).env("LARDER_PANIC_AT", "echo").env_remove("SUDO_UID");
    let mut child = command.stderr(OwnedFd::from(stderr.try_clone().unwrap())).spawn().unwrap();
    log.set_read_timeout(Some(TIMEOUT)).unwrap();
    assert!(BufReader::new(&log).lines().any(|line| line.unwrap().contains("listening on")));
    let mut client = UnixStream::connect(socket).unwrap();
    client.set_read_timeout(Some(TIMEOUT)).unwrap();
    // Once a client has been served, start-up has nothing more to log, so the log's socket can be filled up.
    client.write_all(b"PING\r\n").unwrap();
    client.read_exact(&mut [0; 7]).unwrap();
    stderr.set_nonblocking(true).unwrap();
    while stderr.write(&[b'.'; 1024]).is_ok() {}
    stderr.set_nonblocking(false).unwrap();
    client.write_all(b"ECHO x\r\n").unwrap();
    // Unlike a single read, `read_to_end` retries when a signal to the test process interrupts it.
    let heard = client.read_to_end(&mut Vec::new()).map_err(|error| error.kind());
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(heard, Ok(0));
}

/// Otherwise the kernel would walk terabytes of untouched address space to dump core, with the ports still open.
#[cfg(target_os = "linux")]
#[test]
fn a_core_dump_leaves_out_the_heap() {
    let server = Server::start("");
    let maps = std::fs::read_to_string(format!("/proc/{}/smaps", server.process.id())).unwrap();
    let field = |name| maps.lines().filter_map(move |line| line.strip_prefix(name));
    let kilobytes = field("Size:").map(|size| size.trim_matches([' ', 'k', 'B']).parse::<u64>().unwrap());
    let (_, flags) = kilobytes.zip(field("VmFlags:")).max().unwrap();
    assert!(flags.contains(" dd"), "{flags}");
}
