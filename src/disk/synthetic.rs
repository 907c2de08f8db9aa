//! Turns a fuzzer's bytes into log files with correct checksums, so that they reach the code behind the checks.

use std::ops::RangeInclusive;

use super::entry::{self, CHECKSUM, Position, checksum};
use super::files::file_name;
use super::header::{FIRST_PART, HEADER, Header};

/// A checksum that starts with this is left wrong.
const KEEP_WRONG: [u8; 2] = [0xff; 2];

/// A short log can validly describe a string this long, and building it would slow the fuzzer down.
const COSTLY_FOOTPRINTS: RangeInclusive<u64> = 2 << 20..=512 << 20;

/// Splits `bytes` into log files wherever a header seems to start, and returns their names and contents.
pub fn files(mut bytes: &[u8]) -> Vec<(String, Vec<u8>)> {
    let (mut files, mut start) = (Vec::new(), 0);
    while !bytes.is_empty() {
        let len = memchr::memmem::find(&bytes[1..], b"LARDER").map_or(bytes.len(), |at| at + 1);
        let mut file = bytes[..len].to_vec();
        fix_checksums(&mut file, start);
        files.push((file_name(start), file));
        (bytes, start) = (&bytes[len..], start + len as Position);
    }
    files
}

/// Corrects the checksums in a file, up to the first entry that cannot be decoded.
fn fix_checksums(file: &mut [u8], start: Position) -> Option<()> {
    let (format, header) = Header::unchecked(file.first_chunk()?);
    let correct = if format == 1 { header.first_part(1, start) } else { header.encode(start) };
    let (first, mut rest) = file.split_at_mut_checked(if format == 1 { FIRST_PART } else { HEADER })?;
    if !first[FIRST_PART - CHECKSUM..].starts_with(&KEEP_WRONG) {
        first.copy_from_slice(&correct);
    }
    let mut position = start + first.len() as Position;
    loop {
        let (head, extent, _) = entry::decode(rest, position)?;
        if COSTLY_FOOTPRINTS.contains(&head.chain.footprint) {
            return None;
        }
        let (sum, head) = rest.split_off_mut(..extent.head_len)?.split_at_mut(CHECKSUM);
        set_checksum(sum, head, header.salt ^ position);
        if extent.body_len > 0 {
            let (body, sum) = rest.split_off_mut(..extent.body_len + CHECKSUM)?.split_at_mut(extent.body_len);
            set_checksum(sum, body, header.salt ^ extent.body());
        }
        position = extent.end();
    }
}

fn set_checksum(sum: &mut [u8], bytes: &[u8], seed: u64) {
    if !sum.starts_with(&KEEP_WRONG) {
        sum.copy_from_slice(&checksum(bytes, seed));
    }
}
