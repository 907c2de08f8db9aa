//! `SORT`: the elements of a list, set or sorted set in order. `BY` and `GET` patterns look up other keys.

use std::ops::Range;

use crate::commands::prelude::*;
use crate::error::Purpose;
use crate::keyspace::{Entry, KeyPattern, YieldFn};
use crate::number::double;
use crate::values::{Direction, End, Hash, Kind, List, Set, SortedSet};

const SORTS: Categories = Categories::SET.union(Categories::SORTEDSET).union(Categories::LIST).union(DANGEROUS);

pub const COMMANDS: &[Command] = &[
    command("sort", -2, &[GROW, LENGTHY], Keys::Found(keys), |call| sort(call, true))
        .uses([ACCESS, OVERWRITE])
        .category(SORTS)
        .whole_keyspace_if(has_patterns),
    command("sort_ro", -2, &[READ, LENGTHY], Keys::FIRST, |call| sort(call, false))
        .category(SORTS)
        .whole_keyspace_if(has_patterns),
];

/// Returns the position of each option that takes arguments.
fn options_with_arguments(args: &[&[u8]]) -> impl Iterator<Item = usize> {
    let width = |option| match option {
        _ if is(option, "limit") => 3,
        _ => 1 + usize::from(["by", "get", "store"].iter().any(|name| is(option, name))),
    };
    let positions = std::iter::successors(Some(2), move |&at| Some(at + width(args.get(at)?)));
    positions.filter(move |&at| at + 1 < args.len() && width(args[at]) > 1)
}

fn keys(args: &[&[u8]]) -> KeyPositions {
    let store = options_with_arguments(args).filter(|&at| is(args[at], "store")).last();
    KeyPositions { single: Some(1), run: store.map_or(0..0, |at| at + 1..at + 2), step: 1 }
}

fn has_patterns(args: &[&[u8]]) -> bool {
    options_with_arguments(args).any(|at| (is(args[at], "by") || is(args[at], "get")) && args[at + 1].contains(&b'*'))
}

/// A `BY` or `GET` pattern.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    /// `#`, which stands for the element itself.
    Element,
    /// A pattern with no `*`, which names no key.
    Constant,
    /// The key is `before`, the element and `after` joined. It holds a string, or a hash if there is a `field`.
    Key { before: &'a [u8], after: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Pattern<'a> {
        let Some(star) = memchr::memchr(b'*', text) else {
            return if text == b"#" { Pattern::Element } else { Pattern::Constant };
        };
        let (before, after) = (&text[..star], &text[star + 1..]);
        match memchr::memmem::find(after, b"->").filter(|arrow| arrow + 2 < after.len()) {
            Some(arrow) => Pattern::Key { before, after: &after[..arrow], field: Some(&after[arrow + 2..]) },
            None => Pattern::Key { before, after, field: None },
        }
    }

    fn keys(self) -> Option<KeyPattern> {
        let Pattern::Key { before, after, .. } = self else { return None };
        Some(KeyPattern::Values { prefix: before.into(), suffix: after.into() })
    }

    /// Returns the value that the pattern gives for `element`. A key of the wrong type counts as missing.
    fn apply<'v>(self, db: &'v mut Db, element: &'v [u8]) -> Result<Option<&'v [u8]>> {
        let Pattern::Key { before, after, field } = self else {
            db.maybe_yield()?;
            return Ok(matches!(self, Pattern::Element).then_some(element));
        };
        let now = db.time_for_fields();
        Ok(db.get_by_pattern(&[before, element, after].concat())?.and_then(|entry| match field {
            Some(field) => entry.view::<Hash>().ok()?.as_of(now).get(field),
            None => entry.string().ok(),
        }))
    }
}

