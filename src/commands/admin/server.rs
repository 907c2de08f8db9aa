//! Commands about the server as a whole.

use super::report::memory::memory_stats;
use super::report::memory_advice::{doctor, malloc_stats};
use super::report::{SECTIONS, Sources};
use crate::commands::prelude::*;
use crate::config::REDIS_VERSION;
use crate::keyspace::Database;

const FLUSHING: &[Flags] = &[WRITE, Flags::WHOLE_KEYSPACE, LENGTHY];

pub const COMMANDS: &[Command] = &[
    server_command("dbsize", 1, &[READ, FAST, Flags::WHOLE_KEYSPACE], Keys::None, dbsize).category(KEYSPACE),
    server_command("flushall", -1, FLUSHING, Keys::None, |call| flush(call, None))
        .category(KEYSPACE)
        .category(DANGEROUS),
    server_command("flushdb", -1, FLUSHING, Keys::None, |call| flush(call, Some(call.session.database)))
        .category(KEYSPACE)
        .category(DANGEROUS),
    server_command("info", -1, &[ANY_TIME, Flags::WHOLE_KEYSPACE, LENGTHY], Keys::None, info).category(DANGEROUS),
    command("lolwut", -1, &[READ, FAST], Keys::None, lolwut),
    container("memory"),
    server_command("memory|doctor", 2, &[], Keys::None, doctor),
    command("memory|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("MEMORY", MEMORY_HELP)),
    server_command("memory|malloc-stats", 2, &[], Keys::None, malloc_stats),
    command("memory|purge", 2, &[], Keys::None, |call| call.reply.ok()),
    server_command("memory|stats", 2, &[Flags::WHOLE_KEYSPACE], Keys::None, memory_stats),
    command("memory|usage", -3, &[READ], Keys::SECOND, memory_usage).uses([INSPECT]),
    server_command("shutdown", -1, &[ADMINISTRATIVE, Flags::NO_MULTI, Flags::ALLOW_BUSY], Keys::None, shutdown),
    server_command("swapdb", 3, &[WRITE, FAST, Flags::WHOLE_KEYSPACE], Keys::None, swapdb)
        .category(KEYSPACE)
        .category(DANGEROUS),
    server_command("time", 1, &[ANY_TIME, FAST], Keys::None, time),
];

const MEMORY_HELP: Help = &[
    ("DOCTOR", "What is wrong with the use of memory, and what to do about it."),
    ("MALLOC-STATS", "The pages that the allocator holds."),
    ("PURGE", "Nothing: Larder gives memory back unasked."),
    ("STATS", "Where the memory goes."),
    ("USAGE <key> [SAMPLES <count>]", "The bytes that a key and its value take."),
];

fn dbsize(call: &mut ServerCall) -> Outcome {
    call.reply.integer(call.txn.database_size(call.session.database).keys)
}

fn flush(call: &mut ServerCall, only: Option<Database>) -> Outcome {
    match call.args {
        [_] => {}
        [_, mode] if is(mode, "sync") || is(mode, "async") => {}
        _ => return Err(SYNTAX),
    }
    call.txn.flush(only)?;
    call.reply.ok()
}

fn swapdb(call: &mut ServerCall) -> Outcome {
    let number =
        |arg, message| integer(arg).ok().and_then(|number| i32::try_from(number).ok()).ok_or(Error::fixed(message));
    let first = number(call.args[1], "ERR invalid first DB index")?;
    let second = number(call.args[2], "ERR invalid second DB index")?;
    let (first, second) =
        call.txn.database_numbered(first).zip(call.txn.database_numbered(second)).ok_or(NO_SUCH_DATABASE)?;
    call.txn.swap_databases(first, second)?;
    call.reply.ok()
}

fn info(call: &mut ServerCall) -> Outcome {
    let asks_for = |name| call.args[1..].iter().any(|arg| is(arg, name));
    let (all, defaults) = (asks_for("all") || asks_for("everything"), call.args.len() == 1 || asks_for("default"));
    let mut texts = Vec::new();
    for section in SECTIONS.iter().filter(|section| all || defaults && section.is_default || asks_for(section.name)) {
        let fields = (section.read)(&mut Sources { instance: call.instance, txn: call.txn, table: call.commands });
        let lines: String = fields.iter().map(|(name, value)| format!("{name}:{value}\r\n")).collect();
        texts.push(format!("# {}\r\n{lines}", section.name));
    }
    call.reply.verbatim([texts.join("\r\n")])
}

fn lolwut(call: &mut Call) -> Outcome {
    if matches!(call.args, [_, option, _, ..] if is(option, "version")) {
        integer(call.args[2])?;
    }
    call.reply.verbatim([format!("Larder {}, answering as Redis ver. {REDIS_VERSION}\n", env!("CARGO_PKG_VERSION"))])
}

/// The size is always known, so the number of samples makes no difference.
fn memory_usage(call: &mut Call) -> Outcome {
    for option in call.args[3..].chunks(2) {
        if !matches!(option, [name, count] if is(name, "samples") && integer(count)? >= 0) {
            return Err(SYNTAX);
        }
    }
    call.reply.integer_or_null(call.db.peek(call.args[2])?.map(|entry| entry.footprint()))
}

/// On success there is no reply: the connection closes.
fn shutdown(call: &mut ServerCall) -> Outcome {
    let options = &call.args[1..];
    let has = |name| options.iter().any(|option| is(option, name));
    let is_known =
        |option: &&[u8]| ["nosave", "save", "now", "force", "safe", "failover"].iter().any(|name| is(option, name));
    if has("abort") && options.len() == 1 {
        return Err(Error::fixed("ERR No shutdown in progress."));
    }
    if !options.iter().all(is_known) || has("save") && has("nosave") {
        return Err(SYNTAX);
    }
    if has("failover") && call.instance.is_cluster() {
        return Err(Error::fixed("ERR Larder does not support SHUTDOWN FAILOVER. Send FAILOVER first."));
    } else if has("failover") {
        return Err(Error::fixed("ERR SHUTDOWN FAILOVER is only supported in cluster mode."));
    }
    if call.instance.keyspace.is_busy() && !has("nosave") {
        return Err(call.instance.keyspace.busy_error());
    }
    tracing::info!("the client at {} asked for a shutdown", call.client.connection.peer);
    call.session.is_closing = true;
    call.instance.saves.status().at_shutdown = (has("save") || has("nosave")).then(|| has("save"));
    call.instance.stop();
    Ok(())
}

/// As in Redis, time stands still for a script until that has made the server busy. So a loop that waits for it ends.
fn time(call: &mut ServerCall) -> Outcome {
    let now = if call.instance.keyspace.is_busy() { call.instance.clock.now() } else { call.txn.now() };
    call.reply.array(2)?;
    call.reply.bulk(now.seconds().to_string())?;
    call.reply.bulk((now.0 % 1_000_000).to_string())
}
