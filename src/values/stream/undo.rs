//! Writes the undo steps for changes to a stream. The `save` functions return false if the log is out of memory.

use super::step::Step;
use super::{Entry, Group, Id, Stream};
use crate::values::undo::{REMOVAL_BATCH, UndoLog};

impl Stream {
    /// Applies `step` if the log has room for its reverse. Returns whether the stream changed.
    #[inline(never)]
    pub(super) fn save_and_apply(&mut self, log: &mut UndoLog, step: Step) -> bool {
        match (step, &mut self.producers) {
            (Step::DropOldest { count }, _) => return self.save_and_drop(log, count),
            (Step::DropUnreferenced { last }, _) => {
                return self.drop_unreferenced(last, |entry| save_entry(log, entry));
            }
            (Step::ForgetOldest { count }, Some(producers)) => {
                let save = |producer: &[u8], message: &[u8], id| save(log, Step::Record { producer, message, id });
                return producers.forget_oldest(count, save);
            }
            _ => {}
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
            // These are saved piece by piece, as they are applied.
            Step::DropOldest { .. } | Step::DropUnreferenced { .. } | Step::ForgetOldest { .. } => true,
            Step::SetMetadata(_) => save(log, metadata),
            Step::SetGroup { group, .. } => match self.group(group) {
                Some(state) => save(log, Step::SetGroup { group, position: state.position() }),
                None => save(log, Step::DestroyGroup { group }),
            },
            Step::DestroyGroup { group } => self.group(group).is_none_or(|state| {
                save_index(log, (group, state))
                    && state.consumers().all(|consumer| save_consumer_and_pending(log, (group, state), &consumer.name))
                    && state.released_from(0).all(|(_, id)| save_pending(log, (group, state), id))
                    && save(log, Step::SetGroup { group, position: state.position() })
            }),
            Step::SetConsumer { group, consumer, .. } => {
                self.group(group).is_none_or(|state| save_consumer(log, (group, state), consumer))
            }
            Step::DeleteConsumer { group, consumer } => {
                self.group(group).is_none_or(|state| save_consumer_and_pending(log, (group, state), consumer))
            }
            Step::SetPending { group, id, .. } | Step::Release { group, id, .. } | Step::Acknowledge { group, id } => {
                self.group(group).is_none_or(|state| save_pending(log, (group, state), id))
            }
            Step::SetIndexByTime { group, .. } => self.group(group).is_none_or(|state| save_index(log, (group, state))),
            Step::SetIdempotence(_) => {
                save(log, Step::SetIdempotence(self.producers.as_ref().map(|it| it.idempotence)))
            }
            Step::Record { producer, message, .. } | Step::Forget { producer, message } => {
                match self.producers.as_ref().and_then(|producers| producers.recorded(producer, message)) {
                    Some(id) => save(log, Step::Record { producer, message, id }),
                    None => save(log, Step::Forget { producer, message }),
                }
            }
        }
    }
}

type NamedGroup<'a> = (&'a [u8], Group<'a>);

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
        Some(old) => save(log, Step::restoring(group, id, old)),
        None => save(log, Step::Acknowledge { group, id }),
    }
}

fn save_index(log: &mut UndoLog, (group, state): NamedGroup) -> bool {
    save(log, Step::SetIndexByTime { group, is_wanted: state.has_index_by_time() })
}

fn save_consumer(log: &mut UndoLog, (group, state): NamedGroup, consumer: &[u8]) -> bool {
    match state.consumer(consumer) {
        Some(old) => save(log, Step::SetConsumer { group, consumer, activity: old.activity }),
        None => save(log, Step::DeleteConsumer { group, consumer }),
    }
}

fn save_consumer_and_pending(log: &mut UndoLog, group: NamedGroup, consumer: &[u8]) -> bool {
    group.1.pending_of(consumer, Id::ALL).all(|(id, old)| save(log, Step::restoring(group.0, id, old)))
        && save_consumer(log, group, consumer)
}
