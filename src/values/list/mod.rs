//! A list: strings in order, cheap to change at both ends.
//!
//! The packed form is the bytes of one run, and then its number of elements in a byte.

mod large;
mod run;
mod undo;

use std::mem;
use std::ops::Range;

pub use large::List;
use run::{Elements, Run};

use super::element::Element;
use super::{Collection, Editor, Form, Kind, Large, Malformed, View, packed};
use crate::number::varint;

// The journal's steps. Pushes hold elements. The others start with a count or an index, and all but drops go on with
// an element.
const PUSH_FRONT: u8 = 0;
const PUSH_BACK: u8 = 1;
const DROP_FRONT: u8 = 2;
const DROP_BACK: u8 = 3;
const REMOVE_FROM_FRONT: u8 = 4;
const REMOVE_FROM_BACK: u8 = 5;
const INSERT: u8 = 6;
const SET: u8 = 7;
/// Only in an undo log. Its field is an index.
const DELETE: u8 = 8;

/// The front is Redis's left, and index 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

impl End {
    #[inline]
    pub fn choose<T>(self, front: T, back: T) -> T {
        match self {
            End::Front => front,
            End::Back => back,
        }
    }

    /// The index of the item at this end of `len`.
    fn index_in(self, len: usize) -> usize {
        self.choose(0, len.saturating_sub(1))
    }

    /// The index at which to insert at this end of `len`.
    fn gap_in(self, len: usize) -> usize {
        self.choose(0, len)
    }

    /// The lowest index of the `count` items at this end of `len`.
    fn start_of(self, count: usize, len: usize) -> usize {
        self.choose(0, len - count)
    }

    /// The index that a walk from this end has reached when `count` items of `len` are left.
    fn first_of_last(self, count: usize, len: usize) -> usize {
        self.choose(len - count, count - 1)
    }
}

/// The elements of a packed list, and how many they are.
#[inline]
fn unpack(packed: &[u8]) -> (Elements<'_>, usize) {
    let (&len, bytes) = packed.split_last().unwrap_or((&0, &[]));
    (Elements::of(bytes), len.into())
}

impl<'a> View<'a, List> {
    #[inline]
    pub fn len(self) -> usize {
        match self {
            View::Packed(packed) => unpack(packed).1,
            View::Large(list) => list.len(),
        }
    }

    #[inline]
    pub fn peek(self, end: End) -> Option<Element<'a>> {
        match self {
            View::Packed(packed) => unpack(packed).0.next_at(end),
            View::Large(list) => list.run_at(end)?.elements().next_at(end),
        }
    }

    /// The elements at those of `indexes` that exist.
    pub fn range(self, indexes: Range<usize>) -> impl Iterator<Item = Element<'a>> {
        let (first, later) = match self {
            _ if indexes.start >= self.len() => (Elements::of(&[]), None),
            View::Packed(packed) => (unpack(packed).0.starting_at(indexes.start, self.len()), None),
            View::Large(list) => {
                let (run, index, later) = list.seek(indexes.start);
                (run.elements().starting_at(index, run.len()), Some(later))
            }
        };
        first.chain(later.into_iter().flatten().flat_map(Run::elements)).take(indexes.len())
    }

    /// All elements, starting at `end`.
    pub fn walk(self, end: End) -> impl Iterator<Item = Element<'a>> {
        let (mut elements, mut runs) = match self {
            View::Packed(packed) => (unpack(packed).0, None),
            View::Large(list) => (Elements::of(&[]), Some(list.runs())),
        };
        std::iter::from_fn(move || {
            elements.next_at(end).or_else(|| {
                let runs = runs.as_mut()?;
                elements = if end == End::Front { runs.next() } else { runs.next_back() }?.elements();
                elements.next_at(end)
            })
        })
    }
}

impl Editor<List> {
    #[inline]
    pub fn push(&mut self, end: End, text: &[u8]) {
        if !self.journal.save(|log| log.push(end.choose(DROP_FRONT, DROP_BACK), &[&varint::encode(1)])) {
            return;
        }
        let element = Element::new(text);
        self.make_room(element);
        self.edit(|run| run.insert(end.gap_in(run.len()), element), |list| list.push(end, element));
        self.journal.record(end.choose(PUSH_FRONT, PUSH_BACK), &[text]);
    }

    /// Drops up to `count` elements.
    #[inline]
    pub fn drop_from(&mut self, end: End, count: usize) {
        let count = count.min(self.view().len());
        if count > 0 {
            if let (Some(log), Form::Large(list)) = (self.journal.undo_log(), &mut self.form) {
                undo::save_and_drop(log, list, end, count);
            } else {
                self.edit(|run| run.remove(end.start_of(count, run.len()), count), |list| list.drop_from(end, count));
            }
            self.journal.record(end.choose(DROP_FRONT, DROP_BACK), &[&varint::encode(count as u64)]);
            self.pack_if_small();
        }
    }

