//! A pending entry: one that a group has delivered, and that no consumer has acknowledged.

/// When an entry was last delivered, in Unix milliseconds, and how many times it has been delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub at: u64,
    pub count: u64,
}

impl Delivery {
    /// Counts stop here. `XNACK FATAL` sets this count, to mark an entry that can never be processed.
    pub const MAX_COUNT: u64 = i64::MAX as u64;

    /// The milliseconds since the last delivery.
    pub fn idle(self, now: u64) -> u64 {
        now.saturating_sub(self.at)
    }

    /// The record after one more delivery.
    pub fn repeated(self, now: u64) -> Delivery {
        Delivery { at: now, count: self.count.saturating_add(1).min(Self::MAX_COUNT) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PendingEntry<'a> {
    Owned {
        consumer: &'a [u8],
        delivery: Delivery,
    },
    /// `XNACK` has taken it from its consumer. Such entries are claimed before all others, the lowest `rank` first.
    Released {
        rank: u64,
        count: u64,
    },
}

impl<'a> PendingEntry<'a> {
    pub fn owner(self) -> Option<&'a [u8]> {
        match self {
            PendingEntry::Owned { consumer, .. } => Some(consumer),
            PendingEntry::Released { .. } => None,
        }
    }

    /// As in Redis, a released entry counts as delivered at time 0.
    pub fn delivery(self) -> Delivery {
        match self {
            PendingEntry::Owned { delivery, .. } => delivery,
            PendingEntry::Released { count, .. } => Delivery { at: 0, count },
        }
    }

    /// The milliseconds for which its consumer has had it, if it has one.
    pub fn idle(self, now: u64) -> Option<u64> {
        self.owner().map(|_| self.delivery().idle(now))
    }

    /// A released entry is idle for long enough, however long that is.
    pub fn is_idle_for(self, min_idle: u64, now: u64) -> bool {
        self.idle(now).is_none_or(|idle| idle >= min_idle)
    }
}
