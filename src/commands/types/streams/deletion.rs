//! `XDELEX` and `XACKDEL`: deleting entries with regard to the groups that refer to them.

use super::access::edit;
use super::arguments;
use crate::commands::engine::reply::SHORT_REPLY;
use crate::commands::prelude::*;
use crate::values::stream::{Id, References, Step};
use crate::values::{Editor, Stream};

// The replies for one id.
const NOT_FOUND: i64 = -1;
const DELETED: i64 = 1;
const STILL_REFERENCED: i64 = 2;

const XDEL: Event = Event("xdel");

struct Deletion<'a> {
    references: References,
    ids: &'a [&'a [u8]],
}

impl<'a> Deletion<'a> {
    fn parse(mut args: &'a [&'a [u8]]) -> Result<Self> {
        const ERRORS: [&str; 2] = [
            "ERR Number of IDs must be a positive integer",
            "ERR The `numids` parameter must match the number of arguments",
        ];
        let (mut references, mut ids) = (None, None);
        while let Some(name) = args.split_off_first() {
            if is(name, "ids") {
                ids = Some(arguments::counted_ids(&mut args, ERRORS)?);
            } else if references.replace(arguments::references(name).ok_or(SYNTAX)?).is_some() {
                return Err(SYNTAX);
            }
        }
        let ids = ids.ok_or(Error::fixed("ERR IDS option is required"))?;
        Ok(Deletion { references: references.unwrap_or_default(), ids })
    }

    /// Starts the array, with room for all of it, since its numbers are written between the changes.
    fn begin_reply(&self, reply: &mut Reply) -> Outcome {
        reply.array(self.ids.len())?;
        reply.reserve(self.ids.len() * b":-1\r\n".len() + SHORT_REPLY)
    }

    fn reply_none_found(&self, reply: &mut Reply) -> Outcome {
        reply.array_of(self.ids.iter(), |reply, _| reply.integer(NOT_FOUND)).map(drop)
    }

    /// Deletes an entry unless it has to stay, and returns the reply for it.
    fn delete(&self, stream: &mut Editor<Stream>, id: Id) -> i64 {
        if self.references == References::Respect && stream.view().is_referenced(id) {
            STILL_REFERENCED
        } else if stream.apply(Step::Delete { id }) {
            DELETED
        } else {
            NOT_FOUND
        }
    }
}

pub(super) fn xdelex(call: &mut Call) -> Outcome {
    let (key, exists) = (call.args[1], call.db.read::<Stream>(call.args[1])?.is_some());
    let deletion = Deletion::parse(&call.args[2..])?;
    if !exists {
        return deletion.reply_none_found(&mut call.reply);
    }
    let mut ids = arguments::ids(deletion.ids)?;
    deletion.begin_reply(&mut call.reply)?;
    // This is an edit of its own, because only the deletion of an entry has an event.
    if deletion.references == References::Delete {
        edit(call.db, key, Event::UNNAMED, |stream| stream.acknowledge_in_all_groups(ids.clone()))?;
    }
    call.db.edit(key, XDEL, |stream| ids.try_for_each(|id| call.reply.integer(deletion.delete(stream, id))))
}

pub(super) fn xackdel(call: &mut Call) -> Outcome {
    let (key, group) = (call.args[1], call.args[2]);
    let exists = call.db.read::<Stream>(key)?.is_some_and(|stream| stream.group(group).is_some());
    let deletion = Deletion::parse(&call.args[3..])?;
    if !exists {
        return deletion.reply_none_found(&mut call.reply);
    }
    let (ids, mut acknowledged) = (arguments::ids(deletion.ids)?, Vec::new());
    call.db.reserve(deletion.ids.len() * size_of::<Option<Id>>())?;
    acknowledged.reserve_exact(deletion.ids.len());
    deletion.begin_reply(&mut call.reply)?;
    edit(call.db, key, Event::UNNAMED, |stream| {
        stream.view().group(group).inspect(|group| group.read_ahead(ids.clone(), None));
        acknowledged.extend(ids.map(|id| stream.apply(Step::Acknowledge { group, id }).then_some(id)));
        if deletion.references == References::Delete {
            stream.acknowledge_in_all_groups(acknowledged.iter().flatten().copied());
        }
    })?;
    call.db.edit(key, XDEL, |stream| {
        // An entry that was pending counts as deleted even if it had left the stream before.
        let mut outcomes =
            acknowledged.iter().map(|id| id.map_or(NOT_FOUND, |id| deletion.delete(stream, id).max(DELETED)));
        outcomes.try_for_each(|outcome| call.reply.integer(outcome))
    })
}
