//! What each protocol answers when the server's part in replication, or a pause, does not allow a request.

use super::harness::{Harness, OK, Peer, pipeline};
use super::wire::{frame, memcached_packet};
use crate::clients::Dialect;
use crate::error::{Error, Refusal};
use crate::keyspace::Conditions;

const WRITE_REFUSALS: [(Conditions, Refusal); 2] = [
    (Conditions::READ_ONLY.union(Conditions::REPLICA), Refusal::ReadOnly),
    (Conditions::NO_REPLICAS, Refusal::NoReplicas),
];

const READ_REFUSALS: [(Conditions, Refusal); 3] = [
    (Conditions::PARTIAL_COPY, Refusal::Loading),
    (Conditions::PRIMARY_DOWN, Refusal::PrimaryDown),
    (Conditions::TOO_SMALL, Refusal::TooSmall),
];

/// A request, and the dialect to send it in.
type Sample = (Dialect, Vec<u8>);

/// Each of `memcached`, `text` and `typed` is a list of requests that are separated by `|`.
fn samples([memcached, text, typed]: [&str; 3], packets: &[(u8, usize, &str)], others: &[Sample]) -> Vec<Sample> {
    let packet = |&(opcode, extras, key): &(u8, usize, &str)| {
        (Dialect::Memcached, memcached_packet(0x80, opcode, 0, [&vec![0; extras], key.as_bytes(), b""]))
    };
    let lines = |dialect, list: &str| Vec::from_iter(list.split('|').map(|it| (dialect, format!("{it}\r\n").into())));
    let typed = typed.split('|').map(|request| (Dialect::Typed, pipeline(&[request]))).collect();
    let packets = packets.iter().map(packet).collect();
    [lines(Dialect::Memcached, memcached), lines(Dialect::Text, text), typed, packets, others.into()].concat()
}

/// Most of these would change nothing, since only the key `k` exists.
fn writes() -> Vec<Sample> {
    let memcached = "set k 0 0 1\r\nx|add k 0 0 1\r\nx|replace no 0 0 1\r\nx|append no 0 0 1\r\nx|cas no 0 0 1 1\r\nx|\
        delete no|incr no 1|touch no 1|gat 1 no|flush_all 100|ms k 1 q\r\nx|md no q|ma no|mg no T1|mg k N1";
    let packets = [(0x01, 8, "k"), (0x12, 8, "k"), (0x14, 0, "no"), (0x05, 20, "no"), (0x1d, 4, "no"), (0x08, 0, "")];
    let others = [
        (Dialect::Binary, b"\x0c\0\0\0\x02no".into()),
        (Dialect::Binary, b"\x0b\0\0\0\x01k\0\0\0\0".into()),
        (Dialect::Frame, frame(b'3', "no", "")),
        (Dialect::Frame, frame(b'2', "k", "x")),
    ];
    samples([memcached, "PUT k x|DEL no|TAKE no", "SET k x|DEL no|HSET k f v|HDEL no f|INCR k"], &packets, &others)
}

fn reads() -> Vec<Sample> {
    let others = [(Dialect::Binary, b"\x0d\0\0\0\x02no".into()), (Dialect::Frame, frame(b'1', "no", ""))];
    let lists = ["get no|get k no|mg k v|mg no q|me no", "GET k|GET no", "GET no|HGETALL no|STRINGS"];
    samples(lists, &[(0x00, 0, "no"), (0x09, 0, "no")], &others)
}

fn keyless() -> Vec<Sample> {
    samples(["version|mn|verbosity 1|nonsense", "NONSENSE", "PING"], &[(0x0a, 0, ""), (0x0b, 0, "")], &[])
}

fn error_reply((dialect, request): &Sample, refusal: Refusal) -> Vec<u8> {
    let text = Error::from(refusal).to_string();
    match dialect {
        Dialect::Memcached if request[0] == 0x80 => {
            memcached_packet(0x81, request[1], 0x86, [b"", b"", text.as_bytes()])
        }
        Dialect::Memcached => format!("SERVER_ERROR {text}\r\n").into(),
        Dialect::Text => format!("EUNK {text}\n").into(),
        Dialect::Binary => vec![115],
        Dialect::Frame => frame(240, str::from_utf8(&request[1..=256]).unwrap(), &format!("Error: {text}")),
        Dialect::Resp | Dialect::Typed => format!("-{text}\r\n").into(),
    }
}

fn server_in(conditions: Conditions) -> Harness {
    let larder = Harness::new();
    larder.resp().says("SET k v").hears(OK);
    larder.set_conditions(conditions, true);
    larder
}

/// Sends the request twice, to show that the connection stays in step.
fn send(larder: &Harness, (dialect, request): &Sample) -> Peer {
    let client = larder.connect(*dialect);
    client.sends(request.repeat(2));
    client
}

fn assert_served_as_usual(larder: &Harness, samples: &[Sample]) {
    let usual = server_in(Conditions::empty());
    samples.iter().for_each(|sample| _ = send(larder, sample).hears(send(&usual, sample).reply_bytes()));
}

