//! Writes a stream in the layout that `streams.rs` describes, and can pause after any node, consumer, pending entry
//! or record.

use std::io::{Result, Write};

use super::Encoding;
use super::encode::Writer;
use super::listpack::{self, Totals};
use super::streams::UNKNOWN;
use super::write_node::nodes;
use crate::config::DumpTarget;
use crate::values::stream::{Consumer, Group, Id, Idempotence, Metadata, Producers, RecordLimits};
use crate::values::{Stream, View};

/// The part of a stream that is written next.
#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    /// The number of nodes comes before them, so the entries are walked twice.
    #[default]
    CountNodes,
    Nodes,
    Group,
    GroupPending,
    Consumer,
    ConsumerPending,
    Released,
    Producer,
    Complete,
}

#[derive(Clone, Default)]
pub struct StreamCursor {
    stage: Stage,
    node_count: u64,
    /// The lowest id that the stage has not dealt with.
    from: Id,
    /// The lowest rank of a released entry, or the number of a producer's records, that the stage has not dealt with.
    from_number: u64,
    /// The current group, consumer and producer are the first ones whose names are not below these.
    group: Vec<u8>,
    consumer: Vec<u8>,
    producer: Vec<u8>,
    /// Whether the stream is written in Redis 8.8's encoding. It is known from the first stage on.
    is_extended: bool,
    has_met_oversized_entry: bool,
}

impl StreamCursor {
    /// Whether an entry passed the 4 GB that a node can hold, so that readers will refuse the stream as damaged.
    pub fn has_met_oversized_entry(&self) -> bool {
        self.has_met_oversized_entry
    }

    /// Tells whether the stream is complete.
    pub fn advance(
        &mut self,
        writer: &mut Writer<impl Write>,
        stream: View<Stream>,
        target: DumpTarget,
    ) -> Result<bool> {
        loop {
            let next = match (self.stage, stream.groups_from(&self.group).next()) {
                (Stage::CountNodes, _) => self.count_nodes(writer, stream, target)?,
                (Stage::Nodes, _) => self.nodes(writer, stream, target)?,
                (Stage::Producer, _) => self.producer(writer, stream)?,
                (_, Some((name, group))) => self.group(writer, name, group)?,
                (_, None) if self.is_extended => {
                    let limits = stream.idempotence().map_or(RecordLimits::DEFAULT, |it| it.limits);
                    let producers = stream.producers().map_or(0, Producers::count) as u64;
                    [limits.seconds, limits.per_producer, producers]
                        .into_iter()
                        .try_for_each(|it| writer.length(it))?;
                    Stage::Producer
                }
                (_, None) => Stage::Complete,
            };
            if next == Stage::Complete {
                *self = StreamCursor { has_met_oversized_entry: self.has_met_oversized_entry, ..Self::default() };
                return Ok(true);
            } else if next != self.stage {
                (self.stage, self.from, self.from_number) = (next, Id::MIN, 0);
            }
            if writer.should_pause() {
                return Ok(false);
            }
        }
    }

    /// Moves past `id` if the writer has done enough. Nothing follows the highest id, so its stage ends instead.
    fn pauses_after(&mut self, id: Id, writer: &Writer<impl Write>) -> bool {
        id.next().filter(|_| writer.should_pause()).map(|next| self.from = next).is_some()
    }

    fn count_nodes(
        &mut self,
        writer: &mut Writer<impl Write>,
        stream: View<Stream>,
        target: DumpTarget,
    ) -> Result<Stage> {
        for (node, size) in nodes(stream, self.from, target) {
            self.node_count += 1;
            writer.count_work(size);
            if self.pauses_after(node.last_id(), writer) {
                return Ok(Stage::CountNodes);
            }
        }
        self.is_extended = encoding(stream, target) == Encoding::StreamWithReleased;
        writer.length(self.node_count).map(|()| Stage::Nodes)
    }

    fn nodes(&mut self, writer: &mut Writer<impl Write>, stream: View<Stream>, target: DumpTarget) -> Result<Stage> {
        for (node, _) in nodes(stream, self.from, target) {
            writer.string(&node.first_id().to_bytes())?;
            let totals = node.elements().fold(Totals::empty(target), Totals::with);
            self.has_met_oversized_entry |= u32::try_from(totals.bytes).is_err();
            writer.length(totals.bytes as u64)?;
            listpack::write(writer, totals, node.elements())?;
            if self.pauses_after(node.last_id(), writer) {
                return Ok(Stage::Nodes);
            }
        }
        let Metadata { last_id, max_deleted_id, entries_added } = stream.metadata();
        writer.length(stream.len())?;
        for id in [last_id, stream.oldest_id().unwrap_or(Id::MIN), max_deleted_id] {
            write_id(writer, id)?;
        }
        writer.length(entries_added)?;
        writer.length(stream.groups().len() as u64).map(|()| Stage::Group)
    }

