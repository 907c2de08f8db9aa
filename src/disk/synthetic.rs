//! Gives made-up bytes the checksums of a log, so that a test reaches what lies behind them.

use std::ops::RangeInclusive;

use super::entry::{self, CHECKSUM, checksum};
use super::files::{HEADER, Header, Position, file_name};

/// A checksum that starts with this is left wrong.
const SPOILED: [u8; 2] = [0xff; 2];

/// A short log can rightly hold a string this long, which `check` then builds.
const COSTLY_FOOTPRINTS: RangeInclusive<u64> = 2 << 20..=512 << 20;

/// The names and contents of log files. Each starts where `bytes` have what looks like a header.
pub fn files(mut bytes: &[u8]) -> Vec<(String, Vec<u8>)> {
    let (mut files, mut start) = (Vec::new(), 0);
    while !bytes.is_empty() {
        let len = memchr::memmem::find(&bytes[1..], b"LARDER").map_or(bytes.len(), |at| at + 1);
        let mut file = bytes[..len].to_vec();
        seal(&mut file, start);
        files.push((file_name(start), file));
        (bytes, start) = (&bytes[len..], start + len as Position);
    }
    files
}

/// It stops at the first entry that lacks the form of one.
fn seal(file: &mut [u8], start: Position) -> Option<()> {
    let (first, mut rest) = file.split_first_chunk_mut::<HEADER>()?;
    let (header, mut position) = (Header::unchecked(first).1, start + HEADER as Position);
    if !first[HEADER - CHECKSUM..].starts_with(&SPOILED) {
        first.copy_from_slice(&header.encode(start));
    }
    loop {
        let (head, extent, _) = entry::decode(rest, position)?;
        if COSTLY_FOOTPRINTS.contains(&head.chain.footprint) {
            return None;
        }
        let (sum, head) = rest.split_off_mut(..extent.head_len)?.split_at_mut(CHECKSUM);
        sign(sum, head, header.salt ^ position);
        if extent.body_len > 0 {
            let (body, sum) = rest.split_off_mut(..extent.body_len + CHECKSUM)?.split_at_mut(extent.body_len);
            sign(sum, body, header.salt ^ extent.body());
        }
        position = extent.end();
    }
}

fn sign(sum: &mut [u8], bytes: &[u8], seed: u64) {
    if !sum.starts_with(&SPOILED) {
        sum.copy_from_slice(&checksum(bytes, seed));
    }
}
