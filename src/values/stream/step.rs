//! The possible changes to a stream, and their encoding as journal steps.
//!
//! A step's first field holds all its numbers as varints. Its names and values follow, a field each.

use smallvec::SmallVec;

use super::{Activity, Delivery, GroupPosition, Id, Idempotence, Metadata, PendingEntry, RecordLimits};
use crate::number::{InlineBytes, varint};
use crate::values::Malformed;

const ADD: u8 = 0;
const DELETE: u8 = 1;
const DROP_OLDEST: u8 = 2;
const SET_METADATA: u8 = 3;
const SET_GROUP: u8 = 4;
const DESTROY_GROUP: u8 = 5;
const SET_CONSUMER: u8 = 6;
const DELETE_CONSUMER: u8 = 7;
const SET_PENDING: u8 = 8;
const ACKNOWLEDGE: u8 = 9;
// The steps from here on are not in format 1.
const SET_ACTIVITY: u8 = 10;
const RELEASE: u8 = 11;
const DROP_UNREFERENCED: u8 = 12;
const SET_IDEMPOTENCE: u8 = 13;
const RECORD: u8 = 14;
const FORGET: u8 = 15;
const FORGET_OLDEST: u8 = 16;
const SET_INDEX_BY_TIME: u8 = 17;

const MAX_NUMBERS: usize = 5;