struct Options<'a> {
    direction: Direction,
    is_alphabetic: bool,
    /// `None` leaves the elements unsorted.
    by: Option<Pattern<'a>>,
    offset: usize,
    count: usize,
    gets: Vec<Pattern<'a>>,
    target: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn parse(mut args: &[&'a [u8]], may_store: bool, may_read_any_key: bool) -> Result<Self> {
        let (direction, by, gets) = (Direction::Ascending, Some(Pattern::Element), Vec::new());
        let mut options =
            Options { direction, is_alphabetic: false, by, offset: 0, count: usize::MAX, gets, target: None };
        while let Some(option) = args.split_off_first() {
            match option {
                _ if is(option, "asc") => options.direction = Direction::Ascending,
                _ if is(option, "desc") => options.direction = Direction::Descending,
                _ if is(option, "alpha") => options.is_alphabetic = true,
                _ if is(option, "limit") => {
                    let (offset, count) = (next_arg(&mut args)?, next_arg(&mut args)?);
                    options.offset = count_or_zero(offset)?;
                    options.count = usize::try_from(integer(count)?).unwrap_or(usize::MAX);
                }
                _ if is(option, "by") => {
                    let pattern = Pattern::parse(next_arg(&mut args)?);
                    if matches!(pattern, Pattern::Key { .. }) && !may_read_any_key {
                        return Err(Error::fixed("ERR BY option of SORT denied due to insufficient ACL permissions."));
                    }
                    options.by = options.by.and(Some(pattern)).filter(|_| matches!(pattern, Pattern::Key { .. }));
                }
                _ if is(option, "get") && !args.is_empty() && !may_read_any_key => {
                    return Err(Error::fixed("ERR GET option of SORT denied due to insufficient ACL permissions."));
                }
                _ if is(option, "get") => options.gets.push(Pattern::parse(next_arg(&mut args)?)),
                _ if is(option, "store") && may_store => options.target = Some(next_arg(&mut args)?),
                _ => return Err(SYNTAX),
            }
        }
        if options.gets.is_empty() {
            options.gets.push(Pattern::Element);
        }
        Ok(options)
    }

    /// Returns the indexes that `LIMIT` selects from `len` elements.
    fn window(&self, len: usize) -> Range<usize> {
        self.offset.min(len)..self.offset.saturating_add(self.count).min(len)
    }
}

/// Copies of strings in one buffer. They are needed because only one value can be borrowed from the keyspace at a time.
struct StringList {
    bytes: Vec<u8>,
    /// The start of each string, followed by the end of the last.
    bounds: Vec<usize>,
}

impl StringList {
    fn with_room(db: &mut Db, count: usize, bytes: usize) -> Result<StringList> {
        db.reserve(bytes.saturating_add(count * size_of::<usize>()))?;
        let mut bounds = Vec::with_capacity(count + 1);
        bounds.push(0);
        Ok(StringList { bytes: Vec::with_capacity(bytes), bounds })
    }

    fn push(&mut self, text: &[u8]) {
        self.bytes.extend_from_slice(text);
        self.bounds.push(self.bytes.len());
    }

    fn len(&self) -> usize {
        self.bounds.len() - 1
    }

    fn get(&self, index: usize) -> &[u8] {
        &self.bytes[self.bounds[index]..self.bounds[index + 1]]
    }

    fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|index| self.get(index))
    }
}

fn sort(call: &mut Call, may_store: bool) -> Outcome {
    call.db.reserve(call.args.len() * size_of::<Pattern>())?;
    let (key, mut options) = (call.args[1], Options::parse(&call.args[2..], may_store, call.may_read_any_key())?);
    call.db.narrow_locks(options.by.iter().chain(&options.gets).filter_map(|pattern| pattern.keys()));
    // A set's own order is arbitrary. Sort it anyway for STORE and in scripts, so that the result is deterministic.
    if options.by.is_none()
        && (options.target.is_some() || call.is_in_script())
        && call.db.metadata(key)?.is_some_and(|key| key.kind == Kind::Set)
    {
        (options.by, options.is_alphabetic) = (Some(Pattern::Element), true);
    }
    let elements = copy_elements(call.db, key, &options)?;
    let order = sorted_indexes(call.db, &elements, &options)?;
    let chosen = if options.by.is_some() { &order[options.window(order.len())] } else { &order };
    let len = chosen.len() * options.gets.len();
    let mut outputs = chosen.iter().flat_map(|&index| options.gets.iter().map(move |get| (index, get)));
    let Some(target) = options.target else {
        call.reply.array(len)?;
        return outputs.try_for_each(|(index, get)| call.reply.bulk_or_null(get.apply(call.db, elements.get(index))?));
    };
    let mut list = call.db.builder::<List>(Purpose::Data);
    for (index, get) in outputs {
        let text = get.apply(call.db, elements.get(index))?.unwrap_or_default();
        list.with_room(text.len())?.push(End::Back, text);
    }
    call.db.maybe_yield()?;
    call.db.replace(target, list.finish(), Attributes::default(), Event("sortstore"))?;
    call.reply.integer(len)
}

/// Copies all of the elements if they are to be sorted, and otherwise only those within `LIMIT`.
fn copy_elements(db: &mut Db, key: &[u8], options: &Options) -> Result<StringList> {
    let (mut count, mut bytes) = (0, 0);
    db.with_entries(&[key], |entries, may_continue| {
        read_each(entries[0], options, may_continue, &mut |element| (count, bytes) = (count + 1, bytes + element.len()))
    })?;
    let mut elements = StringList::with_room(db, count, bytes)?;
    db.with_entry_again(key, |entries, may_continue| {
        read_each(entries[0], options, may_continue, &mut |element| elements.push(element))
    })?;
    Ok(elements)
}

