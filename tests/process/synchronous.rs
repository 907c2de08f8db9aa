//! `--sync-replicas`, `WAIT` and `WAITAOF`. Most tests play the replica, so that they decide what is acknowledged when.

#[path = "../../src/tests/wire.rs"]
mod wire;

use std::io::{BufRead, ErrorKind, Read};
use std::net::Shutdown;

use self::wire::{frame, memcached_packet};
use crate::directory::Directory;
use crate::support::{Connection, Server, encode, eventually, occupy_port};

/// No write times out by itself. A test that wants it to calls `time_out`.
const PATIENT: &str = "--sync-replicas 1 --sync-replicas-timeout 600000";

const UNKNOWN: &str =
    "NOREPLICAS The outcome is unknown: 0 of 1 replicas acknowledged the write in time. It may or may not survive.";

struct FakeReplica {
    link: Connection,
    /// How much of the stream it has read.
    offset: usize,
}

impl FakeReplica {
    fn of(primary: &Server) -> FakeReplica {
        let (mut link, mut observer) = (primary.resp(), primary.resp());
        let online = |observer: &mut Connection| observer.ask("INFO replication").matches("state=online").count();
        let others = online(&mut observer);
        assert_eq!(link.ask(&format!("REPLCONF listening-port {} capa eof capa psync2", others + 1)), "+OK");
        let offset = link.ask("PSYNC ? -1").rsplit(' ').next().unwrap().parse().unwrap();
        let (mark, mut dump) = (link.line().split_off("$EOF:".len()), Vec::new());
        while !dump.ends_with(mark.as_bytes()) {
            link.stream.read_until(mark.as_bytes()[mark.len() - 1], &mut dump).unwrap();
        }
        let mut replica = FakeReplica { link, offset };
        replica.acknowledge();
        eventually(|| (online(&mut observer) > others).then_some(()).ok_or("the replica is not online".into()));
        replica
    }

    fn next_command(&mut self) -> String {
        let command = self.link.reply();
        self.offset += encode(&Vec::from_iter(command.split(' '))).len();
        command
    }

    /// Reads up to the first command that contains `text`, and returns how many requests for acknowledgements it passed.
    fn read_to(&mut self, text: &str) -> usize {
        let commands = std::iter::repeat_with(|| self.next_command());
        commands.take_while(|command| !command.contains(text)).filter(|command| command.contains("GETACK")).count()
    }

    fn acknowledge(&mut self) {
        self.link.send(encode(&["REPLCONF", "ACK", &self.offset.to_string()]));
    }

    /// Acknowledges the command that contains `text`. Like Redis it waits to be asked, and leaves that request out.
    fn confirm(&mut self, text: &str) {
        self.read_to(text);
        let mut before = self.offset;
        while !self.next_command().contains("GETACK") {
            before = self.offset;
        }
        self.link.send(encode(&["REPLCONF", "ACK", &before.to_string()]));
    }
}

fn pipeline(commands: &[&str]) -> String {
    commands.iter().map(|command| encode(&Vec::from_iter(command.split(' ')))).collect()
}

fn await_value(server: &Server, key: &str, value: &str) {
    let mut client = server.resp();
    eventually(|| (client.call(&["GET", key]) == value).then_some(()).ok_or(format!("{key} is not {value}")));
}

/// Asserts that `client` has no reply, although the server has run its write of `value` and served another client since.
#[track_caller]
fn assert_held(server: &Server, client: &mut Connection, key: &str, value: &str) {
    await_value(server, key, value);
    assert_eq!(server.resp().ask("PING"), "+PONG");
    client.stream.get_ref().set_nonblocking(true).unwrap();
    let early = client.stream.fill_buf().map(|bytes| bytes.escape_ascii().to_string());
    assert_eq!(early.map_err(|error| error.kind()), Err(ErrorKind::WouldBlock));
    client.stream.get_ref().set_nonblocking(false).unwrap();
}

fn time_out(server: &Server) {
    assert_eq!(server.resp().ask("CONFIG SET sync-replicas-timeout 1"), "+OK");
}

#[track_caller]
fn assert_hears(client: &mut Connection, expected: impl AsRef<[u8]>) {
    let mut heard = vec![0; expected.as_ref().len()];
    client.stream.read_exact(&mut heard).unwrap();
    assert_eq!(heard.escape_ascii().to_string(), expected.as_ref().escape_ascii().to_string());
}

