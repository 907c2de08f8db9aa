//! Lists: sequences of strings that are cheap to change at both ends.
//!
//! The packed form is the bytes of one [`Run`], followed by its number of elements in one byte.

mod large;
mod run;

use std::mem;
use std::ops::Range;

pub(super) use large::INSERT;
pub use large::List;
use large::{DELETE, DROP_BACK, DROP_FRONT, PUSH_BACK, PUSH_FRONT, REMOVE_FROM_BACK, REMOVE_FROM_FRONT, SET};
use run::{Elements, Run};

use super::element::Element;
use super::tree::{Block, PAGE_OVERHEAD};
use super::undo::{REMOVAL_BATCH, UndoLog};
use super::{BLOCK, Editor, End, Form, View, packed};
use crate::command_buffer::KeyWriter;
use crate::number::{decimal, varint};

/// A replica builds a reply of all that it pops, so more elements than this are trimmed off instead.
const MAX_POPPED: usize = 100;

/// Returns the elements of a packed list, and their number.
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
            View::Large(list) => list.runs().at_end(end)?.1.elements().next_at(end),
        }
    }

    /// Iterates over the elements at `indexes`, ignoring any index past the end.
    pub fn range(self, indexes: Range<usize>) -> impl Iterator<Item = Element<'a>> {
        let (first, runs) = match self {
            _ if indexes.start >= self.len() => (Elements::of(&[]), None),
            View::Packed(packed) => (unpack(packed).0.starting_at(indexes.start, self.len()), None),
            View::Large(list) => (Elements::of(&[]), Some(list.runs().blocks(indexes.clone(), End::Front))),
        };
        let from_runs =
            runs.into_iter().flatten().flat_map(|(run, own)| run.elements().starting_at(own.start, run.len()));
        first.chain(from_runs).take(indexes.len())
    }

    /// Gives `visit` the distance from `end` of each of the nearest `most` elements that equals `target`, for as long
    /// as it returns true. This needs little memory, however much of the list is on disk.
    pub fn find_equal(self, end: End, target: Element, most: usize, visit: &mut dyn FnMut(usize) -> bool) {
        match self {
            View::Packed(packed) => {
                _ = unpack(packed).0.distances_of(end, target).take_while(|&it| it < most).all(visit)
            }
            View::Large(list) => list.find_equal(end, target, 0..most, visit),
        }
    }

    pub fn iter_from(self, end: End) -> impl Iterator<Item = Element<'a>> {
        let (mut elements, mut runs) = match self {
            View::Packed(packed) => (unpack(packed).0, None),
            View::Large(list) => (Elements::of(&[]), Some(list.runs().blocks(0..list.len(), end))),
        };
        std::iter::from_fn(move || {
            elements.next_at(end).or_else(|| {
                elements = runs.as_mut()?.next()?.0.elements();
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
        self.make_large_if_full(element);
        self.edit(|run| run.insert(end.insert_index(run.len()), element), |list| list.push(end, element));
        self.journal.record(end.choose(PUSH_FRONT, PUSH_BACK), &[text]);
        self.journal.replicate(|out| out.merge(end.choose(b"LPUSH", b"RPUSH"), &[], &[text], &[]));
    }

    #[inline]
    pub fn drop_from(&mut self, end: End, count: usize) {
        let count = self.remove_at_end(end, count);
        self.journal.replicate(|out| write_drops(out, end.choose(count, 0), end.choose(0, count)));
    }

    /// Drops all elements but those at the indexes `kept`.
    pub fn trim(&mut self, kept: Range<usize>) {
        if self.journal.is_partial && !kept.is_empty() {
            // Both new ends are read before either changes.
            [kept.start, kept.end - 1].into_iter().for_each(|index| _ = self.view().range(index..index + 1).next());
        }
        let back = self.remove_at_end(End::Back, self.view().len().saturating_sub(kept.end));
        let front = self.remove_at_end(End::Front, kept.start);
        self.journal.replicate(|out| write_drops(out, front, back));
    }

    /// Inserts `text` on one `side` of the first element that equals `pivot`. Returns false if there is none.
    ///
    /// There is no insertion by index, because no command could repeat it in a list with duplicates.
    pub fn insert_beside(&mut self, side: End, pivot: &[u8], text: &[u8]) -> bool {
        let mut found = None;
        self.view().find_equal(End::Front, Element::new(pivot), usize::MAX, &mut |at| found.replace(at).is_some());
        let Some(index) = found.map(|index| index + side.choose(0, 1)) else { return false };
        if index == self.view().len() {
            self.push(End::Back, text);
        } else {
            self.splice(INSERT, index, text);
            self.journal
                .replicate(|out| out.push(&[b"LINSERT"], &[side.choose(&b"BEFORE"[..], b"AFTER"), pivot, text]));
        }
        true
    }

    /// Replaces the element at `index`, if there is one.
    pub fn set(&mut self, index: usize, text: &[u8]) {
        let old = self.view().range(index..usize::MAX).next();
        if old.is_some_and(|old| old != Element::new(text)) {
            self.splice(SET, index, text);
            self.journal.replicate(|out| out.push(&[b"LSET"], &[&decimal::text(index as u64), text]));
            self.pack_if_small();
        }
    }

    /// Removes up to `limit` elements that equal `text`, those nearest to `end` first. Returns how many.
    pub fn remove_equal(&mut self, end: End, text: &[u8], limit: usize) -> usize {
        let element = Element::new(text);
        if let Form::Large(list) = &self.form
            && !self.journal.save(|log| save_equal(log, list, end, text, limit))
        {
            return 0;
        }
        let removed =
            self.edit(|run| run.remove_equal(end, element, limit), |list| list.remove_equal(end, element, limit));
        if removed > 0 {
            let operation = end.choose(REMOVE_FROM_FRONT, REMOVE_FROM_BACK);
            self.journal.record(operation, &[&varint::encode(removed as u64), text]);
            self.journal.replicate(|out| {
                let count = removed as i64 * end.choose(1, -1);
                out.push(&[b"LREM"], &[itoa::Buffer::new().format(count).as_bytes(), text]);
            });
            self.pack_if_small();
        }
        removed
    }

    /// Removes up to `count` elements, and returns how many.
    #[inline]
    fn remove_at_end(&mut self, end: End, count: usize) -> usize {
        let count = count.min(self.view().len());
        if count > 0 && !self.journal.has_faulted() {
            if let (Some(log), Form::Large(list)) = (self.journal.undo_log(), &mut self.form) {
                save_and_drop(log, list, end, count);
            } else {
                self.edit(|run| run.remove(end.start_of(count, run.len()), count), |list| list.drop_from(end, count));
            }
            self.journal.record(end.choose(DROP_FRONT, DROP_BACK), &[&varint::encode(count as u64)]);
            self.pack_if_small();
        }
        count
    }

    pub(super) fn splice(&mut self, operation: u8, index: usize, text: &[u8]) {
        if let Form::Large(list) = &self.form
            && !self.journal.save(|log| save_splice(log, list, operation, index))
        {
            return;
        }
        let (element, replaced) = (Element::new(text), usize::from(operation == SET));
        self.make_large_if_full(element);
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

    #[inline]
    fn make_large_if_full(&mut self, element: Element) {
        if let Form::Packed(bytes) = &self.form
            && !packed::fits(self.view().len() + 1, bytes.len() + element.size())
        {
            let mut list = Box::<List>::default();
            unpack(bytes).0.for_each(|element| list.push(End::Back, element));
            self.form = Form::Large(list);
        }
    }

    #[inline]
    fn pack_if_small(&mut self) {
        if let Form::Large(list) = &self.form
            && packed::should_pack(list.len(), list.runs().size().saturating_sub(PAGE_OVERHEAD))
        {
            let mut whole = Run::default();
            list.runs().blocks(0..list.len(), End::Front).for_each(|(run, _)| whole.append(run));
            self.set_packed(pack(whole));
        }
    }
}

/// Writes the command that drops these numbers of elements from the two ends.
fn write_drops(out: &mut KeyWriter, front: usize, back: usize) {
    match (front, back) {
        (0, 0) => {}
        (..=MAX_POPPED, 0) => out.push(&[b"LPOP"], &[&decimal::text(front as u64)]),
        (0, ..=MAX_POPPED) => out.push(&[b"RPOP"], &[&decimal::text(back as u64)]),
        _ => {
            let last = -1 - back as i64;
            out.push(&[b"LTRIM"], &[&decimal::text(front as u64), itoa::Buffer::new().format(last).as_bytes()]);
        }
    }
}

/// Checks that untrusted bytes are a packed list.
pub(super) fn is_valid(packed: &[u8]) -> bool {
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

/// Drops `count` elements from the list after saving them to the undo log. Stops early if the log is out of memory.
#[inline(never)]
fn save_and_drop(log: &mut UndoLog, list: &mut List, end: End, mut count: usize) {
    while count > 0 {
        let mut bytes = 0;
        let batch = View::Large(&*list).iter_from(end).take(count.min(REMOVAL_BATCH)).map(Element::text);
        let mut fits = |len: usize| {
            bytes += len;
            bytes - len < BLOCK
        };
        let texts: Vec<_> = batch.take_while(|text| fits(text.len())).collect();
        let innermost_first: Vec<&[u8]> = texts.iter().rev().map(|text| &**text).collect();
        if !log.push(end.choose(PUSH_FRONT, PUSH_BACK), &innermost_first) {
            return;
        }
        let saved = texts.len();
        list.drop_from(end, saved);
        count -= saved;
    }
}

/// Saves the undo steps for `remove_equal`. If the log is out of memory, it saves none and returns false.
fn save_equal(log: &mut UndoLog, list: &List, end: End, text: &[u8], limit: usize) -> bool {
    let (target, steps_before) = (Element::new(text), log.len());
    let distances = View::Large(list).iter_from(end).enumerate().filter(|&(_, element)| element == target);
    let is_saved = distances.take(limit).enumerate().all(|(removed, (distance, _))| {
        let index = end.choose(distance - removed, list.len() - 1 - distance);
        log.push(INSERT, &[&varint::encode(index as u64), text])
    });
    if !is_saved {
        log.truncate(steps_before);
    }
    is_saved
}

/// Saves the undo step for an `INSERT` or `SET` at `index`. Returns false if the log is out of memory.
fn save_splice(log: &mut UndoLog, list: &List, operation: u8, index: usize) -> bool {
    let number = varint::encode(index as u64);
    match View::Large(list).range(index..index + 1).next() {
        Some(old) if operation == SET => log.push(SET, &[&number, &old.text()]),
        _ => log.push(DELETE, &[&number]),
    }
}
