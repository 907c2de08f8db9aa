//! `OBJECT`: how a key is stored and how it has been used. These commands do not count as an access to the key.

use crate::commands::prelude::*;
use crate::config::Policy;
use crate::keyspace::Entry;
use crate::number::decimal;
use crate::values::{Kind, Set};

pub const COMMANDS: &[Command] = &[
    container("object"),
    command("object|encoding", 3, &[READ], Keys::SECOND, encoding).uses([INSPECT]),
    command("object|freq", 3, &[READ], Keys::SECOND, freq).uses([INSPECT]),
    command("object|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("OBJECT", HELP)),
    command("object|idletime", 3, &[READ], Keys::SECOND, idletime).uses([INSPECT]),
    command("object|refcount", 3, &[READ], Keys::SECOND, refcount).uses([INSPECT]),
];

const HELP: Help = &[
    ("ENCODING <key>", "The name that Redis has for the form in which the value is stored."),
    ("FREQ <key>", "How often the key was used of late, up to 255. It needs the policy auto, or an LFU policy."),
    ("IDLETIME <key>", "The seconds since the key was last used. It needs a policy other than LFU."),
    ("REFCOUNT <key>", "Always 1, since keys share no values."),
];

fn encoding(call: &mut Call) -> Outcome {
    call.reply.bulk_or_null(call.db.peek(call.args[2])?.map(encoding_of).transpose()?)
}

/// Returns the name of the Redis encoding that is closest to how Larder stores the value.
pub fn encoding_of(entry: Entry) -> Result<&'static str> {
    const MAX_EMBEDDED: usize = 44;
    let is_integer = |text| decimal::parse_canonical(text).is_some();
    Ok(match entry.kind() {
        Kind::String => match entry.string()? {
            text if text.len() > MAX_EMBEDDED => "raw",
            text if is_integer(text) => "int",
            _ => "embstr",
        },
        Kind::List if entry.is_large() => "quicklist",
        Kind::Stream => "stream",
        Kind::Set if !entry.is_large() && entry.view::<Set>()?.iter().all(is_integer) => "intset",
        Kind::Set | Kind::Hash if entry.is_large() => "hashtable",
        Kind::Hash if entry.value().field_deadlines().is_some() => "listpackex",
        Kind::SortedSet if entry.is_large() => "skiplist",
        Kind::List | Kind::Set | Kind::Hash | Kind::SortedSet => "listpack",
    })
}

fn refcount(call: &mut Call) -> Outcome {
    if call.db.metadata(call.args[2])?.is_some() { call.reply.integer(1) } else { call.reply.null() }
}

fn freq(call: &mut Call) -> Outcome {
    let Some(usage) = call.db.peek(call.args[2])?.map(|entry| entry.usage()) else { return call.reply.null() };
    if call.db.evicts_automatically() {
        // The item itself counts only up to three.
        let uses = call.sampled_uses(call.args[2]).max(usage.frequency(call.db.now()).into());
        return call.reply.integer(on_log_scale(uses));
    } else if !is_lfu(call) {
        return Err(untracked("An LFU maxmemory policy is not selected, access frequency"));
    }
    call.reply.integer(usage.frequency(call.db.now()).min(u8::MAX.into()))
}

/// Counts up to 16 stay as they are, and each doubling from there adds 10.
fn on_log_scale(uses: u64) -> u8 {
    if uses <= 16 { uses as u8 } else { (16.0 + 10.0 * (uses as f64 / 16.0).log2()) as u8 }
}

fn idletime(call: &mut Call) -> Outcome {
    let Some(usage) = call.db.peek(call.args[2])?.map(|entry| entry.usage()) else { return call.reply.null() };
    if is_lfu(call) {
        return Err(untracked("An LFU maxmemory policy is selected, idle time"));
    }
    call.reply.integer(usage.idle_seconds(call.db.now()))
}

fn is_lfu(call: &Call) -> bool {
    matches!(call.db.policy(), Policy::AllKeysLfu | Policy::VolatileLfu)
}

fn untracked(what: &str) -> Error {
    let note =
        "Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.";
    format!("ERR {what} not tracked. {note}").into()
}
