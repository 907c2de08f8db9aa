//! The `redis` library that scripts see, which is also called `server`.

use mlua::{BorrowedBytes, Lua, Result, Value};

use super::args::{self, Args, Library};
use super::heap::{Buffer, single_field};
use super::{Digest, call, errors, number, stack, state};
use crate::clients::Version;
use crate::config::REDIS_VERSION;

/// The release of Valkey whose interface for scripts Larder has.
const VALKEY_VERSION: &str = "8.0.0";
const MAX_LOG_LINE_LEN: usize = 1024;
const CONSTANTS: [(&str, u32); 9] = [
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", 3),
];

pub fn install(lua: &Lua) -> Result<()> {
    let redis = Library::open(lua, "redis")?;
    redis.table.set("call", stack::command_function(lua, |_, text| Err(errors::reply(text)))?)?;
    redis.table.set("pcall", stack::command_function(lua, |lua, text| single_field(lua, "err", text.as_bytes()))?)?;
    redis.define("acl_check_cmd", acl_check_cmd)?;
    redis.define("error_reply", error_reply)?;
    redis.define("status_reply", status_reply)?;
    redis.define("sha1hex", sha1hex)?;
    redis.define("log", log)?;
    redis.define("setresp", setresp)?;
    redis.define("set_repl", set_repl)?;
    redis.define("replicate_commands", |_| Ok(true))?;
    redis.define("breakpoint", |_| Ok(false))?;
    redis.define("debug", |_| Ok(()))?;
    redis.table.set("SERVER_NAME", "larder")?;
    for (server, version) in [("REDIS", REDIS_VERSION), ("VALKEY", VALKEY_VERSION)] {
        redis.table.set(format!("{server}_VERSION"), version)?;
        let number = version.split('.').flat_map(str::parse::<u32>).fold(0, |number, part| number << 8 | part);
        redis.table.set(format!("{server}_VERSION_NUM"), number)?;
    }
    CONSTANTS.into_iter().try_for_each(|(name, value)| redis.table.set(name, value))
}

fn only_string(args: &Args) -> Option<BorrowedBytes> {
    args.get(1).as_string().filter(|_| args.count() == 1).map(|text| text.as_bytes())
}

const NOT_ONE_STRING: &[u8] = b"ERR wrong number or type of arguments";

fn error_reply(args: &Args) -> Result<Value> {
    let Some(text) = only_string(args) else { return single_field(args.lua, "err", NOT_ONE_STRING) };
    let mut text = text.strip_prefix(b"-").unwrap_or(&text);
    while let [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    let mut line = Buffer::new(args.lua);
    // In a message of several words, the first is taken to be the error code.
    if !text.contains(&b' ') {
        line.extend(b"ERR ")?;
    }
    line.extend(text)?;
    single_field(args.lua, "err", &line)
}

fn status_reply(args: &Args) -> Result<Value> {
    match only_string(args) {
        Some(text) => single_field(args.lua, "ok", &text),
        None => single_field(args.lua, "err", NOT_ONE_STRING),
    }
}

fn sha1hex(args: &Args) -> Result<Value> {
    if args.count() != 1 {
        return Err(errors::reply("ERR wrong number of arguments"));
    }
    state::tick()?;
    let digest = Digest::of(args.try_bytes(1)?.as_deref().unwrap_or_default());
    args.lua.create_string(digest.as_bytes()).map(Value::String)
}

fn log(args: &Args) -> Result<()> {
    if args.count() < 2 {
        return Err(errors::reply("ERR redis.log() requires two arguments or more."));
    }
    let level = args.try_number(1)?.ok_or_else(|| errors::reply("ERR First argument must be a number (log level)."))?;
    let mut line = Vec::new();
    for position in 2..=args.count() {
        if let Some(text) = args.try_bytes(position)? {
            let separator = (position > 2).then_some(&b' ');
            line.extend(separator.into_iter().chain(text.iter()).take(MAX_LOG_LINE_LEN - line.len()));
        }
    }
    // The text is quoted and escaped, so that a script cannot forge a log line.
    let line = String::from_utf8_lossy(&line);
    match number::truncate(level) {
        0 => tracing::trace!("script: {line:?}"),
        1 => tracing::debug!("script: {line:?}"),
        2 => tracing::info!("script: {line:?}"),
        3 => tracing::warn!("script: {line:?}"),
        _ => return Err(errors::reply("ERR Invalid log level.")),
    }
    Ok(())
}

fn setresp(args: &Args) -> Result<()> {
    if args.count() != 1 {
        return Err(errors::reply("ERR redis.setresp() requires one argument."));
    }
    let version = match args.try_number(1)?.map(number::truncate) {
        Some(2) => Version::Resp2,
        Some(3) => Version::Resp3,
        _ => return Err(errors::reply("ERR RESP version must be 2 or 3.")),
    };
    state::with(|state| state.version.set(version));
    Ok(())
}

/// Only validates its argument, because all of a script's writes are always logged.
fn set_repl(args: &Args) -> Result<()> {
    if args.count() != 1 {
        return Err(errors::reply("ERR redis.set_repl() requires one argument."));
    }
    match args.try_number(1)?.map_or(0, number::truncate) {
        0..=3 => Ok(()),
        _ => Err(errors::reply("ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")),
    }
}

fn acl_check_cmd(args: &Args) -> Result<bool> {
    if !args.iter().all(|argument| argument.is_string() || args::as_number(argument).is_some()) {
        return Err(errors::reply(call::BAD_ARGUMENT_TYPE));
    }
    if args.count() == 0 {
        return Err(errors::reply(call::NO_ARGUMENTS));
    }
    let words = (1..=args.count()).map(|position| args.bytes(position)).collect::<Result<Vec<_>>>()?;
    let command = Vec::from_iter(words.iter().map(|word| &word[..]));
    state::host(|host| host.may_run(&command)).map_err(|error| errors::reply(error.to_string()))
}
