//! Tracks which pages are taken, and finds the lowest free run of a given length.
//!
//! A bitmap holds one bit a page. A binary tree over its words summarises the free runs below each node, so a search
//! takes time logarithmic in the address space. Zeroed storage means that every page is free.

use std::ops::Range;

pub const WORD: usize = u64::BITS as usize;

/// The words that `pages` touches, each with the mask of its bits that are in the range.
pub fn masks(pages: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    (pages.start / WORD..pages.end.div_ceil(WORD)).map(move |word| {
        let from = pages.start.saturating_sub(word * WORD);
        let to = (pages.end - word * WORD).min(WORD);
        (word, (u64::MAX << from) & (u64::MAX >> (WORD - to)))
    })
}

/// The runs of set bits in `word`, lowest first.
pub fn runs_in(mut word: u64) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let start = word.trailing_zeros();
        let end = start + word.checked_shr(start)?.trailing_ones();
        word &= u64::MAX.checked_shl(end).unwrap_or(0);
        Some(start as usize..end as usize)
    })
}

/// The lengths of the free runs in a span of pages.
#[derive(Clone, Copy, PartialEq)]
struct Summary {
    leading: usize,
    longest: usize,
    trailing: usize,
}

pub struct Runs<'a> {
    taken: &'a mut [u64],
    /// Each inner node, in heap order, has two words. They hold its span minus each length, so that zero means free.
    shortfalls: &'a mut [u64],
}

impl<'a> Runs<'a> {
    /// `storage` must be zeroed, with three words for every 64 pages. The number of pages must be a power of two.
    pub fn new(storage: &'a mut [u64]) -> Self {
        let (taken, shortfalls) = storage.split_at_mut(storage.len() / 3);
        Runs { taken, shortfalls }
    }

    pub fn taken(&self, word: usize) -> u64 {
        self.taken[word]
    }

    pub fn are_free(&self, pages: Range<usize>) -> bool {
        masks(pages).all(|(word, mask)| self.taken.get(word).is_some_and(|taken| taken & mask == 0))
    }

    pub fn lowest_fit(&self, count: usize) -> Option<usize> {
        let (mut node, mut start, mut span) = (1, 0, self.taken.len() * WORD);
        if self.summary(node, span).longest < count {
            return None;
        }
        while span > WORD {
            (node, span) = (node * 2, span / 2);
            let left = self.summary(node, span);
            if left.longest < count {
                (node, start) = (node + 1, start + span);
                if left.trailing + self.summary(node, span).leading >= count {
                    return Some(start - left.trailing);
                }
            }
        }
        runs_in(!self.taken[start / WORD]).find(|run| run.len() >= count).map(|run| start + run.start)
    }

    pub fn mark(&mut self, pages: Range<usize>, taken: bool) {
        for (word, mask) in masks(pages.clone()) {
            self.taken[word] = if taken { self.taken[word] | mask } else { self.taken[word] & !mask };
        }
        let leaf = |page: usize| self.taken.len() + page / WORD;
        let (mut first, mut last, mut span) = (leaf(pages.start), leaf(pages.end - 1), WORD);
        let mut changed = true;
        while changed && first > 1 {
            (first, last, span) = (first / 2, last / 2, span * 2);
            changed = false;
            for node in first..=last {
                changed |= self.summarise(node, span);
            }
        }
    }

    fn summary(&self, node: usize, span: usize) -> Summary {
        if span == WORD {
            let taken = self.taken[node - self.taken.len()];
            let longest = runs_in(!taken).map(|run| run.len()).max().unwrap_or(0);
            let (leading, trailing) = (taken.trailing_zeros() as usize, taken.leading_zeros() as usize);
            return Summary { leading, longest, trailing };
        }
        let (ends, longest) = (self.shortfalls[node * 2], self.shortfalls[node * 2 + 1]);
        let length = |shortfall: u64| span - shortfall as u32 as usize;
        Summary { leading: length(ends), longest: length(longest), trailing: length(ends >> 32) }
    }

    /// Recomputes an inner node from its children, and returns whether the node changed.
    fn summarise(&mut self, node: usize, span: usize) -> bool {
        let half = span / 2;
        let (left, right) = (self.summary(node * 2, half), self.summary(node * 2 + 1, half));
        let whole = Summary {
            leading: if left.leading == half { half + right.leading } else { left.leading },
            longest: left.longest.max(right.longest).max(left.trailing + right.leading),
            trailing: if right.trailing == half { half + left.trailing } else { right.trailing },
        };
        let changed = whole != self.summary(node, span);
        let shortfall = |length: usize| (span - length) as u64;
        self.shortfalls[node * 2] = shortfall(whole.leading) | shortfall(whole.trailing) << 32;
        self.shortfalls[node * 2 + 1] = shortfall(whole.longest);
        changed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_fit_is_what_a_plain_search_finds() {
        let mut storage = [0; 3 * 16];
        let (mut runs, mut model) = (Runs::new(&mut storage), [false; 16 * WORD]);
        let (mut random, mut live) = (fastrand::Rng::with_seed(7), Vec::<Range<usize>>::new());
        for _ in 0..3000 {
            let most = [3, 40, 200][random.usize(..3)];
            let count = random.usize(1..=most);
            let expected = model.windows(count).position(|run| !run.contains(&true));
            assert_eq!(runs.lowest_fit(count), expected);
            let (pages, taken) = match expected {
                Some(start) if live.is_empty() || random.u8(..5) < 3 => (start..start + count, true),
                _ => (live.swap_remove(random.usize(..live.len())), false),
            };
            assert_eq!(runs.are_free(pages.clone()), taken);
            runs.mark(pages.clone(), taken);
            model[pages.clone()].fill(taken);
            live.extend(taken.then_some(pages));
        }
    }
}
