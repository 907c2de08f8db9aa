//! `XREAD`: reading the entries after the last one that a client has seen. `XREADGROUP` shares its arguments.

use super::access::GroupConsumer;
use super::arguments::{self, after};
use super::entries::write_entry;
use crate::commands::prelude::*;
use crate::keyspace::WaitKind;
use crate::values::Stream;
use crate::values::stream::Id;

/// The keys are the first half of what follows `STREAMS`. Options are skipped whole, as a group may have that name too.
pub(super) fn keys(args: &[&[u8]]) -> KeyPositions {
    let mut at = 1;
    while let Some(name) = args.get(at).filter(|name| !is(name, "streams")) {
        at += if is(name, "group") { 3 } else { 2 - usize::from(is(name, "noack")) };
    }
    let first = args.len().min(at + 1);
    KeyPositions { single: None, run: first..first + (args.len() - first) / 2, step: 1 }
}

pub(super) struct ReadArgs<'a> {
    pub keys: &'a [&'a [u8]],
    pub ids: &'a [&'a [u8]],
    /// The most entries to return from each stream.
    pub count: usize,
    pub timeout: Option<Timeout>,
    pub reader: Option<GroupConsumer<'a>>,
    pub needs_ack: bool,
    /// `CLAIM`: pending entries that have been idle for so many milliseconds are returned ahead of new ones.
    pub min_idle: Option<u64>,
}

impl<'a> ReadArgs<'a> {
    pub fn parse(call: &Call<'a, '_>) -> Result<Self> {
        let mut request = ReadArgs {
            keys: &[],
            ids: &[],
            count: usize::MAX,
            timeout: None,
            reader: None,
            needs_ack: true,
            min_idle: None,
        };
        let is_for_group = call.name() == "xreadgroup";
        let only_for_groups = |option: &str| match is_for_group {
            true => Ok(()),
            false => Err(format!("ERR The {option} option is only supported by XREADGROUP. You called XREAD instead.")),
        };
        let mut args = &call.args[1..];
        while request.keys.is_empty() {
            match next_arg(&mut args)? {
                name if is(name, "block") => {
                    let timeout = Timeout::millis(next_arg(&mut args)?)?;
                    i64::try_from(timeout.duration().as_millis() + u128::from(call.db.now().millis()))
                        .or(Err(Error::fixed("ERR timeout is out of range")))?;
                    request.timeout = Some(timeout);
                }
                name if is(name, "count") => request.count = zero_as_unlimited(count_or_zero(next_arg(&mut args)?)?),
                name if is(name, "group") => {
                    let (group, consumer) = (next_arg(&mut args)?, next_arg(&mut args)?);
                    only_for_groups("GROUP")?;
                    request.reader = Some(GroupConsumer { group, consumer });
                }
                name if is(name, "claim") => {
                    let min_idle = next_arg(&mut args)?;
                    only_for_groups("CLAIM")?;
                    integer(min_idle).or(Err(Error::fixed("ERR min-idle-time is not an integer or out of range")))?;
                    request.min_idle =
                        Some(at_least(0, min_idle, "ERR min-idle-time must be a positive integer")? as u64);
                }
                name if is(name, "noack") => {
                    only_for_groups("NOACK")?;
                    request.needs_ack = false;
                }
                name if !is(name, "streams") || args.is_empty() => return Err(SYNTAX),
                _ if !args.len().is_multiple_of(2) => {
                    let (name, id) = (call.name(), if is_for_group { "ID or '>'" } else { "ID, '+', or '$'" });
                    let advice = format!("for each stream key an {id} must be specified.");
                    return Err(format!("ERR Unbalanced '{name}' list of streams: {advice}").into());
                }
                _ => (request.keys, request.ids) = args.split_at(args.len() / 2),
            }
        }
        Ok(request)
    }
}

const NEW_WITHOUT_GROUP: Error = Error::fixed(
    "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
);

pub(super) fn xread(call: &mut Call) -> Outcome {
    let request = ReadArgs::parse(call)?;
    // A blocked command saves the id that `$` stood for, since the stream's last id moves on meanwhile.
    let (mark, mut served, mut saved) = (call.reply.mark(), 0, Vec::new());
    for (index, (&key, &id)) in request.keys.iter().zip(request.ids).enumerate() {
        let noted = call.saved().map(|saved| Id::from_bytes(saved.as_chunks().0[index]));
        let stream = match call.db.read::<Stream>(key) {
            Err(Error::WrongType) if noted.is_some() => None,
            found => found?,
        };
        let seen = match id {
            b"$" => noted.or(stream.map(|stream| stream.metadata().last_id)).unwrap_or_default(),
            b"+" => stream.and_then(|stream| stream.newest_id()?.previous()).unwrap_or_default(),
            b">" => return Err(NEW_WITHOUT_GROUP),
            _ => arguments::id(id)?,
        };
        if let Some(stream) = stream.filter(|stream| stream.newest_id() > Some(seen)) {
            call.reply.paired_field(key)?.array_of(stream.range(after(seen)).take(request.count), write_entry)?;
            served += 1;
        } else if request.timeout.is_some() {
            saved.extend(seen.to_bytes());
        }
    }
    match request.timeout {
        _ if served > 0 => call.reply.insert(mark, |reply| reply.paired_map(served)),
        Some(timeout) => call.block(request.keys, WaitKind::Read, timeout, &saved),
        None => call.reply.null_array(),
    }
}
