//! Saving and starting warm without a data directory, and what must not become a dump.

use std::fs;
use std::io::BufReader;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::support::{Connection, Process, Server, encode, eventually, occupy_port};

/// A dump with the key `theirs`, no properties and no checksum.
const FOREIGN: &[u8] = b"REDIS0009\xfe\x00\x00\x06theirs\x01v\xff\0\0\0\0\0\0\0\0";

struct Folder(TempDir);

impl Folder {
    fn new() -> Folder {
        Folder(TempDir::new().unwrap())
    }

    fn dump(&self) -> PathBuf {
        self.0.path().join("dump.rdb")
    }

    fn flags(&self, more: &str) -> String {
        format!("--threads 2 --maxmemory 128mb --dump-file {} {more}", self.dump().display())
    }

    fn start(&self, more: &str) -> Server {
        Server::start(&self.flags(more))
    }

    fn start_error(&self, more: &str) -> String {
        let socket = self.0.path().join("socket");
        let flags = format!("--port 0 --memcached-port 0 --unixsocket {} {more}", socket.display());
        let (status, mut log) = Process::spawn(&self.flags(&flags)).wait();
        assert_eq!(status.code(), Some(1), "{log:#?}");
        log.pop().unwrap()
    }
}

/// Returns the exit code and the log.
fn shut_down(mut server: Server, command: &str) -> (Option<i32>, String) {
    server.resp().send(format!("{command}\r\n")).rest();
    let (status, log) = server.process.wait();
    (status.code(), log.join("\n"))
}

fn fill(client: &mut Connection, keys: usize, len: usize) {
    for key in 0..keys {
        assert_eq!(client.send(encode(&["SET", &format!("key:{key}"), &"v".repeat(len)])).reply(), "+OK");
    }
}

#[test]
fn a_saved_dump_is_private_and_is_loaded_at_every_start() {
    let folder = Folder::new();
    let server = folder.start("");
    let mut client = server.resp();
    assert_eq!(server.memcached().send("set flagged 77 0 1\r\nv\r\n").line(), "STORED");
    assert_eq!(["SET k v PXAT 99999999999999", "SAVE"].map(|line| client.ask(line)), ["+OK"; 2]);
    assert_eq!(client.info("rdb_changes_since_last_save"), 0);
    assert_eq!([client.ask("RPUSH l a b"), client.ask("BGSAVE")], [":2", "+Background saving started"]);
    client.await_info("rdb_bgsave_in_progress", 0);
    assert_eq!(client.ask("SET unsaved v"), "+OK");
    drop(server);
    assert_eq!(fs::metadata(folder.dump()).unwrap().mode() & 0o777, 0o600);
    for flags in ["", "--save-on-shutdown yes", &format!("--dir {} --save", folder.0.path().display())] {
        let server = folder.start(flags);
        let replies = ["PEXPIRETIME k", "LRANGE l 0 -1", "DBSIZE"].map(|line| server.resp().ask(line));
        assert_eq!(replies, [":99999999999999", "a b", ":3"]);
        assert_eq!(server.resp().info("rdb_changes_since_last_save"), 0);
        assert_eq!(server.memcached().send("get flagged\r\n").line(), "VALUE flagged 77 1");
    }
}

#[test]
fn a_dump_that_only_bridges_a_restart_is_loaded_once() {
    let (folder, flags) = (Folder::new(), "--save-on-shutdown yes");
    let mut server = folder.start(flags);
    assert_eq!(server.resp().ask("SET k v"), "+OK");
    assert!(server.process.stop("TERM").0.success());
    let server = folder.start(flags);
    assert_eq!((server.resp().ask("GET k"), folder.dump().exists()), ("v".into(), false));
    assert_eq!((shut_down(server, "SHUTDOWN NOSAVE").0, folder.dump().exists()), (Some(0), false));
    assert_eq!((shut_down(folder.start(""), "SHUTDOWN").0, folder.dump().exists()), (Some(0), false));
    assert_eq!(shut_down(folder.start(""), "SHUTDOWN SAVE").0, Some(0));
    drop(folder.start(""));
    assert!(folder.dump().exists());
}

