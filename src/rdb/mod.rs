//! Values in Redis's RDB format, as `DUMP` payloads and dump files hold them.
//!
//! [`Reader`] takes the encodings that Redis 5 to 8.8 and Valkey write. [`Writer`] uses only some that Redis 7.0 loads.

pub mod file;
mod listpack;
mod lzf;
pub mod payload;
mod read;
mod streams;
#[cfg(test)]
mod tests;
mod write;
mod ziplist;

use std::{fmt, io};

use crate::values::Kind;
use crate::values::stream::{Delivery, History, Id, Position};
pub use read::Reader;
pub use streams::depends_on_target;
pub use write::Writer;

/// The version of the format that is written, which is Redis 7.0's.
pub const VERSION: u16 = 10;

/// Redis 8.8 writes version 14, and Valkey 9 went on from 80. Its 81 and 82 only add types, which are refused by number.
pub fn is_known_version(version: u16) -> bool {
    version <= 14 || (80..=82).contains(&version)
}

/// The checksum of payloads and files, stored lowest byte first.
pub static CHECKSUM: crc::Crc<u64, crc::Table<16>> = crc::Crc::<u64, crc::Table<16>>::new(&crc::CRC_64_REDIS);

/// How a value is laid out. Its number comes before the value, and in a file also before the key.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Encoding {
    String = 0,
    List = 1,
    Set = 2,
    SortedSetWithTextScores = 3,
    Hash = 4,
    SortedSet = 5,
    ListZiplist = 10,
    Intset = 11,
    SortedSetZiplist = 12,
    HashZiplist = 13,
    ListOfZiplists = 14,
    Stream = 15,
    HashListpack = 16,
    SortedSetListpack = 17,
    ListOfListpacks = 18,
    StreamWithHistory = 19,
    SetListpack = 20,
    StreamWithActivity = 21,
    StreamWithProducers = 26,
    StreamWithReleased = 27,
}

impl Encoding {
    pub fn from_number(number: u8) -> Result<Encoding> {
        Ok(match number {
            0 => Encoding::String,
            1 => Encoding::List,
            2 => Encoding::Set,
            3 => Encoding::SortedSetWithTextScores,
            4 => Encoding::Hash,
            5 => Encoding::SortedSet,
            6 | 7 => return Err(Error::Unsupported("a module's value")),
            9 => return Err(Error::Unsupported("a hash from before Redis 2.6")),
            10 => Encoding::ListZiplist,
            11 => Encoding::Intset,
            12 => Encoding::SortedSetZiplist,
            13 => Encoding::HashZiplist,
            14 => Encoding::ListOfZiplists,
            15 => Encoding::Stream,
            16 => Encoding::HashListpack,
            17 => Encoding::SortedSetListpack,
            18 => Encoding::ListOfListpacks,
            19 => Encoding::StreamWithHistory,
            20 => Encoding::SetListpack,
            21 => Encoding::StreamWithActivity,
            // Redis and Valkey give these numbers different meanings.
            22..=25 => return Err(Error::Unsupported("a collection whose members have deadlines, or a path hash")),
            26 => Encoding::StreamWithProducers,
            27 => Encoding::StreamWithReleased,
            28 => return Err(Error::Unsupported("an array")),
            _ => return Err(Error::Unsupported("a value in an unknown encoding")),
        })
    }

    pub fn kind(self) -> Kind {
        match self {
            Self::String => Kind::String,
            Self::List | Self::ListZiplist | Self::ListOfZiplists | Self::ListOfListpacks => Kind::List,
            Self::Set | Self::Intset | Self::SetListpack => Kind::Set,
            Self::Hash | Self::HashZiplist | Self::HashListpack => Kind::Hash,
            Self::SortedSet | Self::SortedSetWithTextScores | Self::SortedSetZiplist | Self::SortedSetListpack => {
                Kind::SortedSet
            }
            Self::Stream
            | Self::StreamWithHistory
            | Self::StreamWithActivity
            | Self::StreamWithProducers
            | Self::StreamWithReleased => Kind::Stream,
        }
    }

    /// The one that [`Writer`] uses.
    pub fn written_for(kind: Kind) -> Encoding {
        match kind {
            Kind::String => Encoding::String,
            Kind::List => Encoding::List,
            Kind::Set => Encoding::Set,
            Kind::Hash => Encoding::Hash,
            Kind::SortedSet => Encoding::SortedSet,
            Kind::Stream => Encoding::StreamWithHistory,
        }
    }
}

/// A part of a value, whatever its encoding. A stream's come in the order of these variants, group by group.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Piece<'a> {
    /// A whole string, an element of a list or a member of a set.
    Text(&'a [u8]),
    Field {
        name: &'a [u8],
        value: &'a [u8],
    },
    /// The score is never NaN.
    Scored {
        member: &'a [u8],
        score: f64,
    },
    Entry {
        id: Id,
        pairs: &'a [&'a [u8]],
    },
    History(History),
    Group {
        group: &'a [u8],
        position: Position,
    },
    Consumer {
        group: &'a [u8],
        consumer: &'a [u8],
        seen_at: u64,
    },
    Pending {
        group: &'a [u8],
        consumer: &'a [u8],
        id: Id,
        delivery: Delivery,
    },
}

/// Takes the pieces of a value. Only it can tell whether one repeats another.
pub type Sink<'s> = &'s mut dyn FnMut(Piece) -> Result<()>;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug)]
pub enum Error {
    Io(io::Error),
    Truncated,
    /// Names the part that makes no sense.
    Corrupt(&'static str),
    Unsupported(&'static str),
    /// A collection without members, which has been read to its end. Redis skips one in a file, and refuses a payload.
    Empty,
    /// The caller would not take a piece, or has no memory for reading it.
    Refused(crate::error::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Error {
        if error.kind() == io::ErrorKind::UnexpectedEof { Error::Truncated } else { Error::Io(error) }
    }
}

impl From<crate::error::Error> for Error {
    fn from(error: crate::error::Error) -> Error {
        Error::Refused(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Error::Io(error) => error.fmt(f),
            Error::Truncated => f.write_str("it ends in the middle of a value"),
            Error::Corrupt(part) => write!(f, "it holds a damaged {part}"),
            Error::Unsupported(what) => write!(f, "it holds {what}, which Larder cannot store"),
            Error::Empty => f.write_str("it holds an empty collection"),
            Error::Refused(error) => error.fmt(f),
        }
    }
}

// What the first byte of a length can be, beyond the forms of 6 and 14 bits. The last four stand for whole strings.
const LENGTH_32: u8 = 0x80;
const LENGTH_64: u8 = 0x81;
const INTEGER_8: u8 = 0xc0;
const INTEGER_16: u8 = 0xc1;
const INTEGER_32: u8 = 0xc2;
const COMPRESSED: u8 = 0xc3;
