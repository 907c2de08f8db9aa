//! The large form of a list: a tree of runs, which is searched by index alone.

use std::ops::Range;

use super::run::Run;
use crate::number::varint;
use crate::values::element::Element;
use crate::values::pages::{Output, SharedStore};
use crate::values::tree::{Block, Paged, Path, Tree};
use crate::values::{BLOCK, Collection, End, Kind, Large, Malformed, Sizes};

// The journal's operations. The fields of a push are its elements, and the field of a drop is a count. A removal has
// a count and an element, and `INSERT` and `SET` have an index and an element.
pub const PUSH_FRONT: u8 = 0;
pub const PUSH_BACK: u8 = 1;
pub const DROP_FRONT: u8 = 2;
pub const DROP_BACK: u8 = 3;
pub const REMOVE_FROM_FRONT: u8 = 4;
pub const REMOVE_FROM_BACK: u8 = 5;
pub const INSERT: u8 = 6;
pub const SET: u8 = 7;
/// Removes the element at an index. This operation occurs only in undo logs.
pub const DELETE: u8 = 8;

#[derive(Clone, Default)]
pub struct List {
    runs: Tree<Run>,
    /// How much longer all integers that were ever added are as text than as stored.
    extra_digits: usize,
}

impl List {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.runs.len()
    }

    #[inline]
    pub(super) fn runs(&self) -> &Tree<Run> {
        &self.runs
    }

    #[inline]
    pub(super) fn push(&mut self, end: End, element: Element) {
        self.runs.relieve();
        self.extra_digits += element.extra_digits();
        let pushed = self.runs.edit_end(end, 1, |run| run.has_room(element).then(|| run.push(end, element)));
        if let Some((path, _)) = pushed.filter(Option::is_none).and_then(|_| self.runs.at_end(end)) {
            self.runs.insert(path, end, Run::of(element));
        }
    }

    /// Drops `count` elements. The list must have that many.
    #[inline]
    pub(super) fn drop_from(&mut self, end: End, count: usize) {
        if count == 1 {
            self.runs.edit_end(end, -1, |run| run.remove(end.index_in(run.len()), 1));
            return;
        }
        let start = end.start_of(count, self.len());
        self.remove(start..start + count);
    }

    fn remove(&mut self, indexes: Range<usize>) {
        self.runs.remove_range(indexes, |run, own| run.remove(own.start, own.len()));
    }

    /// Inserts `element` at `index`, or with `replaced` of 1 overwrites the element there. `index` must be in bounds.
    pub(super) fn splice(&mut self, index: usize, replaced: usize, element: Element) {
        self.runs.relieve();
        let Some((path, _, within)) = self.runs.locate(index) else { return };
        self.extra_digits += element.extra_digits();
        let overflow = self.runs.edit(path, |run| {
            run.remove(within, replaced);
            let fits = run.has_room(element);
            fits.then(|| run.insert(within, element));
            let rest = (!fits && within > 0).then(|| run.split_off(within));
            run.shrink();
            (!fits).then_some(rest)
        });
        let Some(rest) = overflow else { return };
        if let Some(rest) = rest.filter(|rest| rest.len() > 0) {
            self.runs.insert(path, End::Back, rest);
        }
        // The run is found again through an element of its own, because the next run may be cold.
        let (anchor, side) = if within > 0 { (index - 1, End::Back) } else { (index, End::Front) };
        let (path, ..) = self.runs.locate(anchor).expect("the run was just in memory");
        self.runs.insert(path, side, Run::of(element));
        for index in [index + 1, index, index.saturating_sub(1)] {
            self.runs.locate(index).map(|(path, ..)| path).inspect(|&path| self.join_neighbour(path));
        }
    }

    /// Removes up to `limit` elements that equal `target`, those nearest to `end` first. Returns how many.
    pub(super) fn remove_equal(&mut self, end: End, target: Element, limit: usize) -> usize {
        let (mut removed, mut passed) = (0, 0);
        while removed < limit {
            let mut found = None;
            self.find_equal(end, target, passed..usize::MAX, &mut |distance| found.replace(distance).is_some());
            let Some(distance) = found else { break };
            self.runs.relieve();
            let Some((path, ..)) = self.runs.locate(end.choose(distance, self.len() - 1 - distance)) else { break };
            let (count, left) = self.runs.edit(path, |run| {
                let count = run.remove_equal(end, target, limit - removed);
                run.shrink();
                (count, run.len())
            });
            if left > 0 {
                self.join_neighbour(path);
            }
            (removed, passed) = (removed + count, distance);
        }
        removed
    }

    /// Gives `visit` the distance from `end` of each element within `distances` that equals `target`, for as long as it
    /// returns true. It keeps nothing in memory that it has read from disk.
    pub(super) fn find_equal(
        &self,
        end: End,
        target: Element,
        distances: Range<usize>,
        visit: &mut dyn FnMut(usize) -> bool,
    ) {
        self.runs.scan(end, distances.start, &mut |run, first| {
            let mut found = run.elements().distances_of(end, target).map(|distance| first + distance);
            found.all(|distance| !distances.contains(&distance) || visit(distance)) && first + run.len() < distances.end
        });
    }

    /// Joins the run at `path` to a neighbour, if the two fit in one block.
    fn join_neighbour(&mut self, path: Path) {
        let own = self.runs.edit(path, |run| run.size());
        let fits = |other: &Run| Some(other.size()).filter(|other| own + other <= BLOCK);
        self.runs.edit_with_neighbour(path, fits, |first, second| first.append(&std::mem::take(second)));
    }
}

