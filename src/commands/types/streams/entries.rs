//! Adding, listing and removing a stream's entries, and writing entries and ids into replies.

use super::access::edit;
use super::arguments::{self, syntax};
use super::idempotence::{self, Origin};
use crate::commands::prelude::*;
use crate::values::stream::{Entry, Id, Metadata, References, Step, Trim, TrimStrategy};
use crate::values::{Editor, Stream, View};

/// The most entries that an approximate trim removes when the client gives no `LIMIT`.
const DEFAULT_TRIM_LIMIT: u64 = 10_000;

const XTRIM: Event = Event("xtrim");
const EXHAUSTED: Error = Error::fixed("ERR The stream has exhausted the last possible ID, unable to add more items");

/// The options that `XADD` and `XTRIM` share.
#[derive(Default)]
struct TrimOptions {
    strategy: Option<TrimStrategy>,
    approximate: bool,
    /// Whether `~` or `=` was given. When Redis replicates a trim, it turns `~` into `=` and leaves the `LIMIT` in.
    allows_limit: bool,
    limit: Option<u64>,
    references: Option<References>,
}

impl TrimOptions {
    /// Consumes one trimming option from the front of `args`. Returns false if there is none.
    fn take(&mut self, args: &mut &[&[u8]]) -> Result<bool> {
        *args = match **args {
            [name, limit, ref rest @ ..] if is(name, "limit") => {
                self.limit = Some(Self::not_negative(limit, "LIMIT")?);
                rest
            }
            [name, mode @ (b"~" | b"="), threshold, ref rest @ ..] if is(name, "maxlen") || is(name, "minid") => {
                (self.approximate, self.allows_limit) = (mode == b"~", true);
                self.set_threshold(name, threshold)?;
                rest
            }
            [name, threshold, ref rest @ ..] if is(name, "maxlen") || is(name, "minid") => {
                self.set_threshold(name, threshold)?;
                rest
            }
            [name, ref rest @ ..] if self.references.is_none() && arguments::references(name).is_some() => {
                self.references = arguments::references(name);
                rest
            }
            _ => return Ok(false),
        };
        Ok(true)
    }

    fn set_threshold(&mut self, name: &[u8], threshold: &[u8]) -> Outcome {
        self.strategy = Some(match self.strategy {
            Some(_) => return Err(syntax("MAXLEN and MINID options at the same time are not compatible")),
            None if is(name, "maxlen") => TrimStrategy::MaxLen(Self::not_negative(threshold, "MAXLEN")?),
            None => TrimStrategy::MinId(arguments::id(threshold)?),
        });
        Ok(())
    }

    fn not_negative(arg: &[u8], name: &str) -> Result<u64> {
        u64::try_from(integer(arg)?).map_err(|_| format!("ERR The {name} argument must be >= 0.").into())
    }

    fn finish(self) -> Result<Option<(Trim, References)>> {
        let TrimOptions { strategy, approximate, allows_limit, limit, references } = self;
        let limit = match (strategy, limit) {
            (None, Some(1..)) => return Err(syntax("LIMIT cannot be used without specifying a trimming strategy")),
            (_, Some(_)) if !allows_limit => return Err(syntax("LIMIT cannot be used without the special ~ option")),
            (_, None) if approximate => DEFAULT_TRIM_LIMIT,
            (_, None | Some(0)) => u64::MAX,
            (_, Some(limit)) => limit,
        };
        Ok(strategy.map(|strategy| (Trim { strategy, approximate, limit }, references.unwrap_or_default())))
    }
}

/// The id argument of `XADD`: `*`, `5-*` or `5-3`.
#[derive(Clone, Copy, PartialEq)]
enum NewId {
    Auto,
    AutoSequence(u64),
    Explicit(Id),
}

impl NewId {
    fn parse(arg: &[u8]) -> Result<NewId> {
        match arguments::ms_with_auto_sequence(arg) {
            Some(ms) => Ok(NewId::AutoSequence(ms)),
            None if arg == b"*" => Ok(NewId::Auto),
            None => arguments::id(arg).map(NewId::Explicit),
        }
    }

