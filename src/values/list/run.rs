//! A run of list elements in one allocation: a block of a large list, or the whole of a packed one.
//!
//! Payloads alternate with link bytes. A link is the XOR of the tags on its two sides, with 0 beyond the ends.
//! A reader knows the tag that it has just passed and derives the next, so one byte per element serves both directions.

use crate::sys::cpu::prefetch;
use crate::values::End;
use crate::values::buffer::{self, Buffer};
use crate::values::element::{self, Element};
use crate::values::pages::Output;
use crate::values::tree::Block;

/// A position between elements: the offset of a link byte, and the tags on its two sides.
#[derive(Clone, Copy)]
struct Gap {
    at: usize,
    before: u8,
    after: u8,
}

/// An iterator over the elements between two gaps.
#[derive(Clone)]
pub struct Elements<'a> {
    bytes: &'a [u8],
    front: Gap,
    back: Gap,
}

impl<'a> Elements<'a> {
    #[inline]
    pub fn of(bytes: &'a [u8]) -> Self {
        let front = Gap { at: 0, before: 0, after: bytes.first().copied().unwrap_or(0) };
        let back = Gap { at: bytes.len().saturating_sub(1), before: bytes.last().copied().unwrap_or(0), after: 0 };
        Elements { bytes, front, back }
    }

    #[inline]
    pub fn next_at(&mut self, end: End) -> Option<Element<'a>> {
        if self.front.at == self.back.at {
            return None;
        }
        let (tag, payload) = self.step(end);
        Some(Element::read(tag, payload))
    }

    /// How far from `end` each element is that equals `target`.
    pub fn distances_of(mut self, end: End, target: Element<'a>) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || self.next_at(end)).enumerate().filter(move |it| it.1 == target).map(|it| it.0)
    }

    /// Skips to element `index`. `len` must be the number of elements in the run.
    pub fn starting_at(mut self, index: usize, len: usize) -> Self {
        self.front = self.gap(index, len);
        self
    }

    /// Finds the gap before element `index` of `len`, starting from the nearer end.
    #[inline]
    fn gap(&self, index: usize, len: usize) -> Gap {
        let mut walk = self.clone();
        if index.min(len - index) > 2 {
            // Each step needs the one before it, so the walk would otherwise wait for one cache line at a time.
            let (before, after) = self.bytes.split_at(self.bytes.len() * index / len);
            (if index <= len / 2 { before } else { after })
                .chunks(64)
                .take(32)
                .for_each(|line| prefetch(line.as_ptr()));
        }
        if index <= len / 2 {
            (0..index).for_each(|_| _ = walk.step(End::Front));
            walk.front
        } else {
            (index..len).for_each(|_| _ = walk.step(End::Back));
            walk.back
        }
    }

    /// Moves one end past an element, and returns its tag and payload.
    #[inline]
    fn step(&mut self, end: End) -> (u8, &'a [u8]) {
        match end {
            End::Front => {
                let (start, tag) = (self.front.at + 1, self.front.after);
                let at = start + element::first_payload_size(tag, &self.bytes[start..]);
                self.front = Gap { at, before: tag, after: self.bytes[at] ^ tag };
                (tag, &self.bytes[start..at])
            }
            End::Back => {
                let (end, tag) = (self.back.at, self.back.before);
                let at = end - element::last_payload_size(tag, &self.bytes[..end]) - 1;
                self.back = Gap { at, before: self.bytes[at] ^ tag, after: tag };
                (tag, &self.bytes[at + 1..end])
            }
        }
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = Element<'a>;

    #[inline]
    fn next(&mut self) -> Option<Element<'a>> {
        self.next_at(End::Front)
    }
}

/// Counts the elements in untrusted bytes. Returns `None` unless they are a run that reads the same from both ends.
pub fn count_checked(mut bytes: &[u8]) -> Option<usize> {
    let (mut tag, mut count) = (*bytes.split_off_first()?, 0);
    while !bytes.is_empty() {
        bytes.split_off(..element::checked_payload_size(tag, bytes)?)?;
        (tag, count) = (tag ^ bytes.split_off_first()?, count + 1);
    }
    (tag == 0).then_some(count)
}

#[derive(Clone, Default)]
pub struct Run {
    /// Free space, then the links and payloads. The free space lets the front grow and shrink without moving the rest.
    buffer: Buffer,
    start: u32,
    len: u32,
}

impl Block for Run {
    type Key = ();

    #[inline]
    fn len(&self) -> usize {
        self.len as usize
    }

    fn first_key(&self) {}

    #[inline]
    fn size(&self) -> usize {
        self.buffer.len() - self.start as usize
    }

    #[inline]
    fn footprint(&self) -> usize {
        self.buffer.capacity()
    }

    fn encode(&self, out: Output) {
        out(self.bytes());
    }

    fn decode(bytes: &[u8]) -> Option<Run> {
        let len = if bytes.is_empty() { 0 } else { count_checked(bytes)? };
        Some(Run { buffer: Buffer::copy_of(bytes), start: 0, len: len.try_into().ok()? })
    }
}

impl Run {
    pub fn of(element: Element) -> Run {
        let mut run = Run::default();
        run.insert(0, element);
        run
    }

