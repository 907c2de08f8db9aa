//! Where a copy of the data stands in the replication stream. Two copies that stand at the same place are equal.

use std::fmt;
use std::hash::{BuildHasher, RandomState};

use crate::memory::Database;

const ID_LEN: usize = 40;

/// Names one sequence of changes. It is 40 hexadecimal digits, as in Redis.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ReplicationId([u8; ID_LEN]);

impl ReplicationId {
    /// What `INFO` shows in place of an id that does not exist.
    pub const NONE: ReplicationId = ReplicationId([b'0'; ID_LEN]);

    pub fn random() -> ReplicationId {
        // The standard library seeds its hashers from the system's source of randomness.
        let state = RandomState::new();
        ReplicationId(std::array::from_fn(|at| b"0123456789abcdef"[state.hash_one(at) as usize % 16]))
    }

    pub fn parse(text: &[u8]) -> Option<ReplicationId> {
        text.try_into().ok().filter(|_| text.iter().all(u8::is_ascii_hexdigit)).map(ReplicationId)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for ReplicationId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

/// How many bytes of the stream come before a place in it. `PSYNC` names the byte after that place, which is one more.
pub type Offset = u64;

/// A primary cannot name a higher offset, which keeps sums of offsets from overflowing.
pub const MAX_OFFSET: Offset = 1 << 62;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct History {
    pub id: ReplicationId,
    /// The id before the last failover, and the offset up to which both ids name the same changes.
    pub previous: Option<(ReplicationId, Offset)>,
    pub offset: Offset,
    /// The database that the stream has selected at `offset`.
    pub database: Database,
}

impl History {
    pub fn new(id: ReplicationId, offset: Offset) -> History {
        History { id, previous: None, offset, database: Database::default() }
    }

    /// The same place under a new id, for a stream that goes on with another primary.
    pub fn continued_as(self, id: ReplicationId) -> History {
        History { id, previous: Some((self.id, self.offset)), ..self }
    }

    /// Whether this copy once stood at that place.
    pub fn includes(&self, id: ReplicationId, offset: Offset) -> bool {
        [Some((self.id, self.offset)), self.previous].into_iter().flatten().any(|it| it.0 == id && offset <= it.1)
    }

    /// The text form, which the log and dump files keep: the id, offset and database, then any previous id and offset.
    pub fn encode(&self) -> String {
        let previous = self.previous.map(|(id, offset)| format!(" {id} {offset}")).unwrap_or_default();
        format!("{} {} {}{previous}", self.id, self.offset, self.database.number())
    }

    pub fn decode(text: &str) -> Option<History> {
        let place = |id: &str, offset: &str| {
            ReplicationId::parse(id.as_bytes()).zip(offset.parse().ok().filter(|&offset| offset <= MAX_OFFSET))
        };
        let ((id, offset), database, previous) = match Vec::from_iter(text.split(' '))[..] {
            [id, offset, database] => (place(id, offset)?, database, None),
            [id, offset, database, old_id, old_offset] => {
                (place(id, offset)?, database, Some(place(old_id, old_offset)?))
            }
            _ => return None,
        };
        Some(History { id, previous, offset, database: Database::new(database.parse::<u16>().ok()?)? })
    }
}

/// What the data is a copy of.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Lineage {
    /// The data has no place in any stream, so only a full sync can replicate it.
    #[default]
    Unknown,
    /// The data is the part of a full sync that has arrived so far.
    PartialCopy,
    Known(History),
}

impl Lineage {
    pub fn history(self) -> Option<History> {
        if let Lineage::Known(history) = self { Some(history) } else { None }
    }
}
