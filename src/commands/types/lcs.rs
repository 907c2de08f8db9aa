//! `LCS`: the longest common subsequence of two strings, worked out 64 cells at a time in a table of one bit a cell.

use crate::commands::prelude::*;
use crate::keyspace::Pace;

/// The largest table that Redis takes by default. Here that is 16 MB, filled in two million steps.
const MAX_CELLS: usize = 1 << 27;

const WORD: usize = u64::BITS as usize;

/// About a microsecond of work.
const WORDS_PER_PACE: usize = 512;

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
            if is(option, "len") {
                options.len = true;
            } else if is(option, "idx") {
                options.idx = true;
            } else if is(option, "withmatchlen") {
                options.with_match_len = true;
            } else if is(option, "minmatchlen") {
                options.min_match_len = integer(args.split_off_first().ok_or(SYNTAX)?)?.try_into().unwrap_or(0);
            } else {
                return Err(SYNTAX);
            }
        }
        if options.len && options.idx {
            return Err(Error::fixed("ERR If you want both the length and indexes, please just use IDX."));
        }
        Ok(options)
    }
}

/// A stretch of the subsequence that is unbroken in both strings.
struct Run {
    starts: [usize; 2],
    len: usize,
}

pub fn lcs(call: &mut Call) -> Outcome {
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
    call.db.with_entries(keys, |entries, pace| {
        let string = |n: usize| entries[n].map_or(Ok(&[][..]), |entry| entry.string());
        let (a, b) = (string(0)?, string(1)?);
        write_result(&mut call.reply, a, &common_runs(a, b, pace), &options)
    })
}

fn write_result(reply: &mut Reply, a: &[u8], runs: &[Run], options: &Options) -> Outcome {
    let len: usize = runs.iter().map(|run| run.len).sum();
    if options.idx {
        write_matches(reply, runs, len, options)
    } else if options.len {
        reply.integer(len)
    } else {
        reply.bulk(runs.iter().rev().flat_map(|run| &a[run.starts[0]..][..run.len]).copied().collect::<Vec<_>>())
    }
}

fn write_matches(reply: &mut Reply, runs: &[Run], len: usize, options: &Options) -> Outcome {
    let shown = runs.iter().filter(|run| run.len >= options.min_match_len);
    reply.map(2)?;
    reply.bulk("matches")?;
    reply.array(shown.clone().count())?;
    for run in shown {
        reply.array(2 + usize::from(options.with_match_len))?;
        for start in run.starts {
            reply.array(2)?;
            reply.integer(start)?;
            reply.integer(start + run.len - 1)?;
        }
        if options.with_match_len {
            reply.integer(run.len)?;
        }
    }
    reply.bulk("len")?;
    reply.integer(len)
}

/// The table, a mask for each distinct byte of `a`, and the runs in a vector that doubles.
fn working_memory(a_len: usize, b_len: usize) -> usize {
    let rows = a_len + 1 + a_len.min(256);
    rows * b_len.div_ceil(WORD) * size_of::<u64>() + 3 * a_len.min(b_len) * size_of::<Run>()
}

/// The last run first. Among subsequences of one length, it picks the one that Redis does.
fn common_runs(a: &[u8], b: &[u8], pace: Pace) -> Vec<Run> {
    let (table, width) = (table(a, b, pace), b.len().div_ceil(WORD));
    let (mut runs, mut i, mut j) = (Vec::<Run>::new(), a.len(), b.len());
    while i > 0 && j > 0 && pace() {
        if a[i - 1] == b[j - 1] {
            let joined = runs.pop_if(|run| run.starts == [i, j]).map_or(0, |run| run.len);
            (i, j) = (i - 1, j - 1);
            runs.push(Run { starts: [i, j], len: joined + 1 });
        } else if table[i * width + (j - 1) / WORD] >> ((j - 1) % WORD) & 1 == 0 {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}

/// Bit `j` of row `i` is clear if `a[..i]` has more in common with `b[..=j]` than with `b[..j]`.
/// One addition gives a row from the row above: the bit-vector method of Crochemore, Iliopoulos, Pinzon and Reid.
fn table(a: &[u8], b: &[u8], pace: Pace) -> Vec<u64> {
    let width = b.len().div_ceil(WORD);
    let mut masks = [const { None }; 256];
    let mut table = Vec::with_capacity((a.len() + 1) * width);
    table.resize(width, u64::MAX);
    for &byte in a.iter().take_while(|_| width > 0 && pace()) {
        let mask = masks[usize::from(byte)].get_or_insert_with(|| places_of(byte, b));
        let mut carry = 0;
        for stretch in mask.chunks(WORDS_PER_PACE).take_while(|_| pace()) {
            for &places in stretch {
                let above = table[table.len() - width];
                let sum = u128::from(above) + u128::from(above & places) + carry;
                table.push(sum as u64 | above & !places);
                carry = sum >> WORD;
            }
        }
    }
    table
}

fn places_of(byte: u8, text: &[u8]) -> Vec<u64> {
    let mut places = vec![0; text.len().div_ceil(WORD)];
    memchr::memchr_iter(byte, text).for_each(|at| places[at / WORD] |= 1 << (at % WORD));
    places
}
