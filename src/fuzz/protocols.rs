//! Fuzzes each protocol with raw bytes. The replies must be the same however the input is split into reads.

use super::mutate::split_seeds;
use super::server::{Server, mentions_maxmemory};
use crate::clients::Dialect;

const BINARY_MAGIC: u8 = 0x80;

/// Markers of replies that describe the process or a connection's buffers, and so may differ between runs.
const NONDETERMINISTIC: [&str; 8] =
    ["# Server", "# Memory", "# CPU", "qbuf=", "rusage_user", "allocated", "total_malloced", "mem_requested"];

pub fn run(dialect: Dialect, input: &[u8]) {
    if mentions_maxmemory(input) {
        return;
    }
    let mut random = fastrand::Rng::with_seed(input.len() as u64);
    let longest = [1, 7, 100][random.usize(..3)];
    let (whole, split) =
        (send_in_pieces(dialect, input, || input.len()), send_in_pieces(dialect, input, || random.usize(1..=longest)));
    let (Some(whole), Some(split)) = (whole, split) else { return };
    // Like memcached, the server accepts a long line that arrives complete, but closes at one that arrives in pieces.
    if dialect == Dialect::Memcached && split.1 && input.split(|&byte| byte == b'\n').any(|line| line.len() > 2048) {
        return;
    }
    let may_differ = || NONDETERMINISTIC.iter().any(|mark| memchr::memmem::find(&whole.0, mark.as_bytes()).is_some());
    assert!(whole == split || may_differ(), "whole: {}\nsplit: {}", whole.0.escape_ascii(), split.0.escape_ascii());
}

/// Returns the replies and whether the connection was closed, or `None` if the replies were too long to keep.
fn send_in_pieces(dialect: Dialect, mut input: &[u8], mut piece_len: impl FnMut() -> usize) -> Option<(Vec<u8>, bool)> {
    let server = Server::new();
    server.connect(Dialect::Resp).send(b"SET n 41\r\nSET odd \"\\x00. \\xff.\" EX 100\r\nHSET h f v\r\n");
    let mut connection = server.connect(dialect);
    while !input.is_empty() {
        connection.send(input.split_off(..piece_len().min(input.len()))?);
    }
    let replies = if matches!(dialect, Dialect::Resp | Dialect::Typed) {
        connection.take_replies()
    } else {
        std::mem::take(&mut connection.replies)
    };
    (!connection.is_aborted()).then(|| (replies, connection.is_closed()))
}

/// Forces the first byte to the magic that selects memcached's binary protocol.
pub fn run_memcached_binary(input: &[u8]) {
    run(Dialect::Memcached, &[&[BINARY_MAGIC], input.get(1..).unwrap_or_default()].concat());
}

fn crlf_seeds(text: &str) -> Vec<Vec<u8>> {
    split_seeds(text).map(|seed| seed.replace('\n', "\r\n").into_bytes()).collect()
}

pub fn resp() -> Vec<Vec<u8>> {
    crlf_seeds(
        "*3\n$3\nSET\n$1\nk\n$2\nab\n*2\n$3\nGET\n$1\nk\n*0\n*-1\n*1\n$4\nPING\n
SET k \"a\\x41\\n\" EX 10\nMGET 'k' n h\nHELLO 3\nHGETALL h\nMULTI\nINCR n\nEXEC\nQUIT\n
SUBSCRIBE c\n*1\n$5\nRESET\nSELECT 1\nCLIENT REPLY SKIP\nECHO a\nBLPOP l 1\n
CONFIG SET requirepass p\nRESET\nGET k\n*2\n$4\nAUTH\n$1\np\nGET n\nPOST / HTTP/1.1",
    )
}

pub fn typed() -> Vec<Vec<u8>> {
    crlf_seeds(
        "*3\n+SET\n:1\n$2\n10\n*2\n$4\nINCR\n+n\n+PING\n$7\nSTRINGS\nHASHES\n*2\n+GET\n$-1\n*2\n+GET\n*1\n:1\n
*4\n+HSET\n+h\n+f\n:5\n*3\n+HGET\n+h\n+f\n*2\n+HGETALL\n+h\n*3\n+HDEL\n+h\n+f\n*2\n+COMMAND\n+DEL\n
*2\n+STRLEN\n+odd\n*2\n+DECR\n+k\n*3\n+HSTRLEN\n+h\n+f\n*2\n+HKEYS\n+h\n*2\n+HVALS\n+h\n*2\n+HLEN\n+h\n*2\n+DEL\n+h",
    )
}

pub fn memcached() -> Vec<Vec<u8>> {
    crlf_seeds(include_str!("seeds/memcached.txt"))
}

pub fn memcached_binary() -> Vec<Vec<u8>> {
    let packet = |opcode: u8, extras: usize, key: &str, value: &str| {
        let len = (extras + key.len() + value.len()) as u8;
        let header = [BINARY_MAGIC, opcode, 0, key.len() as u8, extras as u8, 0, 0, 0, 0, 0, 0, len];
        [&header[..], &vec![0; 12 + extras], key.as_bytes(), value.as_bytes()].concat()
    };
    let layouts: [(&[u8], usize, &str, &str); 7] = [
        (&[0x01, 0x02, 0x03, 0x11], 8, "k", "12"),
        (&[0x00, 0x09, 0x0c, 0x04], 0, "n", ""),
        (&[0x05, 0x06, 0x15], 20, "n", ""),
        (&[0x0e, 0x0f, 0x21], 0, "n", "v"),
        (&[0x1c, 0x1d], 4, "n", ""),
        (&[0x08], 4, "", ""),
        (&[0x0a, 0x0b, 0x10, 0x20, 0x07], 0, "", ""),
    ];
    let packets = |(opcodes, extras, key, value): (&[u8], _, _, _)| {
        opcodes.iter().flat_map(|&opcode| packet(opcode, extras, key, value)).collect()
    };
    layouts.map(packets).into()
}

pub fn text() -> Vec<Vec<u8>> {
    vec!["PUT k né\nGET k\r\nTAKE n\nGET odd\nDEL h\nSTATS\n".into()]
}

pub fn binary() -> Vec<Vec<u8>> {
    vec![b"\x0b\0\0\0\x01k\0\0\0\x02ab\x0d\0\0\0\x01k\x0e\0\0\0\x01n\x0c\0\0\0\x01h\x15".into()]
}

pub fn frame() -> Vec<Vec<u8>> {
    let frames = [(2, "k", "v"), (1, "k", ""), (1, "odd", ""), (3, "h", "")];
    vec![frames.map(|(code, key, value)| format!("{code}{key:.<256}{value:.<256}")).concat().into()]
}
