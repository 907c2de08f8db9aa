//! Writes the framing of a dump file: its header, each key with its database and deadline, and the final checksum.

use super::encode::append;
use super::{CHECKSUM, Encoding, FIRST_VALKEY_VERSION, VERSION};
use crate::config::DumpTarget;
use crate::memory::{Attributes, Database};
use crate::time::Deadline;

/// The bytes that may appear where a value's encoding is expected.
pub(super) mod opcode {
    /// Redis and Valkey give this opcode different meanings.
    pub const KEY_METADATA_OR_MIGRATION: u8 = 0xf3;
    pub const SLOT_SIZES: u8 = 0xf4;
    pub const FUNCTIONS: u8 = 0xf5;
    pub const EARLY_FUNCTIONS: u8 = 0xf6;
    pub const MODULE_DATA: u8 = 0xf7;
    pub const IDLE_TIME: u8 = 0xf8;
    pub const FREQUENCY: u8 = 0xf9;
    pub const PROPERTY: u8 = 0xfa;
    pub const DATABASE_SIZES: u8 = 0xfb;
    pub const DEADLINE_IN_MILLIS: u8 = 0xfc;
    pub const DEADLINE_IN_SECONDS: u8 = 0xfd;
    pub const SELECT: u8 = 0xfe;
    pub const END: u8 = 0xff;
}

/// The property that gives the next key memcached's flags, in decimal. Redis ignores properties that it does not know.
pub(super) const FLAGS_PROPERTY: &[u8] = b"larder-flags";

/// A file gets a version that Redis 7.0 refuses only if some field in it has a deadline.
pub fn write_header(out: &mut Vec<u8>, target: DumpTarget, has_field_deadlines: bool) {
    let header = match if has_field_deadlines { Encoding::for_field_deadlines(target).version() } else { VERSION } {
        version @ FIRST_VALKEY_VERSION.. => format!("VALKEY{version:03}"),
        version => format!("REDIS{version:04}"),
    };
    out.extend_from_slice(header.as_bytes());
}

pub fn write_property(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    out.push(opcode::PROPERTY);
    append(out, |writer| writer.string(name).and_then(|()| writer.string(value)));
}

/// Writes all that comes before the source of a library, which is `len` bytes long.
pub fn write_library_head(out: &mut Vec<u8>, len: usize) {
    out.push(opcode::FUNCTIONS);
    append(out, |writer| writer.length(len as u64));
}

pub fn write_select(out: &mut Vec<u8>, database: Database) {
    out.push(opcode::SELECT);
    append(out, |writer| writer.length(database.number() as u64));
}

/// Says how many keys the selected database has, and how many of them have a deadline. Readers take it as a hint.
pub fn write_sizes(out: &mut Vec<u8>, keys: usize, deadlines: usize) {
    out.push(opcode::DATABASE_SIZES);
    append(out, |writer| writer.length(keys as u64).and_then(|()| writer.length(deadlines as u64)));
}

/// Writes all that comes before a key's value. The CAS token is left out.
#[inline]
pub fn write_key(out: &mut Vec<u8>, key: &[u8], encoding: Encoding, attributes: Attributes) {
    if let flags @ 1.. = attributes.packed_flags() {
        write_property(out, FLAGS_PROPERTY, itoa::Buffer::new().format(flags).as_bytes());
    }
    if let Some(Deadline(millis)) = attributes.deadline {
        out.push(opcode::DEADLINE_IN_MILLIS);
        out.extend_from_slice(&millis.min(i64::MAX.cast_unsigned()).to_le_bytes());
    }
    out.push(encoding as u8);
    append(out, |writer| writer.string(key));
}

/// The [`Checksum`] of all bytes up to and including this one must follow.
pub fn write_end(out: &mut Vec<u8>) {
    out.push(opcode::END);
}

#[derive(Clone)]
pub struct Checksum(crc::Digest<'static, u64, crc::Table<16>>);

impl Default for Checksum {
    fn default() -> Checksum {
        Checksum(CHECKSUM.digest())
    }
}

impl Checksum {
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(&self) -> [u8; 8] {
        self.0.clone().finalize().to_le_bytes()
    }
}
