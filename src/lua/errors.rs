//! Errors on their way out of Rust functions, through `pcall`, and out of the script.

use std::fmt::{self, Display};

use mlua::debug::Debug;
use mlua::{Error, Lua, Result, Value};

use super::state::{self, Abort};
use super::to_reply::Fields;
use super::{heap, redis, sandbox};
use crate::error::Error as Failure;

/// What Lua throws when the allocator refuses.
const NO_MEMORY: &[u8] = b"not enough memory";
/// An error has to fit in a reply that cannot wait for memory.
const LONGEST_MESSAGE: usize = 1024;
/// How far up the stack to look for the script's own code.
const FRAMES_SEARCHED: usize = 16;

/// An error reply, which scripts see as a table with an `err` field.
#[derive(Debug)]
struct ErrorReply(String);

impl Display for ErrorReply {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for ErrorReply {}

pub fn reply(text: impl Into<String>) -> Error {
    Error::external(ErrorReply(text.into()))
}

/// An error that begins with the place of the call, as those of Lua's own libraries do.
pub fn raise(lua: &Lua, message: impl Display) -> Error {
    Error::runtime(format!("{}{message}", position(lua)))
}

fn position(lua: &Lua) -> String {
    let describe = |frame: &Debug| {
        let source = frame.source();
        if source.what == "tail" || source.source.as_deref() == Some(sandbox::CHUNK_NAME) {
            return None;
        }
        let place = source.short_src.zip(frame.current_line());
        Some(place.map(|(name, line)| format!("{name}:{line}: ")).unwrap_or_default())
    };
    (1..FRAMES_SEARCHED).find_map(|level| lua.inspect_stack(level, describe)?).unwrap_or_default()
}

/// The handler of errors that end the script. It may run with no stack to spare, so it allocates nothing in Lua.
pub fn note_place(lua: &Lua, error: Value) -> Result<Value> {
    let describe = |frame: &Debug| {
        let source = frame.source().source.filter(|source| source != sandbox::CHUNK_NAME)?;
        Some(format!("{source:.60}:{}", frame.current_line()?))
    };
    let place = (1..FRAMES_SEARCHED).find_map(|level| lua.inspect_stack(level, describe)?);
    state::with(|state| state.failed_at.set(place));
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
        other => other
            .downcast_ref()
            .map_or_else(|| Cause::Message(other.to_string()), |ErrorReply(text)| Cause::Reply(text)),
    }
}

/// Moves the blame for an error from the sandbox's wrappers to the script's code at `position`.
fn reattribute(message: &[u8], position: impl FnOnce() -> String) -> Vec<u8> {
    let rest = message.strip_prefix(&sandbox::CHUNK_NAME.as_bytes()[1..]).and_then(|rest| rest.strip_prefix(b":"));
    match rest.and_then(|rest| rest.splitn(2, |&byte| byte == b' ').nth(1)) {
        Some(rest) => [position().as_bytes(), rest].concat(),
        None => message.to_vec(),
    }
}

/// Turns a caught error into what the script should see, or throws it on if it may not be caught.
pub fn caught(lua: &Lua, error: Value) -> Result<Value> {
    state::tick()?;
    match &error {
        Value::String(message) if *message == NO_MEMORY => Err(Abort::OutOfMemory.raise()),
        Value::String(message) => {
            heap::string(lua, &reattribute(&message.as_bytes(), || position(lua))).map(Value::String)
        }
        Value::Error(error) => match cause(error) {
            Cause::NoMemory => Err(Abort::OutOfMemory.raise()),
            Cause::Reply(text) => redis::single_field(lua, "err", text.as_bytes()),
            Cause::Message(message) => heap::string(lua, message.as_bytes()).map(Value::String),
        },
        _ => Ok(error),
    }
}

/// The reply for an error that ended the script.
pub fn uncaught(lua: &Lua, fields: &Fields, error: Value) -> Failure {
    let position = || {
        let place =
            state::with(|state| state.failed_at.take().inspect(|place| state.failed_at.set(Some(place.clone()))));
        place.map(|place| format!("{}: ", place.trim_start_matches('@'))).unwrap_or_default()
    };
    match error {
        Value::Error(error) => (*error).into(),
        Value::String(message) if message == NO_MEMORY => out_of_memory(),
        Value::Table(table) => match table.raw_get(&fields.err) {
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
    format!("{code}{}", String::from_utf8_lossy(&message[..message.len().min(LONGEST_MESSAGE)])).into()
}

fn out_of_memory() -> Failure {
    if state::is_entered() {
        state::with(|state| state.abort.update(|abort| abort.or(Some(Abort::OutOfMemory))));
    }
    Abort::OutOfMemory.failure()
}
