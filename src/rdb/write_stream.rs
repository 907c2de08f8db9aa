//! Writes a stream in the layout that `streams.rs` describes, and can pause after any node, consumer or pending entry.

use std::io::{Result, Write};

use super::encode::Writer;
use super::listpack::{self, Totals};
use super::streams::{SHARES_NAMES, UNKNOWN};
use crate::config::DumpTarget;
use crate::values::stream::{Entry, Group, Id, Metadata};
use crate::values::{Element, Stream, View};

// Nodes are written with Redis's default limits.
const NODE_ENTRIES: usize = 100;
const NODE_BYTES: usize = 4096;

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
    Complete,
}

#[derive(Default)]
pub struct StreamCursor {
    stage: Stage,
    node_count: u64,
    /// The lowest id that the stage has not dealt with.
    from: Id,
    /// The current group and consumer are the first ones whose names are not below these.
    group: Vec<u8>,
    consumer: Vec<u8>,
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
                (_, Some((name, group))) => self.group(writer, name, group)?,
                (_, None) => Stage::Complete,
            };
            if next == Stage::Complete {
                *self = StreamCursor { has_met_oversized_entry: self.has_met_oversized_entry, ..Self::default() };
                return Ok(true);
            } else if next != self.stage {
                (self.stage, self.from) = (next, Id::MIN);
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
        writer.length(self.node_count).map(|()| Stage::Nodes)
    }

    fn nodes(&mut self, writer: &mut Writer<impl Write>, stream: View<Stream>, target: DumpTarget) -> Result<Stage> {
        for (node, _) in nodes(stream, self.from, target) {
            writer.string(&node.0[0].id.to_bytes())?;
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

    fn group(&mut self, writer: &mut Writer<impl Write>, name: &[u8], group: &Group) -> Result<Stage> {
        match (self.stage, group.consumers_from(&self.consumer).next()) {
            (Stage::Group, _) => {
                writer.string(name)?;
                write_id(writer, group.position.last_delivered)?;
                writer.length(group.position.entries_read.unwrap_or(UNKNOWN))?;
                writer.length(group.pending_count() as u64).map(|()| Stage::GroupPending)
            }
            (Stage::GroupPending, _) => {
                for (id, pending) in group.pending_in(self.from..=Id::MAX) {
                    writer.bytes(&id.to_bytes())?;
                    writer.bytes(&pending.delivery.at.to_le_bytes())?;
                    writer.length(pending.delivery.count)?;
                    if self.pauses_after(id, writer) {
                        return Ok(Stage::GroupPending);
                    }
                }
                writer.length(group.consumers().len() as u64).map(|()| Stage::Consumer)
            }
            (Stage::Consumer, Some(consumer)) => {
                writer.string(&consumer.name)?;
                writer.bytes(&consumer.seen_at.to_le_bytes())?;
                writer.length(consumer.pending_count() as u64).map(|()| Stage::ConsumerPending)
            }
            (_, Some(consumer)) => {
                for (id, _) in group.pending_of(&consumer.name, self.from..=Id::MAX) {
                    writer.bytes(&id.to_bytes())?;
                    if self.pauses_after(id, writer) {
                        return Ok(Stage::ConsumerPending);
                    }
                }
                self.consumer = name_after(&consumer.name);
                Ok(Stage::Consumer)
            }
            (_, None) => {
                (self.group, self.consumer) = (name_after(name), Vec::new());
                Ok(Stage::Group)
            }
        }
    }
}

/// The lowest name above `name`.
fn name_after(name: &[u8]) -> Vec<u8> {
    [name, &[0]].concat()
}

fn write_id(writer: &mut Writer<impl Write>, id: Id) -> Result<()> {
    writer.length(id.ms).and_then(|()| writer.length(id.seq))
}

/// Entries that are written as one listpack. The first gives the base id and the shared names.
struct Node<'a>(Vec<Entry<'a>>);

fn names(entry: Entry<'_>) -> impl Iterator<Item = Element<'_>> {
    entry.pairs().map(|(name, _)| name)
}

/// Whether servers disagree on how `stream` is encoded, so that `dump-target` matters.
pub fn depends_on_target(stream: View<Stream>) -> bool {
    let mut pairs = stream.range(Id::ALL).flat_map(|entry| entry.pairs());
    pairs.any(|(name, value)| listpack::depends_on_target(name) || listpack::depends_on_target(value))
}

/// Yields each node from the entry `from` on, with about its size.
fn nodes(stream: View<'_, Stream>, from: Id, target: DumpTarget) -> impl Iterator<Item = (Node<'_>, usize)> {
    let mut entries = stream.range(from..=Id::MAX);
    std::iter::from_fn(move || {
        let (mut node, mut totals) = (Node(Vec::new()), Totals::empty(target));
        while node.0.len() < NODE_ENTRIES && totals.bytes < NODE_BYTES {
            let Some(entry) = entries.next() else { break };
            node.0.push(entry);
            totals = node.elements_of(entry).fold(totals, Totals::with);
        }
        (!node.0.is_empty()).then_some((node, totals.bytes))
    })
}

impl<'a> Node<'a> {
    fn last_id(&self) -> Id {
        self.0[self.0.len() - 1].id
    }

    fn elements(&self) -> impl Iterator<Item = Element<'a>> {
        let counts = [self.0.len(), 0, self.0[0].pair_count()].map(|count| Element::Number(count as i64));
        let opening = counts.into_iter().chain(names(self.0[0])).chain([Element::Number(0)]);
        opening.chain(self.0.iter().flat_map(|&entry| self.elements_of(entry)))
    }

    fn elements_of(&self, entry: Entry<'a>) -> impl Iterator<Item = Element<'a>> + use<'a> {
        let (base, shares, pairs) = (self.0[0].id, names(entry).eq(names(self.0[0])), entry.pair_count() as i64);
        let (ms, seq) =
            (entry.id.ms.wrapping_sub(base.ms).cast_signed(), entry.id.seq.wrapping_sub(base.seq).cast_signed());
        let opening = [if shares { SHARES_NAMES } else { 0 }, ms, seq].into_iter().chain((!shares).then_some(pairs));
        let fields = entry.pairs().flat_map(move |(name, value)| (!shares).then_some(name).into_iter().chain([value]));
        let count = if shares { 3 + pairs } else { 4 + 2 * pairs };
        opening.map(Element::Number).chain(fields).chain([Element::Number(count)])
    }
}
