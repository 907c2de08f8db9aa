//! The envelope of `DUMP` and `RESTORE`: an encoding's number and a value, then the format's version and a checksum.

use super::{CHECKSUM, Encoding, VERSION, ValueCursor, depends_on_target, is_known_version, write_part};
use crate::config::DumpTarget;
use crate::values::ValueRef;

/// Appends the whole payload for `value`.
pub fn write(out: &mut Vec<u8>, value: ValueRef, target: DumpTarget) {
    let start = out.len();
    out.push(Encoding::written_for(value, target) as u8);
    write_part(out, value, target, &mut ValueCursor::default(), usize::MAX);
    out.extend(footer(&out[start..], version_for(value, target)));
}

/// A stream in the form for Redis 8.8 could crash Redis 7.0. With a later version, Redis 7.0 refuses it instead.
pub fn version_for(value: ValueRef, target: DumpTarget) -> u16 {
    let for_entries = VERSION + u16::from(target == DumpTarget::Redis88 && value.view().is_ok_and(depends_on_target));
    for_entries.max(Encoding::written_for(value, target).version())
}

/// Returns the version and checksum that follow `body` in a payload.
pub fn footer(body: &[u8], version: u16) -> Vec<u8> {
    let (mut digest, version) = (CHECKSUM.digest(), version.to_le_bytes());
    digest.update(body);
    digest.update(&version);
    [&version[..], &digest.finalize().to_le_bytes()].concat()
}

/// The version in the footer of a payload that [`body`] has accepted.
pub fn version(payload: &[u8]) -> u16 {
    payload.last_chunk::<10>().map_or(0, |&[low, high, ..]| u16::from_le_bytes([low, high]))
}

/// Strips the footer. Returns `None` if its version is unknown or its checksum is wrong.
pub fn body(payload: &[u8]) -> Option<&[u8]> {
    let (checked, &checksum) = payload.split_last_chunk()?;
    let (body, &version) = checked.split_last_chunk()?;
    let is_valid =
        is_known_version(u16::from_le_bytes(version)) && CHECKSUM.checksum(checked).to_le_bytes() == checksum;
    is_valid.then_some(body)
}
