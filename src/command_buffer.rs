//! Commands in RESP, end to end, as a replica receives them.

use crate::number::decimal::{self, MAX_DIGITS};

/// Up to this capacity a buffer grows without asking, and `clear` keeps its allocation.
const SMALL: usize = 64 << 10;
const MIN_CAPACITY: usize = 256;

/// The longest header of an array or a string: its marker, its length and a line break.
const MAX_HEADER: usize = 1 + MAX_DIGITS + 2;

/// Merging stops at these sizes, so that a replica needs little memory and time for any one command.
const MAX_MERGED_WORDS: usize = 1000;
const MAX_MERGED_BYTES: usize = 1 << 20;

/// The capacity that is kept for the key from one `KeyWriter` to the next.
const KEPT_KEY: usize = 1 << 10;

/// A buffer that is refused memory *overflows*: it frees its bytes, and ignores all commands until it is cleared.
#[derive(Default)]
pub struct CommandBuffer {
    bytes: Vec<u8>,
    count: usize,
    has_overflowed: bool,
    growth_check: Option<Box<dyn Fn(usize, usize) -> bool + Send>>,
    /// This and `mergeable` are the state of a `KeyWriter`. They are here so that making one allocates nothing.
    key: Vec<u8>,
    mergeable: Option<Mergeable>,
}

/// A position between two commands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    len: usize,
    count: usize,
}

/// The last command in the buffer, while more items may be added to it.
#[derive(Clone, Copy)]
struct Mergeable {
    start: usize,
    words: usize,
    trailer_size: usize,
}

impl CommandBuffer {
    #[inline]
    pub fn push(&mut self, words: &[&[u8]]) {
        let at_most = words.iter().fold(MAX_HEADER, |size, word| size + MAX_HEADER + word.len() + 2);
        if at_most <= self.spare() || self.reserve(header_size(words.len()) + size_of_words(words)) {
            encode(&mut self.bytes, words);
            self.count += 1;
        }
    }

    /// Pushes a command with one long word, which `word` appends to the bytes that it is given. `estimate` is an upper
    /// bound on its length. If there is no memory for that much, `word` is not called.
    pub fn push_with(&mut self, before: &[&[u8]], estimate: usize, word: impl FnOnce(&mut Vec<u8>), after: &[&[u8]]) {
        let words = before.len() + 1 + after.len();
        let others = header_size(words) + size_of_words(before) + size_of_words(after);
        if !self.reserve(estimate.saturating_add(others + header_size(estimate) + 2)) {
            return;
        }
        write_header(&mut self.bytes, b'*', words);
        write_words(&mut self.bytes, before);
        let header = self.bytes.len();
        write_header(&mut self.bytes, b'$', estimate);
        let start = self.bytes.len();
        word(&mut self.bytes);
        self.rewrite_header(header, estimate, self.bytes.len() - start);
        self.bytes.extend_from_slice(b"\r\n");
        write_words(&mut self.bytes, after);
        self.count += 1;
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The number of commands.
    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    /// An overflowed buffer is not empty, since it stands for commands that were lost.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count == 0 && !self.has_overflowed
    }

    #[inline]
    pub fn mark(&mut self) -> Mark {
        Mark { len: self.bytes.len(), count: self.count }
    }

    /// Removes the commands after `mark`. It does not undo an overflow.
    pub fn truncate(&mut self, mark: Mark) {
        self.bytes.truncate(mark.len);
        self.count = self.count.min(mark.count);
    }

    #[inline]
    pub fn clear(&mut self) {
        if self.bytes.capacity() > SMALL {
            self.bytes = Vec::new();
        }
        self.bytes.clear();
        (self.count, self.has_overflowed) = (0, false);
    }

    /// Removes the commands and returns them with their allocation. It does not undo an overflow.
    pub fn take(&mut self) -> Vec<u8> {
        self.count = 0;
        std::mem::take(&mut self.bytes)
    }

    /// Sets what decides whether the buffer may grow beyond 64 kB. It is given the new capacity and the increase.
    pub fn set_growth_check(&mut self, check: Box<dyn Fn(usize, usize) -> bool + Send>) {
        self.growth_check = Some(check);
    }

    #[inline]
    pub fn has_overflowed(&self) -> bool {
        self.has_overflowed
    }

