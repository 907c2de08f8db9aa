//! The edits that keep a stream's records of messages within their limits.

use super::{Id, Idempotence, RecordLimits, Step, Stream};
use crate::values::Editor;

/// One write removes at most this many expired records, so that it takes little time and little of an undo log.
const EXPIRED_PER_WRITE: usize = 256;

impl Editor<Stream> {
    /// Records that a producer's message is the entry `id`. The limits apply if the stream has none of its own yet.
    pub fn record_message(&mut self, (producer, message): (&[u8], &[u8]), id: Id, limits: RecordLimits) {
        let old = self.view().idempotence().unwrap_or(Idempotence::new(limits));
        self.apply(Step::SetIdempotence(Some(Idempotence { added: old.added.saturating_add(1), ..old })));
        self.apply(Step::Forget { producer, message });
        loop {
            let state = self.view().producers().and_then(|producers| producers.get(producer));
            let full = state.filter(|state| state.records().len() as u64 >= old.limits.per_producer);
            let Some(oldest) = full.and_then(|state| Some(state.records().next()?.1.clone())) else { break };
            if !self.apply(Step::Forget { producer, message: &oldest }) {
                break;
            }
        }
        self.apply(Step::Record { producer, message, id });
    }

    pub fn count_duplicate(&mut self) {
        if let Some(old) = self.view().idempotence() {
            self.apply(Step::SetIdempotence(Some(Idempotence { duplicates: old.duplicates.saturating_add(1), ..old })));
        }
    }

    /// As in Redis, new limits start without any records.
    pub fn set_record_limits(&mut self, limits: RecordLimits) {
        let old = self.view().idempotence().unwrap_or(Idempotence::new(limits));
        if let Some(producers) = self.view().producers().filter(|_| old.limits != limits) {
            self.apply(Step::ForgetOldest { count: producers.record_count() as u64 });
        }
        self.apply(Step::SetIdempotence(Some(Idempotence { limits, ..old })));
    }

    /// Frees some of the records that have expired. Readers pass over those that are left.
    #[inline]
    pub fn expire_records(&mut self, now: u64) {
        if let Some(count @ 1..) = self.view().producers().map(|it| it.expired_count(now, EXPIRED_PER_WRITE)) {
            self.apply(Step::ForgetOldest { count: count as u64 });
        }
    }
}
