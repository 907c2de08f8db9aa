//! The commands that read, set or remove the deadlines of fields, and `HGETDEL`.

use super::arguments::{Expire, Fields, Lifetime, Options, Verb, only_fields};
use crate::commands::prelude::*;
use crate::commands::types::deadlines::TimeFormat;
use crate::commands::types::members::{Members, live_or_empty};
use crate::stats::Counter;
use crate::time::Deadline;
use crate::values::{Editor, Hash};

pub const HSET: Event = Event("hset");

// What the replies say of each field.
const NO_SUCH_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const REFUSED: i64 = 0;
const CHANGED: i64 = 1;
const REMOVED: i64 = 2;

/// The most that an element of a reply takes besides its text.
const REPLY_OVERHEAD: usize = 32;

/// What a command does to each of its fields.
#[derive(Clone, Copy, PartialEq)]
enum Change {
    Expire(Deadline),
    /// The deadline is now or earlier, so the field goes at once.
    ExpireNow,
    Persist,
    Remove,
}

impl Change {
    /// A replica leaves it to its primary to decide that a deadline has passed.
    fn expiring(db: &Db, deadline: Deadline) -> Change {
        if deadline.0 <= db.now().millis() && !db.is_from_primary() {
            Change::ExpireNow
        } else {
            Change::Expire(deadline)
        }
    }

    fn event(self) -> Event {
        match self {
            Change::Expire(_) => Event("hexpire"),
            Change::Persist => Event("hpersist"),
            Change::ExpireNow | Change::Remove => Hash::REMOVE_EVENT,
        }
    }

    /// Returns whether the field was changed.
    fn apply(self, hash: &mut Editor<Hash>, field: &[u8]) -> bool {
        match self {
            Change::Expire(deadline) => hash.set_deadline(field, Some(deadline)),
            Change::Persist => hash.set_deadline(field, None),
            Change::ExpireNow | Change::Remove => hash.remove(field),
        }
    }
}

/// Writes the reply's element for one field, and returns whether the field is to be changed.
type Answer<'a> = &'a dyn Fn(&mut Reply, &Editor<Hash>, &[u8]) -> Result<bool>;

/// Answers for each field and then changes it, so that a field which is named twice is seen as changed.
fn change_each(call: &mut Call, fields: Fields, change: Change, text_len: usize, answer: Answer) -> Outcome {
    // The reply is written between the changes, and must not fail then.
    call.reply.reserve(text_len + (fields.len() + 1) * REPLY_OVERHEAD)?;
    if let Change::Expire(_) = change {
        let hash = call.db.read::<Hash>(call.args[1])?;
        let growth = hash.map(|hash| hash.max_growth_by_deadlines(fields));
        growth.map_or(Ok(()), |growth| call.db.reserve_metadata(growth))?;
    }
    let changed = call.db.edit::<Hash, _>(call.args[1], change.event(), |hash| {
        call.reply.array(fields.len())?;
        fields.iter().try_fold(0, |changed, field| {
            Ok(changed + u64::from(answer(&mut call.reply, hash, field)? && change.apply(hash, field)))
        })
    })?;
    if change == Change::ExpireNow {
        call.db.counters().add(Counter::FieldExpirations, changed);
    }
    Ok(())
}

/// Redis reports a key of the wrong type ahead of any mistake in the other arguments.
fn check_type_first<T>(call: &mut Call, parsed: Result<T>) -> Result<T> {
    parsed.or_else(|error| call.db.read::<Hash>(call.args[1]).and(Err(error)))
}

pub fn hexpire(call: &mut Call, format: TimeFormat) -> Outcome {
    call.db.refresh_time();
    let Expire { deadline, conditions, fields } = check_type_first(call, Expire::parse(call, format))?;
    let change = Change::expiring(call.db, deadline);
    change_each(call, fields, change, 0, &|reply, hash, field| {
        let answer = match hash.live().deadline(field) {
            None => NO_SUCH_FIELD,
            Some(old) if !conditions.allow(old, deadline) => REFUSED,
            Some(_) if change == Change::ExpireNow => REMOVED,
            Some(_) => CHANGED,
        };
        reply.integer(answer).map(|()| answer > REFUSED)
    })
}