    pub fn overflow(&mut self) {
        // With no capacity left, every push goes to `grow`, which alone has to look at the flag.
        (self.bytes, self.count, self.mergeable, self.has_overflowed) = (Vec::new(), 0, None, true);
    }

    #[inline]
    fn spare(&self) -> usize {
        self.bytes.capacity() - self.bytes.len()
    }

    /// Makes room for `size` more bytes. Returns false if the buffer has overflowed instead.
    #[inline]
    fn reserve(&mut self, size: usize) -> bool {
        size <= self.spare() || self.grow(size)
    }

    #[cold]
    fn grow(&mut self, size: usize) -> bool {
        if self.has_overflowed {
            return false;
        }
        let (len, need) = (self.bytes.len(), self.bytes.len().saturating_add(size));
        let ample =
            if need <= SMALL { need.next_power_of_two().max(MIN_CAPACITY) } else { need.saturating_add(need / 8) };
        let allowed = [ample, need].into_iter().find(|&total| self.may_grow(total, total - self.bytes.capacity()));
        if allowed.is_none_or(|total| self.bytes.try_reserve_exact(total - len).is_err()) {
            self.overflow();
        }
        !self.has_overflowed
    }

    fn may_grow(&self, total: usize, increase: usize) -> bool {
        total <= SMALL || self.growth_check.as_ref().is_none_or(|check| check(total, increase))
    }

    /// Changes the number in the header at `start` from `old` to `new`, and moves what follows if its width changes.
    fn rewrite_header(&mut self, start: usize, old: usize, new: usize) {
        let (mut digits, place) = ([0; MAX_DIGITS], start + 1..start + header_size(old) - 2);
        let len = decimal::write(new as u64, &mut digits);
        if len == place.len() {
            self.bytes[place].copy_from_slice(&digits[..len]);
        } else {
            self.bytes.splice(place, digits[..len].iter().copied());
        }
    }
}

/// Appends commands on one key to a buffer. It is the size of a pointer.
pub struct KeyWriter(Box<CommandBuffer>);

impl KeyWriter {
    pub fn new(mut buffer: Box<CommandBuffer>, key: &[u8]) -> KeyWriter {
        if key.len() > SMALL && !buffer.may_grow(buffer.bytes.capacity() + key.len(), key.len()) {
            buffer.overflow();
        } else {
            buffer.key.extend_from_slice(key);
        }
        KeyWriter(buffer)
    }

    pub fn finish(self) -> Box<CommandBuffer> {
        let KeyWriter(mut buffer) = self;
        buffer.mergeable = None;
        buffer.key.clear();
        buffer.key.shrink_to(KEPT_KEY);
        buffer
    }

    /// Appends the command `name key arguments`. The name is two words for a subcommand.
    pub fn push(&mut self, name: &[&[u8]], arguments: &[&[u8]]) {
        self.push_parts(name, &[arguments]);
    }

    /// Like `push`, for arguments that are in several slices.
    pub fn push_parts(&mut self, name: &[&[u8]], parts: &[&[&[u8]]]) {
        self.0.mergeable = None;
        self.write(name, parts);
    }

    /// Adds `item` to a command of the form `name key leader item... trailer`. That is the previous command if it
    /// differs only in its items, and else a new one.
    pub fn merge(&mut self, name: &[u8], leader: &[&[u8]], item: &[&[u8]], trailer: &[&[u8]]) {
        if self.extend_last(name, leader, item, trailer).is_none() {
            self.start_mergeable(name, [leader, item], trailer);
        }
    }

    /// As `merge`, for a command of the form `name key leader count item...`, in which each item is one word.
    pub fn merge_counted(&mut self, name: &[u8], leader: &[&[u8]], item: &[u8]) {
        let Some(last) = self.extend_last(name, leader, &[item], &[]) else {
            return self.start_mergeable(name, [leader, &[b"1", item]], &[]);
        };
        let (buffer, count, mut word) = (&mut *self.0, (last.words - leader.len() - 3) as u64, Vec::new());
        let start = last.start + header_size(last.words) + size_of_words(&[name, &buffer.key]) + size_of_words(leader);
        let old = start..start + size_of_words(&[&decimal::text(count - 1)]);
        write_words(&mut word, &[&decimal::text(count)]);
        if buffer.reserve(word.len() - old.len()) {
            buffer.bytes.splice(old, word);
        }
    }

