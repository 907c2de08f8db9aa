//! Commands on lists.

use super::popping::{ALL_BUT_TIMEOUT, COUNTED_AFTER_TIMEOUT, PopEnd, blocking_multi_pop, multi_pop};
use crate::commands::prelude::*;
use crate::values::{Editor, Element, End, Kind, List};

pub const COMMANDS: &[Command] = &[
    command("lpush", -3, &[GROW, FAST], Keys::FIRST, |call| push(call, End::Front, IfMissing::Create)).uses([INSERT]),
    command("rpush", -3, &[GROW, FAST], Keys::FIRST, |call| push(call, End::Back, IfMissing::Create)).uses([INSERT]),
    command("lpushx", -3, &[GROW, FAST], Keys::FIRST, |call| push(call, End::Front, IfMissing::Skip)).uses([INSERT]),
    command("rpushx", -3, &[GROW, FAST], Keys::FIRST, |call| push(call, End::Back, IfMissing::Skip)).uses([INSERT]),
    command("lpop", -2, &[WRITE, FAST], Keys::FIRST, |call| pop(call, End::Front)).uses([TAKE]),
    command("rpop", -2, &[WRITE, FAST], Keys::FIRST, |call| pop(call, End::Back)).uses([TAKE]),
    command("lmpop", -4, &[WRITE], Keys::Counted { at: 1, after_target: false }, multi_pop::<End>).uses([TAKE]),
    command("lmove", 5, &[GROW], Keys::FIRST_TWO, lmove).uses([TAKE, INSERT]),
    command("rpoplpush", 3, &[GROW], Keys::FIRST_TWO, |call| move_element(call, End::Back, End::Front))
        .uses([TAKE, INSERT]),
    command("blpop", -3, &[WRITE, Flags::BLOCKING], ALL_BUT_TIMEOUT, |call| blocking_pop(call, End::Front))
        .uses([TAKE]),
    command("brpop", -3, &[WRITE, Flags::BLOCKING], ALL_BUT_TIMEOUT, |call| blocking_pop(call, End::Back)).uses([TAKE]),
    command("blmpop", -5, &[WRITE, Flags::BLOCKING], COUNTED_AFTER_TIMEOUT, blocking_multi_pop::<End>).uses([TAKE]),
    command("blmove", 6, &[GROW, Flags::BLOCKING], Keys::FIRST_TWO, blmove).uses([TAKE, INSERT]),
    command("brpoplpush", 4, &[GROW, Flags::BLOCKING], Keys::FIRST_TWO, |call| {
        blocking_move(call, End::Back, End::Front)
    })
    .uses([TAKE, INSERT]),
    command("llen", 2, &[READ, FAST], Keys::FIRST, llen).uses([INSPECT]),
    command("lindex", 3, &[READ], Keys::FIRST, lindex),
    command("lrange", 4, &[READ], Keys::FIRST, lrange),
    command("lpos", -3, &[READ, LENGTHY], Keys::FIRST, lpos),
    command("lset", 4, &[GROW], Keys::FIRST, lset).uses([UPDATE]),
    command("linsert", 5, &[GROW, LENGTHY], Keys::FIRST, linsert).uses([INSERT]),
    command("lrem", 4, &[WRITE, LENGTHY], Keys::FIRST, lrem).uses([DELETE]),
    command("ltrim", 4, &[WRITE], Keys::FIRST, ltrim).uses([DELETE]),
];

/// What a push does if the key does not exist.
#[derive(Clone, Copy, PartialEq)]
enum IfMissing {
    Create,
    Skip,
}

fn push_event(end: End) -> Event {
    end.choose(Event("lpush"), Event("rpush"))
}

fn pop_event(end: End) -> Event {
    end.choose(Event("lpop"), Event("rpop"))
}

fn push(call: &mut Call, end: End, if_missing: IfMissing) -> Outcome {
    let len = call.db.edit(call.args[1], push_event(end), |list: &mut Editor<List>| {
        if if_missing == IfMissing::Create || list.view().len() > 0 {
            call.args[2..].iter().for_each(|text| list.push(end, text));
        }
        Ok(list.view().len())
    })?;
    call.reply.integer(len)
}

fn pop(call: &mut Call, end: End) -> Outcome {
    if call.args.len() > 3 {
        return Err(wrong_arity(call.name()));
    }
    let key = call.args[1];
    match optional_count(&call.args[2..])? {
        None if !pop_one(call, key, end, |_| Ok(()))? => call.reply.null(),
        Some(count) if !pop_many(call, key, end, count, |_| Ok(()))? => call.reply.null_array(),
        _ => Ok(()),
    }
}