#[test]
fn every_write_is_refused_even_if_it_would_change_nothing_and_reads_go_on() {
    for (conditions, refusal) in WRITE_REFUSALS {
        let larder = server_in(conditions);
        writes().iter().for_each(|write| _ = send(&larder, write).hears(error_reply(write, refusal).repeat(2)));
        assert_served_as_usual(&larder, &[reads(), keyless()].concat());
        let too_large = format!("set k 0 0 {} noreply\r\n{}\r\ngets k\r\n", 3 << 20, "x".repeat(3 << 20));
        assert!(larder.memcached().says(too_large).reply().starts_with("VALUE k 0 1 "));
    }
}

#[test]
fn a_replica_without_usable_data_reports_no_miss() {
    for (conditions, refusal) in READ_REFUSALS {
        let larder = server_in(conditions | Conditions::REPLICA);
        reads().iter().for_each(|read| _ = send(&larder, read).hears(error_reply(read, refusal).repeat(2)));
        assert_served_as_usual(&larder, &keyless());
        assert!(larder.memcached().says("stats\r\n").reply().starts_with("STAT "));
        assert!(larder.connect(Dialect::Text).says("STATS\n").reply().starts_with("OK PUTS="));
        assert!(larder.memcached().says("quit\r\n").is_closed());
    }
}

#[test]
fn a_memcached_client_can_authenticate_on_a_replica() {
    let larder = Harness::with("requirepass secret");
    larder.set_conditions(Conditions::READ_ONLY | Conditions::PARTIAL_COPY, true);
    let client = larder.memcached();
    client.says("get k\r\n").hears("CLIENT_ERROR unauthenticated\r\n");
    client.says("set a 0 0 8\r\nu secret\r\n").hears("STORED\r\n");
    assert!(client.says("get k\r\n").reply().starts_with("SERVER_ERROR LOADING"));
}

#[test]
fn nobody_wins_a_stale_item_while_writes_are_refused_or_paused() {
    let larder = server_in(Conditions::empty());
    let (client, admin) = (larder.memcached(), larder.resp());
    client.says("md k I T100\r\n").hears("HD\r\n");
    larder.set_conditions(Conditions::READ_ONLY, true);
    client.says("mg k v R200\r\n").hears("VA 1 X\r\nv\r\n");
    larder.set_conditions(Conditions::READ_ONLY, false);
    admin.says("CLIENT PAUSE 100 WRITE");
    client.says("mg k\r\n").hears("HD X\r\n");
    admin.says("CLIENT UNPAUSE");
    client.says("mg k\r\n").hears("HD X W\r\n");
}

#[test]
fn a_pause_of_writes_holds_only_writes() {
    let larder = server_in(Conditions::empty());
    let admin = larder.resp();
    admin.says("CLIENT PAUSE 100 WRITE").hears(OK);
    let writers = Vec::from_iter(writes().iter().map(|write| send(&larder, write)));
    writers.iter().for_each(|writer| _ = writer.hears(""));
    assert_served_as_usual(&larder, &[reads(), keyless()].concat());
    admin.says("CLIENT PAUSE 100 ALL").hears(OK);
    [reads(), keyless()].concat().iter().for_each(|sample| _ = send(&larder, sample).hears(""));
}

#[test]
fn killing_normal_clients_closes_those_of_every_protocol() {
    let larder = Harness::new();
    let clients = Dialect::ALL.map(|dialect| larder.connect(dialect));
    larder.resp().says("CLIENT KILL TYPE normal").hears(format!(":{}\r\n", clients.len()));
    assert!(clients.iter().all(Peer::is_closed));
}

/// A blocked command skips the check ahead when it runs again, as does a request that a full sync has just overtaken.
#[test]
fn a_read_is_checked_again_once_it_has_run() {
    let larder = Harness::new();
    let reader = larder.resp();
    reader.says("XREAD BLOCK 10 STREAMS s 0").hears("");
    larder.set_conditions(Conditions::PARTIAL_COPY, true);
    larder.advance(std::time::Duration::from_millis(10));
    reader.hears(format!("-{}\r\n", Error::from(Refusal::Loading)));
}

#[test]
fn a_transaction_that_has_begun_is_not_cut_short_by_a_lack_of_replicas() {
    let client = Harness::new().resp();
    let replies = client.transact(&["SET a 1", "CONFIG SET min-replicas-to-write 1", "SET b 2"]);
    assert_eq!(replies, format!("*3\r\n{}", OK.repeat(3)));
    assert!(client.says("SET c 3").reply().starts_with("-NOREPLICAS"));
}

#[test]
fn a_script_is_refused_ahead_by_what_its_first_line_declares() {
    let first_lines = ["", "#!lua", "#!lua flags=no-writes", "#!lua flags=no-writes,allow-stale"];
    for (conditions, expected) in [
        (Conditions::READ_ONLY, [":1", "-READONLY", ":1", ":1"]),
        (Conditions::NO_REPLICAS, [":1", "-NOREPLICAS", ":1", ":1"]),
        (Conditions::READ_ONLY | Conditions::PRIMARY_DOWN, ["-MASTERDOWN", "-READONLY", "-MASTERDOWN", ":1"]),
    ] {
        let client = server_in(conditions).resp();
        for (first_line, expected) in first_lines.into_iter().zip(expected) {
            let reply = client.says(format!("EVAL \"{first_line}\\nreturn 1\" 0")).reply();
            assert!(reply.starts_with(expected), "{first_line}: {reply}");
        }
    }
}
