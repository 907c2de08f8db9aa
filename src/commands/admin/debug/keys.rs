//! `DEBUG OBJECT` and `DEBUG POPULATE`.

use std::io::{self, Write};

use crate::commands::generic::object::encoding_of;
use crate::commands::prelude::*;
use crate::error::Obstacle;
use crate::keyspace::Access;
use crate::rdb;

/// Redis's clock for LRU counts seconds in this many bits.
const LRU_CLOCK_BITS: u32 = 24;

/// About the bytes of the number in a key, and of a value that has no size given.
const NUMBERED_TEXT: usize = 24;

struct ByteCounter(usize);

impl Write for ByteCounter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The address is always 0, since a value moves and its real one would only help an attacker.
pub fn object(call: &mut ServerCall, key: &[u8]) -> Outcome {
    let (now, target, mut length) = (call.txn.now(), call.instance.settings().dump_target, ByteCounter(0));
    call.txn.lock_one(key, Access::Read)?;
    let entry = call.txn.peek(key)?.ok_or(NO_SUCH_KEY)?;
    rdb::write_whole(&mut length, entry.value(), target)?;
    let (encoding, length, idle) = (encoding_of(entry)?, length.0, entry.usage().idle_seconds(now));
    let lru = now.seconds().saturating_sub(idle) % (1 << LRU_CLOCK_BITS);
    call.reply.status(&format!(
        "Value at:0x0 refcount:1 encoding:{encoding} serializedlength:{length} lru:{lru} lru_seconds_idle:{idle}"
    ))
}

/// Unlike in Redis, this is a write like any other: it is logged and replicated, and stores all of its keys or none.
pub fn populate(call: &mut ServerCall, count: &[u8], options: &[&[u8]]) -> Outcome {
    let positive = |arg| at_least(0, arg, "ERR value is out of range, must be positive");
    let (count, prefix) = (positive(count)?, options.first().copied().unwrap_or(b"key"));
    let size = options.get(1).copied().map_or(Ok(0), positive)?;
    call.txn.check_length(size.max(prefix.len()))?;
    wait_out_pause(call)?;
    // Finding out only halfway that the keys do not fit would evict all others for nothing.
    let bytes = count.checked_mul(size + prefix.len() + NUMBERED_TEXT).filter(|&it| it < call.txn.limits().memory);
    call.txn.reserve_for_writes(std::iter::empty(), bytes.ok_or(Error::OutOfMemory)?, count)?;
    call.txn.release_reservations();
    call.txn.reserve(size + prefix.len())?;
    call.txn.enable_undo();
    let outcome = (0..count).try_for_each(|number| {
        let (key, mut value) =
            ([prefix, format!(":{number}").as_bytes()].concat(), format!("value:{number}").into_bytes());
        value.resize(if size == 0 { value.len() } else { size }, 0);
        call.txn.maybe_yield()?;
        call.nest(|call| {
            call.txn.lock_one(&key, Access::Grow { bytes: key.len() + value.len(), elements: 1 })?;
            match call.txn.metadata(&key)? {
                Some(_) => Ok(()),
                None => call.txn.set(&key, &value, Attributes::default(), Event::UNNAMED),
            }
        })
    });
    outcome.inspect_err(|_| call.txn.abort())?;
    call.reply.ok()
}

/// `DEBUG` does not count as a write, so `CLIENT PAUSE WRITE` has let it through.
fn wait_out_pause(call: &ServerCall) -> Outcome {
    match call.instance.keyspace.pause.paused_until(true, call.txn.instant()) {
        Some(_) if call.txn.is_nested() => Err(Error::fixed("ERR DEBUG POPULATE cannot write during a pause")),
        Some(end) => Err(Obstacle::Wait(end).into()),
        None => Ok(()),
    }
}
