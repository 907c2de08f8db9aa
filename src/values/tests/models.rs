//! A simple model of each type of collection, with random edits and reads that `paging.rs` applies to both.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound::{Included, Unbounded};

use fastrand::Rng;

use crate::time::Deadline;
use crate::values::list::INSERT;
use crate::values::stream::{Id, Step, Trim, TrimStrategy};
use crate::values::{Collection, Direction, Editor, End, Hash, List, Set, SortedSet, Stream, View};

/// It may be applied again after a fault.
pub type Edit<C> = Box<dyn Fn(&mut Editor<C>)>;

pub trait Model: Clone + Default {
    type Of: Collection + Clone;

    /// Changes the model, and returns the same change for the collection.
    fn change(&mut self, rng: &mut Rng, is_growing: bool) -> Edit<Self::Of>;
    /// Compares the lengths and a few elements.
    fn agrees_somewhere(&self, view: View<Self::Of>, rng: &mut Rng) -> bool;
    fn agrees(&self, view: View<Self::Of>) -> bool;
}

/// The text of element `number`. A few fill a block, so that a tree soon has three levels.
fn text(number: usize) -> Vec<u8> {
    let len = match number % 400 {
        _ if number == 0 => return Vec::new(),
        1 => 70_000,
        2..6 => 20_000,
        6..20 => 0,
        20..60 => 900,
        _ => 480,
    };
    let mut text = number.to_string().into_bytes();
    text.extend_from_slice(&vec![b'.'; len]);
    text
}

fn any_number(rng: &mut Rng) -> usize {
    rng.usize(..4000)
}

fn any_end(rng: &mut Rng) -> End {
    if rng.bool() { End::Front } else { End::Back }
}

fn should_add(rng: &mut Rng, is_growing: bool) -> bool {
    rng.u8(..20) < if is_growing { 19 } else { 3 }
}

/// How many of `len` elements to remove at once. Now and then that is whole branches.
fn any_count(rng: &mut Rng, len: usize, is_growing: bool) -> usize {
    rng.usize(..=if !is_growing && rng.clone().u8(..40) == 0 { len / 2 } else { len.min(2) })
}

/// Mostly one of `numbers`.
fn likely_among(mut numbers: impl Iterator<Item = usize>, rng: &mut Rng) -> usize {
    numbers.next().filter(|_| rng.u8(..8) > 0).unwrap_or_else(|| any_number(rng))
}

#[derive(Clone, Default)]
pub struct ListModel(VecDeque<usize>);

impl Model for ListModel {
    type Of = List;

    fn change(&mut self, rng: &mut Rng, is_growing: bool) -> Edit<List> {
        let (len, end, number) = (self.0.len(), any_end(rng), any_number(rng));
        let (index, count) = (rng.usize(..len.max(1)), any_count(rng, len, is_growing));
        match (should_add(rng, is_growing), if len == 0 { 0 } else { rng.u8(..8) }) {
            (true, 0..5) => {
                self.0.insert(end.insert_index(len), number);
                Box::new(move |list| list.push(end, &text(number)))
            }
            (true, 5..7) => {
                self.0.insert(index, number);
                Box::new(move |list| list.splice(INSERT, index, &text(number)))
            }
            (true, _) => {
                self.0[index] = number;
                Box::new(move |list| list.set(index, &text(number)))
            }
            (false, 0..7) => {
                let kept = count / 3..len - count / 2;
                self.0 = self.0.range(kept.clone()).copied().collect();
                Box::new(move |list| list.trim(kept.clone()))
            }
            (false, _) => {
                let number = self.0[index];
                self.0.retain(|&other| other != number);
                Box::new(move |list| _ = list.remove_equal(end, &text(number), usize::MAX))
            }
        }
    }

    fn agrees_somewhere(&self, view: View<List>, rng: &mut Rng) -> bool {
        let start = rng.usize(..=self.0.len());
        let found = view.range(start..start + 3).map(|it| it.text().to_vec());
        view.len() == self.0.len() && found.eq(self.0.range(start..).take(3).copied().map(text))
    }

