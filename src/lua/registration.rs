//! `redis.register_function`, with which a library names its functions while it loads.

use std::sync::Arc;

use mlua::{Error, LuaString, Result, Table, Value};

use super::args::Args;
use super::flags::ScriptFlags;
use super::library::{Function, outside_bytes};
use super::{errors, heap, shebang, state};

/// No argument's or flag's name is longer.
const MAX_WORD: usize = 32;

struct Request {
    name: LuaString,
    callback: mlua::Function,
    description: Option<LuaString>,
    flags: ScriptFlags,
}

fn refusal(reason: &str) -> Error {
    errors::reply(format!("ERR {reason}"))
}

pub fn register_function(args: &Args) -> Result<()> {
    // A function can reach this through a variable of its library.
    if state::with(|state| state.registered.borrow().is_none()) {
        return Err(refusal("redis.register_function can only be called on FUNCTION LOAD command"));
    }
    state::tick()?;
    let Request { name, callback, description, flags } = match args.count() {
        1 => named_arguments(args)?,
        2 => positional_arguments(args)?,
        _ => return Err(refusal("wrong number of arguments to redis.register_function")),
    };
    let name = name.as_bytes();
    let name = shebang::as_name(&name).ok_or_else(|| errors::reply(shebang::BAD_NAME))?;
    heap::charge(args.lua, outside_bytes(name))?;
    let description = description.map(|text| args.lua.create_registry_value(text)).transpose()?;
    let (name, callback) = (Arc::<str>::from(name), args.lua.create_registry_value(callback)?);
    let function = Function { name: Arc::clone(&name), flags, description, callback };
    let earlier = state::with(|state| state.registered.borrow_mut().as_mut()?.insert(name, function));
    earlier.map_or(Ok(()), |_| Err(refusal("Function already exists in the library")))
}

/// As everywhere in Lua, a number does for a string.
fn text(args: &Args, value: &Value, otherwise: &str) -> Result<LuaString> {
    args.lua.coerce_string(value.clone())?.ok_or_else(|| refusal(otherwise))
}

fn lower_case_word(text: &LuaString) -> Vec<u8> {
    text.as_bytes().iter().take(MAX_WORD).map(u8::to_ascii_lowercase).collect()
}

fn callback(value: &Value, otherwise: &str) -> Result<mlua::Function> {
    value.as_function().cloned().ok_or_else(|| refusal(otherwise))
}

fn positional_arguments(args: &Args) -> Result<Request> {
    Ok(Request {
        name: text(args, args.get(1), "first argument to redis.register_function must be a string")?,
        callback: callback(args.get(2), "second argument to redis.register_function must be a function")?,
        description: None,
        flags: ScriptFlags::empty(),
    })
}

fn named_arguments(args: &Args) -> Result<Request> {
    const NOT_A_TABLE: &str = "calling redis.register_function with a single argument is only applicable to Lua table \
                               (representing named arguments).";
    const BAD_KEY: &str = "named argument key given to redis.register_function is not a string";
    const BAD_NAME: &str = "function_name argument given to redis.register_function must be a string";
    const BAD_DESCRIPTION: &str = "description argument given to redis.register_function must be a string";
    const BAD_CALLBACK: &str = "callback argument given to redis.register_function must be a function";
    const BAD_FLAGS: &str = "flags argument to redis.register_function must be a table representing function flags";
    let (mut name, mut function, mut description, mut flags) = (None, None, None, ScriptFlags::empty());
    for pair in args.get(1).as_table().ok_or_else(|| refusal(NOT_A_TABLE))?.pairs::<Value, Value>() {
        let (key, value) = pair?;
        match &lower_case_word(&text(args, &key, BAD_KEY)?)[..] {
            b"function_name" => name = Some(text(args, &value, BAD_NAME)?),
            b"description" => description = Some(text(args, &value, BAD_DESCRIPTION)?),
            b"callback" => function = Some(callback(&value, BAD_CALLBACK)?),
            b"flags" => flags = flags_in(args, value.as_table().ok_or_else(|| refusal(BAD_FLAGS))?)?,
            _ => return Err(refusal("unknown argument given to redis.register_function")),
        }
    }
    Ok(Request {
        name: name.ok_or_else(|| refusal("redis.register_function must get a function name argument"))?,
        callback: function.ok_or_else(|| refusal("redis.register_function must get a callback argument"))?,
        description,
        flags,
    })
}

fn flags_in(args: &Args, list: &Table) -> Result<ScriptFlags> {
    const UNKNOWN: &str = "unknown flag given";
    list.sequence_values().try_fold(ScriptFlags::empty(), |flags, value| {
        state::tick()?;
        let flag = ScriptFlags::named(&lower_case_word(&text(args, &value?, UNKNOWN)?));
        Ok(flags | flag.ok_or_else(|| refusal(UNKNOWN))?)
    })
}
