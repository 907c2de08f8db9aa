//! Timers for segments, in the order in which they are due.

use std::collections::{BTreeMap, BTreeSet};

use super::segment::SegmentId;
use crate::time::{Deadline, Time};

/// At most one timer for each segment. A timer outlives the item that it was set for.
#[derive(Default)]
pub(super) struct Timers {
    by_segment: BTreeMap<SegmentId, Deadline>,
    by_time: BTreeSet<(Deadline, SegmentId)>,
}

impl Timers {
    /// An earlier timer stays as it is.
    pub fn set(&mut self, id: SegmentId, at: Deadline) {
        if self.by_segment.get(&id).is_none_or(|&old| at < old) {
            self.by_segment.insert(id, at).inspect(|&old| _ = self.by_time.remove(&(old, id)));
            self.by_time.insert((at, id));
        }
    }

    pub fn first(&self) -> Deadline {
        self.by_time.first().map_or(Deadline::NEVER, |&(at, _)| at)
    }

    pub fn pop_due(&mut self, now: Time) -> Option<SegmentId> {
        let &(_, id) = self.by_time.first().filter(|(at, _)| at.has_passed(now))?;
        self.by_time.pop_first();
        self.by_segment.remove(&id);
        Some(id)
    }
}
