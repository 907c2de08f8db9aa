//! Reads a dump file from start to end, one key or property at a time, without ever going back.

use std::io;

use super::file::{self, opcode};
use super::read::{AskForMemory, Reader};
use super::source::Source;
use super::{Encoding, Error, FIRST_VALKEY_VERSION, Result, Sink, is_known_version};
use crate::memory::{Attributes, Database};
use crate::time::Deadline;

const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

/// The capacity that a buffer keeps after it has held something long.
const KEPT: usize = 4 << 10;

pub enum Record {
    /// The key's value must be read next.
    Key(KeyHeader),
    /// See [`FileReader::property_value`].
    Property,
    /// A library of functions.
    Library,
    /// How many keys the dump says that a database has.
    Size(Database, usize),
    /// The checksum was right, and the source is at the first byte after it.
    End,
}

#[derive(Clone, Copy)]
pub struct KeyHeader {
    pub database: Database,
    pub attributes: Attributes,
    pub encoding: Encoding,
}

pub struct FileReader<'r> {
    reader: Reader<'r, Source<'r>>,
    version: u16,
    database: u64,
    /// How many databases the reader's server has.
    databases: usize,
    /// What has been read for the next key.
    attributes: Attributes,
    has_module_metadata: bool,
    property_value: Vec<u8>,
    is_at_key: bool,
}

impl<'r> FileReader<'r> {
    pub fn open(source: Source<'r>, ask_for_memory: AskForMemory<'r>) -> Result<FileReader<'r>> {
        let mut reader = Reader::new(source, ask_for_memory);
        let version = match reader.bytes() {
            Err(Error::Truncated) => Err(io::Error::other("it is empty or too short to be an RDB file").into()),
            header => version(header?),
        }?;
        Ok(FileReader {
            reader,
            version,
            database: 0,
            databases: usize::MAX,
            attributes: Attributes::default(),
            has_module_metadata: false,
            property_value: Vec::new(),
            is_at_key: false,
        })
    }

    /// Makes the reader refuse keys in any database but the first `count`.
    pub fn limit_databases(&mut self, count: usize) {
        self.databases = count;
    }

    /// Whether the last call of `next` got as far as a key's name, even if it then failed.
    pub fn is_at_key(&self) -> bool {
        self.is_at_key
    }

    /// Reads up to the next record. `name` is set to the key, the property's name or the library's source.
    #[inline]
    pub fn next(&mut self, name: &mut Vec<u8>) -> Result<Record> {
        self.is_at_key = false;
        loop {
            let reader = &mut self.reader;
            match reader.byte()? {
                opcode::END => return self.finish().map(|()| Record::End),
                opcode::SELECT => self.database = reader.length()?,
                opcode::DEADLINE_IN_MILLIS => self.attributes.deadline = deadline(i64::from_le_bytes(reader.bytes()?)),
                opcode::DEADLINE_IN_SECONDS => {
                    self.attributes.deadline = deadline(1000 * i64::from(i32::from_le_bytes(reader.bytes()?)))
                }
                opcode::FREQUENCY => _ = reader.byte()?,
                opcode::IDLE_TIME => _ = reader.length()?,
                opcode::DATABASE_SIZES => {
                    let [keys, _deadlines] = [reader.length()?, reader.length()?];
                    if let Some(database) = Database::new(self.database).filter(|it| it.number() < self.databases) {
                        return Ok(Record::Size(database, keys as usize));
                    }
                }
                opcode::SLOT_SIZES => _ = [reader.length()?, reader.length()?, reader.length()?],
                opcode::PROPERTY => {
                    read_into(reader, name)?;
                    read_into(reader, &mut self.property_value)?;
                    if name != file::FLAGS_PROPERTY {
                        return Ok(Record::Property);
                    }
                    self.attributes = self.attributes.with_packed_flags(flags(&self.property_value)?);
                }
                opcode::MODULE_DATA => reader.skip_module_data()?,
                opcode::KEY_METADATA_OR_MIGRATION if self.version >= FIRST_VALKEY_VERSION => {
                    return Err(Error::Unsupported("a slot migration".into()));
                }
                opcode::KEY_METADATA_OR_MIGRATION => {
                    reader.skip_key_metadata()?;
                    self.has_module_metadata = true;
                }
                opcode::FUNCTIONS => return read_into(reader, name).map(|()| Record::Library),
                opcode::EARLY_FUNCTIONS => {
                    return Err(Error::Unsupported("a function from a preview of Redis 7.0".into()));
                }
                number => return self.key(number, name).map(Record::Key),
            }
        }
    }

    pub fn property_value(&self) -> &[u8] {
        &self.property_value
    }

    pub fn value(&mut self, encoding: Encoding, sink: Sink) -> Result<()> {
        self.reader.value(encoding, sink)
    }

    /// Appends a value in [`Encoding::String`] to `out`.
    #[inline]
    pub fn append_string(&mut self, out: &mut Vec<u8>) -> Result<()> {
        self.reader.scoped(|reader| reader.append_string(out))
    }

    /// Appends `bytes` to `out`, and asks for the memory first if they are many.
    #[inline]
    pub fn append_copy(&mut self, bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
        self.reader.scoped(|reader| reader.reserve(bytes.len()))?;
        out.reserve_exact(bytes.len());
        out.extend_from_slice(bytes);
        Ok(())
    }

    #[inline]
    fn key(&mut self, number: u8, name: &mut Vec<u8>) -> Result<KeyHeader> {
        read_into(&mut self.reader, name)?;
        self.is_at_key = true;
        if self.has_module_metadata {
            return Err(super::unsupported::KEY_METADATA);
        }
        let Some(database) = Database::new(self.database) else {
            return Err(Error::Unsupported(format!("a database above 65,535 (number {})", self.database).into()));
        };
        database.check_among(self.databases).map_err(Error::TooFewDatabases)?;
        let encoding = self.reader.encoding(number, self.version)?;
        Ok(KeyHeader { database, attributes: std::mem::take(&mut self.attributes), encoding })
    }

    fn finish(&mut self) -> Result<()> {
        let expected = self.reader.source_mut().consume_read();
        let stored = if self.version >= FIRST_VERSION_WITH_CHECKSUM { self.reader.bytes()? } else { expected };
        self.reader.source_mut().consume_read();
        // With `rdbchecksum no`, Redis writes zero.
        if [[0; 8], expected].contains(&stored) {
            Ok(())
        } else {
            Err(io::Error::other("its checksum is wrong").into())
        }
    }
}

#[inline]
fn read_into(reader: &mut Reader<Source>, buffer: &mut Vec<u8>) -> Result<()> {
    buffer.clear();
    buffer.shrink_to(KEPT);
    reader.scoped(|reader| reader.append_string(buffer))
}

fn version(header: [u8; 9]) -> Result<u16> {
    let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY"));
    match digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok()) {
        Some(version) if is_known_version(version) => Ok(version),
        Some(version) => Err(Error::UnknownVersion(version)),
        None => Err(io::Error::other("it is not an RDB file").into()),
    }
}

fn deadline(millis: i64) -> Option<Deadline> {
    Some(Deadline(millis.max(0).cast_unsigned()))
}

fn flags(decimal: &[u8]) -> Result<u64> {
    let packed = str::from_utf8(decimal).ok().and_then(|digits| digits.parse().ok());
    let is_in_range = |&packed: &u64| Attributes::default().with_packed_flags(packed).packed_flags() == packed;
    packed.filter(is_in_range).ok_or(Error::Corrupt("larder-flags property"))
}
