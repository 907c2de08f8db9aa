//! Reads streams: nodes of entries, the stream's history, its groups, and then its producers' records.
//!
//! A node is a base id and a listpack, which starts with counts of live and deleted entries and with field names that
//! entries may share. Each entry has flags, its id's distance from the base, its fields, and its number of elements.

use std::hash::{DefaultHasher, Hasher};
use std::io::Read;

use super::{Encoding, Error, Piece, Reader, Result, Sink, listpack};
use crate::values::Element;
use crate::values::stream::{Activity, GroupPosition, Id, Idempotence, Metadata, RecordLimits, Step};

const DELETED: i64 = 1;
pub const SHARES_NAMES: i64 = 2;

/// Stands for a group's count of entries read when that is not known, and for a time that a consumer lacks.
pub const UNKNOWN: u64 = u64::MAX;

/// An upper bound on the memory that reading needs for each element of a node, besides the element's bytes.
const ELEMENT_FOOTPRINT: usize = 96;

const DAMAGED: Error = Error::Corrupt("stream");

fn number<'a>(elements: &mut impl Iterator<Item = Element<'a>>) -> Result<i64> {
    if let Some(Element::Number(number)) = elements.next() { Ok(number) } else { Err(DAMAGED) }
}

impl<R: Read> Reader<'_, R> {
    pub(super) fn stream(&mut self, encoding: Encoding, sink: Sink) -> Result<()> {
        let mut len = 0;
        self.repeat(|reader| reader.node(sink).map(|entries| len += entries))?;
        if self.length()? != len {
            return Err(DAMAGED);
        }
        let mut history = Metadata { last_id: self.id()?, max_deleted_id: Id::MIN, entries_added: len };
        if encoding >= Encoding::StreamWithHistory {
            let _oldest = self.id()?;
            (history.max_deleted_id, history.entries_added) = (self.id()?, self.length()?);
        }
        sink(Piece::Stream(Step::SetMetadata(history)))?;
        self.repeat(|reader| reader.group(encoding, sink))?;
        if encoding >= Encoding::StreamWithProducers { self.producers(sink) } else { Ok(()) }
    }

    /// Redis writes this part for every stream. One that never used it gets no piece, and so can be written without it.
    fn producers(&mut self, sink: Sink) -> Result<()> {
        let limits = RecordLimits { seconds: self.length()?, per_producer: self.length()? };
        let (count, unused) = (self.length()?, Idempotence::new(limits));
        if !limits.is_valid() {
            return Err(DAMAGED);
        } else if count > 0 || limits != RecordLimits::DEFAULT {
            sink(Piece::Stream(Step::SetIdempotence(Some(unused))))?;
        }
        (0..count).try_for_each(|_| self.scoped(|reader| reader.producer(sink)))?;
        let used = Idempotence { limits, added: self.length()?, duplicates: self.length()? };
        if used == unused { Ok(()) } else { sink(Piece::Stream(Step::SetIdempotence(Some(used)))) }
    }

    fn producer(&mut self, sink: Sink) -> Result<()> {
        let producer = &self.string()?[..];
        self.repeat(|reader| {
            let (message, id) = (&reader.string()?[..], reader.id()?);
            sink(Piece::Stream(Step::Record { producer, message, id }))
        })
    }

    fn id(&mut self) -> Result<Id> {
        Ok(Id { ms: self.length()?, seq: self.length()? })
    }

    /// Reads a node, and returns how many live entries it had.
    fn node(&mut self, sink: Sink) -> Result<u64> {
        let base = Id::from_bytes(self.string()?.try_into().or(Err(DAMAGED))?);
        let bytes = self.string()?;
        let elements = &mut listpack::elements(&bytes)?.peekable();
        let (stated, _deleted, name_count) = (number(elements)?, number(elements)?, number(elements)?);
        let shared_names = self.gather(elements, name_count)?;
        let (_end_of_names, mut live) = (number(elements)?, 0);
        while elements.peek().is_some() {
            let (flags, ms, seq) = (number(elements)?, number(elements)?, number(elements)?);
            let id = Id { ms: base.ms.wrapping_add_signed(ms), seq: base.seq.wrapping_add_signed(seq) };
            let shared_names = (flags & SHARES_NAMES != 0).then_some(&shared_names[..]);
            let count = if shared_names.is_some() { name_count } else { number(elements)?.saturating_mul(2) };
            self.scoped(|reader| {
                let own = reader.gather(elements, count)?;
                if flags & DELETED == 0 { emit_entry(id, shared_names, &own, sink) } else { Ok(()) }
            })?;
            let _element_count = number(elements)?;
            live += u64::from(flags & DELETED == 0);
        }
        if u64::try_from(stated) == Ok(live) { Ok(live) } else { Err(DAMAGED) }
    }

    /// Takes the next `count` elements. A count below 1 is an error.
    fn gather<'a>(&mut self, elements: &mut impl Iterator<Item = Element<'a>>, count: i64) -> Result<Vec<Element<'a>>> {
        let next = |_| self.reserve(ELEMENT_FOOTPRINT).and_then(|()| elements.next().ok_or(DAMAGED));
        if count > 0 { (0..count).map(next).collect() } else { Err(DAMAGED) }
    }

    fn group(&mut self, encoding: Encoding, sink: Sink) -> Result<()> {
        let (group, last_delivered) = (&self.string()?[..], self.id()?);
        let entries_read = if encoding >= Encoding::StreamWithHistory { self.length()? } else { UNKNOWN };
        let entries_read = Some(entries_read).filter(|&read| read != UNKNOWN);
        sink(Piece::Stream(Step::SetGroup { group, position: GroupPosition { last_delivered, entries_read } }))?;
        // Each pending entry must be named exactly once more. Adding and subtracting hashes checks that in no memory.
        let mut unmatched = 0u64;
        for _ in 0..self.length()? {
            let (id, time) = (Id::from_bytes(self.bytes()?), u64::from_le_bytes(self.bytes()?));
            unmatched = unmatched.wrapping_add(hash(id));
            sink(Piece::Stream(Step::Release { group, id, rank: time, count: self.length()? }))?;
        }
        let mut matching_id = |reader: &mut Self| {
            reader.bytes().map(Id::from_bytes).inspect(|&id| unmatched = unmatched.wrapping_sub(hash(id)))
        };
        self.repeat(|reader| {
            let consumer = &reader.string()?[..];
            let mut activity = Activity::at(u64::from_le_bytes(reader.bytes()?));
            if encoding >= Encoding::StreamWithActivity {
                activity.active_at = i64::from_le_bytes(reader.bytes()?).try_into().ok();
            }
            sink(Piece::Stream(Step::SetConsumer { group, consumer, activity }))?;
            reader.repeat(|reader| sink(Piece::Owned { group, id: matching_id(reader)?, consumer }))
        })?;
        if encoding >= Encoding::StreamWithReleased {
            for rank in 0..self.length()? {
                sink(Piece::Released { group, id: matching_id(self)?, rank })?;
            }
        }
        if unmatched == 0 { Ok(()) } else { Err(DAMAGED) }
    }
}

fn hash(id: Id) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(&id.to_bytes());
    hasher.finish()
}

fn emit_entry(id: Id, shared_names: Option<&[Element]>, own: &[Element], sink: Sink) -> Result<()> {
    let texts: Vec<_> = match shared_names {
        Some(names) => names.iter().zip(own).flat_map(|(name, value)| [name.text(), value.text()]).collect(),
        None => own.iter().map(|element| element.text()).collect(),
    };
    sink(Piece::Stream(Step::Add { id, pairs: &texts.iter().map(|text| &**text).collect::<Vec<_>>() }))
}