/// Pops one element and replies with it, after whatever `header` writes. Returns false if the list does not exist.
#[inline]
fn pop_one(call: &mut Call, key: &[u8], end: End, header: impl FnOnce(&mut Reply) -> Outcome) -> Result<bool> {
    call.db.edit(key, pop_event(end), |list: &mut Editor<List>| {
        let Some(element) = list.view().peek(end) else { return Ok(false) };
        header(&mut call.reply)?;
        call.reply.bulk(element.text())?;
        list.drop_from(end, 1);
        Ok(true)
    })
}

/// Like `pop_one`, but replies with an array of up to `count` elements.
fn pop_many(
    call: &mut Call,
    key: &[u8],
    end: End,
    count: usize,
    header: impl FnOnce(&mut Reply) -> Outcome,
) -> Result<bool> {
    call.db.edit(key, pop_event(end), |list: &mut Editor<List>| {
        let len @ 1.. = list.view().len() else { return Ok(false) };
        header(&mut call.reply)?;
        call.reply.array(count.min(len))?;
        list.view().iter_from(end).take(count).try_for_each(|element| call.reply.bulk(element.text()))?;
        list.drop_from(end, count);
        Ok(true)
    })
}

/// Returns the header of a reply that names the key which was popped from.
fn key_header(key: &[u8]) -> impl FnOnce(&mut Reply) -> Outcome {
    move |reply| reply.array(2).and_then(|()| reply.bulk(key))
}

impl PopEnd for End {
    const KIND: Kind = Kind::List;
    const NAMES: [(&str, End); 2] = [("left", End::Front), ("right", End::Back)];

    fn pop_with_key(self, call: &mut Call, key: &[u8], count: usize) -> Result<bool> {
        pop_many(call, key, self, count, key_header(key))
    }
}

fn blocking_pop(call: &mut Call, end: End) -> Outcome {
    let (args, last) = (call.args, call.args.len() - 1);
    let take = |call: &mut Call, key: &[u8]| pop_one(call, key, end, key_header(key)).map(drop);
    call.take_or_block(&args[1..last], Kind::List, Timeout::seconds(args[last])?, take)
}

fn lmove(call: &mut Call) -> Outcome {
    move_element(call, End::parse(call.args[3])?, End::parse(call.args[4])?)
}

fn blmove(call: &mut Call) -> Outcome {
    blocking_move(call, End::parse(call.args[3])?, End::parse(call.args[4])?)
}

fn blocking_move(call: &mut Call, from: End, to: End) -> Outcome {
    let (args, timeout) = (call.args, Timeout::seconds(call.args[call.args.len() - 1])?);
    // A transaction or script cannot block. There an empty source gives LMOVE's null, not a timeout's null array.
    if call.db.is_nested() {
        return move_element(call, from, to);
    }
    call.take_or_block(&args[1..2], Kind::List, timeout, |call, _| move_element(call, from, to))
}

/// Moves an element from the first key's list to the second's, and replies with it.
fn move_element(call: &mut Call, from: End, to: End) -> Outcome {
    let (source, target) = (call.args[1], call.args[2]);
    let Some(element) = call.db.read::<List>(source)?.and_then(|list| list.peek(from)) else {
        return call.reply.null();
    };
    let len = element.text().len();
    // The element is copied twice: into a temporary buffer, and into the target list.
    call.db.reserve(2 * len)?;
    let element = call.db.read::<List>(source)?.and_then(|list| list.peek(from));
    let text = element.map(|element| element.text().to_vec()).unwrap_or_default();
    call.reply.bulk(&text)?;
    // Push first: a target of the wrong type then fails before any change, and a rotated list is never empty.
    call.db.edit(target, push_event(to), |list: &mut Editor<List>| {
        list.push(to, &text);
        Ok(())
    })?;
    call.db.edit(source, pop_event(from), |list: &mut Editor<List>| {
        list.drop_from(from, 1);
        Ok(())
    })
}

fn llen(call: &mut Call) -> Outcome {
    call.reply.integer(call.db.read::<List>(call.args[1])?.map_or(0, |list| list.len()))
}

fn lindex(call: &mut Call) -> Outcome {
    let Some(list) = call.db.read::<List>(call.args[1])? else { return call.reply.null() };
    let index = index_within(list.len(), integer(call.args[2])?);
    call.reply.bulk_or_null(index.and_then(|index| list.range(index..index + 1).next()).map(Element::text))
}

