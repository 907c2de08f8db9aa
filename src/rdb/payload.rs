//! The envelope of `DUMP` and `RESTORE`: an encoding's number and a value, then the format's version and a checksum.

use super::{CHECKSUM, VERSION, is_known_version};

/// What follows `body`.
pub fn footer(body: &[u8]) -> Vec<u8> {
    let (mut digest, version) = (CHECKSUM.digest(), VERSION.to_le_bytes());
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
