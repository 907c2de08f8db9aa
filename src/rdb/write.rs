//! Writes a value of any type, whole or in parts, in the encoding that [`Encoding::written_for`] names.

use std::io::{self, Result, Write};

use super::encode::{MAX_INTEGER_LEN, Writer};
use super::write_stream::{self, StreamCursor};
use super::{Encoding, FIRST_VALKEY_VERSION, VERSION, hashes};
use crate::config::DumpTarget;
use crate::time::Deadline;
use crate::values::{Collection, Direction, Hash, Kind, List, Set, SortedSet, ValueRef, View};

const WRONG_TYPE: &str = "a value has the type that its kind names";

impl Encoding {
    /// The encoding that [`write_part`] uses for `value`.
    #[inline]
    pub fn written_for(value: ValueRef, target: DumpTarget) -> Encoding {
        match value.kind() {
            Kind::String => Encoding::String,
            Kind::List => Encoding::List,
            Kind::Set => Encoding::Set,
            Kind::Hash if view::<Hash>(value).has_deadlines() => Encoding::for_field_deadlines(target),
            Kind::Hash => Encoding::Hash,
            Kind::SortedSet => Encoding::SortedSet,
            Kind::Stream => write_stream::encoding(view(value), target),
        }
    }

    /// Redis 7.0 has no encoding for the deadlines of fields, so it gets the fields without them.
    pub fn for_field_deadlines(target: DumpTarget) -> Encoding {
        match target {
            DumpTarget::Redis70 => Encoding::Hash,
            DumpTarget::Redis88 => Encoding::HashWithDeadlines,
            DumpTarget::Valkey91 => Encoding::ValkeyHashWithDeadlines,
        }
    }

    /// The lowest version of the format, from [`VERSION`] on, that has this encoding, if it is one that Larder writes.
    pub fn version(self) -> u16 {
        match self {
            Encoding::HashWithDeadlines => 12,
            Encoding::StreamWithReleased => 14,
            Encoding::ValkeyHashWithDeadlines => FIRST_VALKEY_VERSION,
            _ => VERSION,
        }
    }
}

/// Whether writing `value` for `target` leaves out some of it: deadlines of fields, `IDMP` records and their limits, or
/// that entries were released. Redis 8.8's encodings hold all of those.
#[inline]
pub fn loses_data(value: ValueRef, target: DumpTarget) -> bool {
    let is_newer = |target| Encoding::written_for(value, target).version() > VERSION;
    target != DumpTarget::Redis88 && is_newer(DumpTarget::Redis88) && !is_newer(target)
}

/// Names what [`loses_data`] looks for, in a message about `target`.
pub fn what_is_lost(target: DumpTarget) -> &'static str {
    match target {
        DumpTarget::Redis70 => "deadlines of hash fields, and the IDMP records and released entries of streams",
        DumpTarget::Redis88 | DumpTarget::Valkey91 => "the IDMP records and released entries of streams",
    }
}

/// `target`, unless that would lose some of `value`.
pub fn lossless_target(value: ValueRef, target: DumpTarget) -> DumpTarget {
    if loses_data(value, target) { DumpTarget::Redis88 } else { target }
}

/// How much of a value has been written. It is at the start again once the value is complete.
#[derive(Clone, Default)]
pub struct ValueCursor {
    /// The bytes of a string or the elements of a collection.
    done: usize,
    stream: StreamCursor,
}

/// Appends about `enough` more bytes of `value`, and tells whether it is complete. It must not change between calls.
///
/// An element of a collection is never split. The first calls for a long stream only measure it, and append nothing.
#[inline]
pub fn write_part(
    out: &mut Vec<u8>,
    value: ValueRef,
    target: DumpTarget,
    cursor: &mut ValueCursor,
    enough: usize,
) -> bool {
    cursor.advance(&mut Writer::new(out, enough), value, target).expect("writing to a vector cannot fail")
}