#[test]
fn replies_leave_in_order_as_their_writes_are_acknowledged() {
    let server = Server::start(PATIENT);
    let (mut replica, mut client) = (FakeReplica::of(&server), server.resp());
    client.send(pipeline(&["PING", "SET a 1", "GET a", "SET b 2", "ECHO last"]));
    assert_eq!(client.reply(), "+PONG");
    assert_held(&server, &mut client, "b", "2");
    replica.read_to("SET a");
    replica.acknowledge();
    assert_hears(&mut client, "+OK\r\n$1\r\n1\r\n");
    assert_held(&server, &mut client, "b", "2");
    replica.confirm("SET b");
    assert_hears(&mut client, "+OK\r\n$4\r\nlast\r\n");
}

#[test]
fn a_pipeline_is_acknowledged_as_a_group() {
    let server = Server::start(PATIENT);
    let (mut replica, mut client) = (FakeReplica::of(&server), server.resp());
    client.send(pipeline(&["INCR n"]).repeat(1000) + &pipeline(&["SET end 1"]));
    assert!(replica.read_to("SET end") < 100);
    replica.acknowledge();
    (1..=1000).for_each(|count| assert_eq!(client.reply(), format!(":{count}")));
}

#[test]
fn every_replica_that_is_asked_for_has_to_acknowledge() {
    let server = Server::start(&format!("{PATIENT} --sync-replicas 2"));
    let (mut replicas, mut client) = ([(); 2].map(|()| FakeReplica::of(&server)), server.resp());
    client.send(pipeline(&["SET a 1", "SET b 2"]));
    replicas[0].confirm("SET b");
    assert_held(&server, &mut client, "b", "2");
    replicas[1].read_to("SET a");
    replicas[1].acknowledge();
    assert_eq!(client.reply(), "+OK");
    time_out(&server);
    assert!(client.reply().starts_with("-NOREPLICAS The outcome is unknown"));
}

#[test]
fn only_the_replies_to_unconfirmed_writes_become_errors() {
    let server = Server::start(PATIENT);
    let (mut client, long) = (server.resp(), "x".repeat(100_000));
    let writes = [&*format!("SET long {long}"), "GET long", "GETDEL long", "PUBLISH c m", "EVAL return(7) 0"];
    client.send(pipeline(&writes) + &pipeline(&["CLIENT REPLY SKIP", "SET silent 1", "MULTI", "SET a 1", "EXEC"]));
    client.send(pipeline(&["EVAL redis.call('incr','a')error() 0", "MULTI", "GET a", "EXEC"]));
    assert_held(&server, &mut client, "a", "2");
    time_out(&server);
    let error = &*format!("-{UNKNOWN}");
    for expected in [error, &long, error, ":0", ":7", "+OK", "+QUEUED", error, error, "+OK", "+QUEUED", "2"] {
        assert_eq!(client.reply(), expected);
    }
    assert_eq!(client.info("sync_replicas_timeouts"), 5);
}

#[test]
fn a_long_pipeline_stops_at_the_limit_and_stays_in_step() {
    let server = Server::start(&format!("{PATIENT} --maxmemory 64mb"));
    let mut client = server.resp();
    client.send("INCR n\r\nGET n\r\n".repeat(5000));
    assert_held(&server, &mut client, "n", "4096");
    time_out(&server);
    for count in 1..=5000 {
        assert_eq!([client.reply(), client.reply()], [format!("-{UNKNOWN}"), count.to_string()]);
    }
}

#[test]
fn a_client_that_quits_or_hangs_up_gets_no_early_reply() {
    let server = Server::start(PATIENT);
    let mut replica = FakeReplica::of(&server);
    for (key, rest, replies) in
        [("a", "QUIT\r\n", "+OK\r\n+OK\r\n"), ("b", "", "+OK\r\n"), ("c", "BLPOP l 0\r\n", "+OK\r\n")]
    {
        let mut client = server.resp();
        client.send(format!("SET {key} 1\r\n{rest}")).stream.get_ref().shutdown(Shutdown::Write).unwrap();
        assert_held(&server, &mut client, key, "1");
        replica.confirm("SET");
        assert_eq!(client.rest(), replies);
    }
}