impl Large for List {
    fn footprint(&self) -> usize {
        size_of::<List>() + self.runs.footprint()
    }

    #[inline]
    fn sizes(&self) -> Sizes {
        self.runs.sizes()
    }

    fn text_bytes(&self) -> usize {
        self.runs.size() + self.extra_digits
    }

    fn should_delete_key(&self) -> bool {
        self.len() == 0
    }

    fn for_each_tree(&mut self, visit: &mut dyn FnMut(&mut dyn Paged)) {
        visit(&mut self.runs);
    }

    fn encode(&self, out: Output) {
        self.runs.encode(out);
    }

    fn replay(&mut self, operation: u8, fields: &[&[u8]]) -> Result<(), Malformed> {
        let end = if matches!(operation, PUSH_FRONT | DROP_FRONT | REMOVE_FROM_FRONT) { End::Front } else { End::Back };
        match (operation, fields) {
            (PUSH_FRONT | PUSH_BACK, texts) => texts.iter().for_each(|text| self.push(end, Element::new(text))),
            (DROP_FRONT | DROP_BACK, [count]) => self.drop_from(end, number_below(self.len() + 1, count)?),
            (REMOVE_FROM_FRONT | REMOVE_FROM_BACK, [count, text]) => {
                let count = number_below(self.len() + 1, count)?;
                if self.remove_equal(end, Element::new(text), count) < count {
                    return Err(Malformed);
                }
            }
            (INSERT | SET, [index, text]) => {
                self.splice(number_below(self.len(), index)?, usize::from(operation == SET), Element::new(text));
            }
            _ => return Err(Malformed),
        }
        Ok(())
    }

    fn revert(&mut self, operation: u8, fields: &[&[u8]]) -> Result<(), Malformed> {
        match (operation, fields) {
            (DELETE, [index]) => number_below(self.len(), index).map(|index| self.remove(index..index + 1))?,
            (INSERT, [index, text]) if number_below(self.len(), index).is_err() => {
                self.push(End::Back, Element::new(text))
            }
            _ => return self.replay(operation, fields),
        }
        Ok(())
    }
}

fn number_below(limit: usize, mut field: &[u8]) -> Result<usize, Malformed> {
    varint::take(&mut field).filter(|&number| number < limit as u64).map(|number| number as usize).ok_or(Malformed)
}

impl Collection for List {
    const KIND: Kind = Kind::List;

    fn decode(input: &mut &[u8], store: &SharedStore) -> Option<List> {
        Some(List { runs: Tree::decode(input, store)?, extra_digits: 0 })
    }
}
