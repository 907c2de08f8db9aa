//! Reads streams: nodes of entries, the stream's history, and then its groups.
//!
//! A node is a base id and a listpack, which starts with counts of live and deleted entries and with field names that
//! entries may share. Each entry has flags, its id's distance from the base, its fields, and its number of elements.

use std::io::Read;

use super::{Encoding, Error, Piece, Reader, Result, Sink, listpack};
use crate::values::Element;
use crate::values::stream::{Delivery, GroupPosition, Id, Metadata, Step};

const DELETED: i64 = 1;
pub const SHARES_NAMES: i64 = 2;

/// Stands for a group's count of entries read when that is not known.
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
        if encoding >= Encoding::StreamWithProducers { self.skip_producers() } else { Ok(()) }
    }

    /// Skips the state with which Redis detects a repeated `XADD ... IDMP`, an option that Larder lacks.
    fn skip_producers(&mut self) -> Result<()> {
        let _limits = [self.length()?, self.length()?];
        self.repeat(|reader| {
            let _producer = reader.string()?;
            reader.repeat(|reader| reader.string().and_then(|_message| reader.id()).map(drop))
        })?;
        let _counters = [self.length()?, self.length()?];
        Ok(())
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
        let (mut unclaimed, mut has_nameless) = (self.deliveries()?, false);
        let mut claim = |reader: &mut Self, consumer: &[u8], sink: Sink| {
            let id = Id::from_bytes(reader.bytes()?);
            let at = unclaimed.binary_search_by_key(&id, |&(id, _)| id).or(Err(DAMAGED))?;
            let delivery = unclaimed[at].1.take().ok_or(DAMAGED)?;
            sink(Piece::Stream(Step::SetPending { group, consumer, id, delivery }))
        };
        self.repeat(|reader| {
            let (consumer, seen_at) = (&reader.string()?[..], u64::from_le_bytes(reader.bytes()?));
            if encoding >= Encoding::StreamWithActivity {
                let _active_at = reader.bytes::<8>()?;
            }
            has_nameless |= consumer.is_empty();
            sink(Piece::Stream(Step::SetConsumer { group, consumer, seen_at }))?;
            reader.repeat(|reader| claim(reader, consumer, sink))
        })?;
        // Entries that `XNACK` released are pending without a consumer, which Redis shows as an empty name. Larder
        // needs an owner for each, so they go to a consumer with an empty name, from which others can claim them.
        if encoding >= Encoding::StreamWithReleased {
            self.repeat(|reader| {
                if !std::mem::replace(&mut has_nameless, true) {
                    sink(Piece::Stream(Step::SetConsumer { group, consumer: b"", seen_at: 0 }))?;
                }
                claim(reader, b"", sink)
            })?;
        }
        if unclaimed.iter().all(|(_, delivery)| delivery.is_none()) { Ok(()) } else { Err(DAMAGED) }
    }

    /// Reads a group's pending entries, sorted by id. The consumers that own them come later in the input.
    fn deliveries(&mut self) -> Result<Vec<(Id, Option<Delivery>)>> {
        let mut pending = Vec::new();
        for _ in 0..self.length()? {
            self.reserve(2 * size_of::<(Id, Option<Delivery>)>())?;
            let (id, at) = (Id::from_bytes(self.bytes()?), u64::from_le_bytes(self.bytes()?));
            pending.push((id, Some(Delivery { at, count: self.length()? })));
        }
        pending.sort_unstable_by_key(|&(id, _)| id);
        Ok(pending)
    }
}

fn emit_entry(id: Id, shared_names: Option<&[Element]>, own: &[Element], sink: Sink) -> Result<()> {
    let texts: Vec<_> = match shared_names {
        Some(names) => names.iter().zip(own).flat_map(|(name, value)| [name.text(), value.text()]).collect(),
        None => own.iter().map(|element| element.text()).collect(),
    };
    sink(Piece::Stream(Step::Add { id, pairs: &texts.iter().map(|text| &**text).collect::<Vec<_>>() }))
}