#[test]
fn a_failed_save_is_reported_and_fails_the_exit() {
    let folder = Folder::new();
    let server = folder.start(&format!("--dump-file {}/missing/dump.rdb", folder.0.path().display()));
    assert!(server.resp().ask("SAVE").starts_with("-ERR cannot save "));
    assert!(server.resp().ask("INFO persistence").contains("rdb_last_bgsave_status:err"));
    let (code, log) = shut_down(server, "SHUTDOWN SAVE");
    assert!(code == Some(1) && log.contains("larder: cannot save "), "{log}");
}

#[test]
fn another_programs_dump_is_neither_loaded_nor_replaced_unless_asked_for() {
    let folder = Folder::new();
    fs::write(folder.dump(), FOREIGN).unwrap();
    let (server, as_redis) = (folder.start(""), format!("--dir {} --save", folder.0.path().display()));
    assert_eq!(server.resp().ask("DBSIZE"), ":0");
    assert!(server.resp().ask("SAVE").contains("another program wrote that file"));
    assert!(folder.start_error(&as_redis).contains("has not been imported"));
    let server = folder.start(&format!("--save-on-shutdown yes {as_redis}"));
    assert_eq!(["GET theirs", "SAVE"].map(|line| server.resp().ask(line)), ["v", "+OK"]);
}

#[test]
fn a_damaged_dump_stops_the_start() {
    let folder = Folder::new();
    let server = folder.start("");
    fill(&mut server.resp(), 10, 100);
    shut_down(server, "SHUTDOWN SAVE");
    fs::write(folder.dump(), &fs::read(folder.dump()).unwrap()[..500]).unwrap();
    assert!(folder.start_error("").contains("move the file away"));
}

#[test]
fn a_dump_that_is_too_large_is_evicted_and_has_no_place_in_the_stream() {
    let folder = Folder::new();
    let server = folder.start("");
    fill(&mut server.resp(), 3000, 16_000);
    // A request for a sync gives the data a place in the stream.
    assert!(server.resp().send("REPLCONF capa eof\r\nPSYNC ? -1\r\n").line().starts_with('+'));
    server.resp().await_info("repl_backlog_active", 1);
    assert_eq!(shut_down(server, "SHUTDOWN SAVE").0, Some(0));
    assert!(folder.start_error("--maxmemory 56mb --maxmemory-policy noeviction").contains("Raise --maxmemory"));
    let server = folder.start("--maxmemory 56mb");
    assert!((100..3000).contains(&server.resp().ask("DBSIZE")[1..].parse().unwrap()));
    assert_eq!(server.resp().info("repl_backlog_active"), 0);
    server.process.assert_peak_within(56 << 20);
}

#[test]
fn a_save_outlasts_a_flush() {
    let folder = Folder::new();
    let server = folder.start("");
    let mut client = server.resp();
    fill(&mut client, 1000, 16_000);
    assert_eq!(client.ask("BGSAVE"), "+Background saving started");
    assert_eq!(client.ask("FLUSHALL"), "+OK");
    client.await_info("rdb_bgsave_in_progress", 0);
    assert!(client.ask("INFO persistence").contains("rdb_last_bgsave_status:ok"));
    assert!([":0", ":1000"].contains(&&*folder.start("").resp().ask("DBSIZE")));
}

#[test]
fn a_cancelled_save_leaves_the_earlier_dump_and_is_no_failure() {
    let folder = Folder::new();
    let server = folder.start("");
    let mut client = server.resp();
    assert_eq!([client.ask("SET k v"), client.ask("SAVE")], ["+OK", "+OK"]);
    assert_eq!(client.ask("BGSAVE CANCEL"), "-ERR Background saving is currently not in progress or scheduled");
    // The transaction holds every shard, so the save cannot get far before it is cancelled.
    client.send("MULTI\r\nFLUSHALL\r\nBGSAVE\r\nBGSAVE CANCEL\r\nEXEC\r\n");
    assert_eq!([(); 5].map(|()| client.reply())[4], "+OK +Background saving started +Background saving cancelled");
    client.await_info("rdb_bgsave_in_progress", 0);
    assert!(client.ask("INFO persistence").contains("rdb_last_bgsave_status:ok"));
    assert_eq!(folder.start("").resp().ask("DBSIZE"), ":1");
    assert_eq!(client.ask("SAVE"), "+OK");
}

