//! The ids of stream entries, and what a stream records about the ids that it has used.

use std::fmt;
use std::ops::RangeInclusive;

use crate::number::InlineBytes;
use crate::number::decimal::{self, MAX_DIGITS};
use crate::values::tree::Key;

/// A time in milliseconds, and a sequence number within it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    pub ms: u64,
    pub seq: u64,
}

pub type IdRange = RangeInclusive<Id>;

impl Id {
    pub const MIN: Id = Id { ms: 0, seq: 0 };
    pub const MAX: Id = Id { ms: u64::MAX, seq: u64::MAX };
    pub const ALL: IdRange = Id::MIN..=Id::MAX;

    pub fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.ms) << 64 | u128::from(self.seq)).to_be_bytes()
    }

    pub fn from_bytes(bytes: [u8; 16]) -> Id {
        let number = u128::from_be_bytes(bytes);
        Id { ms: (number >> 64) as u64, seq: number as u64 }
    }

    /// The id as commands and replies write it.
    #[inline]
    pub fn text(self) -> InlineBytes<{ 2 * MAX_DIGITS + 1 }> {
        let mut text = [b'-'; _];
        let seq_start = decimal::write(self.ms, &mut text) + 1;
        let len = seq_start + decimal::write(self.seq, &mut text[seq_start..]);
        InlineBytes::from_array_len(text, len)
    }

    pub fn next(self) -> Option<Id> {
        match self.seq.checked_add(1) {
            Some(seq) => Some(Id { seq, ..self }),
            None => Some(Id { ms: self.ms.checked_add(1)?, seq: 0 }),
        }
    }

    pub fn previous(self) -> Option<Id> {
        match self.seq.checked_sub(1) {
            Some(seq) => Some(Id { seq, ..self }),
            None => Some(Id { ms: self.ms.checked_sub(1)?, seq: u64::MAX }),
        }
    }
}

impl Key for Id {
    fn encode(self, out: &mut Vec<u8>) {
        self.ms.encode(out);
        self.seq.encode(out);
    }

    fn decode(input: &mut &[u8]) -> Option<Id> {
        Some(Id { ms: u64::decode(input)?, seq: u64::decode(input)? })
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}-{}", self.ms, self.seq)
    }
}

/// The values that XSETID sets. They also cover entries that have been deleted or trimmed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Metadata {
    pub last_id: Id,
    pub max_deleted_id: Id,
    pub entries_added: u64,
}
