//! A stream's root on disk: the roots of its trees, its groups, and then the steps that rebuild all else.

use super::entries::Entries;
use super::group::GroupState;
use super::pending_block::List;
use super::pending_tree::PendingTrees;
use super::{Activity, Consumer, GroupPosition, Id, Step, Stream};
use crate::number::varint;
use crate::values::pages::{Output, SharedStore};
use crate::values::tree::{Key, Tree};
use crate::values::{Large, step_codec};

/// Refusing higher numbers leaves room for all the groups that could ever be created.
const MAX_GROUP_NUMBER: u64 = 1 << 62;

impl Stream {
    pub(super) fn encode_root(&self, out: Output) {
        self.entries.encode(out);
        put_numbers(&[self.pending.is_some().into()], out);
        if let Some(trees) = &self.pending {
            trees.by_id.encode(out);
            trees.indexes.encode(out);
        }
        put_numbers(&[self.groups.len() as u64], out);
        for (name, group) in &self.groups {
            put_name(name, out);
            group.encode(out);
        }
        self.emit_metadata(&mut |operation, fields| step_codec::encode(operation, fields, &mut *out));
    }

    /// Takes all of `input`.
    pub(super) fn decode_root(input: &mut &[u8], store: &SharedStore) -> Option<Stream> {
        let mut stream = Stream::default();
        stream.entries = Entries::decode(input, store)?;
        stream.metadata.last_id = stream.entries.newest_id().unwrap_or_default();
        if take_flag(input)? {
            let trees = PendingTrees { by_id: Tree::decode(input, store)?, indexes: Tree::decode(input, store)? };
            stream.pending = Some(Box::new(trees));
        }
        let mut uncounted = stream.pending.as_ref().map_or(0, |trees| trees.by_id.len());
        for _ in 0..varint::take(input)? {
            let (name, group) = (varint::take_bytes(input)?, GroupState::decode(input)?);
            uncounted = uncounted.checked_sub(group.pending_count)?;
            stream.add_group(name, group).then_some(())?;
        }
        step_codec::decode(std::mem::take(input), |operation, fields| stream.replay(operation, fields)).ok()?;
        (uncounted == 0).then_some(stream)
    }

    /// Gives the steps that restore the metadata and the producers.
    pub fn emit_metadata(&self, emit: &mut dyn FnMut(u8, &[&[u8]])) {
        Step::SetMetadata(self.metadata).encode(emit);
        let Some(producers) = &self.producers else { return };
        Step::SetIdempotence(Some(producers.idempotence)).encode(emit);
        for (producer, state) in producers.iter_from(b"") {
            state.records().for_each(|(id, message)| Step::Record { producer, message, id }.encode(emit));
        }
    }
}

impl GroupState {
    fn encode(&self, out: Output) {
        let GroupPosition { last_delivered, entries_read } = self.position;
        put_numbers(&[self.number, last_delivered.ms, last_delivered.seq], out);
        put_optional(entries_read, out);
        put_numbers(&[self.has_index_by_time.into(), self.released_count as u64, self.consumers.len() as u64], out);
        for (list, Consumer { name, activity, pending_count }) in &self.consumers {
            put_name(name, out);
            put_numbers(&[list.0.into(), *pending_count as u64, activity.seen_at], out);
            put_optional(activity.active_at, out);
        }
    }

    fn decode(input: &mut &[u8]) -> Option<GroupState> {
        let number = varint::take(input).filter(|&number| number < MAX_GROUP_NUMBER)?;
        let position = GroupPosition { last_delivered: Id::decode(input)?, entries_read: take_optional(input)? };
        let (has_index_by_time, released_count) = (take_flag(input)?, varint::take(input)? as usize);
        let mut group = GroupState { number, position, has_index_by_time, released_count, ..GroupState::default() };
        group.pending_count = released_count;
        for _ in 0..varint::take(input)? {
            let (name, list) = (varint::take_bytes(input)?.into(), List(varint::take(input)?.try_into().ok()?));
            let pending_count = varint::take(input)? as usize;
            let activity = Activity { seen_at: varint::take(input)?, active_at: take_optional(input)? };
            group.pending_count = group.pending_count.checked_add(pending_count)?;
            let consumer = Consumer { name, activity, pending_count };
            (list >= List::FIRST_CONSUMER && group.add_consumer(list, consumer)).then_some(())?;
        }
        Some(group)
    }
}

fn put_numbers(numbers: &[u64], out: Output) {
    numbers.iter().for_each(|&number| out(&varint::encode(number)));
}

fn put_name(name: &[u8], out: Output) {
    put_numbers(&[name.len() as u64], out);
    out(name);
}

fn put_optional(number: Option<u64>, out: Output) {
    put_numbers(&[number.is_some().into()], out);
    put_numbers(number.as_slice(), out);
}

fn take_flag(input: &mut &[u8]) -> Option<bool> {
    varint::take(input).filter(|&flag| flag < 2).map(|flag| flag == 1)
}

fn take_optional(input: &mut &[u8]) -> Option<Option<u64>> {
    if take_flag(input)? { varint::take(input).map(Some) } else { Some(None) }
}
