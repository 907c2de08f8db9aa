//! memcached's binary protocol.

use super::super::error_stats::take_counts;
use super::{Harness, MAX_VALUE, Peer, SECOND};

const GET: u8 = 0x00;
const SET: u8 = 0x01;
const ADD: u8 = 0x02;
const REPLACE: u8 = 0x03;
const DELETE: u8 = 0x04;
const INCREMENT: u8 = 0x05;
const QUIT: u8 = 0x07;
const FLUSH: u8 = 0x08;
const GET_QUIETLY: u8 = 0x09;
const NOOP: u8 = 0x0a;
const GET_WITH_KEY: u8 = 0x0c;
const APPEND: u8 = 0x0e;
const STAT: u8 = 0x10;
const SET_QUIETLY: u8 = 0x11;
const ADD_QUIETLY: u8 = 0x12;
const DELETE_QUIETLY: u8 = 0x14;
const DECREMENT_QUIETLY: u8 = 0x16;
const QUIT_QUIETLY: u8 = 0x17;
const PREPEND_QUIETLY: u8 = 0x1a;
const TOUCH: u8 = 0x1c;
const GET_AND_TOUCH: u8 = 0x1d;
const SASL_LIST: u8 = 0x20;
const SASL_AUTH: u8 = 0x21;

const NOT_FOUND: (u16, &str) = (0x01, "Not found");
const EXISTS: (u16, &str) = (0x02, "Data exists for key.");
const UNKNOWN: (u16, &str) = (0x81, "Unknown command");

/// The extras of a storage request: flags of 7, and no expiry time.
const STORAGE: &[u8] = &[0, 0, 0, 7, 0, 0, 0, 0];
const FLAGS: &[u8] = &[0, 0, 0, 7];

#[derive(Clone, Copy, Default)]
struct Packet<'a> {
    opcode: u8,
    extras: &'a [u8],
    key: &'a str,
    value: &'a [u8],
    token: u64,
}

fn bare(opcode: u8) -> Packet<'static> {
    Packet { opcode, ..Packet::default() }
}

/// A packet for the key `k`.
fn keyed<'a>(opcode: u8, extras: &'a [u8], value: &'a str) -> Packet<'a> {
    Packet { opcode, extras, key: "k", value: value.as_bytes(), token: 0 }
}

impl Packet<'_> {
    fn bytes(self, magic: u8, status: u16) -> Vec<u8> {
        let body = [self.extras, self.key.as_bytes(), self.value].concat();
        let (key_len, body_len) = ((self.key.len() as u16).to_be_bytes(), (body.len() as u32).to_be_bytes());
        let start = [[magic, self.opcode], key_len, [self.extras.len() as u8, 0], status.to_be_bytes()];
        [start.as_flattened(), &body_len, b"mine", &self.token.to_be_bytes(), &body].concat()
    }
}

impl Peer {
    fn writes(&self, request: Packet) -> &Self {
        self.sends(request.bytes(0x80, 0))
    }

    #[track_caller]
    fn receives(&self, reply: Packet) -> &Self {
        self.hears(reply.bytes(0x81, 0))
    }

    #[track_caller]
    fn fails(&self, request: Packet, (status, text): (u16, &str)) -> &Self {
        self.writes(request).hears(Packet { value: text.as_bytes(), ..bare(request.opcode) }.bytes(0x81, status))
    }
}

fn arithmetic(delta: u64, initial: u64, exptime: u32) -> Vec<u8> {
    [&delta.to_be_bytes()[..], &initial.to_be_bytes(), &exptime.to_be_bytes()].concat()
}

#[test]
fn a_stored_item_comes_back_with_its_flags_and_token() {
    let larder = Harness::new();
    let (client, text) = (larder.memcached(), larder.memcached());
    client.fails(keyed(GET, &[], ""), NOT_FOUND);
    client.writes(keyed(GET_WITH_KEY, &[], "")).hears(keyed(GET_WITH_KEY, &[], "").bytes(0x81, 1));
    client.writes(keyed(SET, STORAGE, "v"));
    let token = text.token("k");
    client.receives(Packet { token, ..bare(SET) });
    client.writes(keyed(GET, &[], "")).receives(Packet { token, key: "", ..keyed(GET, FLAGS, "v") });
    client.writes(keyed(GET_WITH_KEY, &[], "")).receives(Packet { token, ..keyed(GET_WITH_KEY, FLAGS, "v") });
    text.asks("get k", "VALUE k 7 1|v|END");
}

