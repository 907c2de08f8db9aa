//! An estimate of how often the busiest keys are used, from the calls that are sampled for timing.
//!
//! Keys share a fixed number of slots. A use of another key counts against a slot's holder, so only a key that has most
//! of its slot's uses stays there (the majority vote of Boyer and Moore).

use crate::time::Time;

const SLOTS: usize = 1024;

/// All counts halve at this interval, as those of the LFU policies do.
const HALF_LIFE_SECONDS: u64 = 300;

/// A hash of a key and its database, as a slot's number and a fingerprint.
pub type KeyId = (u32, u32);

#[derive(Default)]
pub struct HotKeys {
    /// Each slot's fingerprint and count. There are none until a key is used.
    slots: Vec<(u32, u32)>,
    /// The number of the half-life in which the counts last halved.
    period: u64,
}

impl HotKeys {
    /// Counts one sample, which stands for `weight` uses.
    pub fn add(&mut self, (slot, fingerprint): KeyId, weight: u32, now: Time) {
        self.slots.resize(SLOTS, (0, 0));
        self.decay(now);
        let (holder, count) = &mut self.slots[slot as usize % SLOTS];
        if *holder == fingerprint {
            *count = count.saturating_add(weight);
        } else if *count > weight {
            *count -= weight;
        } else {
            // Even a key that is used only once may be sampled, so its first sample must not make it look busy.
            (*holder, *count) = (fingerprint, 1);
        }
    }

    pub fn uses(&mut self, (slot, fingerprint): KeyId, now: Time) -> u64 {
        self.decay(now);
        self.slots.get(slot as usize % SLOTS).filter(|it| it.0 == fingerprint).map_or(0, |it| it.1.into())
    }

    fn decay(&mut self, now: Time) {
        if let halvings @ 1.. = (now.seconds() / HALF_LIFE_SECONDS).saturating_sub(self.period) {
            self.period += halvings;
            self.slots.iter_mut().for_each(|(_, count)| *count = (u64::from(*count) >> halvings.min(32)) as u32);
        }
    }
}
