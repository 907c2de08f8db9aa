//! Why a request was not carried out. Each protocol puts these in its own words.

use std::borrow::Cow;
use std::fmt;

use crate::time::Instant;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq)]
pub enum Error {
    /// A Redis error text, from its code on: `ERR syntax error`.
    Message(Cow<'static, str>),
    WrongType,
    OutOfMemory,
    /// As `OutOfMemory`, for this reason: the write would leave a value that cannot be loaded.
    OverCapacity(&'static str),
    ValueTooLarge,
    ReplyTooLarge,
    /// A script has run for too long, and still does.
    Busy,
    /// The data directory is full or failing, for this reason.
    Disk(Cow<'static, str>),
    /// Not a failure yet. The request has changed nothing, and runs again from the start when the obstacle is gone.
    Retry(Obstacle),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Obstacle {
    /// Memory must be freed first.
    Memory { bytes: usize, purpose: Purpose },
    /// So many keys must go first, to stay within `max-items`.
    ItemLimit(usize),
    /// Other clients have borrowed all of the clients' share of memory.
    ClientsShare,
    /// The request must not share a batch with other connections, and runs on its connection's next turn.
    NeedsOwnBatch,
    /// Another request has to go first.
    Lock,
    /// It needs something read from the disk, or room made on it.
    Disk,
    /// The request waits until its client is woken, or until this time.
    Wait(Instant),
}

/// What memory is wanted for. Data that cannot be evicted must leave some for the other purposes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Data,
    /// What is added to data by requests that are allowed when memory is full: deadlines, new names, pending entries.
    Metadata,
    Serving,
}

impl Error {
    pub const fn fixed(text: &'static str) -> Error {
        Error::Message(Cow::Borrowed(text))
    }

    /// Whether it is for lack of memory or disk, and so no fault of the command's.
    pub fn is_shortage(&self) -> bool {
        matches!(
            self,
            Error::OutOfMemory | Error::OverCapacity(_) | Error::ReplyTooLarge | Error::Disk(_) | Error::Retry(_)
        )
    }

    /// Whether its client is told that the server is out of memory.
    pub fn is_out_of_memory(&self) -> bool {
        matches!(self, Error::OutOfMemory | Error::OverCapacity(_))
    }

    /// Whether the server turned the command down for its own state, so that it does not count as having run.
    pub fn is_rejection(&self) -> bool {
        self.is_out_of_memory() || matches!(self, Error::Busy | Error::Retry(_))
    }

    /// Whether a request with steps has to start again as a whole, once it has waited.
    pub fn needs_restart(&self) -> bool {
        matches!(self, Error::Retry(Obstacle::Lock | Obstacle::NeedsOwnBatch | Obstacle::Disk))
    }

    /// The text without Redis's error code.
    pub fn cause(&self) -> String {
        let text = self.to_string();
        text.split_once(' ').map_or(&*text, |(_, cause)| cause).into()
    }
}

impl From<String> for Error {
    fn from(text: String) -> Error {
        Error::Message(Cow::Owned(text))
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Error {
        Error::Disk(error.to_string().into())
    }
}

impl From<Obstacle> for Error {
    fn from(obstacle: Obstacle) -> Error {
        Error::Retry(obstacle)
    }
}

impl std::error::Error for Error {}

/// The text that a Redis client gets.
impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Error::Message(text) => text,
            Error::Disk(cause) => return write!(f, "ERR {cause}"),
            Error::OverCapacity(cause) => return write!(f, "{} {cause}", Error::OutOfMemory),
            Error::WrongType => "WRONGTYPE Operation against a key holding the wrong kind of value",
            Error::OutOfMemory | Error::Retry(_) => "OOM command not allowed when used memory > 'maxmemory'.",
            Error::ValueTooLarge => "ERR string exceeds maximum allowed size (an eighth of maxmemory, up to 512MB)",
            Error::Busy => "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
            Error::ReplyTooLarge => "ERR the reply needs more memory than clients may use. Ask for less at a time.",
        })
    }
}
