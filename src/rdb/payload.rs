//! The envelope of `DUMP` and `RESTORE`: an encoding's number and a value, then the format's version and a checksum.

use super::{CHECKSUM, is_known_version};

/// Returns the version and checksum that follow `body` in a payload.
pub fn footer(body: &[u8], version: u16) -> Vec<u8> {
    let (mut digest, version) = (CHECKSUM.digest(), version.to_le_bytes());
    digest.update(body);
    digest.update(&version);
    [&version[..], &digest.finalize().to_le_bytes()].concat()
}

/// Strips the footer. Returns `None` if its version is unknown or its checksum is wrong.
pub fn body(payload: &[u8]) -> Option<&[u8]> {
    let (checked, &checksum) = payload.split_last_chunk()?;
    let (body, &version) = checked.split_last_chunk()?;
    let is_valid =
        is_known_version(u16::from_le_bytes(version)) && CHECKSUM.checksum(checked).to_le_bytes() == checksum;
    is_valid.then_some(body)
}
