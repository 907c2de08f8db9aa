//! The large form of a list: a deque of chapters, each a deque of runs.
//!
//! With two levels, growing never copies a long table, and finding an index skips half a megabyte at a time.

use std::collections::VecDeque;

use super::End;
use super::run::Run;
use crate::values::BLOCK;
use crate::values::element::Element;

const RUNS_PER_CHAPTER: usize = BLOCK / size_of::<Run>();

/// Neither a chapter nor a run is ever left empty.
#[derive(Clone, Default)]
pub struct List {
    chapters: VecDeque<Chapter>,
    len: usize,
    /// The sums over the chapters.
    footprint: usize,
    text_bytes: usize,
}

#[derive(Clone, Default)]
struct Chapter {
    runs: VecDeque<Run>,
    len: usize,
    /// The sum over the runs, with their places in the table.
    footprint: usize,
    run_bytes: usize,
    /// About how much longer its numbers are as text. Each element that goes is taken to have had an equal part in it.
    extra_digits: usize,
}

impl List {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.footprint + self.chapters.capacity() * size_of::<Chapter>()
    }

    /// About the size of its elements as text, each behind its length.
    pub(super) fn text_bytes(&self) -> usize {
        self.text_bytes
    }

    pub(super) fn runs(&self) -> impl DoubleEndedIterator<Item = &Run> {
        self.chapters.iter().flat_map(|chapter| &chapter.runs)
    }

    #[inline]
    pub(super) fn run_at(&self, end: End) -> Option<&Run> {
        let runs = &self.chapters.get(end.index_in(self.chapters.len()))?.runs;
        runs.get(end.index_in(runs.len()))
    }

    /// The run that holds element `index`, the index within it, and the runs after it.
    pub(super) fn seek(&self, index: usize) -> (&Run, usize, impl Iterator<Item = &Run>) {
        let (chapter, run, index) = self.locate(index);
        let runs = &self.chapters[chapter].runs;
        let later_chapters = self.chapters.range(chapter + 1..).flat_map(|chapter| &chapter.runs);
        (&runs[run], index, runs.range(run + 1..).chain(later_chapters))
    }

    #[inline]
    pub(super) fn push(&mut self, end: End, element: Element) {
        if !self.run_at(end).is_some_and(|run| run.has_room(element)) {
            self.add_run(end);
        }
        self.edit_chapter(end.index_in(self.chapters.len()), |chapter| {
            chapter.edit_run(end.index_in(chapter.runs.len()), |run| run.push(end, element));
            chapter.extra_digits += element.extra_digits();
        });
    }

    /// Drops `count` elements, which must be there.
    #[inline]
    pub(super) fn drop_from(&mut self, end: End, mut count: usize) {
        while count > 0 {
            count -= self.edit_chapter(end.index_in(self.chapters.len()), |chapter| chapter.drop_from(end, count));
        }
    }

    /// Puts `element` in place of `replaced` elements, none or one, at `index`, where there must be an element.
    pub(super) fn splice(&mut self, index: usize, replaced: usize, element: Element) {
        let (mut chapter, mut run, mut within) = self.locate(index);
        if self.chapters[chapter].runs.len() + 2 > RUNS_PER_CHAPTER {
            self.split_chapter(chapter);
            (chapter, run, within) = self.locate(index);
        }
        self.edit_chapter(chapter, |chapter| {
            chapter.extra_digits -= chapter.extra_digits * replaced / chapter.len;
            chapter.extra_digits += element.extra_digits();
            chapter.splice(run, within, replaced, element);
        });
    }

    /// Removes the element at `index`, which must be there.
    pub(super) fn delete(&mut self, index: usize) {
        let (chapter, run, within) = self.locate(index);
        self.edit_chapter(chapter, |chapter| {
            chapter.edit_run(run, |run| run.remove(within, 1));
            chapter.compact();
        });
    }

    /// Removes up to `most` elements that equal `unwanted`, those nearest to `end` first. Returns how many.
    pub(super) fn remove_equal(&mut self, end: End, unwanted: Element, most: usize) -> usize {
        let (mut removed, mut unvisited) = (0, self.chapters.len());
        while removed < most && unvisited > 0 {
            let chapter = end.first_of_last(unvisited, self.chapters.len());
            removed += self.edit_chapter(chapter, |chapter| chapter.remove_equal(end, unwanted, most - removed));
            unvisited -= 1;
        }
        removed
    }

    /// The chapter and run of element `index`, and its index there.
    fn locate(&self, index: usize) -> (usize, usize, usize) {
        let (chapter, index) = find(self.chapters.iter().map(|chapter| chapter.len), index, self.len);
        let Chapter { runs, len, .. } = &self.chapters[chapter];
        let (run, index) = find(runs.iter().map(Run::len), index, *len);
        (chapter, run, index)
    }

    /// Adds an empty run, which the caller fills.
    fn add_run(&mut self, end: End) {
        let outermost = self.chapters.get(end.index_in(self.chapters.len()));
        if outermost.is_none_or(|chapter| chapter.runs.len() == RUNS_PER_CHAPTER) {
            self.chapters.insert(end.gap_in(self.chapters.len()), Chapter::default());
        }
        self.edit_chapter(end.index_in(self.chapters.len()), |chapter| {
            chapter.insert_run(end.gap_in(chapter.runs.len()), Run::default());
        });
    }

    fn split_chapter(&mut self, index: usize) {
        let (first, mut second) = (&mut self.chapters[index], Chapter::default());
        while first.runs.len() > second.runs.len() {
            second.insert_run(0, first.remove_run(first.runs.len() - 1));
        }
        second.extra_digits = first.extra_digits / 2;
        first.extra_digits -= second.extra_digits;
        self.chapters.insert(index + 1, second);
    }

    #[inline]
    fn edit_chapter<T>(&mut self, index: usize, edit: impl FnOnce(&mut Chapter) -> T) -> T {
        let chapter = &mut self.chapters[index];
        let (len, footprint, text_bytes) = (chapter.len, chapter.footprint, chapter.text_bytes());
        let result = edit(chapter);
        if chapter.extra_digits > 0 && chapter.len < len {
            chapter.extra_digits = chapter.extra_digits * chapter.len / len;
        }
        self.text_bytes = self.text_bytes - text_bytes + chapter.text_bytes();
        self.len = self.len - len + chapter.len;
        self.footprint = self.footprint - footprint + chapter.footprint;
        if chapter.runs.is_empty() {
            self.chapters.remove(index);
        }
        result
    }
}

impl Chapter {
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

    fn remove_equal(&mut self, end: End, unwanted: Element, most: usize) -> usize {
        let (mut removed, count) = (0, self.runs.len());
        for unvisited in (1..=count).rev() {
            let index = end.first_of_last(unvisited, count);
            removed += self.edit_run(index, |run| run.remove_equal(end, unwanted, most - removed));
            if removed == most {
                break;
            }
        }
        if removed > 0 {
            self.compact();
        }
        removed
    }

    /// Drops empty runs, joins neighbours that fit in one block, and gives back what is then unused.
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

/// Which of the parts with these `lengths` holds element `index` of `total`, and where. Starts from the nearer end.
fn find(
    lengths: impl DoubleEndedIterator<Item = usize> + ExactSizeIterator,
    index: usize,
    total: usize,
) -> (usize, usize) {
    let (mut start, mut end) = (0, total);
    let found = if index < total / 2 {
        lengths.enumerate().find_map(|(part, len)| {
            start += len;
            (index < start).then(|| (part, index + len - start))
        })
    } else {
        lengths.enumerate().rev().find_map(|(part, len)| {
            end -= len;
            (index >= end).then(|| (part, index - end))
        })
    };
    found.expect("the index is below the total")
}
