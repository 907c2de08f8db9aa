//! The envelope of `DUMP` and `RESTORE`: an encoding's number and a value, then the format's version and a checksum.

use super::{CHECKSUM, VERSION, is_known_version};

/// What follows `body`.
pub fn footer(body: &[u8]) -> Vec<u8> {
    footer_of_version(body, VERSION)
}

/// What follows a `body` that Redis 7.0 would take and then crash on. The later version makes it refuse instead.
pub fn footer_past_redis_7_0(body: &[u8]) -> Vec<u8> {
    footer_of_version(body, VERSION + 1)
}

fn footer_of_version(body: &[u8], version: u16) -> Vec<u8> {
    let (mut digest, version) = (CHECKSUM.digest(), version.to_le_bytes());
    digest.update(body);
    digest.update(&version);
    [&version[..], &digest.finalize().to_le_bytes()].concat()
}

/// What precedes the footer, if that has a known version and the right checksum.
pub fn body(payload: &[u8]) -> Option<&[u8]> {
    let (checked, &checksum) = payload.split_last_chunk()?;
    let (body, &version) = checked.split_last_chunk()?;
    let is_sound =
        is_known_version(u16::from_le_bytes(version)) && CHECKSUM.checksum(checked).to_le_bytes() == checksum;
    is_sound.then_some(body)
}
