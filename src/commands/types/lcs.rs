//! `LCS`: the longest common subsequence of two strings. Its table has one bit per cell and fills 64 cells at a time.

use crate::commands::prelude::*;
use crate::keyspace::YieldFn;

/// The largest table that Redis accepts by default. Here it takes 16 MB and two million word operations.
const MAX_CELLS: usize = 1 << 27;

const WORD_BITS: usize = u64::BITS as usize;

/// How many words of the table are filled between calls to `may_continue`. That is about a microsecond of work.
const WORDS_PER_CHECK: usize = 512;

#[derive(Default)]
struct Options {
    len: bool,
    idx: bool,
    with_match_len: bool,
    min_match_len: usize,
}

impl Options {
    fn parse(mut args: &[&[u8]]) -> Result<Options> {
        let mut options = Options::default();
        while let Some(option) = args.split_off_first() {
            match option {
                _ if is(option, "len") => options.len = true,
                _ if is(option, "idx") => options.idx = true,
                _ if is(option, "withmatchlen") => options.with_match_len = true,
                _ if is(option, "minmatchlen") => options.min_match_len = count_or_zero(next_arg(&mut args)?)?,
                _ => return Err(SYNTAX),
            }
        }
        if options.len && options.idx {
            return Err(Error::fixed("ERR If you want both the length and indexes, please just use IDX."));
        }
        Ok(options)
    }
}

/// A part of the subsequence that is contiguous in both strings.
struct Match {
    starts: [usize; 2],
    len: usize,
}

pub(super) fn lcs(call: &mut Call) -> Outcome {
    let keys = &call.args[1..3];
    let mut length_of = |key| {
        let string = call.db.peek(key)?.map_or(Ok(&[][..]), |entry| entry.string());
        string.map(<[u8]>::len).or(Err(Error::fixed("ERR The specified keys must contain string values")))
    };
    let (a_len, b_len) = (length_of(keys[0])?, length_of(keys[1])?);
    let options = Options::parse(&call.args[3..])?;
    if (a_len + 1).saturating_mul(b_len + 1) > MAX_CELLS {
        return Err(Error::fixed("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"));
    }
    call.db.reserve(working_memory(a_len, b_len))?;
    call.db.with_entries(keys, |entries, may_continue| {
        let string = |n: usize| entries[n].map_or(Ok(&[][..]), |entry| entry.string());
        let (a, b) = (string(0)?, string(1)?);
        write_result(&mut call.reply, a, &find_matches(a, b, may_continue), &options)
    })
}

fn write_result(reply: &mut Reply, a: &[u8], matches: &[Match], options: &Options) -> Outcome {
    let len: usize = matches.iter().map(|part| part.len).sum();
    if options.idx {
        write_matches(reply, matches, len, options)
    } else if options.len {
        reply.integer(len)
    } else {
        reply.bulk(matches.iter().rev().flat_map(|part| &a[part.starts[0]..][..part.len]).copied().collect::<Vec<_>>())
    }
}

fn write_matches(reply: &mut Reply, matches: &[Match], len: usize, options: &Options) -> Outcome {
    let shown = matches.iter().filter(|part| part.len >= options.min_match_len);
    reply.map(2)?;
    reply.field("matches")?.array(shown.clone().count())?;
    for part in shown {
        reply.array(2 + usize::from(options.with_match_len))?;
        for start in part.starts {
            reply.array(2)?;
            reply.integer(start)?;
            reply.integer(start + part.len - 1)?;
        }
        if options.with_match_len {
            reply.integer(part.len)?;
        }
    }
    reply.field("len")?.integer(len)
}

/// The bytes needed for the table, for a mask per distinct byte of `a`, and for the growing vector of matches.
fn working_memory(a_len: usize, b_len: usize) -> usize {
    let rows = a_len + 1 + a_len.min(256);
    rows * b_len.div_ceil(WORD_BITS) * size_of::<u64>() + 3 * a_len.min(b_len) * size_of::<Match>()
}

/// Returns the matches, last first. Among equally long subsequences it picks the same one as Redis.
fn find_matches(a: &[u8], b: &[u8], may_continue: YieldFn) -> Vec<Match> {
    let (table, width) = (build_table(a, b, may_continue), b.len().div_ceil(WORD_BITS));
    let (mut matches, mut i, mut j) = (Vec::<Match>::new(), a.len(), b.len());
    while i > 0 && j > 0 && may_continue() {
        if a[i - 1] == b[j - 1] {
            let joined = matches.pop_if(|part| part.starts == [i, j]).map_or(0, |part| part.len);
            (i, j) = (i - 1, j - 1);
            matches.push(Match { starts: [i, j], len: joined + 1 });
        } else if table[i * width + (j - 1) / WORD_BITS] >> ((j - 1) % WORD_BITS) & 1 == 0 {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    matches
}

/// Bit `j` of row `i` is clear if `a[..i]` has a longer common subsequence with `b[..=j]` than with `b[..j]`.
/// Each row follows from the one above by an addition (the bit-vector method of Crochemore, Iliopoulos, Pinzon, Reid).
fn build_table(a: &[u8], b: &[u8], may_continue: YieldFn) -> Vec<u64> {
    let width = b.len().div_ceil(WORD_BITS);
    let mut masks = [const { None }; 256];
    let mut table = Vec::with_capacity((a.len() + 1) * width);
    table.resize(width, u64::MAX);
    for &byte in a.iter().take_while(|_| width > 0 && may_continue()) {
        let mask = masks[usize::from(byte)].get_or_insert_with(|| positions_of(byte, b));
        let mut carry = 0;
        for chunk in mask.chunks(WORDS_PER_CHECK).take_while(|_| may_continue()) {
            for &positions in chunk {
                let above = table[table.len() - width];
                let sum = u128::from(above) + u128::from(above & positions) + carry;
                table.push(sum as u64 | above & !positions);
                carry = sum >> WORD_BITS;
            }
        }
    }
    table
}

fn positions_of(byte: u8, text: &[u8]) -> Vec<u64> {
    let mut positions = vec![0; text.len().div_ceil(WORD_BITS)];
    memchr::memchr_iter(byte, text).for_each(|at| positions[at / WORD_BITS] |= 1 << (at % WORD_BITS));
    positions
}
