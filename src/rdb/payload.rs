//! The envelope of `DUMP` and `RESTORE`: an encoding's number and a value, then the format's version and a checksum.

use std::io::Read;
use std::sync::Arc;

use super::file::{self, opcode};
use super::{
    CHECKSUM, Encoding, Error, Reader, Result, VERSION, ValueCursor, depends_on_target, is_known_version, write_part,
};
use crate::config::DumpTarget;
use crate::values::ValueRef;

/// Appends the whole payload for `value`.
pub fn write(out: &mut Vec<u8>, value: ValueRef, target: DumpTarget) {
    let start = out.len();
    out.push(Encoding::written_for(value, target) as u8);
    write_part(out, value, target, &mut ValueCursor::default(), usize::MAX);
    out.extend(footer(&out[start..], version_for(value, target)));
}

/// The payload of `FUNCTION DUMP`, which has libraries where another has a value.
pub fn of_libraries(sources: &[Arc<[u8]>]) -> Vec<u8> {
    /// The most that a library's head, or the footer, takes.
    const FRAMING: usize = 10;
    let mut out = Vec::with_capacity(sources.iter().map(|source| FRAMING + source.len()).sum::<usize>() + FRAMING);
    for source in sources {
        file::write_library_head(&mut out, source.len());
        out.extend_from_slice(source);
    }
    out.extend(footer(&out, VERSION));
    out
}

impl<R: Read> Reader<'_, R> {
    /// Reads the source of the next library in the body of a `FUNCTION DUMP`. The error is Redis's.
    pub fn library(&mut self) -> Result<Vec<u8>> {
        let refusal = |text| Error::Refused(crate::error::Error::fixed(text));
        match self.byte()? {
            opcode::FUNCTIONS => self.scoped(Reader::string),
            opcode::EARLY_FUNCTIONS => Err(refusal("ERR Pre-GA function format not supported")),
            _ => Err(refusal("ERR given type is not a function")),
        }
    }
}

/// A stream in the form for Redis 8.8 could crash Redis 7.0. With a later version, Redis 7.0 refuses it instead.
pub fn version_for(value: ValueRef, target: DumpTarget) -> u16 {
    let for_entries = VERSION + u16::from(target != DumpTarget::Redis70 && value.view().is_ok_and(depends_on_target));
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