    fn start_mergeable(&mut self, name: &[u8], [leader, item]: [&[&[u8]]; 2], trailer: &[&[u8]]) {
        let (start, trailer_size) = (self.0.bytes.len(), size_of_words(trailer));
        let words = self.write(&[name], &[leader, item, trailer]);
        self.0.mergeable = words.map(|words| Mergeable { start, words, trailer_size });
    }

    /// Adds `item` to the previous command and returns that as it then is, unless a new command is needed.
    #[inline]
    fn extend_last(&mut self, name: &[u8], leader: &[&[u8]], item: &[&[u8]], trailer: &[&[u8]]) -> Option<Mergeable> {
        let (buffer, trailer_size) = (&mut *self.0, size_of_words(trailer));
        let fits = |last: &Mergeable| {
            let command = &buffer.bytes[last.start + header_size(last.words)..];
            let after_key = strip_words(command, &[name]).map(|rest| &rest[size_of_words(&[&buffer.key])..]);
            last.words + item.len() <= MAX_MERGED_WORDS
                && command.len() < MAX_MERGED_BYTES
                && after_key.and_then(|rest| strip_words(rest, leader)).is_some()
                && last.trailer_size == trailer_size
                && strip_words(&command[command.len() - trailer_size..], trailer).is_some()
        };
        let last = buffer.mergeable.filter(fits)?;
        let words = last.words + item.len();
        if buffer.reserve(size_of_words(item) + header_size(words) - header_size(last.words)) {
            buffer.bytes.truncate(buffer.bytes.len() - trailer_size);
            write_words(&mut buffer.bytes, item);
            write_words(&mut buffer.bytes, trailer);
            buffer.rewrite_header(last.start, last.words, words);
            buffer.mergeable = Some(Mergeable { words, ..last });
        }
        buffer.mergeable
    }

    /// Marks the buffer as incomplete, for a change that no command can make.
    pub fn overflow(&mut self) {
        self.0.overflow();
    }

    /// Returns the number of words that it wrote, or `None` if the buffer has overflowed.
    fn write(&mut self, name: &[&[u8]], parts: &[&[&[u8]]]) -> Option<usize> {
        let buffer = &mut *self.0;
        let words = name.len() + 1 + parts.iter().map(|part| part.len()).sum::<usize>();
        let arguments: usize = parts.iter().map(|part| size_of_words(part)).sum();
        buffer.reserve(header_size(words) + size_of_words(name) + size_of_words(&[&buffer.key]) + arguments).then(
            || {
                write_header(&mut buffer.bytes, b'*', words);
                write_words(&mut buffer.bytes, name);
                write_words(&mut buffer.bytes, &[&buffer.key]);
                parts.iter().for_each(|part| write_words(&mut buffer.bytes, part));
                buffer.count += 1;
                words
            },
        )
    }
}

/// Appends one command to `out`.
#[inline]
pub fn encode(out: &mut Vec<u8>, words: &[&[u8]]) {
    write_header(out, b'*', words.len());
    write_words(out, words);
}

/// The command that selects a database.
pub fn select(database: usize) -> Vec<u8> {
    let mut out = Vec::new();
    encode(&mut out, &[b"SELECT", itoa::Buffer::new().format(database).as_bytes()]);
    out
}

