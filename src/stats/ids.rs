//! What is counted, and the index of each counter in a worker's array.

#[derive(Clone, Copy)]
pub enum Counter {
    ConnectionsReceived,
    ConnectionsRejected,
    /// Connections that were closed to free their buffers.
    ConnectionsShed,
    BytesReceived,
    BytesSent,
    Requests,
    ErrorReplies,
    Hits,
    Misses,
    Changes,
    Expirations,
    /// The fields of hashes that have expired.
    FieldExpirations,
    Evictions,
    /// The expired and evicted keys that were not read after their last write.
    UnfetchedExpirations,
    UnfetchedEvictions,
    EvictedScripts,
    /// Values that were loaded from disk.
    ColdReads,
    /// Writes that fewer replicas acknowledged in time than `sync-replicas` asks for.
    UnconfirmedWrites,
    /// The bytes from this server's primary, and to its replicas.
    ReplicationBytesReceived,
    ReplicationBytesSent,
    FullSyncs,
    ResumedSyncs,
    /// The full syncs of replicas that had asked to resume.
    FailedResumes,
    /// What ACL rules have refused.
    DeniedLogins,
    DeniedCommands,
    DeniedKeys,
    DeniedChannels,
    DeniedDatabases,
}

#[derive(Clone, Copy)]
pub enum MemcachedCounter {
    GetHits,
    GetMisses,
    Stored,
    NotStored,
    TouchHits,
    TouchMisses,
    DeleteHits,
    DeleteMisses,
    IncrHits,
    IncrMisses,
    DecrHits,
    DecrMisses,
    /// Items that an increment or decrement created.
    Created,
    CasHits,
    CasMisses,
    CasConflicts,
    TooLarge,
    NoMemory,
    Flushes,
}

/// The requests that the simple text and binary protocols report in `STATS`.
#[derive(Clone, Copy)]
pub enum SimpleCounter {
    Puts,
    Dels,
    Gets,
    Takes,
}

/// Counts the requests that were refused for lack of memory, in the protocol that has this number.
#[derive(Clone, Copy)]
pub struct MemoryRefusals(pub usize);

/// What is counted for each row of the command table, and for each of memcached's commands.
#[derive(Clone, Copy)]
pub enum CommandCounter {
    Calls,
    /// This is not a count: it is the value of `Calls` at which the command is next timed.
    NextTimed,
    /// Requests that were refused before they ran. They are not included in `Calls`.
    Rejected,
    /// Calls that ended in an error.
    Failed,
}

/// The commands of one class share a latency histogram.
#[derive(Clone, Copy)]
pub enum CommandClass {
    Read,
    Write,
    Other,
}

/// The upper bound of each bucket of a class's histogram, in microseconds. A last bucket takes all longer calls.
pub const LATENCY_BOUNDS: [u64; 16] =
    [1, 2, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000, 25_000, 100_000, 1_000_000, 10_000_000];

const GENERAL_CELLS: usize = 96;
const CELLS_PER_COMMAND: usize = 4;
/// The most rows that the table of Redis commands may have.
pub const MAX_COMMANDS: usize = 640;
pub(super) const MEMCACHED_COMMANDS: usize = 34;
const FIRST_HISTOGRAM: usize = GENERAL_CELLS + (MAX_COMMANDS + MEMCACHED_COMMANDS) * CELLS_PER_COMMAND;
/// A histogram is the sum of its durations, followed by its buckets.
const CELLS_PER_HISTOGRAM: usize = 1 + LATENCY_BOUNDS.len() + 1;
pub(super) const CELLS: usize = FIRST_HISTOGRAM + CommandClass::ALL.len() * CELLS_PER_HISTOGRAM;

/// An index into a worker's counters. Each kind of counter maps to its own range of indexes.
#[derive(Clone, Copy)]
pub struct CounterId(pub(super) usize);

impl From<Counter> for CounterId {
    fn from(counter: Counter) -> CounterId {
        CounterId(counter as usize)
    }
}

impl From<MemcachedCounter> for CounterId {
    fn from(counter: MemcachedCounter) -> CounterId {
        CounterId(GENERAL_CELLS - 1 - counter as usize)
    }
}

impl From<SimpleCounter> for CounterId {
    fn from(counter: SimpleCounter) -> CounterId {
        CounterId(GENERAL_CELLS / 2 + counter as usize)
    }
}

impl From<MemoryRefusals> for CounterId {
    fn from(MemoryRefusals(protocol): MemoryRefusals) -> CounterId {
        CounterId(GENERAL_CELLS / 3 + protocol)
    }
}

impl CommandCounter {
    pub fn of(self, row: usize) -> CounterId {
        CounterId(GENERAL_CELLS + row * CELLS_PER_COMMAND + self as usize)
    }
}

impl CommandClass {
    pub const ALL: [CommandClass; 3] = [CommandClass::Read, CommandClass::Write, CommandClass::Other];

    pub fn name(self) -> &'static str {
        ["read", "write", "other"][self as usize]
    }

    pub fn microseconds(self) -> CounterId {
        CounterId(FIRST_HISTOGRAM + self as usize * CELLS_PER_HISTOGRAM)
    }

    pub fn bucket(self, number: usize) -> CounterId {
        CounterId(self.microseconds().0 + 1 + number)
    }
}