#[test]
fn a_woken_pop_is_a_write_and_a_blocked_client_gets_its_earlier_replies() {
    let server = Server::start(PATIENT);
    let (mut replica, mut popper, mut pusher) = (FakeReplica::of(&server), server.resp(), server.resp());
    popper.send(pipeline(&["SET a 1", "BLPOP l 0", "SET a 2"]));
    replica.confirm("SET a");
    assert_eq!(popper.reply(), "+OK");
    pusher.send(pipeline(&["RPUSH l x"]));
    assert_held(&server, &mut popper, "a", "2");
    replica.confirm("SET a 2");
    assert_eq!([pusher.reply(), popper.reply(), popper.reply()], [":1", "l x", "+OK"]);
}

#[test]
fn a_read_that_removes_an_expired_key_does_not_wait() {
    let server = Server::start("");
    let mut client = server.resp();
    client.send(pipeline(&["SET a 1 PX 20", "CONFIG SET sync-replicas 1 sync-replicas-timeout 600000"]));
    assert_hears(&mut client, "+OK\r\n+OK\r\n");
    await_value(&server, "a", "$-1");
}

#[test]
fn the_setting_takes_effect_at_once_in_both_directions() {
    let server = Server::start("--sync-replicas-timeout 600000");
    let mut client = server.resp();
    client.send(pipeline(&["SET a 1", "CONFIG SET sync-replicas 1", "SET a 2"]));
    assert_hears(&mut client, "+OK\r\n+OK\r\n");
    assert_held(&server, &mut client, "a", "2");
    assert_eq!(server.resp().ask("CONFIG SET sync-replicas 0"), "+OK");
    assert_eq!(client.reply(), "+OK");
    client.send(pipeline(&["MULTI", "GET a", "CONFIG SET sync-replicas 1", "EXEC"]));
    assert_hears(&mut client, "+OK\r\n+QUEUED\r\n+QUEUED\r\n*2\r\n$1\r\n2\r\n+OK\r\n");
}

#[test]
fn a_demotion_fails_the_writes_that_were_not_acknowledged() {
    let (server, (_silent_primary, port)) = (Server::start(PATIENT), occupy_port());
    let mut client = server.resp();
    client.send(pipeline(&["SET a 1"]));
    assert_held(&server, &mut client, "a", "1");
    assert_eq!(server.resp().ask(&format!("REPLICAOF 127.0.0.1 {port}")), "+OK");
    assert!(client.reply().contains("0 of 1 replicas acknowledged the write before this server became a replica"));
}

#[test]
fn a_failover_confirms_every_write_that_it_lets_through() {
    let server = Server::start(&format!("{PATIENT} --sync-replicas 2"));
    let replicas = [(); 2].map(|()| Server::start(&format!("--replicaof 127.0.0.1 {}", server.port)));
    let mut client = server.resp();
    assert_eq!(client.ask("SET n 0"), "+OK");
    client.send(pipeline(&["INCR n"]).repeat(500) + &pipeline(&["FAILOVER", "INCR n"]));
    (1..=500).for_each(|count| assert_eq!(client.reply(), format!(":{count}")));
    assert_eq!(client.reply(), "+OK");
    assert!(client.reply().starts_with("-READONLY"));
    replicas.iter().for_each(|replica| await_value(replica, "n", "500"));
}