fn read_each(entry: Option<Entry>, options: &Options, may_continue: YieldFn, visit: &mut dyn FnMut(&[u8])) -> Outcome {
    let Some(entry) = entry else { return Ok(()) };
    let window = |len| if options.by.is_some() { 0..len } else { options.window(len) };
    let is_reversed = options.by.is_none() && options.direction == Direction::Descending;
    match entry.kind() {
        Kind::List => {
            let list = entry.view::<List>()?;
            let (walk, window) = (list.iter_from(if is_reversed { End::Back } else { End::Front }), window(list.len()));
            let elements = walk.take(window.end).take_while(|_| may_continue()).skip(window.start);
            elements.for_each(|element| visit(&element.text()));
        }
        Kind::Set => {
            let set = entry.view::<Set>()?;
            let window = window(set.len());
            set.iter().take(window.end).take_while(|_| may_continue()).skip(window.start).for_each(visit);
        }
        _ => {
            let set = entry.view::<SortedSet>()?;
            let (len, window) = (set.len(), window(set.len()));
            let members = match is_reversed {
                true => set.range(len - window.end..len - window.start, Direction::Descending),
                false => set.range(window, Direction::Ascending),
            };
            members.take_while(|_| may_continue()).for_each(|(member, _)| visit(member));
        }
    }
    Ok(())
}

fn sorted_indexes(db: &mut Db, elements: &StringList, options: &Options) -> Result<Vec<usize>> {
    db.reserve(elements.len() * size_of::<usize>())?;
    let mut order: Vec<usize> = (0..elements.len()).collect();
    match options.by {
        None => {}
        Some(Pattern::Element) if options.is_alphabetic => {
            sort_by_key(db, &mut order, options, |index| elements.get(index))?
        }
        Some(by) if options.is_alphabetic => {
            let weights = text_weights(db, elements, by)?;
            sort_by_key(db, &mut order, options, |index| weights.get(index))?;
        }
        Some(by) => {
            let weights = numeric_weights(db, elements, by)?;
            sort_by_key(db, &mut order, options, |index| (weights[index], elements.get(index)))?;
        }
    }
    Ok(order)
}

/// Elements with equal keys keep their original order, in either direction.
fn sort_by_key<K: PartialOrd>(db: &mut Db, order: &mut [usize], how: &Options, key: impl Fn(usize) -> K) -> Outcome {
    /// Sorting fewer elements than this takes about a millisecond at most.
    const LONG_SORT: usize = 8192;
    let is_long = order.len() >= LONG_SORT;
    if is_long {
        // A sort cannot be interrupted, so suspend the request, which can fail, before starting it.
        db.suspend()?;
    }
    db.run_yielding(|may_continue| {
        order.sort_unstable_by(|&one, &other| {
            if is_long {
                may_continue();
            }
            let (left, right) = if how.direction == Direction::Ascending { (one, other) } else { (other, one) };
            key(left).partial_cmp(&key(right)).filter(|order| order.is_ne()).unwrap_or(one.cmp(&other))
        });
        Ok(())
    })
}

fn numeric_weights(db: &mut Db, elements: &StringList, by: Pattern) -> Result<Vec<f64>> {
    db.reserve(elements.len() * size_of::<f64>())?;
    let mut weights = Vec::with_capacity(elements.len());
    for element in elements.iter() {
        let weight = match by.apply(db, element)?.unwrap_or_default() {
            [] => Some(0.0),
            text => double::parse(text.trim_ascii_start()),
        };
        weights.push(weight.ok_or(Error::fixed("ERR One or more scores can't be converted into double"))?);
    }
    Ok(weights)
}

/// Each weight that exists gets a prefix byte, so that even an empty weight sorts after a missing one.
fn text_weights(db: &mut Db, elements: &StringList, by: Pattern) -> Result<StringList> {
    let mut bytes = 0;
    for element in elements.iter() {
        bytes += by.apply(db, element)?.map_or(0, |weight| 1 + weight.len());
    }
    let mut weights = StringList::with_room(db, elements.len(), bytes)?;
    for element in elements.iter() {
        let weight = by.apply(db, element)?;
        weights.bytes.extend(weight.map(|_| 0));
        weights.push(weight.unwrap_or_default());
    }
    Ok(weights)
}
