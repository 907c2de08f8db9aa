//! Reads RDB values piece by piece. Lengths in the input are untrusted, so buffers grow only as bytes arrive.

use std::io::Read;

use super::{COMPRESSED, INTEGER_8, INTEGER_16, INTEGER_32, LENGTH_32, LENGTH_64};
use super::{Encoding, Error, Piece, Result, Sink, listpack, lzf, ziplist};
use crate::number::double;
use crate::number::little_endian::signed;
use crate::values::{Element, Kind};

/// Memory is requested in steps of at least this much. The first step needs no request.
const STEP: usize = 64 << 10;

// The two kinds of node in a list of listpacks.
const ONE_ELEMENT: u64 = 1;
const LISTPACK: u64 = 2;

/// Reads a few bytes at a time, so `R` should be buffered.
pub struct Reader<'r, R> {
    source: R,
    ask_for_memory: &'r mut dyn FnMut(usize) -> crate::error::Result<()>,
    held: usize,
    granted: usize,
}

impl<'r, R: Read> Reader<'r, R> {
    /// `ask_for_memory` is called before the reader's peak memory use grows, with the number of extra bytes.
    pub fn new(source: R, ask_for_memory: &'r mut dyn FnMut(usize) -> crate::error::Result<()>) -> Self {
        Reader { source, ask_for_memory, held: 0, granted: STEP }
    }

    pub fn value(&mut self, encoding: Encoding, sink: Sink) -> Result<()> {
        let kind = encoding.kind();
        self.scoped(|reader| match encoding {
            Encoding::String => sink(Piece::Text(&reader.string()?)),
            Encoding::List | Encoding::Set => reader.repeat(|reader| sink(Piece::Text(&reader.string()?))),
            Encoding::Hash => {
                reader.repeat(|reader| sink(Piece::Field { name: &reader.string()?, value: &reader.string()? }))
            }
            Encoding::SortedSet => {
                reader.repeat(|reader| sink(scored(&reader.string()?, Some(f64::from_le_bytes(reader.bytes()?)))?))
            }
            Encoding::SortedSetWithTextScores => {
                reader.repeat(|reader| sink(scored(&reader.string()?, reader.score()?)?))
            }
            Encoding::Intset => unpack(ziplist::integers(&reader.string()?)?, kind, sink),
            Encoding::ListZiplist | Encoding::HashZiplist | Encoding::SortedSetZiplist => {
                unpack(ziplist::elements(&reader.string()?)?, kind, sink)
            }
            Encoding::SetListpack | Encoding::HashListpack | Encoding::SortedSetListpack => {
                unpack(listpack::elements(&reader.string()?)?, kind, sink)
            }
            Encoding::ListOfZiplists => reader.repeat(|reader| reader.value(Encoding::ListZiplist, sink)),
            Encoding::ListOfListpacks => reader.repeat(|reader| match reader.length()? {
                ONE_ELEMENT => sink(Piece::Text(&reader.string()?)),
                LISTPACK => unpack(listpack::elements(&reader.string()?)?, kind, sink),
                _ => Err(Error::Corrupt("list")),
            }),
            Encoding::Stream
            | Encoding::StreamWithHistory
            | Encoding::StreamWithActivity
            | Encoding::StreamWithProducers
            | Encoding::StreamWithReleased => reader.stream(encoding, sink),
        })
    }

    pub fn bytes<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.source.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    pub fn byte(&mut self) -> Result<u8> {
        self.bytes().map(|[byte]| byte)
    }

    pub fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    /// Reads a string, whose memory stays counted until the enclosing [`Reader::scoped`] ends.
    pub fn string(&mut self) -> Result<Vec<u8>> {
        let number = match self.byte()? {
            INTEGER_8 => signed(&self.bytes::<1>()?),
            INTEGER_16 => signed(&self.bytes::<2>()?),
            INTEGER_32 => signed(&self.bytes::<4>()?),
            COMPRESSED => return self.compressed(),
            first => return self.length_from(first).and_then(|len| self.plain(len)),
        };
        Ok(Element::Number(number).text().to_vec())
    }

    /// Runs `read`, and then stops counting the memory of the strings that it read. It must not keep them.
    pub fn scoped<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let held = self.held;
        let result = read(self);
        self.held = held;
        result
    }

    /// Reads a count, and then calls `item` that many times.
    pub(super) fn repeat(&mut self, mut item: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        (0..self.length()?).try_for_each(|_| self.scoped(&mut item))
    }

    /// Counts `bytes` that are about to be allocated, and asks for more memory if necessary.
    pub(super) fn reserve(&mut self, bytes: usize) -> Result<()> {
        self.held = self.held.saturating_add(bytes);
        if self.held > self.granted {
            let more = (self.held - self.granted).max(STEP);
            (self.ask_for_memory)(more)?;
            self.granted = self.granted.saturating_add(more);
        }
        Ok(())
    }

    fn length_from(&mut self, first: u8) -> Result<u64> {
        match first {
            ..0x40 => Ok(first.into()),
            0x40..LENGTH_32 => Ok(u16::from_be_bytes([first & 0x3f, self.byte()?]).into()),
            LENGTH_32 => Ok(u32::from_be_bytes(self.bytes()?).into()),
            LENGTH_64 => Ok(u64::from_be_bytes(self.bytes()?)),
            _ => Err(Error::Corrupt("length")),
        }
    }

    fn plain(&mut self, len: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while let missing @ 1.. = len - bytes.len() as u64 {
            let (start, step) = (bytes.len(), missing.min(bytes.len().max(STEP) as u64) as usize);
            self.reserve(step)?;
            bytes.reserve_exact(step);
            bytes.resize(start + step, 0);
            self.source.read_exact(&mut bytes[start..])?;
        }
        Ok(bytes)
    }

    fn compressed(&mut self) -> Result<Vec<u8>> {
        const DAMAGED: Error = Error::Corrupt("compressed string");
        let (stored_len, len) = (self.length()?, self.length()?);
        let stored = self.plain(stored_len)?;
        let len = usize::try_from(len).ok().filter(|len| len / lzf::MAX_RATIO <= stored.len()).ok_or(DAMAGED)?;
        self.reserve(len)?;
        lzf::decompress(&stored, len).ok_or(DAMAGED)
    }

    /// Reads a score in text form. The lengths 253 to 255 stand for NaN and the two infinities.
    fn score(&mut self) -> Result<Option<f64>> {
        Ok(match self.byte()? {
            253 => None,
            254 => Some(f64::INFINITY),
            255 => Some(f64::NEG_INFINITY),
            len => double::parse_bound(&self.plain(len.into())?),
        })
    }
}

fn scored(member: &[u8], score: Option<f64>) -> Result<Piece<'_>> {
    Ok(Piece::Scored { member, score: score.filter(|score| !score.is_nan()).ok_or(Error::Corrupt("score"))? })
}

/// Passes packed elements to `sink`. In a hash a value follows each field, and in a sorted set a score each member.
fn unpack<'a>(elements: impl Iterator<Item = Element<'a>>, kind: Kind, sink: Sink) -> Result<()> {
    let mut texts = elements.map(Element::text);
    while let Some(first) = texts.next() {
        let mut second = || texts.next().ok_or(Error::Corrupt("pair"));
        match kind {
            Kind::Hash => sink(Piece::Field { name: &first, value: &second()? })?,
            Kind::SortedSet => sink(scored(&first, double::parse_bound(&second()?))?)?,
            _ => sink(Piece::Text(&first))?,
        }
    }
    Ok(())
}
