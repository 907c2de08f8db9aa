//! What an item remembers of being used, for the eviction policies and for clients that ask.

use crate::time::Time;

pub(super) const STAMP_BITS: u32 = 23;
const STAMP_MASK: u64 = (1 << STAMP_BITS) - 1;

/// Workers read the clock at different moments, so a stamp may be a little ahead of the reader's time.
const CLOCK_SLACK_SECONDS: u64 = 60;

const MAX_HITS: u8 = 3;

/// A count of uses halves for each such time without one.
const HALF_LIFE_SECONDS: u64 = 300;

/// What new items record beyond what every header has room for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AccessTracking {
    Coarse,
    Recency,
    Frequency,
}

#[derive(Clone, Copy)]
pub struct AccessInfo {
    /// Uses since cleaning last passed, up to three.
    pub(super) hits: u8,
    /// The second of the last use. It wraps after 97 days.
    pub(super) stamp: u32,
    /// Whether the value was read since it was written.
    pub fetched: bool,
    pub(super) tracking: AccessTracking,
    /// The time past `stamp` in units of 16 microseconds, or the count of uses.
    pub(super) detail: u16,
}

impl AccessInfo {
    #[inline]
    pub(super) fn new(tracking: AccessTracking, now: Time) -> AccessInfo {
        let detail = if tracking == AccessTracking::Recency { fraction(now) } else { 0 };
        AccessInfo { hits: 0, stamp: stamp(now), fetched: false, tracking, detail }
    }

    /// The record after one more use.
    #[inline(always)]
    pub(super) fn used(self, now: Time) -> AccessInfo {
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

    /// Being overwritten once or twice is no sign that anyone will read it.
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
