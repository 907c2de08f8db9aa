//! Recognizes what a dump may hold and Larder cannot store, and reads enough of it to name it.

use std::borrow::Cow;
use std::io::Read;

use super::file::opcode;
use super::{Encoding, Error, FIRST_VALKEY_VERSION, Reader, Result};

pub const KEY_METADATA: Error = Error::Unsupported(Cow::Borrowed("a module's metadata for a key"));

// The tags before each field that a module writes.
const END_OF_FIELDS: u64 = 0;
const SIGNED: u64 = 1;
const UNSIGNED: u64 = 2;
const FLOAT: u64 = 3;
const DOUBLE: u64 = 4;
const STRING: u64 = 5;

impl<R: Read> Reader<'_, R> {
    /// The encoding that `number` stands for in this `version` of the format. The reader must be at the value.
    #[inline]
    pub fn encoding(&mut self, number: u8, version: u16) -> Result<Encoding> {
        let is_valkey = version >= FIRST_VALKEY_VERSION;
        let name = match (number, is_valkey) {
            (6 | 7, _) => match module_name(self.length()?).as_str() {
                "vectorset" => "a vector set".into(),
                module => format!("a module's value of the type {module}").into(),
            },
            (9, _) => "a hash from before Redis 2.6".into(),
            // From 22 on, Redis and Valkey give the numbers different meanings.
            (22 | 23, false) => "a hash with field deadlines from a preview of Redis 7.4".into(),
            (28, false) => "an array".into(),
            (opcode::KEY_METADATA_OR_MIGRATION, false) => return Err(KEY_METADATA),
            (23, true) => "a path hash".into(),
            (24.., true) => return Err(Error::UnknownEncoding(number)),
            _ => return Encoding::from_number(number).ok_or(Error::UnknownEncoding(number)),
        };
        Err(Error::Unsupported(name))
    }

    /// Skips data that a module keeps apart from any key, if it is only numbers. A module that is loaded but unused
    /// writes such counts. Whatever a user has defined in it, such as an index, has a name, and so is refused.
    pub(super) fn skip_module_data(&mut self) -> Result<()> {
        let module = module_name(self.length()?);
        if self.skip_module_fields()? {
            return Err(Error::Unsupported(format!("a module's data of the type {module}").into()));
        }
        Ok(())
    }

    /// Skips to the key that the metadata belongs to, so that the key can be named.
    pub(super) fn skip_key_metadata(&mut self) -> Result<()> {
        self.repeat(|reader| reader.bytes::<4>().and_then(|_class| reader.skip_module_fields()).map(drop))
    }

    /// Tells whether any of the fields was a string.
    fn skip_module_fields(&mut self) -> Result<bool> {
        let mut has_string = false;
        loop {
            match self.length()? {
                END_OF_FIELDS => return Ok(has_string),
                SIGNED | UNSIGNED => _ = self.length()?,
                FLOAT => _ = self.bytes::<4>()?,
                DOUBLE => _ = self.bytes::<8>()?,
                STRING => has_string = self.scoped(|reader| reader.string().map(|_| true))?,
                _ => return Err(Error::Corrupt("field of a module")),
            }
        }
    }
}

/// A module's id is nine characters of six bits each, and then ten bits of version.
fn module_name(id: u64) -> String {
    let alphabet: Vec<char> = ('A'..='Z').chain('a'..='z').chain('0'..='9').chain(['-', '_']).collect();
    (0..9).map(|at| alphabet[(id >> (58 - 6 * at)) as usize & 63]).collect()
}