    fn agrees(&self, view: View<List>) -> bool {
        view.iter_from(End::Back).map(|it| it.text().to_vec()).eq(self.0.iter().rev().copied().map(text))
    }
}

/// The number of each field's value, and its deadline.
#[derive(Clone, Default)]
pub struct HashModel(BTreeMap<usize, (usize, Option<Deadline>)>);

impl HashModel {
    fn has_right(&self, view: View<Hash>, field: usize) -> bool {
        let found = view.value(&text(field)).map(|value| (value.to_vec(), view.deadline(&text(field))));
        found == self.0.get(&field).map(|&(value, deadline)| (vec![b'v'; value], deadline))
    }
}

impl Model for HashModel {
    type Of = Hash;

    fn change(&mut self, rng: &mut Rng, is_growing: bool) -> Edit<Hash> {
        let (new, value) = (any_number(rng), rng.choice([0, 1, 9, 9, 20, 600]).unwrap());
        let old = likely_among(self.0.range(new..).map(|it| *it.0), rng);
        if !should_add(rng, is_growing) {
            self.0.remove(&old);
            Box::new(move |hash| _ = hash.remove(&text(old)))
        } else if rng.u8(..3) > 0 {
            self.0.insert(new, (value, None));
            Box::new(move |hash| _ = hash.set(&text(new), &vec![b'v'; value]))
        } else {
            let deadline = Some(Deadline(rng.u64(1..300))).filter(|_| rng.u8(..8) > 0);
            self.0.entry(old).and_modify(|it| it.1 = deadline);
            Box::new(move |hash| _ = hash.set_deadline(&text(old), deadline))
        }
    }

    fn agrees_somewhere(&self, view: View<Hash>, rng: &mut Rng) -> bool {
        view.len() == self.0.len() && self.has_right(view, any_number(rng))
    }

    fn agrees(&self, view: View<Hash>) -> bool {
        let deadlines = super::sorted(self.0.values().filter_map(|it| it.1));
        let first = match view {
            View::Packed(bytes) => Hash::packed_field_deadlines(bytes),
            View::Large(large) => crate::values::Large::field_deadlines(large),
        };
        first.map(|it| it.first) == deadlines.first().copied()
            && super::sorted(view.deadlines().map(|it| it.1)) == deadlines
            && view.iter().count() == self.0.len()
            && self.0.keys().all(|&field| self.has_right(view, field))
    }
}

#[derive(Clone, Default)]
pub struct SetModel(BTreeSet<usize>);

impl Model for SetModel {
    type Of = Set;

    fn change(&mut self, rng: &mut Rng, is_growing: bool) -> Edit<Set> {
        let new = any_number(rng);
        if should_add(rng, is_growing) {
            self.0.insert(new);
            return Box::new(move |set| _ = set.add(&text(new)));
        }
        let old = likely_among(self.0.range(new..).copied(), rng);
        self.0.remove(&old);
        Box::new(move |set| _ = set.remove(&text(old)))
    }

    fn agrees_somewhere(&self, view: View<Set>, rng: &mut Rng) -> bool {
        let number = any_number(rng);
        view.len() == self.0.len() && view.contains(&text(number)) == self.0.contains(&number)
    }

    fn agrees(&self, view: View<Set>) -> bool {
        super::sorted(view.iter()) == super::sorted(self.0.iter().copied().map(text))
    }
}

/// The scores, of which there are so many different ones, and members in their order.
#[derive(Clone, Default)]
pub struct SortedSetModel<const SCORES: u16>(Vec<(u16, String, usize)>);

impl<const SCORES: u16> SortedSetModel<SCORES> {
    fn has_range(&self, view: View<SortedSet>, start: usize, len: usize) -> bool {
        let found = view.range(start..start + len, Direction::Ascending).map(|(it, score)| (it.to_vec(), score));
        found.eq(self.0[start..].iter().take(len).map(|&(score, _, number)| (text(number), f64::from(score))))
    }
}

impl<const SCORES: u16> Model for SortedSetModel<SCORES> {
    type Of = SortedSet;