/// Writes all of `value` straight to `out`, so that even a huge element needs no copy.
pub fn write_whole(out: impl Write, value: ValueRef, target: DumpTarget) -> Result<()> {
    let (mut writer, mut cursor) = (Writer::new(out, usize::MAX), ValueCursor::default());
    cursor.advance(&mut writer, value, target)?;
    if cursor.stream.has_met_oversized_entry() {
        return Err(io::Error::other("a stream entry is too large for Redis"));
    }
    Ok(())
}

fn view<C: Collection>(value: ValueRef<'_>) -> View<'_, C> {
    value.view().expect(WRONG_TYPE)
}

impl ValueCursor {
    #[inline]
    fn advance(&mut self, writer: &mut Writer<impl Write>, value: ValueRef, target: DumpTarget) -> Result<bool> {
        match value.string() {
            Ok(text) => self.string(writer, text),
            Err(_) => self.collection(writer, value, target),
        }
    }

    #[inline]
    fn string(&mut self, writer: &mut Writer<impl Write>, text: &[u8]) -> Result<bool> {
        if text.len() <= MAX_INTEGER_LEN {
            return writer.string(text).map(|()| true);
        } else if self.done == 0 {
            writer.length(text.len() as u64)?;
        }
        let rest = &text[self.done..];
        let part = &rest[..rest.len().min(writer.work_left().max(1))];
        writer.bytes(part)?;
        Ok(self.count(part.len(), text.len()))
    }

    #[inline(never)]
    fn collection(&mut self, writer: &mut Writer<impl Write>, value: ValueRef, target: DumpTarget) -> Result<bool> {
        match value.kind() {
            Kind::String => unreachable!("a string is no collection"),
            Kind::List => {
                let list = view::<List>(value);
                let rest = list.range(self.done..list.len());
                self.elements(writer, (list.len(), list.len()), rest, |writer, element| writer.string(&element.text()))
            }
            Kind::Set => {
                let set = view::<Set>(value);
                self.elements(writer, (set.len(), set.len()), set.iter_from_rank(self.done), Writer::string)
            }
            Kind::Hash => {
                let (hash, encoding) = (value.live::<Hash>().expect(WRONG_TYPE), Encoding::written_for(value, target));
                let base = hash.next_deadline().unwrap_or(Deadline(0));
                if self.done == 0 {
                    hashes::write_start(writer, encoding, base)?;
                }
                // The cursor counts the expired fields too, so that it can go on without a look at the earlier ones.
                let (stored, is_live) = (hash.stored(), |field| hash.is_live(field));
                self.elements(writer, (hash.len(), stored.len()), stored.iter_from_rank(self.done), |writer, field| {
                    if is_live(field.0) {
                        return hashes::write_field(writer, (encoding, base), field, stored.deadline(field.0));
                    }
                    writer.count_work(field.0.len() + field.1.len());
                    Ok(())
                })
            }
            Kind::SortedSet => {
                let set = view::<SortedSet>(value);
                // From the highest score down, which is the order that Redis loads fastest.
                let rest = set.range(0..set.len() - self.done, Direction::Descending);
                self.elements(writer, (set.len(), set.len()), rest, |writer, (member, score)| {
                    writer.string(member).and_then(|()| writer.bytes(&score.to_le_bytes()))
                })
            }
            Kind::Stream => self.stream.advance(writer, view(value), target),
        }
    }

    /// Writes at least one of the elements that are left of `len`, so that `done` is zero only at the start.
    fn elements<W: Write, T>(
        &mut self,
        writer: &mut Writer<W>,
        (stated_len, len): (usize, usize),
        rest: impl Iterator<Item = T>,
        write: impl Fn(&mut Writer<W>, T) -> Result<()>,
    ) -> Result<bool> {
        if self.done == 0 {
            writer.length(stated_len as u64)?;
        }
        let mut written = 0;
        for element in rest {
            write(writer, element)?;
            written += 1;
            if writer.should_pause() {
                break;
            }
        }
        Ok(self.count(written, len))
    }

    #[inline]
    fn count(&mut self, written: usize, len: usize) -> bool {
        let is_complete = self.done + written == len;
        self.done = if is_complete { 0 } else { self.done + written };
        is_complete
    }
}
