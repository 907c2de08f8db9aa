//! The reasons why a request was not carried out. Each protocol turns them into its own error replies.

use std::borrow::Cow;
use std::fmt;

use crate::time::Instant;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq)]
pub enum Error {
    /// The text of a Redis error, starting with its code: `ERR syntax error`.
    Message(Cow<'static, str>),
    WrongType,
    OutOfMemory,
    /// The write would leave a value too large to load from disk. Clients see `OutOfMemory`, followed by this reason.
    OverCapacity(&'static str),
    ValueTooLarge,
    ReplyTooLarge,
    /// A script has passed its time limit, and is still running.
    Busy(ScriptKind),
    /// The data directory is full or failing, for this reason.
    Disk(Cow<'static, str>),
    /// The server's part in replication, or the user's rules, do not allow the request.
    Refused(Refusal),
    /// The request has changed nothing, and runs again from the start once the obstacle is gone.
    Retry(Obstacle),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ScriptKind {
    Eval,
    Function,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    /// A write reached a replica.
    ReadOnly,
    /// Fewer replicas are up to date than `min-replicas-to-write` asks for.
    NoReplicas,
    /// The data is only a part of a full sync.
    Loading,
    /// The link to the primary is down, and `replica-serve-stale-data` is off.
    PrimaryDown,
    /// The replica has stopped following its primary, whose data does not fit.
    TooSmall,
    /// ACL rules deny a request of another protocol than Redis's, which has more exact errors.
    NoPermission,
}

/// A reason to retry a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Obstacle {
    /// Memory must be freed first.
    Memory { bytes: usize, purpose: Purpose },
    /// This many keys must be evicted first, to stay within `max-items`.
    ItemLimit(usize),
    /// Other clients' buffers have used up the clients' share of memory.
    ClientsShare,
    /// The request must not share a batch with other connections, and runs on its connection's next turn.
    NeedsOwnBatch,
    /// Another request holds a lock, or is ahead in the queue for it.
    Lock,
    /// The request needs something read from the disk, or space freed on it.
    Disk,
    /// The request is blocked until its client is woken, or until this time.
    Wait(Instant),
}

/// What memory is reserved for. Data that cannot be evicted must leave some free for the other purposes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Data,
    /// What requests may add even when memory is full: deadlines, new key names and a stream's pending entries.
    Metadata,
    /// Memory that is needed only while a request is served, such as its buffers.
    Serving,
}

impl Obstacle {
    /// Marks a place where a request may meet an obstacle. Only a test ever makes it fail: see `tests/retries.rs`.
    #[inline(always)]
    pub fn inject() -> Result<()> {
        #[cfg(test)]
        if PLACES_TO_PASS.replace(PLACES_TO_PASS.get().and_then(|left| left.checked_sub(1))) == Some(0) {
            return Err(Obstacle::Memory { bytes: 0, purpose: Purpose::Serving }.into());
        }
        Ok(())
    }
}

#[cfg(test)]
thread_local! {
    /// How many calls of `Obstacle::inject` on this thread succeed before one fails. `None` means that all do.
    pub static PLACES_TO_PASS: std::cell::Cell<Option<usize>> = const { std::cell::Cell::new(None) };
}

impl Error {
    pub const fn fixed(text: &'static str) -> Error {
        Error::Message(Cow::Borrowed(text))
    }

    /// Whether the error comes from a lack of memory or disk space, and not from a fault in the command.
    pub fn is_shortage(&self) -> bool {
        matches!(
            self,
            Error::OutOfMemory | Error::OverCapacity(_) | Error::ReplyTooLarge | Error::Disk(_) | Error::Retry(_)
        )
    }

    pub fn is_out_of_memory(&self) -> bool {
        matches!(self, Error::OutOfMemory | Error::OverCapacity(_))
    }

    /// Whether the server refused the command because of its own state, so that the command does not count as run.
    pub fn is_rejection(&self) -> bool {
        self.is_out_of_memory() || matches!(self, Error::Busy(_) | Error::Refused(_) | Error::Retry(_))
    }

    /// Whether a transaction or script that meets this error has to wait and then start again from its beginning.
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

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Error {
        Error::Refused(refusal)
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
            Error::Refused(Refusal::ReadOnly) => "READONLY You can't write against a read only replica.",
            Error::Refused(Refusal::NoReplicas) => "NOREPLICAS Not enough good replicas to write.",
            Error::Refused(Refusal::Loading) => "LOADING Redis is loading the dataset in memory",
            Error::Refused(Refusal::PrimaryDown) => {
                "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'."
            }
            Error::Refused(Refusal::TooSmall) => "MASTERDOWN This replica is too small for its master's data.",
            Error::Refused(Refusal::NoPermission) => "NOPERM No permissions for this command or key",
            Error::WrongType => "WRONGTYPE Operation against a key holding the wrong kind of value",
            Error::OutOfMemory | Error::Retry(_) => "OOM command not allowed when used memory > 'maxmemory'.",
            Error::ValueTooLarge => "ERR string exceeds maximum allowed size (an eighth of maxmemory, up to 512MB)",
            Error::Busy(ScriptKind::Eval) => {
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
            }
            Error::Busy(ScriptKind::Function) => {
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
            }
            Error::ReplyTooLarge => "ERR the reply needs more memory than clients may use. Ask for less at a time.",
        })
    }
}
