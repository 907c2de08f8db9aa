//! Fuzzes `RESTORE` payloads and dump files. Any value that loads must survive the commands of its type.

use super::commands::{self, KEYS};
use super::server::Server;
use crate::clients::Dialect;
use crate::load::{check_dump, load_dump};
use crate::rdb::payload;

/// Commands that give each of the keys a value.
pub const VALUES: &str = "SET s hello\nRPUSH l a 1 -70000 *70\nHSET h f v n 1\nSADD e a 1 2\nZADD z 1 a 2.5 b -inf c
XADD x 1-1 f v\nXADD x 1-2 f w\nXADD x 5-0 g 1 h 2\nXDEL x 1-2\nXGROUP CREATE x g 0\nXREADGROUP GROUP g c STREAMS x >\n";

/// For each type, commands that read and change all parts of the key `k`.
const USES: [(&str, &str); 6] = [
    ("+string", "APPEND k a\nPFCOUNT k\nINCR k"),
    ("+list", "LRANGE k 0 -1\nLINDEX k -2\nLINSERT k AFTER a b\nLSET k -1 c\nLREM k -1 a\nRPOP k 2\nLPOP k 900"),
    ("+hash", "HGETALL k\nHRANDFIELD k -3\nHINCRBY k n 1\nHDEL k f\nHSET k a *4000\nHSCAN k 0\nHDEL k a n"),
    ("+set", "SMEMBERS k\nSRANDMEMBER k -3\nSADD k b\nSREM k a\nSPOP k\nSADD k *4000\nSPOP k 900"),
    ("+zset", "ZRANGE k 0 -1 REV\nZINCRBY k 1 a\nZCOUNT k 0 9\nZREMRANGEBYSCORE k 2 3\nZADD k 1 *4000\nZPOPMAX k 900"),
    (
        "+stream",
        "XINFO STREAM k FULL\nXINFO GROUPS k\nXINFO CONSUMERS k g\nXREVRANGE k + -\nXPENDING k g\nXADD k * f v
XREADGROUP GROUP g d STREAMS k >\nXREADGROUP GROUP g c STREAMS k 0\nXAUTOCLAIM k g d 0 0\nXDEL k 1-1\nXACK k g 5-0
XGROUP DELCONSUMER k g d\nXTRIM k MAXLEN 1\nXINFO GROUPS k",
    ),
];

/// The encodings that Larder reads and never writes.
const READ_ONLY_ENCODINGS: [&[u8]; 15] = [
    b"\0\xc3\x05\x07\x01ab\x60\x01",
    b"\x01\x03\xc0\x01\xc1\x01\x02\xc2\x01\x02\x03\x04",
    b"\x03\x02\x01a\x031.5\x01b\xff",
    b"\x0a\x1e\x1e\0\0\0\x18\0\0\0\x04\0\0\x01a\x03\xf3\xfe\x02\0\0\0\xf0\xff\xff\xff\x09\x03.25\xff",
    b"\x0b\x0c\x02\0\0\0\x02\0\0\0\xfe\xff\0\x01",
    b"\x0c\x10\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf3\xff",
    b"\x0e\x01\x10\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf3\xff",
    b"\x0f\0\0\x05\x01\x01\x01g\x05\x01\0\x01\x01c\x09\0\0\0\0\0\0\0\0",
    b"\x10\x0c\x0c\0\0\0\x02\0\x81a\x02\x05\x01\xff",
    b"\x11\x0c\x0c\0\0\0\x02\0\x81a\x02\x05\x01\xff",
    b"\x12\x02\x02\x0c\x0c\0\0\0\x02\0\x81a\x02\x05\x01\xff\x01\x01b",
    b"\x15\0\0\x05\x01\0\0\x05\x01\x03\x01\x01g\x05\x01\x03\0\x01\x01c\x09\0\0\0\0\0\0\0\x08\0\0\0\0\0\0\0\0",
    b"\x18\x09\0\0\0\0\0\0\0\x01\0\x01f\x01v",
    b"\x19\x09\0\0\0\0\0\0\0\x0f\x0f\0\0\0\x03\0\x81f\x02\x81v\x02\0\x01\xff",
    b"\x1b\0\0\x05\x01\0\0\x05\x01\x03\x01\x01g\x05\x01\x03\x01\0\0\0\0\0\0\0\x05\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\0\x01\0\x01\
      \0\0\0\0\0\0\0\x05\0\0\0\0\0\0\0\x01\x09\x09\x01\x01p\x01\x01i\x05\x01\x01\0",
];

/// The seeds for `restore`: payloads without their version and checksum.
pub fn payloads() -> Vec<Vec<u8>> {
    let server = Server::new();
    commands::run_lines(&server, VALUES.as_bytes());
    let mut client = server.connect(Dialect::Resp);
    let own = KEYS.iter().filter_map(|key| Some(payload::body(&commands::dump(&mut client, key)??)?.to_vec()));
    own.chain(READ_ONLY_ENCODINGS.map(<[u8]>::to_vec)).collect()
}

/// The seeds for `import`: dump files with a checksum of zero, which disables the check.
pub fn files() -> Vec<Vec<u8>> {
    let start = b"REDIS0010\xfa\x03ver\xc0\x07\xfe\0\xfb\x02\x01\xfd\0\0\0\x70\xf8\x05\0\x01a\x01b\xf9\x01";
    let deadline = b"\xfc\0\0\0\0\0\x02\0\0";
    let end = b"\xfe\x01\xf4\x01\x02\x03\0\xc0\x01\x01b\xff\0\0\0\0\0\0\0\0";
    payloads().iter().map(|body| [&start[..], deadline, &body[..1], b"\x01k", &body[1..], end].concat()).collect()
}

pub fn restore(body: &[u8]) {
    let (server, payload) = (Server::new(), [body, &payload::footer(body, crate::rdb::VERSION)].concat());
    let mut client = server.connect(Dialect::Resp);
    if client.call(&[b"RESTORE", &b"k"[..], b"0", &payload]) == b"+OK\r\n" {
        commands::dump(&mut client, "k").flatten().inspect(|dump| commands::check_restores(dump));
        exercise(&server);
    }
}

pub fn import(bytes: &[u8]) {
    let server = Server::new();
    let checked = check_dump(&mut &*bytes, &server.instance.keyspace, &mut |_| Ok(()));
    if let Ok(loaded) = load_dump(&mut server.instance.background_executor(0), &mut &*bytes, &mut ()) {
        assert_eq!(checked.unwrap().keys, loaded.keys);
    }
    exercise(&server);
}

/// Uses the key `k` in every way that its type allows.
pub fn exercise(server: &Server) {
    let kind = server.connect(Dialect::Resp).call(&["TYPE", "k"]);
    if let Some((_, uses)) = USES.iter().find(|(name, _)| kind.starts_with(name.as_bytes())) {
        commands::run_lines(server, format!("PTTL k\nDUMP k\nCOPY k copy\n{uses}\nDUMP k\nDEL k").as_bytes());
    }
}
