//! Why a dump was not loaded, in words for the operator.

use std::fmt;

use crate::error::Error;
use crate::keyspace::CATALOG_FULL;
use crate::rdb;

/// How much of a key a message shows.
const SHOWN: usize = 100;

#[derive(Debug)]
pub struct LoadError {
    key: Option<Box<[u8]>>,
    cause: rdb::Error,
}

impl LoadError {
    pub fn at(key: &[u8], cause: impl Into<rdb::Error>) -> LoadError {
        LoadError { key: Some(key[..key.len().min(SHOWN)].into()), cause: cause.into() }
    }

    /// For libraries that were stored, and then failed to compile. Loading the same dump again would not help.
    pub fn in_libraries(error: Error) -> LoadError {
        match error {
            Error::Message(_) => rdb::Error::BadLibrary(error.cause()).into(),
            shortage => shortage.into(),
        }
    }

    /// Names the key unless the error has one already.
    pub(super) fn or_at(self, key: &[u8]) -> LoadError {
        if self.key.is_some() { self } else { LoadError::at(key, self.cause) }
    }

    /// Whether memory, the data directory's capacity or the disk refused the data.
    pub fn is_too_large(&self) -> bool {
        matches!(&self.cause, rdb::Error::Refused(error) if error.is_shortage() || *error == Error::ValueTooLarge)
    }

    /// Whether the dump has a version, or holds something, that Larder cannot take however often it is sent.
    pub fn is_unsupported(&self) -> bool {
        use rdb::Error::{BadLibrary, TooFewDatabases, UnknownEncoding, UnknownVersion, Unsupported};
        matches!(
            self.cause,
            BadLibrary(_) | Unsupported(_) | TooFewDatabases(_) | UnknownEncoding(_) | UnknownVersion(_)
        )
    }
}

impl<E: Into<rdb::Error>> From<E> for LoadError {
    fn from(cause: E) -> LoadError {
        LoadError { key: None, cause: cause.into() }
    }
}

impl fmt::Display for LoadError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let cause = match &self.cause {
            // An observer's reason for stopping has nothing to do with the key.
            rdb::Error::Refused(Error::Message(text)) => return f.write_str(text),
            rdb::Error::Refused(Error::Disk(cause)) => cause.to_string(),
            rdb::Error::Refused(Error::ValueTooLarge) => {
                "it needs more memory than --maxmemory allows for one value, which is an eighth of it".into()
            }
            rdb::Error::Refused(error) if *error == CATALOG_FULL => {
                "its libraries of functions need more memory than --maxmemory allows them, which is 1/32 of it".into()
            }
            rdb::Error::Refused(Error::OverCapacity(_)) => {
                "it needs more memory than --maxmemory allows, to hold its largest value beside the index of keys"
                    .into()
            }
            _ if self.is_too_large() => "it needs more memory than --maxmemory allows".into(),
            other => other.to_string(),
        };
        match &self.key {
            Some(key) => write!(f, "at the key \"{}\", {cause}", key.escape_ascii()),
            None => f.write_str(&cause),
        }
    }
}
