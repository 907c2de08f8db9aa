//! What other threads may learn and change of a client that blocks, watches or queues commands.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

/// Where a client stands with a blocking command.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Blockage {
    #[default]
    Free,
    Blocked,
    /// Another client has ended the wait, in one of two ways.
    TimedOut,
    Interrupted,
}

#[derive(Default)]
pub struct Status {
    pub blockage: Mutex<Blockage>,
    /// A key that it watches has changed. The locks of the watched shards order this with `EXEC`.
    pub is_watch_tripped: AtomicBool,
    /// 0 outside a transaction, and in one, 1 more than the commands queued.
    queued: AtomicUsize,
}

impl Status {
    /// How many commands are queued, if a transaction is open.
    pub fn queued(&self) -> Option<usize> {
        self.queued.load(Relaxed).checked_sub(1)
    }

    pub fn set_queued(&self, count: Option<usize>) {
        self.queued.store(count.map_or(0, |count| count + 1), Relaxed);
    }

    pub fn is_blocked(&self) -> bool {
        *self.blockage.lock() == Blockage::Blocked
    }
}
