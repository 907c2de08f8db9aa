//! HyperLogLog in exactly Redis's format, since it is stored as a string that clients may read, copy and corrupt.
//!
//! After a header come 16,384 registers. The dense form gives each six bits, and the sparse form is run-length encoded.
//! A register holds a rank: the highest position of the first set bit among the hashes that map to it.

use std::borrow::Cow;

const MAGIC: &[u8] = b"HYLL";
const ENCODING_OFFSET: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
/// The offset of the cached estimate, which is little-endian. Its top bit is set when it is stale.
pub const ESTIMATE_OFFSET: usize = 8;
const HEADER: usize = 16;

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
const RANK_BITS: usize = 64 - INDEX_BITS as usize;
const REGISTER_BITS: usize = 6;
const REGISTER_MASK: u16 = (1 << REGISTER_BITS) - 1;
const DENSE_LEN: usize = HEADER + REGISTERS * REGISTER_BITS / 8;

/// A sparse string turns dense rather than grow past this, which is Redis's default `hll-sparse-max-bytes`.
const MAX_SPARSE_LEN: usize = 3000;
const MAX_RUN_RANK: u8 = 32;
const MAX_RANKED_RUN: usize = 4;
const MAX_SHORT_RUN: usize = 64;

#[derive(Debug, PartialEq)]
pub enum FormatError {
    /// The header or the length is not that of a HyperLogLog.
    WrongType,
    /// The runs do not add up to the registers.
    Corrupt,
}

/// Adjacent registers with the same rank.
#[derive(Clone, Copy)]
struct Run {
    rank: u8,
    len: usize,
}

impl Run {
    /// Decodes the run at the start of `bytes`, and returns it with its encoded size.
    fn read(bytes: &[u8]) -> Option<(Run, usize)> {
        Some(match *bytes {
            [code @ 0x80..=0xff, ..] => (Run { rank: (code >> 2 & 0x1f) + 1, len: usize::from(code & 3) + 1 }, 1),
            [code @ 0..0x40, ..] => (Run { rank: 0, len: usize::from(code) + 1 }, 1),
            [high, low, ..] => (Run { rank: 0, len: usize::from(u16::from_be_bytes([high & 0x3f, low])) + 1 }, 2),
            _ => return None,
        })
    }

    fn encode(self) -> impl Iterator<Item = u8> {
        let [high, low] = (self.len.saturating_sub(1) as u16).to_be_bytes();
        let (bytes, size) = match self {
            Run { len: 0, .. } => ([0, 0], 0),
            Run { rank: 0, len: ..=MAX_SHORT_RUN } => ([low, 0], 1),
            Run { rank: 0, .. } => ([0x40 | high, low], 2),
            Run { rank, .. } => ([0x80 | (rank - 1) << 2 | low, 0], 1),
        };
        bytes.into_iter().take(size)
    }
}

/// Borrows the stored string, and copies it at the first change.
pub struct HyperLogLog<'a>(Cow<'a, [u8]>);

impl Default for HyperLogLog<'_> {
    fn default() -> Self {
        let mut bytes = MAGIC.to_vec();
        bytes.resize(HEADER, 0);
        bytes[ENCODING_OFFSET] = SPARSE;
        bytes.extend(Run { rank: 0, len: REGISTERS }.encode());
        let mut empty = HyperLogLog(bytes.into());
        empty.invalidate_estimate();
        empty
    }
}

impl<'a> HyperLogLog<'a> {
    pub fn open(bytes: &'a [u8]) -> Result<Self, FormatError> {
        if !bytes.starts_with(MAGIC) || bytes.len() < HEADER {
            return Err(FormatError::WrongType);
        }
        match bytes[ENCODING_OFFSET] {
            SPARSE if bytes.len() > HEADER + 2 * REGISTERS => Err(FormatError::Corrupt),
            SPARSE => Ok(HyperLogLog(bytes.into())),
            DENSE if bytes.len() == DENSE_LEN => Ok(HyperLogLog(bytes.into())),
            _ => Err(FormatError::WrongType),
        }
    }

    /// Returns the new bytes, or `None` if nothing has changed since `open`.
    pub fn into_changed(self) -> Option<Vec<u8>> {
        if let Cow::Owned(bytes) = self.0 { Some(bytes) } else { None }
    }

