//! `DUMP` and `RESTORE`: a value in Redis's serialization format. The import and export tools use this code too.

use std::io::{self, Read, Write};

use crate::commands::prelude::*;
use crate::error::Purpose;
use crate::memory::Buffer;
use crate::rdb::{self, Encoding, Piece, Reader, payload};
use crate::time::Deadline;
use crate::values::stream::Step;
use crate::values::{Collection, Editor, End, Hash, Kind, List, Set, SortedSet, Stream};

const RESTORE: Event = Event("restore");
const BAD_FORMAT: Error = Error::fixed("ERR Bad data format");

pub const COMMANDS: &[Command] =
    &[command("dump", 2, &[READ], Keys::FIRST, dump), command("restore", -4, &[GROW, LENGTHY], Keys::FIRST, restore)];

fn dump(call: &mut Call) -> Outcome {
    let target = call.dump_target();
    let Some(entry) = call.db.get(call.args[1])? else { return call.reply.null() };
    let version = payload::version_for(entry.value(), target);
    call.reply.bulk_in_place(|out| {
        let start = out.len();
        out.push(&[Encoding::written_for(entry.kind()) as u8])?;
        rdb::write_whole(BufferWriter(out), entry.value(), target)
            .map_err(|error| error.downcast::<Error>().unwrap_or_else(|error| format!("ERR {error}").into()))?;
        out.push(&payload::footer(&out[start..], version))
    })
}

/// Adapts a reply buffer to `io::Write`. Running out of memory is passed up inside an `io::Error`.
struct BufferWriter<'a>(&'a mut Buffer);

impl Write for BufferWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.push(bytes).map(|()| bytes.len()).map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Default)]
struct Options {
    replaces: bool,
    is_absolute: bool,
}

impl Options {
    /// `IDLETIME` and `FREQ` are validated but have no effect: eviction treats a restored key like any new key.
    fn parse(mut args: &[&[u8]]) -> Result<Options> {
        let (mut options, mut has_idle_time, mut has_frequency) = (Options::default(), false, false);
        while let Some(option) = args.split_off_first() {
            match args {
                _ if is(option, "replace") => options.replaces = true,
                _ if is(option, "absttl") => options.is_absolute = true,
                [seconds, rest @ ..] if is(option, "idletime") && !has_frequency => {
                    integer(seconds)?;
                    at_least(0, seconds, "ERR Invalid IDLETIME value, must be >= 0")?;
                    (has_idle_time, args) = (true, rest);
                }
                [count, rest @ ..] if is(option, "freq") && !has_idle_time => {
                    u8::try_from(integer(count)?)
                        .or(Err(Error::fixed("ERR Invalid FREQ value, must be >= 0 and <= 255")))?;
                    (has_frequency, args) = (true, rest);
                }
                _ => return Err(SYNTAX),
            }
        }
        Ok(options)
    }
}

fn restore(call: &mut Call) -> Outcome {
    let (key, options) = (call.args[1], Options::parse(&call.args[4..])?);
    call.db.refresh_time();
    if !options.replaces && call.db.metadata(key)?.is_some() {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let millis = u64::try_from(integer(call.args[2])?).or(Err(Error::fixed("ERR Invalid TTL value, must be >= 0")))?;
    let origin = if options.is_absolute { 0 } else { call.db.now().millis() };
    let deadline = (millis > 0).then(|| Deadline((origin + millis).min(i64::MAX as u64)));
    let body = payload::body(call.args[3]).ok_or(Error::fixed("ERR DUMP payload version or checksum are wrong"))?;
    let (&number, body) = body.split_first().ok_or(BAD_FORMAT)?;
    let encoding = Encoding::from_number(number).or(Err(BAD_FORMAT))?;
    load_value(call.db, key, encoding, body, Attributes::with_deadline(deadline)).map_err(|error| match error {
        rdb::Error::Refused(error) => error,
        _ => BAD_FORMAT,
    })?;
    call.reply.ok()
}

/// Stores the value at the start of `body` under `key`. After an `Obstacle`, the retry must pass the same bytes.
pub fn load_value(
    db: &mut Db,
    key: &[u8],
    encoding: Encoding,
    body: impl Read,
    attributes: Attributes,
) -> rdb::Result<()> {
    let loader = CollectionLoader { encoding, body, key, attributes };
    match encoding.kind() {
        Kind::String => {
            let value = Reader::new(loader.body, &mut |bytes| db.reserve(bytes)).string()?;
            Ok(db.set(key, &value, attributes, RESTORE)?)
        }
        Kind::List => loader.store::<List>(db, |list, piece| {
            let Piece::Text(element) = piece else { return false };
            list.push(End::Back, element);
            true
        }),
        Kind::Set => loader.store::<Set>(db, |set, piece| matches!(piece, Piece::Text(member) if set.add(member))),
        Kind::Hash => loader
            .store::<Hash>(db, |hash, piece| matches!(piece, Piece::Field { name, value } if hash.set(name, value))),
        Kind::SortedSet => loader.store::<SortedSet>(
            db,
            |set, piece| matches!(piece, Piece::Scored { member, score } if set.set(member, score).is_none()),
        ),
        Kind::Stream => loader.store(db, add_to_stream),
    }
}

/// A serialized collection, and the key to restore it to.
struct CollectionLoader<'a, R> {
    encoding: Encoding,
    body: R,
    key: &'a [u8],
    attributes: Attributes,
}

impl<R: Read> CollectionLoader<'_, R> {
    /// `add` returns false for a piece that is a duplicate or out of place, which makes the payload corrupt.
    fn store<C: Collection>(self, db: &mut Db, add: fn(&mut Editor<C>, Piece) -> bool) -> rdb::Result<()> {
        let (mut builder, longest, mut is_empty) = (db.builder(Purpose::Data), db.limits().max_value(), true);
        Reader::new(self.body, &mut |bytes| db.reserve(bytes)).value(self.encoding, &mut |piece| {
            is_empty = false;
            let len = Some(footprint(piece)).filter(|&len| len <= 2 * longest).ok_or(Error::ValueTooLarge)?;
            if add(builder.with_room(len)?, piece) { Ok(()) } else { Err(rdb::Error::Corrupt("collection")) }
        })?;
        if is_empty {
            return Err(rdb::Error::Empty);
        }
        Ok(db.replace(self.key, builder.finish(), self.attributes, RESTORE)?)
    }
}

/// Estimates how many bytes a piece adds to its collection.
fn footprint(piece: Piece) -> usize {
    const RECORD: usize = 128;
    match piece {
        Piece::Text(text) | Piece::Scored { member: text, .. } => text.len(),
        Piece::Field { name, value } => name.len() + value.len(),
        Piece::Stream(Step::Add { pairs, .. }) => pairs.iter().map(|text| 1 + text.len()).sum(),
        Piece::Stream(Step::SetGroup { group, .. }) => RECORD + group.len(),
        Piece::Stream(Step::SetConsumer { consumer, .. }) => RECORD + consumer.len(),
        Piece::Stream(_) => RECORD,
    }
}

fn add_to_stream(stream: &mut Editor<Stream>, piece: Piece) -> bool {
    let Piece::Stream(step) = piece else { return false };
    let group_named = |name| stream.view().group(name);
    match step {
        Step::SetMetadata(metadata) => stream.apply(step) || stream.view().metadata() == metadata,
        Step::SetGroup { group, .. } => group_named(group).is_none() && stream.apply(step),
        Step::SetConsumer { group, consumer, .. } => {
            group_named(group).is_some_and(|group| group.consumer(consumer).is_none()) && stream.apply(step)
        }
        _ => stream.apply(step),
    }
}