    /// Inserts before the element at `index`, or last if there is none.
    pub fn insert(&mut self, index: usize, text: &[u8]) {
        if index < self.view().len() { self.splice(INSERT, index, text) } else { self.push(End::Back, text) }
    }

    /// Replaces the element at `index`, if there is one.
    pub fn set(&mut self, index: usize, text: &[u8]) {
        let old = self.view().range(index..usize::MAX).next();
        if old.is_some_and(|old| old != Element::new(text)) {
            self.splice(SET, index, text);
            self.pack_if_small();
        }
    }

    /// Removes up to `most` elements that equal `text`, those nearest to `end` first. Returns how many.
    pub fn remove_equal(&mut self, end: End, text: &[u8], most: usize) -> usize {
        let element = Element::new(text);
        if let Form::Large(list) = &self.form
            && !self.journal.save(|log| undo::save_equal(log, list, end, text, most))
        {
            return 0;
        }
        let removed =
            self.edit(|run| run.remove_equal(end, element, most), |list| list.remove_equal(end, element, most));
        if removed > 0 {
            let operation = end.choose(REMOVE_FROM_FRONT, REMOVE_FROM_BACK);
            self.journal.record(operation, &[&varint::encode(removed as u64), text]);
            self.pack_if_small();
        }
        removed
    }

    fn splice(&mut self, operation: u8, index: usize, text: &[u8]) {
        if let Form::Large(list) = &self.form
            && !self.journal.save(|log| undo::save_splice(log, list, operation, index))
        {
            return;
        }
        let (element, replaced) = (Element::new(text), usize::from(operation == SET));
        self.make_room(element);
        let in_run = |run: &mut Run| {
            run.remove(index, replaced);
            run.insert(index, element);
        };
        self.edit(in_run, |list| list.splice(index, replaced, element));
        self.journal.record(operation, &[&varint::encode(index as u64), text]);
    }

    #[inline]
    fn edit<T>(&mut self, small: impl FnOnce(&mut Run) -> T, large: impl FnOnce(&mut List) -> T) -> T {
        match &mut self.form {
            Form::Packed(packed) => {
                let len = packed.pop().unwrap_or(0);
                let mut run = Run::from_bytes(mem::take(packed), len.into());
                let result = small(&mut run);
                *packed = pack(run);
                result
            }
            Form::Large(list) => large(list),
        }
    }

    /// Changes to the large form if the packed one cannot take `element`.
    #[inline]
    fn make_room(&mut self, element: Element) {
        if let Form::Packed(bytes) = &self.form
            && !packed::holds(self.view().len() + 1, bytes.len() + element.size())
        {
            let mut list = Box::<List>::default();
            unpack(bytes).0.for_each(|element| list.push(End::Back, element));
            self.form = Form::Large(list);
        }
    }

    #[inline]
    fn pack_if_small(&mut self) {
        // The first test spares a long list the sum.
        if let Form::Large(list) = &self.form
            && packed::suits(list.len(), 0)
            && packed::suits(list.len(), list.runs().map(|run| run.bytes().len()).sum())
        {
            let mut whole = Run::default();
            list.runs().for_each(|run| whole.append(run));
            self.set_packed(pack(whole));
        }
    }
}

/// Whether bytes from outside are a packed list.
pub(super) fn is_sound(packed: &[u8]) -> bool {
    packed.split_last().is_some_and(|(&len, bytes)| len > 0 && run::count_checked(bytes) == Some(len.into()))
}

#[inline]
fn pack(run: Run) -> Vec<u8> {
    let len = run.len() as u8;
    let mut packed = run.into_bytes();
    if len == 0 {
        packed.clear()
    } else {
        packed.push(len)
    }
    packed
}

impl Large for List {
    fn footprint(&self) -> usize {
        size_of::<List>() + self.heap_bytes()
    }

    fn logged_bytes(&self) -> usize {
        self.text_bytes()
    }

    fn is_spent(&self) -> bool {
        self.len() == 0
    }

    fn duplicate(&self) -> Box<dyn Large> {
        Box::new(self.clone())
    }

    fn describe(&self, step: &mut dyn FnMut(u8, &[&[u8]])) {
        for run in self.runs() {
            let texts: Vec<_> = run.elements().map(Element::text).collect();
            step(PUSH_BACK, &texts.iter().map(|text| &**text).collect::<Vec<_>>());
        }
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
            (DELETE, [index]) => self.delete(number_below(self.len(), index)?),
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
}