pub fn hpersist(call: &mut Call) -> Outcome {
    let fields = check_type_first(call, only_fields(call))?;
    change_each(call, fields, Change::Persist, 0, &|reply, hash, field| {
        let answer = hash.live().deadline(field).map_or(NO_SUCH_FIELD, |old| old.map_or(NO_DEADLINE, |_| CHANGED));
        reply.integer(answer).map(|()| answer == CHANGED)
    })
}

pub fn httl(call: &mut Call, format: TimeFormat) -> Outcome {
    let (fields, now) = (only_fields(call), call.db.now());
    let (hash, fields) = (live_or_empty::<Hash>(call.db, call.args[1])?, fields?);
    call.reply.array(fields.len())?;
    fields.iter().try_for_each(|field| match hash.deadline(field) {
        Some(Some(deadline)) => call.reply.integer(format.to_client_time_rounding_up(deadline, now)),
        Some(None) => call.reply.integer(NO_DEADLINE),
        None => call.reply.integer(NO_SUCH_FIELD),
    })
}

pub fn hgetdel(call: &mut Call) -> Outcome {
    let fields = check_type_first(call, only_fields(call))?;
    get_and_change(call, fields, Change::Remove)
}

pub fn hgetex(call: &mut Call) -> Outcome {
    call.db.refresh_time();
    let Options { lifetime, fields, .. } = check_type_first(call, Options::parse(call, Verb::Get))?;
    match lifetime {
        Some(Lifetime::Until(deadline)) => get_and_change(call, fields, Change::expiring(call.db, deadline)),
        Some(Lifetime::Persist) => get_and_change(call, fields, Change::Persist),
        Some(Lifetime::Keep) | None => get_fields(call, fields),
    }
}

/// Replies as `HMGET` does.
pub fn get_fields(call: &mut Call, fields: &[&[u8]]) -> Outcome {
    let hash = live_or_empty::<Hash>(call.db, call.args[1])?;
    call.reply.array(fields.len())?;
    fields.iter().try_for_each(|field| call.reply.bulk_or_null(hash.get(field)))
}

fn get_and_change(call: &mut Call, fields: Fields, change: Change) -> Outcome {
    let hash = live_or_empty::<Hash>(call.db, call.args[1])?;
    let text_len = fields.iter().filter_map(|field| hash.get(field)).map(<[u8]>::len).sum();
    change_each(call, fields, change, text_len, &|reply, hash, field| {
        reply.bulk_or_null(hash.live().get(field)).map(|()| true)
    })
}

pub fn hsetex(call: &mut Call) -> Outcome {
    call.db.refresh_time();
    let Options { lifetime, fields_exist, key_exists, fields } = Options::parse(call, Verb::Set)?;
    let (key, pairs) = (call.args[1], fields.as_chunks().0);
    let change =
        if let Some(Lifetime::Until(deadline)) = lifetime { Some(Change::expiring(call.db, deadline)) } else { None };
    // This is a pass of its own so that replicas get one command for all values, and one for all deadlines.
    let change_all =
        |hash: &mut Editor<Hash>, change: Change| pairs.iter().filter(|[field, _]| change.apply(hash, field)).count();
    let is_set = call.db.edit::<Hash, _>(key, HSET, |hash| {
        let live = hash.live();
        let is_allowed = key_exists.is_none_or(|must_exist| must_exist == (live.len() > 0))
            && fields_exist.is_none_or(|must_exist| pairs.iter().all(|[field, _]| live.contains(field) == must_exist));
        if !is_allowed {
            return Ok(false);
        }
        for [field, value] in pairs {
            if lifetime == Some(Lifetime::Keep) { hash.update(field, value) } else { _ = hash.set(field, value) }
        }
        if let Some(change @ Change::Expire(_)) = change {
            change_all(hash, change);
        }
        Ok(true)
    })?;
    match change.filter(|_| is_set) {
        // Subscribers hear that the fields were set, and then that they were removed.
        Some(change @ Change::ExpireNow) => {
            let removed = call.db.edit::<Hash, _>(key, change.event(), |hash| Ok(change_all(hash, change)))?;
            call.db.counters().add(Counter::FieldExpirations, removed as u64);
        }
        Some(change) => call.db.add_event(key, change.event())?,
        None => {}
    }
    call.reply.integer(is_set)
}