fn lrange(call: &mut Call) -> Outcome {
    let (first, last) = (integer(call.args[2])?, integer(call.args[3])?);
    let Some(list) = call.db.read::<List>(call.args[1])? else { return call.reply.array(0) };
    let indexes = indexes_within(list.len(), first, last);
    call.reply.array(indexes.len())?;
    list.range(indexes).try_for_each(|element| call.reply.bulk(element.text()))
}

/// The options of `LPOS`.
struct Lpos {
    from: End,
    skipped_matches: usize,
    /// With a count, the reply is an array.
    count: Option<usize>,
    max_compared: usize,
}

impl Lpos {
    fn parse(args: &[&[u8]]) -> Result<Lpos> {
        let mut lpos = Lpos { from: End::Front, skipped_matches: 0, count: None, max_compared: usize::MAX };
        let limit = |arg, message| at_least(0, arg, message).map(zero_as_unlimited);
        for option in args.chunks(2) {
            match *option {
                [name, rank] if is(name, "rank") => (lpos.from, lpos.skipped_matches) = Self::parse_rank(rank)?,
                [name, count] if is(name, "count") => lpos.count = Some(limit(count, "ERR COUNT can't be negative")?),
                [name, len] if is(name, "maxlen") => lpos.max_compared = limit(len, "ERR MAXLEN can't be negative")?,
                _ => return Err(SYNTAX),
            }
        }
        Ok(lpos)
    }

    fn parse_rank(arg: &[u8]) -> Result<(End, usize)> {
        match end_and_count(integer(arg)?) {
            (_, 0) => Err(Error::fixed(
                "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                 or use negative to start from the end of the list",
            )),
            (end, rank) => Ok((end, rank - 1)),
        }
    }
}

fn lpos(call: &mut Call) -> Outcome {
    let (options, wanted) = (Lpos::parse(&call.args[3..])?, Element::new(call.args[2]));
    let list = call.db.read::<List>(call.args[1])?;
    let len = list.map_or(0, |list| list.len());
    let (start, mut skipped, mut found, mut outcome) = (call.reply.mark(), 0, 0, Ok(()));
    let mut write = |distance| {
        if skipped < options.skipped_matches {
            skipped += 1;
        } else {
            (found, outcome) = (found + 1, call.reply.integer(options.from.choose(distance, len - 1 - distance)));
        }
        outcome.is_ok() && found < options.count.unwrap_or(1)
    };
    list.inspect(|list| list.find_equal(options.from, wanted, options.max_compared, &mut write));
    outcome?;
    match options.count {
        Some(_) => call.reply.insert(start, |reply| reply.array(found)),
        None if found == 0 => call.reply.null(),
        None => Ok(()),
    }
}

fn lset(call: &mut Call) -> Outcome {
    call.db.edit(call.args[1], Event("lset"), |list: &mut Editor<List>| {
        let len @ 1.. = list.view().len() else { return Err(NO_SUCH_KEY) };
        let index = index_within(len, integer(call.args[2])?).ok_or(Error::fixed("ERR index out of range"))?;
        list.set(index, call.args[3]);
        list.count_as_changed();
        call.reply.ok()
    })
}

fn linsert(call: &mut Call) -> Outcome {
    let side = one_of(call.args[2], [("before", End::Front), ("after", End::Back)]).ok_or(SYNTAX)?;
    call.db.edit(call.args[1], Event("linsert"), |list: &mut Editor<List>| {
        if !list.insert_beside(side, call.args[3], call.args[4]) && list.view().len() > 0 {
            return call.reply.integer(-1);
        }
        call.reply.integer(list.view().len())
    })
}

fn lrem(call: &mut Call) -> Outcome {
    let (end, count) = end_and_count(integer(call.args[2])?);
    call.db.edit(call.args[1], Event("lrem"), |list: &mut Editor<List>| {
        call.reply.integer(list.remove_equal(end, call.args[3], zero_as_unlimited(count)))
    })
}

fn ltrim(call: &mut Call) -> Outcome {
    let (first, last) = (integer(call.args[2])?, integer(call.args[3])?);
    call.db.edit(call.args[1], Event("ltrim"), |list: &mut Editor<List>| {
        list.trim(indexes_within(list.view().len(), first, last));
        list.count_as_changed();
        call.reply.ok()
    })
}

/// Splits a signed count into the end to start from (the back if it is negative) and its magnitude.
fn end_and_count(count: i64) -> (End, usize) {
    (if count < 0 { End::Back } else { End::Front }, count.unsigned_abs() as usize)
}

/// A negative index counts from the back.
fn index_within(len: usize, index: i64) -> Option<usize> {
    indexes_within(len, index, index).next()
}