#[test]
fn unmet_conditions_have_their_statuses() {
    let larder = Harness::new();
    let (client, text) = (larder.memcached(), larder.memcached());
    client.fails(keyed(REPLACE, STORAGE, "v"), NOT_FOUND).fails(keyed(APPEND, &[], "v"), (0x05, "Not stored."));
    client.fails(Packet { token: 1, ..keyed(ADD, STORAGE, "v") }, NOT_FOUND);
    text.asks("set k 0 0 1|v", "STORED");
    client.fails(keyed(ADD, STORAGE, "v"), EXISTS);
    for request in [keyed(SET, STORAGE, "v"), keyed(APPEND, &[], "v"), keyed(DELETE, &[], "")] {
        client.fails(Packet { token: 1, ..request }, EXISTS);
    }
    client.writes(Packet { token: text.token("k"), ..keyed(DELETE, &[], "") }).receives(bare(DELETE));
}

#[test]
fn quiet_opcodes_answer_only_hits_and_failures() {
    let larder = Harness::new();
    let client = larder.memcached();
    client.writes(keyed(GET_QUIETLY, &[], "")).writes(keyed(SET_QUIETLY, STORAGE, "5"));
    client.writes(keyed(PREPEND_QUIETLY, &[], "2")).writes(keyed(DECREMENT_QUIETLY, &arithmetic(1, 0, 0), ""));
    client.writes(bare(NOOP)).receives(bare(NOOP)).fails(keyed(ADD_QUIETLY, STORAGE, "x"), EXISTS);
    let hit = Packet { token: larder.memcached().token("k"), key: "", ..keyed(GET_QUIETLY, FLAGS, "24") };
    client.writes(keyed(GET_QUIETLY, &[], "")).receives(hit);
    client.writes(keyed(DELETE_QUIETLY, &[], "")).fails(keyed(DELETE_QUIETLY, &[], ""), NOT_FOUND);
    assert!(client.writes(bare(QUIT_QUIETLY)).hears("").is_closed());
}

#[test]
fn arithmetic_creates_unless_told_not_to() {
    let larder = Harness::new();
    let (client, text) = (larder.memcached(), larder.memcached());
    client.fails(keyed(INCREMENT, &arithmetic(2, 40, u32::MAX), ""), NOT_FOUND);
    for expected in [40u64, 42] {
        client.writes(keyed(INCREMENT, &arithmetic(2, 40, 60), ""));
        client.receives(Packet { token: text.token("k"), value: &expected.to_be_bytes(), ..bare(INCREMENT) });
    }
    text.asks("mg k t v|ms k 1|x", "VA 2 t60|42|HD");
    client.fails(keyed(INCREMENT, &arithmetic(1, 0, 0), ""), (0x06, "Non-numeric server-side value for incr or decr"));
}

#[test]
fn touch_and_flush_take_times() {
    let larder = Harness::new();
    let (client, text) = (larder.memcached(), larder.memcached());
    let hit = Packet { token: text.asks("set k 7 0 1|v", "STORED").token("k"), extras: FLAGS, ..Packet::default() };
    client.writes(keyed(TOUCH, &[0, 0, 0, 9], "")).receives(Packet { opcode: TOUCH, ..hit });
    text.asks("mg k t", "HD t9");
    client.writes(keyed(GET_AND_TOUCH, &[0; 4], "")).receives(Packet { opcode: GET_AND_TOUCH, value: b"v", ..hit });
    client.writes(Packet { extras: &[0, 0, 0, 5], ..bare(FLUSH) }).receives(bare(FLUSH));
    text.asks("mg k t", "HD t-1");
    larder.advance(5 * SECOND);
    text.asks("mg k", "EN");
}

#[test]
fn stats_end_with_an_empty_packet() {
    let client = Harness::new().memcached();
    let row = Packet { key: "sizes_status", value: b"disabled", ..bare(STAT) };
    client
        .writes(Packet { key: "sizes", ..bare(STAT) })
        .hears([row, bare(STAT)].map(|row| row.bytes(0x81, 0)).concat());
    client.fails(keyed(STAT, &[], ""), NOT_FOUND);
}

