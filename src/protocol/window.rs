//! The window holds requests that are parsed ahead of execution, so that their keys can be prefetched together.

use std::ops::Range;

use super::request::{Frame, Parsed, Progress};
use crate::keyspace::{Database, KeyHint, Keyspace};

/// Enough requests to overlap their cache misses, and few enough that the prefetched lines stay in the cache.
const MAX_REQUESTS: usize = 32;

/// Prefetching more keys would evict the first ones from the cache.
const MAX_PREFETCHED_KEYS: usize = 128;

/// The capacity for words that needs no buffer quota.
const BASE_WORDS: usize = 1024;

/// A parsed request that waits in the window. `words` is its range of `Window::words`.
pub struct QueuedRequest {
    pub len: usize,
    pub code: u32,
    pub detail: u64,
    pub words: Range<usize>,
    /// The index of its first key in `Window::keys`.
    pub first_key: Option<usize>,
}

/// How far a connection's input has been parsed.
#[derive(Clone, Copy)]
pub struct ParseCursor {
    pub parsed: usize,
    pub progress: Progress,
}

/// Why `Window::fill` stopped parsing a connection's input.
pub enum FillStop {
    /// The next request is incomplete.
    Input,
    /// The requests in the window must run first.
    Full,
    /// The window lacks the capacity for the next request, which has this many words.
    NeedsWords(usize),
    /// The connection must be closed.
    Rejected,
}

#[derive(Default)]
pub struct Window<'a> {
    pub requests: Vec<QueuedRequest>,
    /// For each connection, its index in the batch and its range of `requests`.
    pub pipelines: Vec<(usize, Range<usize>)>,
    pub words: Vec<&'a [u8]>,
    pub keys: Vec<KeyHint>,
}

impl<'a> Window<'a> {
    /// Empties the window and keeps its allocations for requests that borrow from other input.
    pub fn recycled<'b>(mut self) -> Window<'b> {
        self.clear();
        let Window { requests, pipelines, words, keys } = self;
        Window { requests, pipelines, words: recycle(words), keys }
    }

    pub fn clear(&mut self) {
        self.requests.clear();
        self.pipelines.clear();
        self.keys.clear();
        self.words.clear();
        self.words.shrink_to(BASE_WORDS);
    }

    /// Adds the requests in `input` from `cursor` on. `parse` returns `None` to reject the connection.
    #[inline(always)]
    pub fn fill(
        &mut self,
        (input, cursor): (&'a [u8], &mut ParseCursor),
        (keyspace, database): (&Keyspace, Database),
        mut parse: impl FnMut(&'a [u8], &mut Vec<&'a [u8]>, Progress) -> Option<Parsed>,
    ) -> FillStop {
        if self.words.capacity() == 0 {
            self.words.reserve_exact(BASE_WORDS);
        }
        // An enlarged window takes only one request, so that its buffer quota is released as soon as that has run.
        let room = if self.words.capacity() > BASE_WORDS { 1 } else { MAX_REQUESTS };
        loop {
            let first_word = self.words.len();
            let frame = match parse(&input[cursor.parsed..], &mut self.words, std::mem::take(&mut cursor.progress)) {
                Some(Parsed::Complete(frame)) => frame,
                Some(Parsed::Incomplete(progress)) => {
                    self.words.truncate(first_word);
                    cursor.progress = progress;
                    return FillStop::Input;
                }
                Some(Parsed::NeedsWords(count)) => return FillStop::NeedsWords(count),
                None => return FillStop::Rejected,
            };
            let first_key = self.add_keys(keyspace, database, &frame, first_word);
            let Frame { len, code, detail, is_barrier, .. } = frame;
            self.requests.push(QueuedRequest { len, code, detail, words: first_word..self.words.len(), first_key });
            cursor.parsed = cursor.parsed.saturating_add(len);
            if is_barrier || self.requests.len() >= room {
                return FillStop::Full;
            } else if cursor.parsed >= input.len() {
                return FillStop::Input;
            }
        }
    }

    /// Adds a frame's keys to those to prefetch, and returns the index of the first.
    #[inline(always)]
    fn add_keys(&mut self, keyspace: &Keyspace, database: Database, frame: &Frame, first_word: usize) -> Option<usize> {
        if frame.keys.is_empty() {
            return None;
        }
        let first = self.keys.len();
        self.keys.push(KeyHint::of(database, keyspace.key(self.words[first_word + frame.keys.start])));
        if frame.keys.len() > 1 {
            let words = &self.words[first_word..][frame.keys.clone()];
            let others = words.iter().step_by(frame.key_step.max(1)).skip(1);
            let room = MAX_PREFETCHED_KEYS.saturating_sub(self.keys.len());
            self.keys.extend(others.take(room).map(|key| KeyHint::of(database, keyspace.key(key))));
        }
        Some(first)
    }
}

/// Empties a vector and reuses its allocation for elements of the same size, such as those with another lifetime.
pub fn recycle<T, U>(mut vector: Vec<T>) -> Vec<U> {
    vector.clear();
    vector.into_iter().filter_map(|_| None).collect()
}