    fn after(self, last: Id, now: u64) -> Result<Id> {
        let lowest = last.next().ok_or(EXHAUSTED)?;
        match self {
            NewId::Auto => Ok(lowest.max(Id { ms: now, seq: 0 })),
            NewId::AutoSequence(ms) if ms >= lowest.ms => Ok(lowest.max(Id { ms, seq: 0 })),
            NewId::Explicit(id) if id >= lowest => Ok(id),
            _ => Err(Error::fixed("ERR The ID specified in XADD is equal or smaller than the target stream top item")),
        }
    }
}

pub(super) fn xadd(call: &mut Call) -> Outcome {
    let (key, mut args) = (call.args[1], &call.args[2..]);
    let (mut options, mut origin, mut may_create) = (TrimOptions::default(), None, true);
    let new_id = loop {
        if !options.take(&mut args)? && !Origin::take(&mut origin, &mut args)? {
            match args.split_off_first() {
                Some(name) if is(name, "nomkstream") => may_create = false,
                Some(id) => break NewId::parse(id)?,
                None => break NewId::Auto,
            }
        }
    };
    // A primary sends the id that it has chosen.
    if origin.is_some() && new_id != NewId::Auto && !call.db.is_from_primary() {
        return Err(syntax("IDMP/IDMPAUTO can be used only with auto-generated IDs"));
    }
    let trim = options.finish()?;
    if args.is_empty() || !args.len().is_multiple_of(2) {
        return Err(wrong_arity("xadd"));
    }
    if new_id == NewId::Explicit(Id::MIN) {
        return Err(Error::fixed("ERR The ID specified in XADD must be greater than 0-0"));
    }
    if !may_create && call.db.read::<Stream>(key)?.is_none() {
        return call.reply.null();
    }
    let (now, message) = (call.db.now().millis(), origin.map(|origin| origin.message(args)));
    let names = origin.map(|origin| origin.producer).zip(message.as_deref());
    if let Some(names) = names.filter(|_| new_id == NewId::Auto) {
        let earlier = call.db.read::<Stream>(key)?.and_then(|stream| idempotence::find(stream, names, now));
        // Redis sends on a duplicate with its `*`. It must not become an entry even if the record has expired here.
        if earlier.is_some() || call.db.is_from_primary() {
            edit(call.db, key, Event::UNNAMED, |stream| stream.count_duplicate())?;
            return call.reply.bulk_or_null(earlier.map(Id::text));
        }
    }
    let record = names.map(|names| (names, idempotence::default_limits(call)));
    let id = call.db.edit(key, Event("xadd"), |stream: &mut Editor<Stream>| {
        let id = new_id.after(stream.view().metadata().last_id, now)?;
        stream.apply(Step::Add { id, pairs: args });
        stream.expire_records(now);
        record.inspect(|&(names, limits)| stream.record_message(names, id, limits));
        Ok(id)
    })?;
    if let Some((trim, references)) = trim {
        edit(call.db, key, XTRIM, |stream| stream.trim_with(trim, references))?;
    }
    write_id(&mut call.reply, id)
}

pub(super) fn xtrim(call: &mut Call) -> Outcome {
    let (mut options, mut args) = (TrimOptions::default(), &call.args[2..]);
    while options.take(&mut args)? {}
    if !args.is_empty() {
        return Err(SYNTAX);
    }
    if matches!(options, TrimOptions { strategy: None, limit: None | Some(0), .. }) {
        return Err(syntax("XTRIM must be called with a trimming strategy"));
    }
    let (trim, references) = options.finish()?.ok_or(SYNTAX)?;
    call.reply.integer(edit(call.db, call.args[1], XTRIM, |stream| stream.trim_with(trim, references))?)
}

pub(super) fn xdel(call: &mut Call) -> Outcome {
    if call.db.read::<Stream>(call.args[1])?.is_none() {
        return call.reply.integer(0);
    }
    let ids = arguments::ids(&call.args[2..])?;
    let deleted = edit(call.db, call.args[1], Event("xdel"), |stream| {
        ids.filter(|&id| stream.apply(Step::Delete { id })).count()
    })?;
    call.reply.integer(deleted)
}

