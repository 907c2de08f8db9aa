//! Packs a stream's entries into nodes, in the layout that `streams.rs` describes.

use super::listpack::{self, Totals};
use super::streams::SHARES_NAMES;
use crate::config::DumpTarget;
use crate::values::stream::{Entry, Id};
use crate::values::{Element, Stream, View};

// Nodes are written with Redis's default limits.
const NODE_ENTRIES: usize = 100;
const NODE_BYTES: usize = 4096;

/// Entries that are written as one listpack. The first gives the base id and the shared names.
pub struct Node<'a>(Vec<Entry<'a>>);

fn names(entry: Entry<'_>) -> impl Iterator<Item = Element<'_>> {
    entry.pairs().map(|(name, _)| name)
}

/// Whether servers disagree on how an entry of `stream` is encoded, so that `dump-target` matters.
pub fn depends_on_target(stream: View<Stream>) -> bool {
    stream.any(&|entry| entry.pairs().flat_map(<[_; 2]>::from).any(listpack::depends_on_target))
}

/// Yields each node from the entry `from` on, with about its size.
pub fn nodes(stream: View<'_, Stream>, from: Id, target: DumpTarget) -> impl Iterator<Item = (Node<'_>, usize)> {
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
    pub fn first_id(&self) -> Id {
        self.0[0].id
    }

    pub fn last_id(&self) -> Id {
        self.0[self.0.len() - 1].id
    }

    pub fn elements(&self) -> impl Iterator<Item = Element<'a>> {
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
