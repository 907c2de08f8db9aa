//! `XNACK`: a consumer gives pending entries back to its group, so that others can claim them at once.

use super::access::{MAX_QUOTED, edit, read_group};
use super::arguments;
use crate::commands::prelude::*;
use crate::values::stream::{Delivery, Group, Id, Step};
use crate::values::{Editor, Stream};

/// What becomes of an entry's count of deliveries.
#[derive(Clone, Copy)]
enum NewCount {
    /// `SILENT`: the last delivery does not count.
    Lower,
    /// `FAIL`
    Same,
    /// `FATAL` or `RETRYCOUNT`
    Fixed(u64),
}

struct Release<'a> {
    count: NewCount,
    /// `FORCE`: entries that are not pending become so.
    force: bool,
    ids: &'a [&'a [u8]],
}

impl<'a> Release<'a> {
    fn parse(mode: &[u8], mut args: &'a [&'a [u8]]) -> Result<Self> {
        const ERRORS: [&str; 2] = ["ERR numids must be a positive integer", "ERR number of IDs doesn't match numids"];
        let fatal = NewCount::Fixed(Delivery::MAX_COUNT);
        let count = one_of(mode, [("silent", NewCount::Lower), ("fail", NewCount::Same), ("fatal", fatal)])
            .ok_or(Error::fixed("ERR mode must be SILENT, FAIL, or FATAL"))?;
        let mut release = Release { count, force: false, ids: &[] };
        while let Some(name) = args.split_off_first() {
            if is(name, "force") {
                release.force = true;
            } else if is(name, "ids") && !args.is_empty() {
                integer_within(args[0], 1, i32::MAX.into()).or(Err(Error::fixed(ERRORS[0])))?;
                release.ids = arguments::counted_ids(&mut args, ERRORS)?;
            } else if let Some(count) = args.split_off_first().filter(|_| is(name, "retrycount")) {
                let count = u64::try_from(integer(count)?);
                release.count =
                    NewCount::Fixed(count.or(Err(Error::fixed("ERR Invalid RETRYCOUNT value, must be >= 0")))?);
            } else {
                return Err(format!("ERR Unrecognized XNACK option '{}'", quoted(name, MAX_QUOTED)).into());
            }
        }
        if release.ids.is_empty() { Err(Error::fixed("ERR syntax error, expected IDS keyword")) } else { Ok(release) }
    }

    /// Returns whether the entry is released.
    fn apply(&self, stream: &mut Editor<Stream>, group: &[u8], id: Id) -> bool {
        let Some(state) = stream.view().group(group) else { return false };
        let old = match state.pending(id) {
            Some(pending) => pending.delivery().count,
            None if self.force && stream.view().get(id).is_some() => 0,
            None => return false,
        };
        let count = match self.count {
            NewCount::Lower => old.saturating_sub(1),
            NewCount::Same => old,
            NewCount::Fixed(count) => count,
        };
        let rank = state.next_rank();
        stream.apply(Step::Release { group, id, rank, count })
    }
}

pub(super) fn xnack(call: &mut Call) -> Outcome {
    let (key, group) = (call.args[1], call.args[2]);
    read_group(call.db, key, group, "")?;
    let release = Release::parse(call.args[3], &call.args[4..])?;
    let ids = arguments::ids(release.ids)?;
    let growth = if release.force { Group::MAX_PENDING_FOOTPRINT } else { Group::INDEX_FOOTPRINT };
    call.db.reserve_metadata(release.ids.len() * (growth + group.len()))?;
    read_group(call.db, key, group, "")?.1.read_ahead(ids.clone(), None);
    let released =
        edit(call.db, key, Event::UNNAMED, |stream| ids.filter(|&id| release.apply(stream, group, id)).count())?;
    call.reply.integer(released)
}
