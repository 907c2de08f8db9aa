//! Values in Redis's RDB format, as `DUMP` payloads and dump files hold them.
//!
//! [`Reader`] takes the encodings that Redis 5 to 8.8 and Valkey write. [`write_part`] uses those that Redis 7.0 loads,
//! except for a value that they cannot hold.

mod encode;
pub mod file;
mod file_reader;
mod hashes;
mod listpack;
mod lzf;
pub mod payload;
mod read;
mod source;
mod streams;
#[cfg(test)]
mod tests;
mod unsupported;
mod write;
mod write_node;
mod write_stream;
#[cfg(test)]
mod write_tests;
mod ziplist;

use std::borrow::Cow;
use std::{fmt, io};

use crate::time::Deadline;
use crate::values::Kind;
use crate::values::stream::{Id, Step};
pub use file_reader::{FileReader, KeyHeader, Record};
pub use read::{MemoryRequest, Reader};
pub use source::Source;
pub use write::{ValueCursor, loses_data, lossless_target, what_is_lost, write_part, write_whole};
pub use write_node::depends_on_target;

/// The RDB version that Larder writes, which is Redis 7.0's, unless a value needs a later one.
pub const VERSION: u16 = 10;

const FIRST_VALKEY_VERSION: u16 = 80;

/// Redis 8.8 writes version 14, and Valkey 9 starts at 80. 81 and 82 only add encodings that are refused anyway.
pub fn is_known_version(version: u16) -> bool {
    version <= 14 || (FIRST_VALKEY_VERSION..=82).contains(&version)
}

/// The checksum of payloads and files, stored lowest byte first.
pub static CHECKSUM: crc::Crc<u64, crc::Table<16>> = crc::Crc::<u64, crc::Table<16>>::new(&crc::CRC_64_REDIS);

/// Declares [`Encoding`] from rows of the form `Name = number => the kind of value that it holds`.
macro_rules! encodings {
    ($($name:ident = $number:literal => $kind:ident,)+) => {
        /// How a value is laid out. Its number comes before the value, and in a file also before the key.
        #[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
        pub enum Encoding {
            $($name = $number,)+
        }

        impl Encoding {
            /// [`Reader::encoding`] also knows which server the number comes from.
            fn from_number(number: u8) -> Option<Encoding> {
                match number {
                    $($number => Some(Encoding::$name),)+
                    _ => None,
                }
            }

            pub fn kind(self) -> Kind {
                match self {
                    $(Encoding::$name => Kind::$kind,)+
                }
            }
        }
    };
}

encodings! {
    String = 0 => String,
    List = 1 => List,
    Set = 2 => Set,
    SortedSetWithTextScores = 3 => SortedSet,
    Hash = 4 => Hash,
    SortedSet = 5 => SortedSet,
    ListZiplist = 10 => List,
    Intset = 11 => Set,
    SortedSetZiplist = 12 => SortedSet,
    HashZiplist = 13 => Hash,
    ListOfZiplists = 14 => List,
    Stream = 15 => Stream,
    HashListpack = 16 => Hash,
    SortedSetListpack = 17 => SortedSet,
    ListOfListpacks = 18 => List,
    StreamWithHistory = 19 => Stream,
    SetListpack = 20 => Set,
    StreamWithActivity = 21 => Stream,
    ValkeyHashWithDeadlines = 22 => Hash,
    HashWithDeadlines = 24 => Hash,
    HashListpackWithDeadlines = 25 => Hash,
    StreamWithProducers = 26 => Stream,
    StreamWithReleased = 27 => Stream,
}

/// A part of a value, in any encoding.
#[derive(Clone, Copy)]
pub enum Piece<'a> {
    /// A whole string, an element of a list or a member of a set.
    Text(&'a [u8]),
    /// A field of a hash.
    Field { name: &'a [u8], value: &'a [u8], deadline: Option<Deadline> },
    /// A member of a sorted set. The score is never NaN.
    Scored { member: &'a [u8], score: f64 },
    /// A step that builds a stream. The entries come first, then the metadata, and then each group in turn.
    ///
    /// A group's pending entries come before their consumers, and may be too many to remember until then. So each
    /// comes as a `Release` whose rank is its time of delivery, and a later `Owned` or `Released` completes it.
    Stream(Step<'a>),
    /// Names the consumer of a pending entry.
    Owned { group: &'a [u8], id: Id, consumer: &'a [u8] },
    /// Gives its real rank to a pending entry that has no consumer.
    Released { group: &'a [u8], id: Id, rank: u64 },
}

/// Receives the pieces of a value. The reader does not detect duplicates, so the sink must.
pub type Sink<'s> = &'s mut dyn FnMut(Piece) -> Result<()>;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug)]
pub enum Error {
    Io(io::Error),
    Truncated,
    /// Holds the name of the part that is invalid.
    Corrupt(&'static str),
    /// Holds the name of something that is valid, and that Larder cannot store.
    Unsupported(Cow<'static, str>),
    /// The text names a database that the server lacks, and says what to do.
    TooFewDatabases(String),
    /// Holds why a library of functions could not be compiled.
    BadLibrary(String),
    UnknownEncoding(u8),
    UnknownVersion(u16),
    /// The caller rejected a piece, or refused the memory for reading it.
    Refused(crate::error::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Error {
        match error.downcast() {
            Ok(refusal) => Error::Refused(refusal),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Error::Truncated,
            Err(error) => Error::Io(error),
        }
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
            Error::TooFewDatabases(why) => write!(f, "it has keys in {why}"),
            Error::BadLibrary(why) => write!(f, "{}", why.replace(char::is_control, " ")),
            Error::UnknownEncoding(number) => write!(f, "it holds a value in the unknown encoding {number}"),
            Error::UnknownVersion(version) => write!(f, "it has RDB version {version}, which is too new"),
            Error::Refused(error) => error.fmt(f),
        }
    }
}

// Tags in the first byte of a length, besides the 6-bit and 14-bit forms. The last four introduce encoded strings.
const LENGTH_32: u8 = 0x80;
const LENGTH_64: u8 = 0x81;
const INTEGER_8: u8 = 0xc0;
const INTEGER_16: u8 = 0xc1;
const INTEGER_32: u8 = 0xc2;
const COMPRESSED: u8 = 0xc3;
