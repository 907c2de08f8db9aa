//! The framing of a dump file: its header, each key with its database and deadline, and the final checksum.

use std::fs::File;
use std::io::{self, BufReader, Read};

use super::encode::append;
use super::{CHECKSUM, Encoding, Error, Reader, Result, VERSION, is_known_version};
use crate::memory::{Attributes, Database};
use crate::time::Deadline;
use crate::values::Kind;

// Opcodes, which may appear where a value's encoding is expected.
/// Redis and Valkey give this opcode different meanings.
const KEY_DATA_OR_MIGRATION: u8 = 0xf3;
const SLOT_SIZES: u8 = 0xf4;
const FUNCTIONS: u8 = 0xf5;
const EARLY_FUNCTIONS: u8 = 0xf6;
const MODULE_DATA: u8 = 0xf7;
const IDLE_TIME: u8 = 0xf8;
const FREQUENCY: u8 = 0xf9;
const PROPERTY: u8 = 0xfa;
const DATABASE_SIZES: u8 = 0xfb;
const DEADLINE_IN_MILLIS: u8 = 0xfc;
const DEADLINE_IN_SECONDS: u8 = 0xfd;
const SELECT: u8 = 0xfe;
const END: u8 = 0xff;

/// The property that gives the next key memcached's flags, in decimal. Redis ignores properties that it does not know.
const FLAGS_PROPERTY: &[u8] = b"larder-flags";

const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

/// A diskless dump ends in this many random hex digits. `redis-cli --rdb` strips them from a file, but not from a pipe.
const END_MARK_LEN: usize = 40;

/// The start of a file, which names the format and its version.
pub type Header = [u8; 9];

pub fn version(header: &Header) -> io::Result<u16> {
    let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY"));
    match digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok()) {
        Some(version) if is_known_version(version) => Ok(version),
        Some(version) => Err(io::Error::other(format!("it has RDB version {version}, which is too new"))),
        None => Err(io::Error::other("it is not an RDB file")),
    }
}

type Digest = crc::Digest<'static, u64, crc::Table<16>>;

/// A key in a dump file, with its metadata. The key's value comes next in the file.
pub struct KeyHeader {
    pub database: Database,
    pub deadline: Option<Deadline>,
    pub encoding: Encoding,
    pub key: Vec<u8>,
}

/// A dump file that is being read. A part may be read again, and still counts once in the checksum.
pub struct Input {
    file: BufReader<File>,
    position: u64,
    digest: Digest,
    digested: u64,
    version: u16,
    database: Database,
}

impl Input {
    pub fn open(file: File) -> Result<Input> {
        let (file, digest) = (BufReader::with_capacity(64 << 10, file), CHECKSUM.digest());
        let mut input = Input { file, position: 0, digest, digested: 0, version: 0, database: Database::default() };
        let mut header = Header::default();
        input.read_exact(&mut header)?;
        input.version = version(&header)?;
        Ok(input)
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn rewind(&mut self, position: u64) -> io::Result<()> {
        self.file.seek_relative(-(self.position - position).cast_signed())?;
        self.position = position;
        Ok(())
    }

    /// Returns `None` at the end of a valid file. A key or a property may take up to `most` bytes of memory.
    pub fn next_key(&mut self, most: usize) -> Result<Option<KeyHeader>> {
        let (mut deadline, mut database, mut left) = (None, self.database, most);
        let mut allow =
            |bytes| left.checked_sub(bytes).map(|rest| left = rest).ok_or(crate::error::Error::ValueTooLarge);
        let mut reader = Reader::new(&mut *self, &mut allow);
        let (encoding, key) = loop {
            match reader.byte()? {
                END => return self.finish().map(|()| None),
                SELECT => {
                    database = Database::new(reader.length()?).ok_or(Error::Unsupported("a database above 15"))?
                }
                DEADLINE_IN_MILLIS => deadline = Some(i64::from_le_bytes(reader.bytes()?)),
                DEADLINE_IN_SECONDS => deadline = Some(1000 * i64::from(i32::from_le_bytes(reader.bytes()?))),
                FREQUENCY => _ = reader.byte()?,
                IDLE_TIME => _ = reader.length()?,
                DATABASE_SIZES => _ = [reader.length()?, reader.length()?],
                SLOT_SIZES => _ = [reader.length()?, reader.length()?, reader.length()?],
                PROPERTY => reader.scoped(|reader| reader.string().and_then(|_name| reader.string()).map(drop))?,
                MODULE_DATA => return Err(Error::Unsupported("a module's data")),
                KEY_DATA_OR_MIGRATION => return Err(Error::Unsupported("a module's data or a slot migration")),
                FUNCTIONS | EARLY_FUNCTIONS => return Err(Error::Unsupported("a library of functions")),
                number => break (Encoding::from_number(number)?, reader.string()?),
            }
        };
        self.database = database;
        let deadline = deadline.map(|millis| Deadline(millis.max(0).cast_unsigned()));
        Ok(Some(KeyHeader { database, deadline, encoding, key }))
    }

    fn finish(&mut self) -> Result<()> {
        let (expected, mut stored) = (self.digest.clone().finalize(), [0; 8]);
        if self.version >= FIRST_VERSION_WITH_CHECKSUM {
            self.read_exact(&mut stored)?;
        }
        // With `rdbchecksum no`, Redis writes zero.
        if ![0, expected].contains(&u64::from_le_bytes(stored)) {
            return Err(io::Error::other("its checksum is wrong").into());
        }
        let mut rest = Vec::new();
        self.take(END_MARK_LEN as u64 + 1).read_to_end(&mut rest)?;
        if !(rest.is_empty() || rest.len() == END_MARK_LEN && rest.iter().all(u8::is_ascii_hexdigit)) {
            return Err(io::Error::other("it goes on after its end, as an append-only file does").into());
        }
        Ok(())
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read(buffer)?;
        let seen = (self.digested - self.position).min(len as u64) as usize;
        self.digest.update(&buffer[seen..len]);
        self.position += len as u64;
        self.digested = self.digested.max(self.position);
        Ok(len)
    }
}

pub fn write_header(out: &mut Vec<u8>) {
    out.extend_from_slice(format!("REDIS{VERSION:04}").as_bytes());
}

pub fn write_property(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    out.push(PROPERTY);
    append(out, |writer| writer.string(name).and_then(|()| writer.string(value)));
}

pub fn write_select(out: &mut Vec<u8>, database: Database) {
    out.push(SELECT);
    append(out, |writer| writer.length(database.number() as u64));
}

/// Writes all that comes before a key's value. The CAS token is left out.
#[inline]
pub fn write_key(out: &mut Vec<u8>, key: &[u8], kind: Kind, attributes: Attributes) {
    if let flags @ 1.. = attributes.packed_flags() {
        write_property(out, FLAGS_PROPERTY, itoa::Buffer::new().format(flags).as_bytes());
    }
    if let Some(Deadline(millis)) = attributes.deadline {
        out.push(DEADLINE_IN_MILLIS);
        out.extend_from_slice(&millis.min(i64::MAX.cast_unsigned()).to_le_bytes());
    }
    out.push(Encoding::written_for(kind) as u8);
    append(out, |writer| writer.string(key));
}

/// The [`Checksum`] of all bytes up to and including this one must follow.
pub fn write_end(out: &mut Vec<u8>) {
    out.push(END);
}

#[derive(Clone)]
pub struct Checksum(Digest);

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
