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

/// The reader is about to allocate `more` bytes, and will then hold `total`.
#[derive(Clone, Copy, Debug)]
pub struct MemoryRequest {
    pub more: usize,
    pub total: usize,
}

pub type AskForMemory<'r> = &'r mut dyn FnMut(MemoryRequest) -> crate::error::Result<()>;

/// Reads a few bytes at a time, so `R` should be buffered.
pub struct Reader<'r, R> {
    source: R,
    ask_for_memory: AskForMemory<'r>,
    held: usize,
    granted: usize,
    /// Kept from one compressed string to the next, to save allocating it.
    compressed: Vec<u8>,
}

impl<'r, R: Read> Reader<'r, R> {
    pub fn new(source: R, ask_for_memory: AskForMemory<'r>) -> Self {
        Reader { source, ask_for_memory, held: 0, granted: STEP, compressed: Vec::new() }
    }

    pub(super) fn source_mut(&mut self) -> &mut R {
        &mut self.source
    }

    pub fn value(&mut self, encoding: Encoding, sink: Sink) -> Result<()> {
        let kind = encoding.kind();
        self.scoped(|reader| match encoding {
            Encoding::String => sink(Piece::Text(&reader.string()?)),
            Encoding::List | Encoding::Set => reader.repeat(|reader| sink(Piece::Text(&reader.string()?))),
            Encoding::Hash => reader.repeat(|reader| {
                sink(Piece::Field { name: &reader.string()?, value: &reader.string()?, deadline: None })
            }),
            Encoding::HashWithDeadlines => reader.hash_with_deadlines(sink),
            Encoding::HashListpackWithDeadlines => reader.listpack_with_deadlines(sink),
            Encoding::ValkeyHashWithDeadlines => reader.valkey_hash_with_deadlines(sink),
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

    #[inline]
    pub fn bytes<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.source.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        self.bytes().map(|[byte]| byte)
    }

    #[inline]
    pub fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    /// Reads a string, whose memory stays counted until the enclosing [`Reader::scoped`] ends.
    pub fn string(&mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.append_string(&mut bytes).map(|()| bytes)
    }

    /// As `string`, into a buffer of the caller's.
    #[inline]
    pub(super) fn append_string(&mut self, out: &mut Vec<u8>) -> Result<()> {
        let number = match self.byte()? {
            INTEGER_8 => signed(&self.bytes::<1>()?),
            INTEGER_16 => signed(&self.bytes::<2>()?),
            INTEGER_32 => signed(&self.bytes::<4>()?),
            COMPRESSED => return self.compressed(out),
            first => return self.length_from(first).and_then(|len| self.plain(len, out)),
        };
        out.extend_from_slice(&Element::Number(number).text());
        Ok(())
    }

    /// Runs `read`, and then stops counting the memory of the strings that it read. It must not keep them.
    #[inline]
    pub fn scoped<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let held = self.held;
        let result = read(self);
        (self.held, self.granted) = (held, self.granted.min(held.saturating_add(STEP)));
        result
    }

    /// Reads a count, and then calls `item` that many times.
    pub(super) fn repeat(&mut self, mut item: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        (0..self.length()?).try_for_each(|_| self.scoped(&mut item))
    }

    /// Counts `bytes` that are about to be allocated, and asks for more memory if necessary.
    #[inline]
    pub(super) fn reserve(&mut self, bytes: usize) -> Result<()> {
        self.held = self.held.saturating_add(bytes);
        if self.held > self.granted {
            let more = (self.held - self.granted).max(STEP);
            let total = self.granted.saturating_add(more);
            (self.ask_for_memory)(MemoryRequest { more, total })?;
            self.granted = total;
        }
        Ok(())
    }

    #[inline]
    fn length_from(&mut self, first: u8) -> Result<u64> {
        match first {
            ..0x40 => Ok(first.into()),
            0x40..LENGTH_32 => Ok(u16::from_be_bytes([first & 0x3f, self.byte()?]).into()),
            LENGTH_32 => Ok(u32::from_be_bytes(self.bytes()?).into()),
            LENGTH_64 => Ok(u64::from_be_bytes(self.bytes()?)),
            _ => Err(Error::Corrupt("length")),
        }
    }

    #[inline]
    fn plain(&mut self, len: u64, out: &mut Vec<u8>) -> Result<()> {
        let mut done = 0;
        while done < len {
            let (start, step) = (out.len(), (len - done).min(done.max(STEP as u64)) as usize);
            self.reserve(step)?;
            out.reserve_exact(step);
            out.resize(start + step, 0);
            self.source.read_exact(&mut out[start..])?;
            done += step as u64;
        }
        Ok(())
    }

    fn compressed(&mut self, out: &mut Vec<u8>) -> Result<()> {
        const DAMAGED: Error = Error::Corrupt("compressed string");
        let (stored_len, len, mut stored) = (self.length()?, self.length()?, std::mem::take(&mut self.compressed));
        self.plain(stored_len, &mut stored)?;
        let len = usize::try_from(len).ok().filter(|len| len / lzf::MAX_RATIO <= stored.len()).ok_or(DAMAGED)?;
        self.reserve(len)?;
        lzf::decompress(&stored, len, out).ok_or(DAMAGED)?;
        if stored.capacity() <= STEP / 4 {
            stored.clear();
            self.compressed = stored;
        }
        Ok(())
    }

    /// Reads a score in text form. The lengths 253 to 255 stand for NaN and the two infinities.
    fn score(&mut self) -> Result<Option<f64>> {
        Ok(match self.byte()? {
            253 => None,
            254 => Some(f64::INFINITY),
            255 => Some(f64::NEG_INFINITY),
            len => {
                let mut text = Vec::new();
                self.plain(len.into(), &mut text)?;
                double::parse_bound(&text)
            }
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
            Kind::Hash => sink(Piece::Field { name: &first, value: &second()?, deadline: None })?,
            Kind::SortedSet => sink(scored(&first, double::parse_bound(&second()?))?)?,
            _ => sink(Piece::Text(&first))?,
        }
    }
    Ok(())
}
