//! Adding a producer's message only once: the `IDMP` options of `XADD`, and `XCFGSET` and `XIDMPRECORD`.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use xxhash_rust::xxh3::Xxh3Default;

use super::access::edit;
use super::arguments;
use crate::commands::prelude::*;
use crate::values::stream::{Id, Producers, RecordLimits};
use crate::values::{Stream, View};

/// The option `IDMP producer message` or `IDMPAUTO producer`.
#[derive(Clone, Copy)]
pub(super) struct Origin<'a> {
    pub producer: &'a [u8],
    message: Option<&'a [u8]>,
}

impl<'a> Origin<'a> {
    /// Consumes the option into `origin`, if it is at the front of `args`. Returns whether it was.
    pub fn take(origin: &mut Option<Self>, args: &mut &[&'a [u8]]) -> Result<bool> {
        let (option, producer, message, rest) = match **args {
            [name, producer, ref rest @ ..] if is(name, "idmpauto") => ("IDMPAUTO", producer, None, rest),
            [name, producer, message, ref rest @ ..] if is(name, "idmp") => ("IDMP", producer, Some(message), rest),
            _ => return Ok(false),
        };
        if origin.is_some() {
            return Err(arguments::syntax("IDMP/IDMPAUTO specified multiple times"));
        } else if producer.is_empty() {
            return Err(arguments::syntax(&format!("{option} requires a non-empty producer ID")));
        } else if message.is_some_and(<[u8]>::is_empty) {
            return Err(arguments::syntax("IDMP requires a non-empty idempotent ID"));
        }
        (*origin, *args) = (Some(Origin { producer, message }), rest);
        Ok(true)
    }

    /// The id by which the producer's messages are told apart, for one that has these names and values.
    pub fn message(self, pairs: &[&[u8]]) -> Cow<'a, [u8]> {
        self.message.map_or_else(|| digest(pairs).to_vec().into(), Cow::Borrowed)
    }
}

/// A hash of the pairs that does not depend on their order. It is Redis's, because records go to and from its servers.
fn digest(pairs: &[&[u8]]) -> [u8; 16] {
    let (mut sums, mut xors) = ([0u64; 2], [0u64; 2]);
    for [name, value] in pairs.as_chunks().0 {
        let mut hasher = Xxh3Default::new();
        [*name, &(name.len() as u64).to_le_bytes(), value].iter().for_each(|part| hasher.update(part));
        let hash = hasher.digest128();
        for (at, half) in [hash as u64, (hash >> 64) as u64].into_iter().enumerate() {
            (sums[at], xors[at]) = (sums[at].wrapping_add(half), xors[at] ^ half);
        }
    }
    let (low, high) = (sums[0] ^ xors[1].rotate_left(1), sums[1] ^ xors[0].rotate_left(1));
    (u128::from(high) << 64 | u128::from(low)).to_le_bytes()
}

/// The limits of a stream that has none of its own yet.
pub(super) fn default_limits(call: &Call) -> RecordLimits {
    let (seconds, per_producer) = call.stream_idmp_defaults();
    RecordLimits { seconds: seconds as u64, per_producer: per_producer as u64 }
}

/// The entry that a message became, if the stream still knows.
pub(super) fn find(stream: View<Stream>, (producer, message): (&[u8], &[u8]), now: u64) -> Option<Id> {
    stream.producers()?.find(producer, message, now)
}

pub(super) fn xcfgset(call: &mut Call) -> Outcome {
    let (key, defaults) = (call.args[1], default_limits(call));
    let own = call.db.read::<Stream>(key)?.ok_or(NO_SUCH_KEY)?.idempotence();
    let (mut seconds, mut per_producer) = (None, None);
    for option in call.args[2..].chunks(2) {
        match *option {
            [name, arg] if is(name, "idmp-duration") => {
                set_once(&mut seconds, arg, ("IDMP-DURATION", RecordLimits::SECONDS, "seconds"))?
            }
            [name, arg] if is(name, "idmp-maxsize") => {
                set_once(&mut per_producer, arg, ("IDMP-MAXSIZE", RecordLimits::PER_PRODUCER, "entries"))?
            }
            _ => return Err(SYNTAX),
        }
    }
    seconds.or(per_producer).ok_or(Error::fixed("ERR At least one parameter must be specified"))?;
    let old = own.map_or(defaults, |own| own.limits);
    let limits = RecordLimits {
        seconds: seconds.unwrap_or(old.seconds),
        per_producer: per_producer.unwrap_or(old.per_producer),
    };
    if own.is_none() {
        call.db.reserve_metadata(size_of::<Producers>())?;
    }
    edit(call.db, key, Event::UNNAMED, |stream| stream.set_record_limits(limits))?;
    call.reply.ok()
}

fn set_once(limit: &mut Option<u64>, arg: &[u8], (name, range, unit): (&str, RangeInclusive<u64>, &str)) -> Outcome {
    if limit.is_some() {
        return Err(format!("ERR {name} specified multiple times").into());
    }
    let number = u64::try_from(integer(arg)?).ok().filter(|number| range.contains(number));
    let (min, max) = range.into_inner();
    *limit = Some(number.ok_or_else(|| format!("ERR {name} must be between {min} and {max} {unit}"))?);
    Ok(())
}

pub(super) fn xidmprecord(call: &mut Call) -> Outcome {
    let (key, names, id) = (call.args[1], (call.args[2], call.args[3]), arguments::id(call.args[4])?);
    for (name, what) in [(names.0, "producer"), (names.1, "idempotent")] {
        if name.is_empty() {
            return Err(format!("ERR {what} ID must be non-empty").into());
        }
    }
    let (now, is_from_primary, limits) = (call.db.now().millis(), call.db.is_from_primary(), default_limits(call));
    let stream = call.db.read::<Stream>(key)?.ok_or(NO_SUCH_KEY)?;
    stream.get(id).ok_or(Error::fixed("ERR No such message in stream"))?;
    match find(stream, names, now) {
        Some(recorded) if recorded == id => {}
        // By the primary's clock, the older record has expired.
        Some(_) if !is_from_primary => {
            return Err(Error::fixed("ERR IID already exists for this producer with a different stream ID"));
        }
        _ => edit(call.db, key, Event::UNNAMED, |stream| {
            stream.expire_records(now);
            stream.record_message(names, id, limits);
        })?,
    }
    call.reply.ok()
}
