//! Fuzzes data directories that have valid checksums but corrupt contents. Recovery, `check` and repair must each
//! produce a working server or an error.

use std::fs;

use super::commands::{self, KEYS};
use super::dumps::{self, VALUES};
use super::server::Server;
use super::temp_dir::TempDir;
use crate::clients::Dialect;
use crate::disk::simulated::Simulated;
use crate::disk::{CheckReport, Volume, synthetic};
use crate::time::Clock;

/// Commands that write the seed logs. Each value grows just large enough for its changes to be logged as steps.
const HISTORIES: [&str; 10] = [
    VALUES,
    "SET s v EX 100\nMSET k 1 l 2\nSWAPDB 0 1\nSET h v\nFLUSHDB\nSWAPDB 0 1\nDEL l\n@background\nSET e v",
    "SETRANGE k 20000 a\nSETRANGE k 5 b\nAPPEND k c\nEXPIRE k 100",
    "RPUSH k #200 *3500\nLPUSH k a\nLSET k 1 b\nLINSERT k AFTER a c\nLREM k 1 5\nRPOP k\nLTRIM k 1 150",
    // These two are large enough to have pages.
    "RPUSH k #200 *3500 *3500 *3500 *3500\nRENAME k l\nLSET l 1 b\nLPOP l",
    "ZADD k #600\nZADD k 1 *9000\nRENAME k z\nZREM z 1",
    "HSET k #260\nHSET k f v\nHDEL k 0\nHINCRBY k n 1",
    "SADD k #130\nSADD k a\nSREM k 0\nSPOP k",
    "ZADD k #260\nZADD k 1 a\nZREM k 1\nZREMRANGEBYRANK k 0 3\nZPOPMAX k",
    "XADD k 1-1 f v\nXADD k 5-0 f w\nXADD k 6-0 g 1\nXGROUP CREATE k g 0\nXREADGROUP GROUP g c STREAMS k >\nXACK k g 1-1
XDEL k 5-0\nXTRIM k MAXLEN 1\nXSETID k 9-9\nXGROUP CREATE k h $\nXGROUP DESTROY k h\nXGROUP DELCONSUMER k g c",
];

pub fn seeds() -> Vec<Vec<u8>> {
    HISTORIES.map(log_of).into()
}

fn log_of(history: &str) -> Vec<u8> {
    let disk = Simulated::default();
    commands::run_lines(&Server::on(&disk, Clock::manual()).unwrap(), history.as_bytes());
    disk.0.lock().files().into_iter().flat_map(std::mem::take).collect()
}

pub fn run(input: &[u8]) {
    let (files, temp_dir) = (synthetic::files(input), TempDir::new());
    recover(&files).inspect(exercise).ok();
    files.iter().for_each(|(name, bytes)| drop(temp_dir.write(name, bytes)));
    let Ok(findings) = CheckReport::of(&temp_dir.0, Clock::manual().now()) else { return };
    findings.report(&mut std::io::sink()).unwrap();
    if !findings.is_intact() && findings.repair().is_ok() {
        let paths = fs::read_dir(&temp_dir.0).unwrap().map(Result::unwrap);
        let files = paths.filter_map(|file| Some((file.file_name().into_string().ok()?, fs::read(file.path()).ok()?)));
        recover(&files.collect::<Vec<_>>()).expect("a repaired directory opens");
    }
}

fn recover(files: &[(String, Vec<u8>)]) -> Result<Server, String> {
    let disk = Simulated::default();
    for (name, bytes) in files {
        disk.create(name).and_then(|file| file.write(bytes, 0)).unwrap();
    }
    Server::on(&disk, Clock::manual())
}

fn exercise(server: &Server) {
    let mut client = server.connect(Dialect::Resp);
    client.call(&["KEYS", "*"]);
    server.connect(Dialect::Memcached).send(b"mg s c f t v\r\n");
    dumps::exercise(server);
    server.run_background_work();
    for key in &KEYS[..KEYS.len() - 1] {
        if client.call(&["RENAME", key, "k"]) == b"+OK\r\n" {
            dumps::exercise(server);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Recovers a server from the log of `history`, with the last occurrence of `old` replaced by `new`.
    fn corrupted(history: &str, old: &[u8], new: &[u8]) -> Server {
        let mut log = log_of(history);
        let at = memchr::memmem::rfind(&log, old).expect("the log has these bytes");
        log.splice(at..at + old.len(), new.iter().copied());
        recover(&synthetic::files(&log)).unwrap()
    }

    #[test]
    fn a_malformed_collection_with_the_right_checksum_is_an_error() {
        let cases: [(&str, &[u8], &[u8]); 6] = [
            ("RPUSH k abc", b"abc\x03\x01", b"abc\x03\x02"),
            ("RPUSH k abc", b"\x03abc", b"\xffabc"),
            ("RPUSH k *300", b"v\x2c\x01", b"v\x2d\x01"),
            ("HSET k abc d", b"\x01\x07\x01abc", b"\x02\x07\x01abc"),
            ("SADD k abc", b"\x06abc", b"\x08abc"),
            ("ZADD k inf abc", b"\xf0\x7f", b"\xff\x7f"),
        ];
        for (history, old, new) in cases {
            let reply = corrupted(history, old, new).connect(Dialect::Resp).call(&["DUMP", "k"]);
            assert_eq!(reply, b"-ERR cannot read from the data directory: the value is malformed\r\n", "{history}");
        }
    }
}
