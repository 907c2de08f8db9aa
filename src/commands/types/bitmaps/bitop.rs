//! `BITOP`: combining strings bit by bit. A shorter string counts as followed by zeros.

use crate::commands::prelude::*;

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    And,
    Or,
    Xor,
    Not,
    /// The bits of the first source that no other has.
    Diff,
    /// The bits of the other sources that the first lacks.
    Diff1,
    /// The bits of the first source that some other has too.
    AndOr,
    /// The bits that exactly one source has.
    One,
}

use Operation::*;

impl Operation {
    fn parse(arg: &[u8], sources: usize) -> Result<Operation> {
        let names = ["AND", "OR", "XOR", "NOT", "DIFF", "DIFF1", "ANDOR", "ONE"];
        let operation =
            one_of(arg, names.into_iter().zip([And, Or, Xor, Not, Diff, Diff1, AndOr, One])).ok_or(SYNTAX)?;
        let needs = match operation {
            Not if sources > 1 => "a single source key",
            Diff | Diff1 | AndOr if sources < 2 => "at least two source keys",
            _ => return Ok(operation),
        };
        Err(format!("ERR BITOP {} must be called with {needs}.", names[operation as usize]).into())
    }
}

pub(super) fn bitop(call: &mut Call) -> Outcome {
    let (target, sources) = (call.args[2], &call.args[3..]);
    let (operation, mut len) = (Operation::parse(call.args[1], sources.len())?, 0);
    for key in sources {
        len = len.max(call.db.string(key)?.map_or(0, <[u8]>::len));
    }
    // `ONE` has to remember which bits any earlier source had.
    let seen_len = if operation == One { len } else { 0 };
    call.db.reserve(len + seen_len)?;
    // Starting from all ones leaves AND's first operand unchanged, and turns XOR into NOT.
    let (mut result, mut seen) =
        (vec![if matches!(operation, And | Not) { u8::MAX } else { 0 }; len], vec![0; seen_len]);
    // The first source comes last, because some operations apply it to the union of the others.
    for (at, key) in sources.iter().enumerate().rev() {
        let source = call.db.peek(key)?.map_or(Ok(&[][..]), |entry| entry.string())?;
        match (operation, at) {
            (And, _) | (AndOr, 0) => fold_into(&mut result, source, |so_far, bits| so_far & bits),
            (Xor | Not, _) => fold_into(&mut result, source, |so_far, bits| so_far ^ bits),
            (Diff, 0) => fold_into(&mut result, source, |others, first| first & !others),
            (Diff1, 0) => fold_into(&mut result, source, |others, first| others & !first),
            (Or | Diff | Diff1 | AndOr, _) => fold_into(&mut result, source, |so_far, bits| so_far | bits),
            (One, _) => {
                for ((once, seen), bits) in result.iter_mut().zip(&mut seen).zip(source) {
                    (*once, *seen) = (*once & !bits | bits & !*seen, *seen | bits);
                }
            }
        }
    }
    if result.is_empty() {
        call.db.remove(target, Event::DEL)?;
    } else {
        call.db.set(target, &result, Attributes::default(), Event::SET)?;
    }
    call.reply.integer(len)
}

/// Once this is inlined, the loop over the rest is a plain fill or nothing at all.
#[inline(always)]
fn fold_into(result: &mut [u8], source: &[u8], combine: impl Fn(u8, u8) -> u8) {
    let (shared, rest) = result.split_at_mut(source.len());
    shared.iter_mut().zip(source).for_each(|(left, &right)| *left = combine(*left, right));
    rest.iter_mut().for_each(|left| *left = combine(*left, 0));
}