    pub fn from_bytes(bytes: Vec<u8>, len: usize) -> Run {
        Run { buffer: Buffer(bytes), start: 0, len: len as u32 }
    }

    pub fn into_bytes(mut self) -> Vec<u8> {
        self.move_to(0);
        self.buffer.0
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.start as usize..]
    }

    #[inline]
    pub fn elements(&self) -> Elements<'_> {
        Elements::of(self.bytes())
    }

    #[inline]
    pub fn has_room(&self, element: Element) -> bool {
        self.len == 0 || buffer::has_room(self.bytes().len(), element.size())
    }

    /// Like `insert` at one end, but leaves all free space on that side for the pushes that follow.
    #[inline]
    pub fn push(&mut self, end: End, element: Element) {
        let (used, size) = (self.bytes().len(), element.size());
        if end == End::Front && self.len > 0 && (self.start as usize) < size {
            self.buffer.reserve_total(used + size);
            self.move_to(self.buffer.capacity() - used);
        }
        self.insert(end.insert_index(self.len()), element);
    }

    #[inline]
    pub fn insert(&mut self, index: usize, element: Element) {
        let (size, tag) = (element.size(), element.tag());
        if self.buffer.is_empty() {
            self.buffer.reserve_total(1 + size);
            self.buffer.push(0);
        }
        let gap = self.elements().gap(index, self.len());
        if gap.at == 0 && self.start as usize >= size {
            self.start -= size as u32;
        } else {
            self.reserve(size);
            let (link, old_len) = (self.start as usize + gap.at, self.buffer.len());
            self.buffer.resize(old_len + size, 0);
            self.buffer.copy_within(link + 1..old_len, link + 1 + size);
        }
        let place = &mut self.buffer[self.start as usize + gap.at..][..=size];
        place[0] = gap.before ^ tag;
        element.write(&mut place[1..size]);
        place[size] = tag ^ gap.after;
        self.len += 1;
    }

    /// Removes `count` elements, starting at `index`. They must all exist.
    #[inline]
    pub fn remove(&mut self, index: usize, count: usize) {
        if count == self.len() {
            self.buffer.clear();
            (self.start, self.len) = (0, 0);
        } else {
            let elements = self.elements();
            self.cut(elements.gap(index, self.len()), elements.gap(index + count, self.len()), count);
        }
    }

    /// Removes up to `limit` elements that equal `target`, those nearest to `end` first. Returns how many.
    pub fn remove_equal(&mut self, end: End, target: Element, limit: usize) -> usize {
        let (mut walk, mut found) = (self.elements(), Vec::new());
        while found.len() < limit {
            let (front, back) = (walk.front, walk.back);
            let Some(element) = walk.next_at(end) else { break };
            if element == target {
                found.push(if end == End::Front { (front, walk.front) } else { (walk.back, back) });
            }
        }
        if end == End::Front {
            found.reverse();
        }
        // Cut from the back, so that the earlier offsets stay valid. The tag after a match is read again, since the
        // previous cut may have changed it.
        for &(from, to) in &found {
            self.cut(from, Gap { after: self.bytes()[to.at] ^ to.before, ..to }, 1);
        }
        found.len()
    }

    pub fn split_off(&mut self, index: usize) -> Run {
        let gap = self.elements().gap(index, self.len());
        let mut rest = Run { len: self.len - index as u32, ..Run::default() };
        rest.buffer.reserve_total(self.bytes().len() - gap.at);
        rest.buffer.extend_from_slice(&self.bytes()[gap.at..]);
        rest.buffer[0] = gap.after;
        self.remove(index, rest.len());
        rest
    }

    pub fn append(&mut self, next: &Run) {
        let Some((first_link, rest)) = next.bytes().split_first() else { return };
        self.reserve(rest.len() + usize::from(self.buffer.is_empty()));
        match self.buffer.last_mut() {
            Some(last_link) => *last_link ^= first_link,
            None => self.buffer.push(*first_link),
        }
        self.buffer.extend_from_slice(rest);
        self.len += next.len;
    }

    /// Frees memory if much of the buffer is unused.
    pub fn shrink(&mut self) {
        if self.buffer.is_oversized_for(self.bytes().len()) {
            self.move_to(0);
            self.buffer.shrink();
        }
    }

    #[inline]
    fn cut(&mut self, from: Gap, to: Gap, count: usize) {
        let start = self.start as usize;
        self.buffer[start + to.at] = from.before ^ to.after;
        if from.at == 0 {
            self.start += to.at as u32;
        } else {
            self.buffer.drain(start + from.at..start + to.at);
        }
        self.len -= count as u32;
    }

    /// Makes room for `extra` bytes at the back.
    #[inline]
    fn reserve(&mut self, extra: usize) {
        if self.buffer.len() + extra > self.buffer.capacity() {
            self.move_to(0);
            let needed = self.buffer.len() + extra;
            self.buffer.reserve_total(needed);
        }
    }

    fn move_to(&mut self, start: usize) {
        let old = self.start as usize..self.buffer.len();
        if old.start != start {
            let end = start + old.len();
            self.buffer.resize(end.max(old.end), 0);
            self.buffer.copy_within(old, start);
            self.buffer.truncate(end);
            self.start = start as u32;
        }
    }
}
