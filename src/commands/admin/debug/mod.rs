//! The subcommands of `DEBUG` that test suites and tools call. None of them crashes the server.

mod digest;
mod keys;
mod protocol;

use std::time::Duration;

use crate::commands::prelude::*;
use crate::glob::Matcher;
use crate::number::{decimal, double};

/// As in Redis, the subcommands have no rows of their own.
pub const COMMANDS: &[Command] =
    &[server_command("debug", -2, &[ADMINISTRATIVE, LENGTHY, Flags::PROTECTED], Keys::None, debug)
        .whole_keyspace_if(uses_keys)];

const HELP: Help = &[
    ("CHANGE-REPL-ID", "Give a primary a new replication id, so that its replicas need a full sync."),
    ("DIGEST", "A checksum of all keys and values."),
    ("DIGEST-VALUE [<key> ...]", "A checksum of each key's value."),
    ("ERROR <text>", "Reply with this error."),
    ("LOG <text>", "Write a line to the server's log."),
    ("OBJECT <key>", "How the value is stored, and its length in a dump."),
    ("POPULATE <count> [<prefix> [<size>]]", "Create those of the strings key:0, key:1 and so on that are absent."),
    ("PROTOCOL <type>", "Reply with a sample of this RESP3 type."),
    ("QUICKLIST-PACKED-THRESHOLD <size>", "Nothing: Larder's lists have no such threshold."),
    ("SET-ACTIVE-EXPIRE (0|1)", "With 0, an expired key stays until it is looked up or its memory is needed."),
    ("SLEEP <seconds>", "Answer no client for that long."),
    ("STRINGMATCH-TEST", "Match random patterns against random names."),
    ("RELOAD", UNSUPPORTED),
];

/// How often `SLEEP` looks whether the server is stopping.
const STOP_CHECK_INTERVAL: Duration = Duration::from_millis(100);

fn uses_keys(args: &[&[u8]]) -> bool {
    ["change-repl-id", "digest", "digest-value", "object", "populate"].iter().any(|name| is(args[1], name))
}

fn debug(call: &mut ServerCall) -> Outcome {
    if uses_keys(call.args) {
        call.txn.lock_all()?;
    }
    match (&*quoted(call.args[1], 32).to_ascii_lowercase(), &call.args[2..]) {
        ("change-repl-id", []) => call.txn.change_replication_id().and_then(|()| call.reply.ok()),
        ("digest", []) => digest::of_all_keys(call),
        ("digest-value", keys) => digest::of_values(call, keys),
        ("error", [text]) => {
            call.reply.error(&String::from_utf8_lossy(&text[..text.len().min(1 << 16)]).into_owned().into())
        }
        ("help", []) => call.reply.help("DEBUG", HELP),
        ("log", [text]) => {
            tracing::warn!("DEBUG LOG: {}", quoted(text, 1024).escape_debug());
            call.reply.ok()
        }
        ("object", [key]) => keys::object(call, key),
        ("populate", [count, options @ ..]) if options.len() <= 2 => keys::populate(call, count, options),
        ("protocol", [name]) => protocol::sample(&mut call.reply, name, call.txn.is_nested()),
        ("quicklist-packed-threshold", [_]) => call.reply.ok(),
        ("reload", _) => Err(Error::fixed("ERR Larder does not support DEBUG RELOAD. Restart the server instead.")),
        ("set-active-expire", [switch]) => {
            call.instance.keyspace.set_active_expiry(decimal::parse_canonical(switch).is_some_and(|it| it != 0));
            call.reply.ok()
        }
        ("sleep", [seconds]) => sleep(call, seconds),
        ("stringmatch-test", []) => match_at_random(call),
        _ => Err(subcommand_misused(call.args)),
    }
}

/// Tests use this to make a server unresponsive, so a pause holds up the other workers' clients too.
fn sleep(call: &mut ServerCall, seconds: &[u8]) -> Outcome {
    let length = double::parse(seconds).and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let (instance, clock) = (call.instance, &call.instance.clock);
    let end = clock.instant() + length.unwrap_or_default();
    instance.keyspace.pause.extend(end, true);
    while clock.instant() < end && !instance.is_stopping() {
        clock.sleep(end.since(clock.instant()).min(STOP_CHECK_INTERVAL));
    }
    call.txn.note_overrun();
    call.reply.ok()
}

fn match_at_random(call: &mut ServerCall) -> Outcome {
    const ROUNDS: usize = 100_000;
    const SYMBOLS: &[u8] = b"ab*?[]^-\\";
    let text = || Vec::from_iter((0..fastrand::usize(..32)).map(|_| SYMBOLS[fastrand::usize(..SYMBOLS.len())]));
    for _ in 0..ROUNDS {
        call.txn.maybe_yield()?;
        Matcher::exact().matches(&text(), &text())?;
    }
    call.reply.status("Apparently Redis did not crash: test passed")
}