    fn change(&mut self, rng: &mut Rng, is_growing: bool) -> Edit<SortedSet> {
        if should_add(rng, is_growing) || self.0.is_empty() {
            let (number, score) = (any_number(rng), rng.u16(..SCORES));
            // A dot sorts before any digit, so members are in the order of their numbers as text.
            let element = (score, number.to_string(), number);
            self.0.retain(|other| other.2 != number);
            self.0.insert(self.0.partition_point(|other| *other < element), element);
            return Box::new(move |set| _ = set.set(&text(number), score.into()));
        }
        let start = rng.usize(..self.0.len());
        if rng.bool() {
            let (.., number) = self.0.remove(start);
            return Box::new(move |set| _ = set.remove(&text(number)));
        }
        let ranks = start..start + any_count(rng, self.0.len() - start, is_growing);
        self.0.drain(ranks.clone());
        Box::new(move |set| _ = set.remove_ranks(ranks.clone()))
    }

    fn agrees_somewhere(&self, view: View<SortedSet>, rng: &mut Rng) -> bool {
        let rank = rng.usize(..=self.0.len());
        let Some(&(score, _, number)) = self.0.get(rank) else { return view.len() == rank };
        let start = self.0.partition_point(|other| other.0 < score);
        view.rank(&text(number)) == Some(rank)
            && view.ranks_by_score(Included(score.into()), Unbounded) == (start..self.0.len())
            && (SCORES > 1 || view.ranks_by_member(Included(&text(number)), Unbounded).start == rank)
            && self.has_range(view, rank, 3)
    }

    fn agrees(&self, view: View<SortedSet>) -> bool {
        self.has_range(view, 0, self.0.len() + 1) && view.iter().count() == self.0.len()
    }
}

/// The milliseconds of the ids, which are also the numbers of the entries' texts.
#[derive(Clone, Default)]
pub struct StreamModel {
    entries: VecDeque<usize>,
    last: usize,
}

fn id(number: usize) -> Id {
    Id { ms: number as u64, seq: 0 }
}

impl Model for StreamModel {
    type Of = Stream;

    fn change(&mut self, rng: &mut Rng, is_growing: bool) -> Edit<Stream> {
        let len = self.entries.len();
        if should_add(rng, is_growing) || len == 0 {
            self.last += rng.usize(1..4);
            let number = self.last;
            self.entries.push_back(number);
            return Box::new(move |it| _ = it.apply(Step::Add { id: id(number), pairs: &[b"f", &text(number)] }));
        } else if rng.u8(..4) > 0 {
            let index = [0, len - 1, rng.usize(..len), rng.usize(..len)][rng.usize(..4)];
            let number = self.entries.remove(index).unwrap();
            return Box::new(move |stream| _ = stream.apply(Step::Delete { id: id(number) }));
        }
        self.entries.drain(..any_count(rng, len, is_growing));
        let strategy = match self.entries.front() {
            Some(&first) if rng.bool() => TrimStrategy::MinId(id(first)),
            _ => TrimStrategy::MaxLen(self.entries.len() as u64),
        };
        Box::new(move |stream| _ = stream.trim(Trim { strategy, approximate: false, limit: u64::MAX }))
    }

    fn agrees_somewhere(&self, view: View<Stream>, rng: &mut Rng) -> bool {
        let start = rng.usize(..=self.last);
        let ids = self.entries.range(self.entries.partition_point(|&it| it < start)..).take(3).copied().map(id);
        view.len() == self.entries.len() as u64
            && [view.oldest_id(), view.newest_id()]
                == [self.entries.front(), self.entries.back()].map(|it| it.copied().map(id))
            && view.range(id(start)..=Id::MAX).take(3).map(|entry| entry.id).eq(ids)
    }

    fn agrees(&self, view: View<Stream>) -> bool {
        let found = view
            .range_reversed(Id::ALL)
            .flat_map(|it| it.pairs().map(move |(_, value)| (it.id, value.text().to_vec())));
        found.eq(self.entries.iter().rev().map(|&number| (id(number), text(number))))
    }
}
