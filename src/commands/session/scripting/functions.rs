//! `FCALL` and `FUNCTION`.

use super::admission::{self, Writes};
use super::eval::{KEYS, RUNS_LUA, USES_LUA};
use super::host::ScriptHost;
use super::kill::{kill, wait_for_script};
use crate::commands::prelude::*;
use crate::error::ScriptKind;
use crate::glob::Matcher;
use crate::instance::AddPolicy;
use crate::instance::scripts::{BusyScript, LibraryEngine, RunningFunction};
use crate::keyspace::CatalogKind;
use crate::load;
use crate::lua::{Function, Libraries, Library, split_library};
use crate::rdb::payload;

const WHILE_BUSY: &[Flags] = &[Flags::NOSCRIPT, Flags::ALLOW_BUSY];

pub const COMMANDS: &[Command] = &[
    server_command("fcall", -3, &[RUNS_LUA], KEYS, |call| fcall(call, Writes::Allowed)),
    server_command("fcall_ro", -3, &[RUNS_LUA, READ], KEYS, |call| fcall(call, Writes::Forbidden)),
    container("function"),
    server_command("function|delete", 3, &[USES_LUA, WRITE], Keys::None, delete),
    server_command("function|dump", 2, &[USES_LUA], Keys::None, dump),
    server_command("function|flush", -2, &[USES_LUA, WRITE], Keys::None, flush),
    command("function|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("FUNCTION", HELP)),
    server_command("function|kill", 2, WHILE_BUSY, Keys::None, |call| kill(call, ScriptKind::Function)),
    server_command("function|list", -2, &[USES_LUA], Keys::None, list),
    server_command("function|load", -3, &[USES_LUA, GROW, LENGTHY], Keys::None, load),
    server_command("function|restore", -3, &[USES_LUA, GROW, LENGTHY], Keys::None, restore),
    server_command("function|stats", 2, WHILE_BUSY, Keys::None, stats),
];

const HELP: Help = &[
    ("DELETE <library>", "Remove a library and its functions."),
    ("DUMP", "All libraries, as a payload for RESTORE."),
    ("FLUSH [ASYNC|SYNC]", "Remove every library."),
    ("KILL", "End the function that has made the server busy, unless it has written."),
    ("LIST [LIBRARYNAME <pattern>] [WITHCODE]", "The libraries and their functions."),
    ("LOAD [REPLACE] <code>", "Add a library. Its first line is #!lua name=<library>."),
    ("RESTORE <payload> [APPEND|REPLACE|FLUSH]", "Add the libraries of a DUMP: beside, over or instead of the others."),
    ("STATS", "The function that has made the server busy, and how many there are."),
];

const ENGINE: &str = "LUA";

fn fcall(call: &mut ServerCall, writes: Writes) -> Outcome {
    const NOT_FOUND: Error = Error::fixed("ERR Function not found");
    let (args, version) = (call.args, call.reply.version);
    admission::prepare(call, writes)?;
    let mut guard = call.instance.lock_libraries();
    let LibraryEngine { libraries, memory } = guard.engine(call.txn)?.ok_or(NOT_FOUND)?;
    let function = libraries.installed().function(args[1]).ok_or(NOT_FOUND)?;
    let key_count = integer(args[2]).map_err(|_| Error::fixed("ERR Bad number of keys provided"))?;
    let lists @ [keys, _] = admission::split_keys(args, key_count)?;
    let mut host = ScriptHost::new(call, memory);
    host.function = Some(function.name());
    host.admit(Some(function.flags()), writes, keys)?;
    let outcome = libraries.run(function, lists, &mut host, version);
    host.finish(outcome)
}

fn load(call: &mut ServerCall) -> Outcome {
    let (source, options) = call.args[2..].split_last().expect("the arity demands it");
    if let Some(unknown) = options.iter().find(|option| !is(option, "replace")) {
        return Err(format!("ERR Unknown option given: {}", quoted(unknown, 128)).into());
    }
    let source = call.txn.new_catalog_body(source)?;
    let (name, _) = split_library(&source)?;
    if options.is_empty() && call.txn.catalog_entry(CatalogKind::Library, name.as_bytes()).is_some() {
        return Err(format!("ERR Library '{name:.128}' already exists").into());
    }
    call.reply.bulk(name)?;
    call.instance.lock_libraries().add(call.txn, &[source], AddPolicy::Replace)
}

fn restore(call: &mut ServerCall) -> Outcome {
    const POLICIES: [(&str, AddPolicy); 3] =
        [("append", AddPolicy::Append), ("replace", AddPolicy::Replace), ("flush", AddPolicy::Flush)];
    const BAD_POLICY: Error =
        Error::fixed("ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.");
    let policy = match call.args[3..] {
        [] => AddPolicy::Append,
        [name] => one_of(name, POLICIES).ok_or(BAD_POLICY)?,
        _ => return Err(subcommand_misused(call.args)),
    };
    let body = payload::body(call.args[2]).ok_or(Error::fixed("ERR DUMP payload version or checksum are wrong"))?;
    let sources = load::read_libraries(call.txn, body)?;
    call.instance.lock_libraries().add(call.txn, &sources, policy)?;
    call.reply.ok()
}

fn dump(call: &mut ServerCall) -> Outcome {
    let bytes = call.txn.catalog_summary().bytes;
    call.txn.reserve(bytes)?;
    let sources = Vec::from_iter(call.txn.catalog_entries(CatalogKind::Library).into_values());
    call.reply.bulk(payload::of_libraries(&sources))
}

fn delete(call: &mut ServerCall) -> Outcome {
    let name = call.args[2];
    let is_possible = name.len() < call.txn.catalog_summary().bytes;
    if !is_possible || call.txn.catalog_entry(CatalogKind::Library, name).is_none() {
        return Err(Error::fixed("ERR Library not found"));
    }
    call.instance.lock_libraries().delete(call.txn, name)?;
    call.reply.ok()
}

fn flush(call: &mut ServerCall) -> Outcome {
    match call.args[2..] {
        [] => {}
        [mode] if is(mode, "sync") || is(mode, "async") => {}
        [_] => return Err(Error::fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option")),
        _ => return Err(subcommand_misused(call.args)),
    }
    call.instance.lock_libraries().flush(call.txn)?;
    call.reply.ok()
}

fn list(call: &mut ServerCall) -> Outcome {
    let (mut args, mut pattern, mut with_code) = (&call.args[2..], None, false);
    while let Some(option) = args.split_off_first() {
        if is(option, "withcode") && !with_code {
            with_code = true;
        } else if is(option, "libraryname") && pattern.is_none() {
            pattern = Some(args.split_off_first().ok_or(Error::fixed("ERR library name argument was not given"))?);
        } else {
            return Err(format!("ERR Unknown argument {}", quoted(option, 128)).into());
        }
    }
    let mut guard = call.instance.lock_libraries();
    let Some(LibraryEngine { libraries, .. }) = guard.engine(call.txn)? else { return call.reply.array(0) };
    let (mut matcher, mut listed) = (Matcher::ignoring_case(), Vec::new());
    for library in libraries.installed().iter() {
        if pattern.map_or(Ok(true), |pattern| matcher.matches(pattern, library.name().as_bytes()))? {
            listed.push(library);
        }
    }
    call.reply.array(listed.len())?;
    listed.into_iter().try_for_each(|library| write_library(&mut call.reply, libraries, library, with_code))
}

fn write_library(reply: &mut Reply, libraries: &Libraries, library: &Library, with_code: bool) -> Outcome {
    reply.map(3 + usize::from(with_code))?;
    reply.field("library_name")?.bulk(library.name().as_bytes())?;
    reply.field("engine")?.bulk(ENGINE)?;
    reply.field("functions")?.array(library.functions().len())?;
    library.functions().try_for_each(|function| write_function(reply, libraries, function))?;
    if with_code { reply.field("library_code")?.bulk(library.source()) } else { Ok(()) }
}

fn write_function(reply: &mut Reply, libraries: &Libraries, function: &Function) -> Outcome {
    reply.map(3)?;
    reply.field("name")?.bulk(function.name().as_bytes())?;
    reply.field("description")?.bulk_or_null(libraries.description(function))?;
    reply.field("flags")?.set(function.flags().names().count())?;
    function.flags().names().try_for_each(|name| reply.status(name))
}

fn stats(call: &mut ServerCall) -> Outcome {
    wait_for_script(call)?;
    let (instance, reply) = (call.instance, &mut call.reply);
    reply.map(2)?;
    reply.field("running_script")?;
    match &*instance.scripts.busy_script.lock() {
        None => reply.null()?,
        Some(BusyScript { function: None, .. }) => return Err(Error::Busy(ScriptKind::Eval)),
        Some(BusyScript { function: Some(RunningFunction { name, command, started_at }), .. }) => {
            reply.map(3)?;
            reply.field("name")?.bulk(name.as_bytes())?;
            reply.field("command")?.array_of(command.iter(), Reply::bulk)?;
            reply.field("duration_ms")?.integer(instance.clock.instant().since(*started_at).as_millis())?;
        }
    }
    let counts = instance.scripts.library_report.lock().counts(call.txn.catalog_summary().version);
    reply.field("engines")?.map(1)?;
    reply.field(ENGINE)?.map(2)?;
    reply.field("libraries_count")?.integer(counts.libraries)?;
    reply.field("functions_count")?.integer(counts.functions)
}