/// One change to a stream. The `Set` steps create their group, consumer or pending entry if it is missing.
///
/// `Add` needs an id above the last one, and its `pairs` are names and values alternating. `SetMetadata` refuses a last
/// id below the newest entry's. `SetPending` and `Release` take the entry from any other consumer.
///
/// The steps on records need a `SetIdempotence` first. Only a rollback sets that to `None` again, or drops an index.
#[derive(Clone, Copy)]
pub enum Step<'a> {
    Add { id: Id, pairs: &'a [&'a [u8]] },
    Delete { id: Id },
    DropOldest { count: u64 },
    DropUnreferenced { last: Id },
    SetMetadata(Metadata),
    SetGroup { group: &'a [u8], position: GroupPosition },
    DestroyGroup { group: &'a [u8] },
    SetConsumer { group: &'a [u8], consumer: &'a [u8], activity: Activity },
    DeleteConsumer { group: &'a [u8], consumer: &'a [u8] },
    SetPending { group: &'a [u8], consumer: &'a [u8], id: Id, delivery: Delivery },
    Acknowledge { group: &'a [u8], id: Id },
    Release { group: &'a [u8], id: Id, rank: u64, count: u64 },
    SetIndexByTime { group: &'a [u8], is_wanted: bool },
    SetIdempotence(Option<Idempotence>),
    Record { producer: &'a [u8], message: &'a [u8], id: Id },
    Forget { producer: &'a [u8], message: &'a [u8] },
    ForgetOldest { count: u64 },
}

impl<'a> Step<'a> {
    /// The step that makes `id` pending in `group` just as `pending` is.
    pub(super) fn restoring(group: &'a [u8], id: Id, pending: PendingEntry<'a>) -> Step<'a> {
        match pending {
            PendingEntry::Owned { consumer, delivery } => Step::SetPending { group, consumer, id, delivery },
            PendingEntry::Released { rank, count } => Step::Release { group, id, rank, count },
        }
    }

    /// Whether the step may need a block of the entries, or of the pending entries.
    #[inline]
    pub(super) fn reads_pages(self) -> bool {
        !matches!(
            self,
            Step::SetMetadata(_)
                | Step::SetGroup { .. }
                | Step::SetConsumer { .. }
                | Step::SetIdempotence(_)
                | Step::Record { .. }
                | Step::Forget { .. }
                | Step::ForgetOldest { .. }
        )
    }

    pub fn encode(self, emit: &mut dyn FnMut(u8, &[&[u8]])) {
        let mut write = |operation, numbers: &[u64], names: &[&[u8]]| encode_fields(operation, numbers, names, emit);
        match self {
            Step::Add { id, pairs } => write(ADD, &[id.ms, id.seq], pairs),
            Step::Delete { id } => write(DELETE, &[id.ms, id.seq], &[]),
            Step::DropOldest { count } => write(DROP_OLDEST, &[count], &[]),
            Step::DropUnreferenced { last } => write(DROP_UNREFERENCED, &[last.ms, last.seq], &[]),
            Step::SetMetadata(Metadata { last_id: last, max_deleted_id: deleted, entries_added }) => {
                write(SET_METADATA, &[last.ms, last.seq, deleted.ms, deleted.seq, entries_added], &[])
            }
            Step::SetGroup { group, position } => match (position.last_delivered, position.entries_read) {
                (id, Some(read)) => write(SET_GROUP, &[id.ms, id.seq, read], &[group]),
                (id, None) => write(SET_GROUP, &[id.ms, id.seq], &[group]),
            },
            Step::DestroyGroup { group } => write(DESTROY_GROUP, &[], &[group]),
            Step::SetConsumer { group, consumer, activity: Activity { seen_at, active_at } } => match active_at {
                Some(active_at) if active_at == seen_at => write(SET_CONSUMER, &[seen_at], &[group, consumer]),
                Some(active_at) => write(SET_ACTIVITY, &[seen_at, active_at], &[group, consumer]),
                None => write(SET_ACTIVITY, &[seen_at], &[group, consumer]),
            },
            Step::DeleteConsumer { group, consumer } => write(DELETE_CONSUMER, &[], &[group, consumer]),
            Step::SetPending { group, consumer, id, delivery } => {
                write(SET_PENDING, &[id.ms, id.seq, delivery.at, delivery.count], &[group, consumer])
            }
            Step::Acknowledge { group, id } => write(ACKNOWLEDGE, &[id.ms, id.seq], &[group]),
            Step::Release { group, id, rank, count } => write(RELEASE, &[id.ms, id.seq, rank, count], &[group]),
            Step::SetIndexByTime { group, is_wanted } => write(SET_INDEX_BY_TIME, &[is_wanted.into()], &[group]),
            Step::SetIdempotence(Some(Idempotence { limits, added, duplicates })) => {
                write(SET_IDEMPOTENCE, &[limits.seconds, limits.per_producer, added, duplicates], &[])
            }
            Step::SetIdempotence(None) => write(SET_IDEMPOTENCE, &[], &[]),
            Step::Record { producer, message, id } => write(RECORD, &[id.ms, id.seq], &[producer, message]),
            Step::Forget { producer, message } => write(FORGET, &[], &[producer, message]),
            Step::ForgetOldest { count } => write(FORGET_OLDEST, &[count], &[]),
        }
    }

    pub fn decode(operation: u8, fields: &'a [&'a [u8]]) -> Result<Self, Malformed> {
        let (&(mut packed), names) = fields.split_first().ok_or(Malformed)?;
        let (mut numbers, mut count) = ([0; MAX_NUMBERS], 0);
        while !packed.is_empty() {
            *numbers.get_mut(count).ok_or(Malformed)? = varint::take(&mut packed).ok_or(Malformed)?;
            count += 1;
        }
        // In every step that has an id, the id is the first two numbers.
        let id = Id { ms: numbers[0], seq: numbers[1] };
        let position = GroupPosition { last_delivered: id, entries_read: numbers[..count].get(2).copied() };
        Ok(match (operation, &numbers[..count], names) {
            (ADD, [_, _], pairs) => Step::Add { id, pairs },
            (DELETE, [_, _], []) => Step::Delete { id },
            (DROP_OLDEST, &[count], []) => Step::DropOldest { count },
            (SET_METADATA, &[_, _, ms, seq, entries_added], []) => {
                Step::SetMetadata(Metadata { last_id: id, max_deleted_id: Id { ms, seq }, entries_added })
            }
            (SET_GROUP, [_, _] | [_, _, _], &[group]) => Step::SetGroup { group, position },
            (DESTROY_GROUP, [], &[group]) => Step::DestroyGroup { group },
            (SET_CONSUMER, &[seen_at], &[group, consumer]) => {
                Step::SetConsumer { group, consumer, activity: Activity::at(seen_at) }
            }
            (SET_ACTIVITY, &[seen_at, ref active_at @ ..], &[group, consumer]) if active_at.len() < 2 => {
                Step::SetConsumer {
                    group,
                    consumer,
                    activity: Activity { seen_at, active_at: active_at.first().copied() },
                }
            }
            (DELETE_CONSUMER, [], &[group, consumer]) => Step::DeleteConsumer { group, consumer },
            (SET_PENDING, &[_, _, at, count], &[group, consumer]) => {
                Step::SetPending { group, consumer, id, delivery: Delivery { at, count } }
            }
            (ACKNOWLEDGE, [_, _], &[group]) => Step::Acknowledge { group, id },
            (RELEASE, &[_, _, rank, count], &[group]) => Step::Release { group, id, rank, count },
            (SET_INDEX_BY_TIME, &[flag @ ..2], &[group]) => Step::SetIndexByTime { group, is_wanted: flag == 1 },
            (DROP_UNREFERENCED, [_, _], []) => Step::DropUnreferenced { last: id },
            (SET_IDEMPOTENCE, &[seconds, per_producer, added, duplicates], []) => {
                let limits = RecordLimits { seconds, per_producer };
                Step::SetIdempotence(Some(Idempotence { limits, added, duplicates }))
            }
            (SET_IDEMPOTENCE, [], []) => Step::SetIdempotence(None),
            (RECORD, [_, _], &[producer, message]) => Step::Record { producer, message, id },
            (FORGET, [], &[producer, message]) => Step::Forget { producer, message },
            (FORGET_OLDEST, &[count], []) => Step::ForgetOldest { count },
            _ => return Err(Malformed),
        })
    }
}

#[inline(never)]
fn encode_fields(operation: u8, numbers: &[u64], names: &[&[u8]], emit: &mut dyn FnMut(u8, &[&[u8]])) {
    let mut packed = InlineBytes::<{ MAX_NUMBERS * varint::MAX_LEN }>::new();
    numbers.iter().for_each(|&number| varint::emit(number, |byte| packed.push(byte)));
    let mut fields = SmallVec::<[&[u8]; 16]>::with_capacity(1 + names.len());
    fields.push(&packed);
    fields.extend_from_slice(names);
    emit(operation, &fields);
}
