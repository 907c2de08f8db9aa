//! Writes the undo steps for changes to a stream. The `save` functions return false if the log is out of memory.

use super::step::Step;
use super::{Entry, Group, Id, Stream};
use crate::values::undo::{REMOVAL_BATCH, UndoLog};

impl Stream {
    /// Applies `step` if the log has room for its reverse. Returns whether the stream changed.
    #[inline(never)]
    pub(super) fn save_and_apply(&mut self, log: &mut UndoLog, step: Step) -> bool {
        if let Step::DropOldest { count } = step {
            return self.save_and_drop(log, count);
        }
        let steps_before = log.len();
        let has_changed = self.save_reverse(log, step) && self.apply(step) == Ok(true);
        if !has_changed {
            log.truncate(steps_before);
        }
        has_changed
    }

    fn save_and_drop(&mut self, log: &mut UndoLog, count: u64) -> bool {
        let mut left = count;
        while left > 0 {
            let batch = left.min(REMOVAL_BATCH as u64);
            if !self.entries.range(Id::ALL).take(batch as usize).all(|entry| save_entry(log, entry)) {
                break;
            }
            self.entries.drop_oldest(batch);
            left -= batch;
        }
        left < count
    }

    /// The undo log is replayed newest first, so what has to be restored first is saved last.
    fn save_reverse(&self, log: &mut UndoLog, step: Step) -> bool {
        let metadata = Step::SetMetadata(self.metadata);
        match step {
            Step::Add { id, .. } => save(log, metadata) && save(log, Step::Delete { id }),
            Step::Delete { id } => {
                save(log, metadata) && self.entries.range(id..=id).all(|entry| save_entry(log, entry))
            }
            Step::DropOldest { .. } | Step::SetMetadata(_) => save(log, metadata),
            Step::SetGroup { group, .. } => match self.groups.get(group) {
                Some(state) => save(log, Step::SetGroup { group, position: state.position }),
                None => save(log, Step::DestroyGroup { group }),
            },
            Step::DestroyGroup { group } => self.groups.get(group).is_none_or(|state| {
                state.consumers().all(|consumer| save_consumer_and_pending(log, (group, state), &consumer.name))
                    && save(log, Step::SetGroup { group, position: state.position })
            }),
            Step::SetConsumer { group, consumer, .. } => {
                self.groups.get(group).is_none_or(|state| save_consumer(log, (group, state), consumer))
            }
            Step::DeleteConsumer { group, consumer } => {
                self.groups.get(group).is_none_or(|state| save_consumer_and_pending(log, (group, state), consumer))
            }
            Step::SetPending { group, id, .. } | Step::Acknowledge { group, id } => {
                self.groups.get(group).is_none_or(|state| save_pending(log, (group, state), id))
            }
        }
    }
}

type NamedGroup<'a> = (&'a [u8], &'a Group);

fn save(log: &mut UndoLog, step: Step) -> bool {
    let mut is_saved = true;
    step.encode(&mut |operation, fields| is_saved &= log.push(operation, fields));
    is_saved
}

fn save_entry(log: &mut UndoLog, entry: Entry) -> bool {
    entry.with_pairs(|pairs| save(log, Step::Add { id: entry.id, pairs }))
}

fn save_pending(log: &mut UndoLog, (group, state): NamedGroup, id: Id) -> bool {
    match state.pending(id) {
        Some(old) => save(log, Step::SetPending { group, consumer: &old.consumer, id, delivery: old.delivery }),
        None => save(log, Step::Acknowledge { group, id }),
    }
}

fn save_consumer(log: &mut UndoLog, (group, state): NamedGroup, consumer: &[u8]) -> bool {
    match state.consumer(consumer) {
        Some(old) => save(log, Step::SetConsumer { group, consumer, seen_at: old.seen_at }),
        None => save(log, Step::DeleteConsumer { group, consumer }),
    }
}

fn save_consumer_and_pending(log: &mut UndoLog, group: NamedGroup, consumer: &[u8]) -> bool {
    group.1.pending_of(consumer, Id::ALL).all(|(id, _)| save_pending(log, group, id))
        && save_consumer(log, group, consumer)
}
