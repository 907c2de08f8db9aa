//! Requests that have been parsed ahead of running, so that their keys can be prefetched together.

use std::ops::Range;

use super::conversation::Cursor;
use super::{Frame, Parsed, Progress};
use crate::keyspace::{Database, Hint, Keyspace};

/// Enough requests to keep memory busy, and few enough that what was prefetched is still in the cache.
const REQUESTS: usize = 32;

/// More would push the first out of the cache again.
const PREFETCHED_KEYS: usize = 128;

/// The words that a window has room for without borrowing.
const WORDS: usize = 1024;

/// A request that has yet to run.
pub(super) struct Pending {
    pub len: usize,
    pub code: u32,
    pub detail: u64,
    pub words: Range<usize>,
    /// Which of the window's keys is its first, if it has any.
    pub first_key: Option<usize>,
}

/// Why no more of a lane was parsed.
pub(super) enum Stop {
    /// Its next request has not arrived whole.
    Input,
    /// What is in the window has to run first.
    Full,
    /// Its next request has this many words, which is more than there is room for.
    Wide(usize),
    /// It is not to be served any further.
    Refused,
}

#[derive(Default)]
pub(super) struct Window<'a> {
    pub requests: Vec<Pending>,
    /// Each lane's number, and which of the requests are its own.
    pub stints: Vec<(usize, Range<usize>)>,
    pub words: Vec<&'a [u8]>,
    pub keys: Vec<Hint>,
}

impl<'a> Window<'a> {
    /// The same memory, emptied, for requests from another input.
    pub fn recycled<'b>(mut self) -> Window<'b> {
        self.clear();
        let Window { requests, stints, words, keys } = self;
        Window { requests, stints, words: recycle(words), keys }
    }

    pub fn clear(&mut self) {
        self.requests.clear();
        self.stints.clear();
        self.keys.clear();
        self.words.clear();
        self.words.shrink_to(WORDS);
    }

    /// Takes requests from `input` at `cursor`. `parse` is a protocol's, or gives `None` to refuse the lane.
    #[inline(always)]
    pub fn fill(
        &mut self,
        (input, cursor): (&'a [u8], &mut Cursor),
        (keyspace, database): (&Keyspace, Database),
        mut parse: impl FnMut(&'a [u8], &mut Vec<&'a [u8]>, Progress) -> Option<Parsed>,
    ) -> Stop {
        if self.words.capacity() == 0 {
            self.words.reserve_exact(WORDS);
        }
        // Borrowed words go back as soon as their request has run.
        let room = if self.words.capacity() > WORDS { 1 } else { REQUESTS };
        loop {
            let first_word = self.words.len();
            let frame = match parse(&input[cursor.parsed..], &mut self.words, std::mem::take(&mut cursor.progress)) {
                Some(Parsed::Whole(frame)) => frame,
                Some(Parsed::Partial(progress)) => {
                    self.words.truncate(first_word);
                    cursor.progress = progress;
                    return Stop::Input;
                }
                Some(Parsed::Wide(count)) => return Stop::Wide(count),
                None => return Stop::Refused,
            };
            let first_key = self.note_keys(keyspace, database, &frame, first_word);
            let Frame { len, code, detail, is_barrier, .. } = frame;
            self.requests.push(Pending { len, code, detail, words: first_word..self.words.len(), first_key });
            cursor.parsed = cursor.parsed.saturating_add(len);
            if is_barrier || self.requests.len() >= room {
                return Stop::Full;
            } else if cursor.parsed >= input.len() {
                return Stop::Input;
            }
        }
    }

    /// Returns the first.
    #[inline(always)]
    fn note_keys(
        &mut self,
        keyspace: &Keyspace,
        database: Database,
        frame: &Frame,
        first_word: usize,
    ) -> Option<usize> {
        if frame.keys.is_empty() {
            return None;
        }
        let first = self.keys.len();
        self.keys.push(Hint::of(database, keyspace.key(self.words[first_word + frame.keys.start])));
        if frame.keys.len() > 1 {
            let words = &self.words[first_word..][frame.keys.clone()];
            let others = words.iter().step_by(frame.key_step.max(1)).skip(1);
            let room = PREFETCHED_KEYS.saturating_sub(self.keys.len());
            self.keys.extend(others.take(room).map(|key| Hint::of(database, keyspace.key(key))));
        }
        Some(first)
    }
}

/// Empties a vector and keeps its memory for elements of the same size, which may borrow from something else.
pub fn recycle<T, U>(mut vector: Vec<T>) -> Vec<U> {
    vector.clear();
    vector.into_iter().filter_map(|_| None).collect()
}