pub(super) fn xlen(call: &mut Call) -> Outcome {
    call.reply.integer(call.db.read::<Stream>(call.args[1])?.map_or(0, |stream| stream.len()))
}

pub(super) fn xrange(call: &mut Call) -> Outcome {
    let ids = arguments::interval(call.args[2], call.args[3])?;
    list_entries(call, |reply, stream, count| reply.array_of(stream.range(ids).take(count), write_entry))
}

pub(super) fn xrevrange(call: &mut Call) -> Outcome {
    let ids = arguments::interval(call.args[3], call.args[2])?;
    list_entries(call, |reply, stream, count| reply.array_of(stream.range_reversed(ids).take(count), write_entry))
}

fn list_entries(call: &mut Call, write: impl FnOnce(&mut Reply, View<Stream>, usize) -> Result<usize>) -> Outcome {
    let count = call.args[4..].chunks(2).try_fold(usize::MAX, |_, option| match option {
        [name, count] if is(name, "count") => count_or_zero(count),
        _ => Err(SYNTAX),
    })?;
    match call.db.read::<Stream>(call.args[1])? {
        None => call.reply.array(0),
        Some(_) if count == 0 => call.reply.null_array(),
        Some(stream) => write(&mut call.reply, stream, count).map(drop),
    }
}

pub(super) fn xsetid(call: &mut Call) -> Outcome {
    let too_small =
        |what: &str, than: &str| Err(format!("ERR The {what} specified in XSETID is smaller than {than}").into());
    let (last_id, mut added, mut deleted) = (arguments::id(call.args[2])?, None, Id::MIN);
    for option in call.args[3..].chunks(2) {
        match *option {
            [name, count] if is(name, "entriesadded") => {
                added =
                    Some(u64::try_from(integer(count)?).or(Err(Error::fixed("ERR entries_added must be positive")))?);
            }
            [name, id] if is(name, "maxdeletedid") => deleted = arguments::id(id)?,
            _ => return Err(SYNTAX),
        }
        if last_id < deleted {
            return too_small("ID", "the provided max_deleted_entry_id");
        }
    }
    let is_from_primary = call.db.is_from_primary();
    let stream = call.db.read::<Stream>(call.args[1])?.ok_or(NO_SUCH_KEY)?;
    let old = stream.metadata();
    // Redis 7.0 allows this, and so may send it.
    if last_id < old.max_deleted_id && !is_from_primary {
        return too_small("ID", "current max_deleted_entry_id");
    }
    if Some(last_id) < stream.newest_id() {
        return too_small("ID", "the target stream top item");
    }
    if added.is_some_and(|added| added < stream.len()) {
        return too_small("entries_added", "the target stream length");
    }
    let max_deleted_id = if deleted == Id::MIN { old.max_deleted_id } else { deleted };
    let metadata = Metadata { last_id, max_deleted_id, entries_added: added.unwrap_or(old.entries_added) };
    edit(call.db, call.args[1], Event("xsetid"), |stream| {
        stream.apply(Step::SetMetadata(metadata));
        stream.count_as_changed();
    })?;
    call.reply.ok()
}

pub(super) fn write_id(reply: &mut Reply, id: Id) -> Outcome {
    reply.bulk(id.text())
}

/// Writes a time or a duration, or -1 if there is none.
pub(super) fn write_millis(reply: &mut Reply, millis: Option<u64>) -> Outcome {
    match millis {
        Some(millis) => reply.integer(millis),
        None => reply.integer(-1),
    }
}

pub(super) fn write_entry(reply: &mut Reply, entry: Entry) -> Outcome {
    reply.array(2)?;
    write_id_and_pairs(reply, entry)
}

pub(super) fn write_id_and_pairs(reply: &mut Reply, entry: Entry) -> Outcome {
    write_id(reply, entry.id)?;
    reply.array(2 * entry.pair_count())?;
    entry.pairs().try_for_each(|(name, value)| reply.bulk(name.text()).and_then(|()| reply.bulk(value.text())))
}