#[test]
fn unknown_opcodes_and_oversized_values_are_skipped() {
    let larder = Harness::new();
    let client = larder.memcached();
    client.fails(bare(SASL_LIST), UNKNOWN).fails(keyed(SASL_AUTH, &[], "secret"), UNKNOWN);
    let huge = "x".repeat(MAX_VALUE + 1);
    client.writes(keyed(SET_QUIETLY, STORAGE, "v")).fails(keyed(REPLACE, STORAGE, &huge), (0x03, "Too large."));
    larder.memcached().asks("mg k v", "VA 1|v");
    client.fails(keyed(SET, STORAGE, &huge), (0x03, "Too large.")).fails(keyed(GET, &[], ""), NOT_FOUND);
    assert!(client.writes(bare(QUIT)).receives(bare(QUIT)).is_closed());
}

#[test]
fn a_malformed_packet_closes_the_connection() {
    let larder = Harness::new();
    let long = "k".repeat(251);
    for request in [bare(GET), keyed(SET, &[], "v"), keyed(NOOP, &[], ""), Packet { key: &long, ..bare(GET) }] {
        assert!(larder.memcached().fails(request, (0x04, "Invalid arguments")).is_closed());
    }
    let then_text = [bare(NOOP).bytes(0x80, 0), b"get a key that fills a header\r\n".into()].concat();
    assert!(larder.memcached().sends(then_text).receives(bare(NOOP)).is_closed());
}

#[test]
fn sasl_plain_opens_the_connection() {
    const REFUSED: (u16, &str) = (0x20, "Auth failure.");
    let login = |key, message: &'static str| Packet { key, value: message.as_bytes(), ..bare(SASL_AUTH) };
    let larder = Harness::with("requirepass sesame");
    assert!(larder.memcached().fails(keyed(SET_QUIETLY, STORAGE, "v"), REFUSED).is_closed());
    let client = larder.memcached();
    client.writes(bare(SASL_LIST)).receives(Packet { value: b"PLAIN", ..bare(SASL_LIST) });
    client.fails(login("PLAIN", "\0app\0wrong"), REFUSED).fails(login("PLAIN", "sesame"), REFUSED);
    client.fails(login("CRAM-MD5", "\0app\0sesame"), REFUSED);
    client.writes(login("PLAIN", "\0app\0sesame")).receives(Packet { value: b"Authenticated", ..bare(SASL_AUTH) });
    client.fails(keyed(GET, &[], ""), NOT_FOUND);
}

#[test]
fn requests_count_and_are_shown_as_the_text_commands_that_do_the_same() {
    let larder = Harness::with("requirepass secret");
    let ([admin, monitor], client) = (larder.resp_clients(), larder.memcached());
    monitor.says("AUTH secret").says("MONITOR").reply();
    admin.says("AUTH secret").says("CONFIG RESETSTAT").reply();
    monitor.reply();
    for request in [
        Packet { key: "PLAIN", ..keyed(SASL_AUTH, &[], "\0me\0secreT") },
        Packet { key: "PLAIN", ..keyed(SASL_AUTH, &[], "\0me\0secret") },
        keyed(GET_QUIETLY, &[], ""),
        keyed(SET_QUIETLY, STORAGE, "value"),
        keyed(GET_AND_TOUCH, &[0, 0, 0, 9], ""),
        keyed(INCREMENT, &arithmetic(5, 0, 0), ""),
        bare(NOOP),
        bare(0x7f),
    ] {
        client.writes(request);
    }
    let shown = ["auth (redacted)", "auth (redacted)", "get k", "set k 7 0 5 value", "gat 9 k", "incr k 5", "noop"];
    assert_eq!(monitor.monitored(), shown.map(|line| format!("memcached_{line}")));
    assert_eq!(
        take_counts(&admin).replace("memcached_", ""),
        "auth=2/0/1 gat=1/0/0 get=1/0/0 incr=1/0/1 noop=1/0/0 set=1/0/0 CLIENT_ERROR=2 ERROR=1"
    );
}
