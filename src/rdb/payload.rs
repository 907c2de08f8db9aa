//! The envelope of `DUMP` and `RESTORE`: an encoding's number and a value, then the format's version and a checksum.

use super::{CHECKSUM, VERSION, is_known_version};

/// Returns the version and checksum that follow `body` in a payload.
pub fn footer(body: &[u8]) -> Vec<u8> {
    footer_of_version(body, VERSION)
}

/// The footer for a `body` that would crash Redis 7.0. It has a later version, so Redis 7.0 refuses it instead.
pub fn footer_past_redis_7_0(body: &[u8]) -> Vec<u8> {
    footer_of_version(body, VERSION + 1)
}

fn footer_of_version(body: &[u8], version: u16) -> Vec<u8> {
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