    pub fn cached_estimate(&self) -> Option<u64> {
        self.0[ESTIMATE_OFFSET..].first_chunk().map(|&bytes| u64::from_le_bytes(bytes)).filter(|known| known >> 63 == 0)
    }

    pub fn add(&mut self, element: &[u8]) -> Result<(), FormatError> {
        let hash = murmur_hash(element);
        let rank = (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() + 1;
        self.raise(hash as usize % REGISTERS, rank as u8)
    }

    /// Raises each register to at least its rank in `union`.
    pub fn merge(&mut self, union: &Union) -> Result<(), FormatError> {
        if union.has_dense_part {
            self.make_dense()?;
        }
        self.invalidate_estimate();
        let mut used = union.ranks.iter().enumerate().filter(|&(_, &rank)| rank > 0);
        used.try_for_each(|(index, &rank)| self.raise(index, rank))
    }

    fn is_dense(&self) -> bool {
        self.0[ENCODING_OFFSET] == DENSE
    }

    fn invalidate_estimate(&mut self) {
        self.0.to_mut()[HEADER - 1] |= 0x80;
    }

    fn raise(&mut self, index: usize, rank: u8) -> Result<(), FormatError> {
        if !self.is_dense() && rank <= MAX_RUN_RANK && self.raise_sparse(index, rank)? {
            return Ok(());
        }
        self.make_dense()?;
        if dense_rank(&self.0, index) < rank {
            set_dense_rank(self.0.to_mut(), index, rank);
            self.invalidate_estimate();
        }
        Ok(())
    }

    /// Raises a register to at least `rank`. Returns false if the sparse form would grow too large.
    fn raise_sparse(&mut self, index: usize, rank: u8) -> Result<bool, FormatError> {
        let (mut previous, mut at, mut before) = (HEADER, HEADER, index);
        let (run, size) = loop {
            match Run::read(&self.0[at..]).ok_or(FormatError::Corrupt)? {
                (run, size) if before < run.len => break (run, size),
                (run, size) => (previous, at, before) = (at, at + size, before - run.len),
            }
        };
        if run.rank >= rank {
            return Ok(true);
        }
        let parts = [Run { len: before, ..run }, Run { rank, len: 1 }, Run { len: run.len - before - 1, ..run }];
        let encoded = || parts.into_iter().flat_map(Run::encode);
        let growth = encoded().count().saturating_sub(size);
        if growth > 0 && self.0.len() + growth > MAX_SPARSE_LEN {
            return Ok(false);
        }
        self.0.to_mut().splice(at..at + size, encoded());
        join_runs(self.0.to_mut(), previous);
        self.invalidate_estimate();
        Ok(true)
    }

    fn make_dense(&mut self) -> Result<(), FormatError> {
        if !self.is_dense() {
            let mut dense = self.0[..HEADER].to_vec();
            dense.resize(DENSE_LEN, 0);
            dense[ENCODING_OFFSET] = DENSE;
            self.visit_ranks(|index, rank| set_dense_rank(&mut dense, index, rank))?;
            self.0 = dense.into();
        }
        Ok(())
    }

    /// Calls `visit` with the index and rank of each register. Registers that are zero may be skipped.
    fn visit_ranks(&self, mut visit: impl FnMut(usize, u8)) -> Result<(), FormatError> {
        if self.is_dense() {
            (0..REGISTERS).for_each(|index| visit(index, dense_rank(&self.0, index)));
            return Ok(());
        }
        let (mut rest, mut next) = (&self.0[HEADER..], 0);
        while !rest.is_empty() {
            let (run, size) =
                Run::read(rest).filter(|(run, _)| next + run.len <= REGISTERS).ok_or(FormatError::Corrupt)?;
            if run.rank > 0 {
                (next..next + run.len).for_each(|index| visit(index, run.rank));
            }
            (rest, next) = (&rest[size..], next + run.len);
        }
        if next == REGISTERS { Ok(()) } else { Err(FormatError::Corrupt) }
    }
}

/// Joins adjacent runs of equal rank after a change. It scans exactly as far as Redis does, to produce the same bytes.
fn join_runs(bytes: &mut Vec<u8>, mut at: usize) {
    const MAX_SCANNED_RUNS: usize = 5;
    for _ in 0..MAX_SCANNED_RUNS {
        let Some((run, size)) = Run::read(&bytes[at..]) else { return };
        match Run::read(&bytes[at + size..]) {
            Some((next, _)) if run.rank > 0 && next.rank == run.rank && run.len + next.len <= MAX_RANKED_RUN => {
                bytes.splice(at..at + 2, Run { len: run.len + next.len, ..run }.encode());
            }
            _ => at += size,
        }
    }
}

/// The offset of the two bytes that hold a register, and its bit shift in them. Both bytes are always in bounds.
fn dense_position(index: usize) -> (usize, usize) {
    let bit = HEADER * 8 + index * REGISTER_BITS;
    let at = (bit / 8).min(DENSE_LEN - 2);
    (at, bit - at * 8)
}

fn dense_rank(bytes: &[u8], index: usize) -> u8 {
    let (at, shift) = dense_position(index);
    (u16::from_le_bytes([bytes[at], bytes[at + 1]]) >> shift & REGISTER_MASK) as u8
}

fn set_dense_rank(bytes: &mut [u8], index: usize, rank: u8) {
    let (at, shift) = dense_position(index);
    let pair = u16::from_le_bytes([bytes[at], bytes[at + 1]]) & !(REGISTER_MASK << shift) | u16::from(rank) << shift;
    bytes[at..at + 2].copy_from_slice(&pair.to_le_bytes());
}

/// The highest rank that each register has in any of several HyperLogLogs.
pub struct Union {
    ranks: [u8; REGISTERS],
    has_dense_part: bool,
}

impl Default for Union {
    fn default() -> Union {
        Union { ranks: [0; REGISTERS], has_dense_part: false }
    }
}

impl Union {
    pub fn include(&mut self, part: &HyperLogLog) -> Result<(), FormatError> {
        self.has_dense_part |= part.is_dense();
        part.visit_ranks(|index, rank| self.ranks[index] = self.ranks[index].max(rank))
    }