    fn group(&mut self, writer: &mut Writer<impl Write>, name: &[u8], group: Group) -> Result<Stage> {
        match (self.stage, group.consumers_from(&self.consumer).next()) {
            (Stage::Group, _) => {
                writer.string(name)?;
                write_id(writer, group.position().last_delivered)?;
                writer.length(group.position().entries_read.unwrap_or(UNKNOWN))?;
                writer.length(group.pending_count() as u64).map(|()| Stage::GroupPending)
            }
            (Stage::GroupPending, _) => {
                for (id, pending) in group.pending_in(self.from..=Id::MAX) {
                    writer.bytes(&id.to_bytes())?;
                    writer.bytes(&pending.delivery().at.to_le_bytes())?;
                    writer.length(pending.delivery().count)?;
                    if self.pauses_after(id, writer) {
                        return Ok(Stage::GroupPending);
                    }
                }
                let has_extra = self.has_released_as_owned(group) && group.consumer(b"").is_none();
                writer.length(group.consumers().len() as u64 + u64::from(has_extra)).map(|()| Stage::Consumer)
            }
            (Stage::Released, _) => {
                for (rank, id) in group.released_from(self.from_number) {
                    if writer.should_pause() && rank > self.from_number {
                        self.from_number = rank;
                        return Ok(Stage::Released);
                    }
                    writer.bytes(&id.to_bytes())?;
                }
                Ok(self.end_group(name))
            }
            _ if self.consumer.is_empty() && self.has_released_as_owned(group) => {
                let consumer = group.consumer(b"");
                let count = group.released_count() + consumer.map_or(0, Consumer::pending_count);
                let pending = group.pending_in(self.from..=Id::MAX);
                let ids = pending.map(|(id, pending)| (id, pending.owner().is_none_or(<[u8]>::is_empty)));
                self.consumer(writer, consumer, count, ids)
            }
            (_, Some(consumer)) => {
                let ids = group.pending_of(&consumer.name, self.from..=Id::MAX).map(|(id, _)| (id, true));
                self.consumer(writer, Some(consumer), consumer.pending_count(), ids)
            }
            (_, None) if self.is_extended => writer.length(group.released_count() as u64).map(|()| Stage::Released),
            (_, None) => Ok(self.end_group(name)),
        }
    }

    /// The older encoding needs an owner for each pending entry. So released entries go to the consumer with an empty
    /// name, from which others can claim them at once.
    fn has_released_as_owned(&self, group: Group) -> bool {
        !self.is_extended && group.released_count() > 0
    }

    fn end_group(&mut self, name: &[u8]) -> Stage {
        (self.group, self.consumer) = (name_after(name), Vec::new());
        Stage::Group
    }

    /// What is left of its `count` pending entries is among `ids`, each of which says whether it is one of them.
    /// `None` is a consumer with an empty name that was never seen.
    fn consumer(
        &mut self,
        writer: &mut Writer<impl Write>,
        consumer: Option<&Consumer>,
        count: usize,
        ids: impl Iterator<Item = (Id, bool)>,
    ) -> Result<Stage> {
        let (name, activity) = consumer.map(|it| (&*it.name, it.activity)).unwrap_or_default();
        if self.stage == Stage::Consumer {
            writer.string(name)?;
            writer.bytes(&activity.seen_at.to_le_bytes())?;
            if self.is_extended {
                writer.bytes(&activity.active_at.unwrap_or(UNKNOWN).to_le_bytes())?;
            }
            return writer.length(count as u64).map(|()| Stage::ConsumerPending);
        }
        for (id, is_own) in ids {
            if is_own {
                writer.bytes(&id.to_bytes())?;
            } else {
                writer.count_work(size_of::<Id>());
            }
            if self.pauses_after(id, writer) {
                return Ok(Stage::ConsumerPending);
            }
        }
        self.consumer = name_after(name);
        Ok(Stage::Consumer)
    }

    /// Writes the next producer's records, or the counters that follow the last producer.
    fn producer(&mut self, writer: &mut Writer<impl Write>, stream: View<Stream>) -> Result<Stage> {
        let Some((name, producer)) = stream.producers().and_then(|all| all.iter_from(&self.producer).next()) else {
            let counters = stream.idempotence().unwrap_or(Idempotence::new(RecordLimits::DEFAULT));
            writer.length(counters.added)?;
            return writer.length(counters.duplicates).map(|()| Stage::Complete);
        };
        if self.from_number == 0 {
            writer.string(name)?;
            writer.length(producer.records().len() as u64)?;
        }
        for (id, message) in producer.records().skip(self.from_number as usize) {
            writer.string(message)?;
            write_id(writer, id)?;
            self.from_number += 1;
            if writer.should_pause() {
                return Ok(Stage::Producer);
            }
        }
        (self.producer, self.from_number) = (name_after(name), 0);
        Ok(Stage::Producer)
    }
}

/// The lowest name above `name`.
fn name_after(name: &[u8]) -> Vec<u8> {
    [name, &[0]].concat()
}

fn write_id(writer: &mut Writer<impl Write>, id: Id) -> Result<()> {
    writer.length(id.ms).and_then(|()| writer.length(id.seq))
}

/// Redis 7.0's encoding, unless that has no place for some of the stream and the target has one that does.
pub fn encoding(stream: View<Stream>, target: DumpTarget) -> Encoding {
    let has_released = || stream.groups().any(|(_, group)| group.released_count() > 0);
    let is_extended = target == DumpTarget::Redis88 && (stream.producers().is_some() || has_released());
    if is_extended { Encoding::StreamWithReleased } else { Encoding::StreamWithHistory }
}