#[inline]
fn write_words(out: &mut Vec<u8>, words: &[&[u8]]) {
    for word in words {
        write_header(out, b'$', word.len());
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
}

#[inline]
fn write_header(out: &mut Vec<u8>, marker: u8, number: usize) {
    // A copy of a fixed size is a single store, where one of a variable size is a call.
    match u8::try_from(number) {
        Ok(number @ ..10) => out.extend_from_slice(&[marker, b'0' + number, b'\r', b'\n']),
        Ok(number @ ..100) => out.extend_from_slice(&[marker, b'0' + number / 10, b'0' + number % 10, b'\r', b'\n']),
        _ => write_long_header(out, marker, number),
    }
}

#[inline(never)]
fn write_long_header(out: &mut Vec<u8>, marker: u8, number: usize) {
    let mut header = [marker; MAX_HEADER];
    let end = 1 + decimal::write(number as u64, &mut header[1..]);
    header[end..end + 2].copy_from_slice(b"\r\n");
    out.extend_from_slice(&header[..end + 2]);
}

#[inline]
fn header_size(number: usize) -> usize {
    number.checked_ilog10().unwrap_or(0) as usize + 4
}

fn size_of_words(words: &[&[u8]]) -> usize {
    words.iter().map(|word| header_size(word.len()) + word.len() + 2).sum()
}

/// Returns what follows `words` in `encoded`, or `None` if it does not start with them.
fn strip_words<'a>(encoded: &'a [u8], words: &[&[u8]]) -> Option<&'a [u8]> {
    words.iter().try_fold(encoded, |encoded, word| {
        let (header, rest) = encoded.split_at_checked(header_size(word.len()))?;
        let len = decimal::parse_unsigned(header[1..].strip_suffix(b"\r\n")?)?;
        rest.strip_prefix(*word).filter(|_| len == word.len() as u64)?.get(2..)
    })
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    fn encoded(commands: &[&str]) -> Vec<u8> {
        crate::tests::harness::pipeline(commands)
    }

    #[test]
    fn truncating_removes_the_commands_after_the_mark() {
        let (mut buffer, long) = (CommandBuffer::default(), "v".repeat(100));
        buffer.push(&[b"SET", b"ten  bytes", long.as_bytes()]);
        let mark = buffer.mark();
        buffer.push(&[b"DEL", b""]);
        assert_eq!(buffer.count(), 2);
        buffer.truncate(mark);
        assert_eq!(buffer.count(), 1);
        assert_eq!(buffer.take(), encoded(&[&format!("SET 'ten  bytes' {long}")]));
        assert!(buffer.is_empty());
    }

    #[test]
    fn a_word_written_in_place_gets_its_real_length() {
        for estimate in [0, 12, 99, 100_000] {
            let mut buffer = CommandBuffer::default();
            buffer.push_with(&[b"RESTORE", b"k"], estimate, |out| out.extend(b"twelve_bytes"), &[b"REPLACE"]);
            assert_eq!((buffer.bytes(), buffer.count()), (&*encoded(&["RESTORE k twelve_bytes REPLACE"]), 1));
        }
    }

    #[test]
    fn a_buffer_that_may_not_grow_stays_overflowed_until_it_is_cleared() {
        let (mut buffer, (sender, asked)) = (CommandBuffer::default(), mpsc::channel());
        buffer.set_growth_check(Box::new(move |total, more| sender.send((total, more)).is_ok() && total <= 85_000));
        let (mark, word) = (buffer.mark(), vec![0; 40_000 - 14]);
        (0..2).for_each(|_| buffer.push(&[&word]));
        assert_eq!(Vec::from_iter(asked.try_iter()), [(90_000, 90_000 - SMALL), (80_000, 80_000 - SMALL)]);
        assert_eq!((buffer.bytes.capacity(), buffer.has_overflowed()), (80_000, false));

        buffer.push(&[&word]);
        buffer.truncate(mark);
        buffer.push(&[b"PING"]);
        buffer.push_with(&[], 1, |_| unreachable!(), &[]);
        assert!(buffer.has_overflowed() && !buffer.is_empty() && buffer.bytes.capacity() == 0);

        buffer.clear();
        (0..2).for_each(|_| buffer.push(&[&word]));
        assert_eq!(buffer.count(), 2);
        buffer.clear();
        assert!(buffer.is_empty() && buffer.bytes.capacity() <= SMALL);
    }

    #[test]
    fn only_neighbours_that_differ_in_their_items_merge() {
        let mut writer = KeyWriter::new(Box::default(), b"k");
        for (leader, item, trailer) in ["g1x", "g2x", "g3y", "h4y"].map(|it| (&it[..1], &it[1..2], &it[2..])) {
            writer.merge(b"A", &[leader.as_bytes()], &[item.as_bytes()], &[trailer.as_bytes()]);
        }
        writer.merge(b"B", &[], &[b"5"], &[]);
        writer.push(&[b"C", b"D"], &[b"6"]);
        writer.merge(b"B", &[], &[b"7"], &[]);
        let mut writer = KeyWriter::new(writer.finish(), b"l");
        (0..1000).for_each(|_| writer.merge(b"B", &[], &[b"8"], &[]));
        let (buffer, full) = (writer.finish(), format!("B l{}", " 8".repeat(998)));
        let expected = ["A k g 1 2 x", "A k g 3 y", "A k h 4 y", "B k 5", "C D k 6", "B k 7", &full, "B l 8 8"];
        assert_eq!((buffer.bytes(), buffer.count()), (&*encoded(&expected), expected.len()));
    }
}
