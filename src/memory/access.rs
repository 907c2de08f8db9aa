//! How recently and how often an item was accessed, for the eviction policies and for commands such as `OBJECT`.

use crate::time::Time;

pub(super) const STAMP_BITS: u32 = 23;
const STAMP_MASK: u64 = (1 << STAMP_BITS) - 1;

/// Workers read the clock at different moments, so an item's stamp may be a little ahead of the reader's time.
const CLOCK_SLACK_SECONDS: u64 = 60;

const MAX_HITS: u8 = 3;

/// An item's access count halves each time that this long passes without an access.
const HALF_LIFE_SECONDS: u64 = 300;

/// What new items record beyond the header's own fields: nothing, an exact time for LRU, or a count for LFU.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AccessTracking {
    Coarse,
    Recency,
    Frequency,
}

#[derive(Clone, Copy)]
pub struct AccessInfo {
    /// The accesses since S3-FIFO last examined the item, up to `MAX_HITS`.
    pub(super) hits: u8,
    /// The second of the last access. It wraps after 97 days.
    pub(super) stamp: u32,
    /// Whether the value was read since it was written.
    pub fetched: bool,
    pub(super) tracking: AccessTracking,
    /// For `Recency`, the time past `stamp` in units of 16 microseconds. For `Frequency`, the access count.
    pub(super) detail: u16,
}

impl AccessInfo {
    #[inline]
    pub(super) fn new(tracking: AccessTracking, now: Time) -> AccessInfo {
        let detail = if tracking == AccessTracking::Recency { fraction(now) } else { 0 };
        AccessInfo { hits: 0, stamp: stamp(now), fetched: false, tracking, detail }
    }

    /// Returns the record after one more access.
    #[inline(always)]
    pub(super) fn accessed(self, now: Time) -> AccessInfo {
        let detail = match self.tracking {
            AccessTracking::Coarse => 0,
            AccessTracking::Recency => fraction(now),
            AccessTracking::Frequency => self.frequency(now).saturating_add(1),
        };
        AccessInfo { hits: (self.hits + 1).min(MAX_HITS), stamp: stamp(now), detail, ..self }
    }

    pub fn was_reused(self) -> bool {
        self.hits > 0
    }

    /// Whether the item should move to the main queue. One read is enough, but one or two overwrites are not.
    pub(super) fn deserves_promotion(self) -> bool {
        self.hits >= if self.fetched { 1 } else { MAX_HITS }
    }

    pub fn idle_seconds(self, now: Time) -> u64 {
        let ahead = now.seconds() + CLOCK_SLACK_SECONDS;
        (ahead.wrapping_sub(u64::from(self.stamp)) & STAMP_MASK).saturating_sub(CLOCK_SLACK_SECONDS)
    }

    pub fn last_used(self, now: Time) -> Time {
        let past_stamp =
            if self.tracking == AccessTracking::Recency { u64::from(self.detail) } else { u64::from(self.hits) };
        Time(now.seconds().saturating_sub(self.idle_seconds(now)) * 1_000_000 + past_stamp * 16)
    }

    pub fn frequency(self, now: Time) -> u16 {
        let count = if self.tracking == AccessTracking::Frequency { self.detail } else { u16::from(self.hits) };
        count.checked_shr((self.idle_seconds(now) / HALF_LIFE_SECONDS) as u32).unwrap_or(0)
    }
}

fn stamp(now: Time) -> u32 {
    (now.seconds() & STAMP_MASK) as u32
}

fn fraction(now: Time) -> u16 {
    (now.0 % 1_000_000 / 16) as u16
}