#[test]
fn each_protocol_reports_an_unknown_outcome_in_its_own_way() {
    let flags = ["--text-port", "--binary-port", "--frame-port", "--typed-port"];
    let (server, [text, binary, frames, typed]) = Server::start_with(flags, PATIENT);
    let (memcached, error) = (server.memcached_port, format!("SERVER_ERROR {UNKNOWN}\r\n"));
    let (quiet_set, noop) =
        (memcached_packet(0x80, 0x11, 0, [&[0; 8], b"b", b"1"]), |magic| memcached_packet(magic, 0x0a, 0, [b""; 3]));
    let conversations: [(&str, u16, Vec<u8>, Vec<u8>); 7] = [
        (
            "a",
            memcached,
            "set a 0 0 1 noreply\r\n0\r\nincr a 1\r\nget a\r\n".into(),
            format!("{error}VALUE a 0 1\r\n1\r\nEND\r\n").into(),
        ),
        ("m", memcached, "ms m 1 q\r\n1\r\nmn\r\n".into(), format!("{error}MN\r\n").into()),
        (
            "b",
            memcached,
            [quiet_set, noop(0x80)].concat(),
            [memcached_packet(0x81, 0x11, 0x84, [b"", b"", UNKNOWN.as_bytes()]), noop(0x81)].concat(),
        ),
        ("c", text, "PUT c 1\nGET c\n".into(), format!("EUNK {UNKNOWN}\nOK 1\n").into()),
        ("d", binary, b"\x0b\0\0\0\x01d\0\0\0\x011\x0d\0\0\0\x01d".into(), b"\x73\x65\0\0\0\x011".into()),
        (
            "e",
            frames,
            [frame(b'2', "e", "1"), frame(b'1', "e", "")].concat(),
            [frame(240, "e", &format!("Error: {UNKNOWN}")), frame(200, "e", "1")].concat(),
        ),
        ("f", typed, pipeline(&["SET f 1", "GET f"]).into(), format!("-{UNKNOWN}\r\n:1\r\n").into()),
    ];
    let waiting = conversations.map(|(key, port, requests, replies)| {
        let mut client = Connection::to(port);
        assert_held(&server, client.send(requests), key, "1");
        (client, replies)
    });
    time_out(&server);
    waiting.into_iter().for_each(|(mut client, replies)| assert_hears(&mut client, replies));
}

#[test]
fn wait_counts_the_replicas_that_have_this_connections_last_write() {
    let server = Server::start("");
    let (mut replica, mut writer, mut other) = (FakeReplica::of(&server), server.resp(), server.resp());
    writer.send(pipeline(&["SET a 1", "WAIT 0 0", "WAIT 1 1", "MULTI", "WAIT 1 0", "EXEC", "WAIT 1 0"]));
    assert_hears(&mut writer, "+OK\r\n:0\r\n:0\r\n+OK\r\n+QUEUED\r\n*1\r\n:0\r\n");
    assert_eq!(other.ask("WAIT 1 0"), ":1");
    assert_held(&server, &mut writer, "a", "1");
    assert_eq!(other.ask("SET b 1"), "+OK");
    replica.confirm("SET a");
    assert_eq!([writer.reply(), writer.ask("WAIT 1 0"), other.ask("WAIT 1 1")], [":1", ":1", ":0"]);
    assert_eq!(writer.call(&["EVAL", "return redis.call('wait', 2, 0)", "0"]), ":1");
}

#[test]
fn wait_ends_when_it_is_unblocked_or_the_server_is_demoted() {
    let (server, (_silent_primary, port)) = (Server::start(""), occupy_port());
    let (_replica, mut waiter, mut admin) = (FakeReplica::of(&server), server.resp(), server.resp());
    let id = waiter.ask("CLIENT ID").split_off(1);
    for (command, reply) in [
        (format!("CLIENT UNBLOCK {id}"), ":1"),
        (format!("CLIENT UNBLOCK {id} ERROR"), "-UNBLOCKED client"),
        (format!("REPLICAOF 127.0.0.1 {port}"), "-UNBLOCKED force"),
    ] {
        waiter.send(pipeline(&["WAIT 2 0"]));
        admin.await_info("blocked_clients", 1);
        admin.ask(&command);
        assert!(waiter.reply().starts_with(reply), "{command}");
    }
    assert_eq!(waiter.rest(), "");
    assert!(admin.ask("WAIT 0 0").starts_with("-ERR WAIT cannot be used with replica instances"));
}

#[test]
fn waitaof_waits_for_the_local_disk_and_for_the_replicas_that_have_one() {
    let directories = [(); 3].map(|()| Directory::new());
    let server = directories[0].start("");
    let follow = format!("--replicaof 127.0.0.1 {}", server.port);
    let _replicas = [Server::start(&follow), directories[1].start(&follow)];
    let mut client = server.resp();
    client.send(pipeline(&["WAIT 2 0", "SET a 1", "WAITAOF 1 1 0", "WAIT 2 0", "WAITAOF 1 2 1"]));
    assert_eq!([(); 5].map(|()| client.reply()), [":2", "+OK", ":1 :1", ":2", ":1 :1"]);
    for server in [Server::start(""), directories[2].start("--durability lazy")] {
        assert!(server.resp().ask("WAITAOF 1 0 0").starts_with("-ERR WAITAOF cannot be used when numlocal is set"));
        assert_eq!(server.resp().ask("WAITAOF 0 1 1"), ":0 :0");
    }
}
