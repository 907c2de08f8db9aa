//! Converts errors as they pass from Rust functions to Lua, through `pcall`, and from the script to the client.

use std::fmt::Display;

use mlua::debug::Debug;
use mlua::{Error, Lua, LuaString, Result, Value};

use super::heap;
use super::state::{self, Abort};
use crate::error::Error as Failure;

/// The chunk name of `sandbox.lua`, whose frames are left out of error messages.
pub const SANDBOX_CHUNK_NAME: &str = "=[sandbox]";
/// The message that Lua throws when an allocation fails.
const NO_MEMORY: &[u8] = b"not enough memory";
/// Messages are cut to this length, because an error reply cannot wait for memory.
const MAX_MESSAGE_LEN: usize = 1024;
/// How far up the stack to look for the script's own code.
const MAX_FRAMES_SEARCHED: usize = 16;

/// Creates an error reply, which scripts see as a table with an `err` field.
pub fn reply(text: impl Into<String>) -> Error {
    Error::external(Failure::Message(text.into().into()))
}

/// Creates an error that starts with the caller's source and line, as the errors of Lua's own libraries do.
pub fn raise(lua: &Lua, message: impl Display) -> Error {
    Error::runtime(format!("{}{message}", position(lua)))
}

fn position(lua: &Lua) -> String {
    let describe = |frame: &Debug| {
        let source = frame.source();
        if source.what == "tail" || source.source.as_deref() == Some(SANDBOX_CHUNK_NAME) {
            return None;
        }
        let location = source.short_src.zip(frame.current_line());
        Some(location.map(|(name, line)| format!("{name}:{line}: ")).unwrap_or_default())
    };
    (1..MAX_FRAMES_SEARCHED).find_map(|level| lua.inspect_stack(level, describe)?).unwrap_or_default()
}

/// The message handler for uncaught errors. It may run with no stack to spare, so it allocates nothing in Lua.
pub fn record_error_location(lua: &Lua, error: Value) -> Result<Value> {
    let describe = |frame: &Debug| {
        let source = frame.source().source.filter(|source| source != SANDBOX_CHUNK_NAME)?;
        Some(format!("{source:.60}:{}", frame.current_line()?))
    };
    let location = (1..MAX_FRAMES_SEARCHED).find_map(|level| lua.inspect_stack(level, describe)?);
    state::with(|state| state.failed_at.set(location));
    Ok(error)
}

enum Cause<'a> {
    Reply(&'a str),
    Message(String),
    NoMemory,
}

fn cause(error: &Error) -> Cause<'_> {
    match error {
        Error::CallbackError { cause: inner, .. } => cause(inner),
        Error::MemoryError(_) => Cause::NoMemory,
        Error::StackError => Cause::Message("stack overflow".into()),
        Error::SyntaxError { message, .. } => {
            Cause::Message(format!("Error compiling script (new function): {message}"))
        }
        Error::RuntimeError(message) => {
            Cause::Message(message.split_once("\nstack traceback:").map_or(&**message, |(start, _)| start).into())
        }
        other => match other.downcast_ref() {
            Some(Failure::Message(text)) => Cause::Reply(text),
            _ => Cause::Message(other.to_string()),
        },
    }
}

/// If `message` starts with a location in `sandbox.lua`, replaces that with the script's own `position`.
fn reattribute(message: &[u8], position: impl FnOnce() -> String) -> Vec<u8> {
    let rest = message.strip_prefix(&SANDBOX_CHUNK_NAME.as_bytes()[1..]).and_then(|rest| rest.strip_prefix(b":"));
    match rest.and_then(|rest| rest.splitn(2, |&byte| byte == b' ').nth(1)) {
        Some(rest) => [position().as_bytes(), rest].concat(),
        None => message.to_vec(),
    }
}

/// Converts an error that a script caught into the value that it should see. Aborts are thrown again instead.
pub fn caught(lua: &Lua, error: Value) -> Result<Value> {
    state::tick()?;
    match &error {
        Value::String(message) if *message == NO_MEMORY => Err(Abort::OutOfMemory.raise()),
        Value::String(message) => {
            heap::string(lua, &reattribute(&message.as_bytes(), || position(lua))).map(Value::String)
        }
        Value::Error(error) => match cause(error) {
            Cause::NoMemory => Err(Abort::OutOfMemory.raise()),
            Cause::Reply(text) => heap::single_field(lua, "err", text.as_bytes()),
            Cause::Message(message) => heap::string(lua, message.as_bytes()).map(Value::String),
        },
        _ => Ok(error),
    }
}

/// Converts an error that ended the script into the error reply for the client.
pub fn uncaught(lua: &Lua, err_field: &LuaString, error: Value) -> Failure {
    let position = || {
        let location =
            state::with(|state| state.failed_at.take().inspect(|location| state.failed_at.set(Some(location.clone()))));
        location.map(|location| format!("{}: ", location.trim_start_matches('@'))).unwrap_or_default()
    };
    match error {
        Value::Error(error) => (*error).into(),
        Value::String(message) if message == NO_MEMORY => out_of_memory(),
        Value::Table(table) => match table.raw_get(err_field) {
            Ok(Value::String(text)) => failure("", &text.as_bytes()),
            _ => Failure::fixed("ERR unknown error"),
        },
        other => match lua.coerce_string(other.clone()) {
            Ok(Some(message)) => failure("ERR ", &reattribute(&message.as_bytes(), position)),
            _ => format!("ERR {}", other.to_string().unwrap_or_default()).into(),
        },
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        match cause(&error) {
            Cause::NoMemory => out_of_memory(),
            Cause::Reply(text) => failure("", text.as_bytes()),
            Cause::Message(message) => failure("ERR ", message.as_bytes()),
        }
    }
}

fn failure(code: &str, message: &[u8]) -> Failure {
    format!("{code}{}", String::from_utf8_lossy(&message[..message.len().min(MAX_MESSAGE_LEN)])).into()
}

fn out_of_memory() -> Failure {
    if state::is_active() {
        state::with(|state| state.abort.update(|abort| abort.or(Some(Abort::OutOfMemory))));
    }
    Abort::OutOfMemory.failure()
}