#[test]
fn either_side_resumes_replication_after_a_warm_start() {
    let ([first, second], warm) = ([(); 2].map(|()| Folder::new()), "--save-on-shutdown yes");
    let await_value = |server: &Server, value: &str| {
        eventually(|| Some(server.resp().ask("GET k")).filter(|it| it == value).ok_or("not yet".into()))
    };
    let primary = first.start(warm);
    let as_replica = format!("{warm} --replicaof 127.0.0.1:{}", primary.port);
    let replica = second.start(&as_replica);
    assert_eq!(primary.resp().ask("SET k 1"), "+OK");
    await_value(&replica, "1");
    shut_down(replica, "SHUTDOWN");
    assert_eq!(primary.resp().ask("INCR k"), ":2");
    let replica = second.start(&as_replica);
    await_value(&replica, "2");
    assert_eq!(primary.resp().info_fields::<usize, 2>(["sync_full", "sync_partial_ok"]), [1, 1]);
    shut_down(primary, "SHUTDOWN");
    let primary = first.start(warm);
    assert_eq!(primary.resp().ask("INCR k"), ":3");
    assert_eq!(replica.resp().ask(&format!("REPLICAOF 127.0.0.1 {}", primary.port)), "+OK");
    await_value(&replica, "3");
    assert_eq!(primary.resp().info_fields::<usize, 2>(["sync_full", "sync_partial_ok"]), [0, 1]);
}

#[test]
fn a_part_of_a_full_sync_is_not_exported() {
    let (folder, (primary, port)) = (Folder::new(), occupy_port());
    let data = folder.0.path().join("data").display().to_string();
    let mut replica = folder.start(&format!("--data-dir {data} --replicaof 127.0.0.1:{port}"));
    let (mut link, id) = (Connection { stream: BufReader::new(primary.accept().unwrap().0) }, "a".repeat(40));
    while !link.reply().starts_with("PSYNC") {
        link.send("+OK\r\n");
    }
    link.send(format!("+FULLRESYNC {id} 0\r\n$1000\r\n")).send(&FOREIGN[..20]);
    replica.resp().await_info("loading", 1);
    replica.process.stop("TERM");
    for tool in [format!("check {data}"), format!("export --data-dir {data} {}", folder.dump().display())] {
        let (status, log) = Process::spawn(&tool).wait();
        assert!(!status.success() && log.concat().contains("only a part"), "{log:#?}");
    }
}

#[test]
fn a_schedule_that_is_set_on_a_running_cache_makes_it_save() {
    let folder = Folder::new();
    let mut server = folder.start("");
    let mut client = server.resp();
    client.ask("SET k v");
    client.send(encode(&["CONFIG", "SET", "save", "1 1"]));
    eventually(|| fs::metadata(folder.dump()).map_err(|error| error.to_string()));
    server.process.stop("KILL");
    assert_eq!(folder.start("").resp().ask("GET k"), "v");
}

#[test]
fn a_restart_keeps_what_the_dump_target_cannot_hold() {
    let long = format!("HSETEX k PXAT 9999999999999 FIELDS 2 a 1 b {}", "v".repeat(70_000));
    for (target, write, read, is_for_target) in [
        ("redis-7.0", "HSET k a 1", "HGET k a", true),
        ("redis-7.0", "HSETEX k PXAT 9999999999999 FIELDS 1 a 1", "HPEXPIRETIME k FIELDS 1 a", false),
        ("redis-7.0", &long, "HPEXPIRETIME k FIELDS 1 a", false),
        ("valkey-9.1", "HSETEX k PXAT 9999999999999 FIELDS 1 a 1", "HPEXPIRETIME k FIELDS 1 a", true),
        ("valkey-9.1", "XADD k IDMP p m * a 1", "XADD k IDMP p m * a 1", false),
    ] {
        let (folder, flags) = (Folder::new(), format!("--save-on-shutdown yes --dump-target {target}"));
        let server = folder.start(&flags);
        server.resp().call(&Vec::from_iter(write.split(' ')));
        let before = server.resp().ask(read);
        let (code, log) = shut_down(server, "SHUTDOWN");
        assert_eq!((code, log.contains("saving for redis-8.8")), (Some(0), !is_for_target), "{log}");
        assert_eq!(folder.start(&flags).resp().ask(read), before, "{target}");
    }
}
