//! `DUMP` and `RESTORE`: a value in Redis's serialization format.

use std::io::{self, Write};

use crate::commands::prelude::*;
use crate::config::DumpTarget;
use crate::load::{LoadError, restore_value};
use crate::memory::Buffer;
use crate::rdb::{self, Encoding, payload};
use crate::time::Deadline;
use crate::values::ValueRef;

const BAD_FORMAT: Error = Error::fixed("ERR Bad data format");

pub const COMMANDS: &[Command] = &[
    command("dump", 2, &[READ], Keys::FIRST, dump),
    command("restore", -4, &[GROW, LENGTHY], Keys::FIRST, restore).uses([OVERWRITE]).category(DANGEROUS),
    // No slot is ever being imported, so this is the same command.
    command("restore-asking", -4, &[GROW, LENGTHY], Keys::FIRST, restore).uses([OVERWRITE]).category(DANGEROUS),
];

fn dump(call: &mut Call) -> Outcome {
    let (target, now) = (call.dump_target(), call.db.time_for_fields());
    let Some(entry) = call.db.get(call.args[1])? else { return call.reply.null() };
    write_payload(&mut call.reply, entry.value().as_of(now), target)
}

/// Writes a value as the bulk string that `RESTORE` takes.
pub fn write_payload(reply: &mut Reply, value: ValueRef, target: DumpTarget) -> Outcome {
    let version = payload::version_for(value, target);
    reply.bulk_in_place(|out| {
        let start = out.len();
        out.push(&[Encoding::written_for(value, target) as u8])?;
        rdb::write_whole(BufferWriter(out), value, target)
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
    let (version, attributes) = (payload::version(call.args[3]), Attributes::with_deadline(deadline));
    restore_value(call.db, key, body, version, attributes).map_err(|error| match error {
        rdb::Error::Refused(error) => error,
        rdb::Error::Unsupported(_) => format!("{BAD_FORMAT}: {}", LoadError::at(key, error)).into(),
        _ => BAD_FORMAT,
    })?;
    call.reply.ok()
}
