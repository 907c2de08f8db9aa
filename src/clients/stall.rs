//! What a connection is waiting for, and for how long. `eviction.rs` reads this to choose the clients to drop.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering::Relaxed};

#[derive(Clone, Copy, PartialEq)]
pub enum WaitsFor {
    /// The server has read all that the client sent, or the client has replies to read.
    Client,
    /// The server has work to do for the client.
    Server,
    /// Nothing can happen until other clients release memory.
    Memory,
}

#[derive(Default)]
pub struct StallTracker {
    waits_for: AtomicU8,
    /// Whether the buffered input is the start of one large request, rather than a backlog of pipelined ones.
    pub awaits_rest_of_request: AtomicBool,
    /// Eviction checks since the client moved a byte, or began or stopped waiting for memory.
    pub(super) silent: AtomicU32,
    /// Checks at which the server waited for the client, since the client last held no memory or waited for some.
    pub(super) holding: AtomicU32,
    /// The round count of the client's worker at the last check.
    pub(super) round: AtomicU32,
}

impl StallTracker {
    /// The client's worker calls this at the start and the end of each turn.
    #[inline]
    pub fn set(&self, waits_for: WaitsFor) {
        self.waits_for.store(waits_for as u8, Relaxed);
    }

    #[inline]
    pub fn note_progress(&self) {
        self.silent.store(0, Relaxed);
    }

    pub(super) fn is(&self, waits_for: WaitsFor) -> bool {
        self.waits_for.load(Relaxed) == waits_for as u8
    }

    pub(super) fn silent(&self) -> u32 {
        self.silent.load(Relaxed)
    }
}
