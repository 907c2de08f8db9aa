//! The large form of a list: a deque of sections, each a deque of runs.
//!
//! With two levels, growth never copies a long array, and a search by index skips half a megabyte at a time.

use std::collections::VecDeque;

use super::End;
use super::run::Run;
use crate::number::varint;
use crate::values::element::Element;
use crate::values::{BLOCK, Collection, Kind, Large, Malformed};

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

const RUNS_PER_SECTION: usize = BLOCK / size_of::<Run>();

/// Neither a section nor a run is ever left empty.
#[derive(Clone, Default)]
pub struct List {
    sections: VecDeque<Section>,
    len: usize,
    /// This and `text_bytes` are totals over the sections.
    footprint: usize,
    text_bytes: usize,
}

#[derive(Clone, Default)]
struct Section {
    runs: VecDeque<Run>,
    len: usize,
    /// The total over the runs, including their slots in `runs`.
    footprint: usize,
    run_bytes: usize,
    /// Estimates how much longer the integers are as text than as stored. Each removal subtracts the average.
    extra_digits: usize,
}

impl List {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn runs(&self) -> impl DoubleEndedIterator<Item = &Run> {
        self.sections.iter().flat_map(|section| &section.runs)
    }

    #[inline]
    pub(super) fn run_at(&self, end: End) -> Option<&Run> {
        let runs = &self.sections.get(end.index_in(self.sections.len()))?.runs;
        runs.get(end.index_in(runs.len()))
    }

    /// Returns the run that holds element `index`, the index within that run, and the runs after it.
    pub(super) fn seek(&self, index: usize) -> (&Run, usize, impl Iterator<Item = &Run>) {
        let (section, run, index) = self.locate(index);
        let runs = &self.sections[section].runs;
        let later_sections = self.sections.range(section + 1..).flat_map(|section| &section.runs);
        (&runs[run], index, runs.range(run + 1..).chain(later_sections))
    }

    #[inline]
    pub(super) fn push(&mut self, end: End, element: Element) {
        if !self.run_at(end).is_some_and(|run| run.has_room(element)) {
            self.add_run(end);
        }
        self.edit_section(end.index_in(self.sections.len()), |section| {
            section.edit_run(end.index_in(section.runs.len()), |run| run.push(end, element));
            section.extra_digits += element.extra_digits();
        });
    }

    /// Drops `count` elements. The list must have that many.
    #[inline]
    pub(super) fn drop_from(&mut self, end: End, mut count: usize) {
        while count > 0 {
            count -= self.edit_section(end.index_in(self.sections.len()), |section| section.drop_from(end, count));
        }
    }

    /// Inserts `element` at `index`, or with `replaced` of 1 overwrites the element there. `index` must be in bounds.
    pub(super) fn splice(&mut self, index: usize, replaced: usize, element: Element) {
        let (mut section, mut run, mut within) = self.locate(index);
        if self.sections[section].runs.len() + 2 > RUNS_PER_SECTION {
            self.split_section(section);
            (section, run, within) = self.locate(index);
        }
        self.edit_section(section, |section| {
            section.extra_digits -= section.extra_digits * replaced / section.len;
            section.extra_digits += element.extra_digits();
            section.splice(run, within, replaced, element);
        });
    }

    /// Removes the element at `index`, which must be in bounds.
    fn delete(&mut self, index: usize) {
        let (section, run, within) = self.locate(index);
        self.edit_section(section, |section| {
            section.edit_run(run, |run| run.remove(within, 1));
            section.compact();
        });
    }

    /// Removes up to `limit` elements that equal `target`, those nearest to `end` first. Returns how many.
    pub(super) fn remove_equal(&mut self, end: End, target: Element, limit: usize) -> usize {
        let (mut removed, mut unvisited) = (0, self.sections.len());
        while removed < limit && unvisited > 0 {
            let section = end.next_index(unvisited, self.sections.len());
            removed += self.edit_section(section, |section| section.remove_equal(end, target, limit - removed));
            unvisited -= 1;
        }
        removed
    }

    /// Returns the section and the run that hold element `index`, and its index within the run.
    fn locate(&self, index: usize) -> (usize, usize, usize) {
        let (section, index) = find(&self.sections, |section| section.len, index, self.len);
        let Section { runs, len, .. } = &self.sections[section];
        let (run, index) = find(runs, Run::len, index, *len);
        (section, run, index)
    }

    /// Adds an empty run, which the caller fills.
    fn add_run(&mut self, end: End) {
        let outermost = self.sections.get(end.index_in(self.sections.len()));
        if outermost.is_none_or(|section| section.runs.len() == RUNS_PER_SECTION) {
            self.sections.insert(end.insert_index(self.sections.len()), Section::default());
        }
        self.edit_section(end.index_in(self.sections.len()), |section| {
            section.insert_run(end.insert_index(section.runs.len()), Run::default());
        });
    }

    fn split_section(&mut self, index: usize) {
        let (first, mut second) = (&mut self.sections[index], Section::default());
        while first.runs.len() > second.runs.len() {
            second.insert_run(0, first.remove_run(first.runs.len() - 1));
        }
        second.extra_digits = first.extra_digits / 2;
        first.extra_digits -= second.extra_digits;
        self.sections.insert(index + 1, second);
    }