    /// Estimates the cardinality with Ertl's improved estimator (arXiv:1702.01284). The result is below 2^63.
    pub fn estimate(&self) -> u64 {
        let mut histogram = [0u32; 1 << REGISTER_BITS];
        self.ranks.iter().for_each(|&rank| histogram[usize::from(rank)] += 1);
        let (registers, histogram) = (REGISTERS as f64, histogram.map(f64::from));
        let saturated = registers * tau((registers - histogram[RANK_BITS + 1]) / registers);
        let sum = histogram[1..=RANK_BITS].iter().rfold(saturated, |sum, count| (sum + count) * 0.5);
        let sum = sum + registers * sigma(histogram[0] / registers);
        ((0.5 * std::f64::consts::LOG2_E * registers * registers / sum).round() as i64).cast_unsigned()
    }
}

/// The correction for the share of registers that are empty.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight, mut sum, mut last) = (share, 1.0, share, f64::NAN);
    while sum != last {
        power *= power;
        (last, sum, weight) = (sum, sum + power * weight, weight * 2.0);
    }
    sum
}

/// The correction for the share of registers that are not at their highest rank.
fn tau(share: f64) -> f64 {
    if share == 0.0 || share == 1.0 {
        return 0.0;
    }
    let (mut root, mut weight, mut sum, mut last) = (share, 1.0, 1.0 - share, f64::NAN);
    while sum != last {
        (root, weight) = (root.sqrt(), weight * 0.5);
        (last, sum) = (sum, sum - (1.0 - root).powi(2) * weight);
    }
    sum / 3.0
}

/// MurmurHash64A, with Redis's seed.
fn murmur_hash(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    const FACTOR: u64 = 0xc6a4_a793_5bd1_e995;
    let fold = |word: u64| word ^ word >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = SEED ^ (bytes.len() as u64).wrapping_mul(FACTOR);
    for &word in words {
        hash = (hash ^ fold(u64::from_le_bytes(word).wrapping_mul(FACTOR)).wrapping_mul(FACTOR)).wrapping_mul(FACTOR);
    }
    if !tail.is_empty() {
        hash = (hash ^ tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte))).wrapping_mul(FACTOR);
    }
    fold(fold(hash).wrapping_mul(FACTOR))
}