    #[inline]
    fn edit_section<T>(&mut self, index: usize, edit: impl FnOnce(&mut Section) -> T) -> T {
        let section = &mut self.sections[index];
        let (len, footprint, text_bytes) = (section.len, section.footprint, section.text_bytes());
        let result = edit(section);
        if section.extra_digits > 0 && section.len < len {
            section.extra_digits = section.extra_digits * section.len / len;
        }
        self.text_bytes = self.text_bytes - text_bytes + section.text_bytes();
        self.len = self.len - len + section.len;
        self.footprint = self.footprint - footprint + section.footprint;
        if section.runs.is_empty() {
            self.sections.remove(index);
        }
        result
    }
}

impl Large for List {
    fn footprint(&self) -> usize {
        size_of::<List>() + self.footprint + self.sections.capacity() * size_of::<Section>()
    }

    fn logged_bytes(&self) -> usize {
        self.text_bytes
    }

    fn should_delete_key(&self) -> bool {
        self.len() == 0
    }

    fn emit_steps(&self, step: &mut dyn FnMut(u8, &[&[u8]])) {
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

impl Section {
    fn text_bytes(&self) -> usize {
        self.run_bytes + self.extra_digits
    }

    /// Drops up to `count` elements from the run at `end`, and returns how many.
    #[inline]
    fn drop_from(&mut self, end: End, count: usize) -> usize {
        let index = end.index_in(self.runs.len());
        if count >= self.runs[index].len() {
            return self.remove_run(index).len();
        }
        self.edit_run(index, |run| run.remove(end.start_of(count, run.len()), count));
        count
    }

    fn splice(&mut self, index: usize, within: usize, replaced: usize, element: Element) {
        let overflow = self.edit_run(index, |run| {
            run.remove(within, replaced);
            if !run.has_room(element) {
                return Some(run.split_off(within));
            }
            run.insert(within, element);
            run.shrink();
            None
        });
        if let Some(rest) = overflow {
            let mut alone = Run::default();
            alone.insert(0, element);
            self.insert_run(index + 1, alone);
            self.insert_run(index + 2, rest);
            self.compact();
        }
    }

    fn remove_equal(&mut self, end: End, target: Element, limit: usize) -> usize {
        let (mut removed, count) = (0, self.runs.len());
        for unvisited in (1..=count).rev() {
            let index = end.next_index(unvisited, count);
            removed += self.edit_run(index, |run| run.remove_equal(end, target, limit - removed));
            if removed == limit {
                break;
            }
        }
        if removed > 0 {
            self.compact();
        }
        removed
    }

    /// Drops empty runs, joins neighbours that fit in one block, and frees unused capacity.
    fn compact(&mut self) {
        for index in (0..self.runs.len()).rev() {
            let run = &self.runs[index];
            if run.len() == 0 {
                self.remove_run(index);
            } else if index > 0 && self.runs[index - 1].bytes().len() + run.bytes().len() <= BLOCK {
                let run = self.remove_run(index);
                self.edit_run(index - 1, |previous| previous.append(&run));
            } else {
                self.edit_run(index, Run::shrink);
            }
        }
        if self.runs.len() < self.runs.capacity() / 4 {
            self.runs.shrink_to(self.runs.len().next_power_of_two());
        }
    }

    fn insert_run(&mut self, index: usize, run: Run) {
        self.len += run.len();
        self.run_bytes += run.bytes().len();
        self.footprint += size_of::<Run>() + run.footprint();
        self.runs.insert(index, run);
    }

    fn remove_run(&mut self, index: usize) -> Run {
        let run = self.runs.remove(index).expect("the caller found this run");
        self.len -= run.len();
        self.run_bytes -= run.bytes().len();
        self.footprint -= size_of::<Run>() + run.footprint();
        run
    }

    #[inline]
    fn edit_run<T>(&mut self, index: usize, edit: impl FnOnce(&mut Run) -> T) -> T {
        let run = &mut self.runs[index];
        let (len, footprint, bytes) = (run.len(), run.footprint(), run.bytes().len());
        let result = edit(run);
        self.run_bytes = self.run_bytes - bytes + run.bytes().len();
        self.len = self.len - len + run.len();
        self.footprint = self.footprint - footprint + run.footprint();
        result
    }
}

/// Finds the part that holds element `index` of `total`, and the index within it. Searches from the nearer end.
fn find<T>(parts: &VecDeque<T>, len_of: impl Fn(&T) -> usize, index: usize, total: usize) -> (usize, usize) {
    let (mut start, mut end) = (0, total);
    let found = if index < total / 2 {
        parts.iter().map(len_of).enumerate().find_map(|(part, len)| {
            start += len;
            (index < start).then(|| (part, index + len - start))
        })
    } else {
        parts.iter().map(len_of).enumerate().rev().find_map(|(part, len)| {
            end -= len;
            (index >= end).then(|| (part, index - end))
        })
    };
    found.expect("the index is below the total")
}
