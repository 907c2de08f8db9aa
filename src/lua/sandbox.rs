//! Builds the Lua state: the libraries, the instruction hook, and the Rust functions that `sandbox.lua` uses.

use std::cell::Cell;

use mlua::chunk::ChunkMode;
use mlua::{
    Error, Function, HookTriggers, Lua, LuaOptions, LuaString, MultiValue, Result, StdLib, Table, Value, VmState,
};

use super::args::{self, Args, Library};
use super::stack::{self, Runner};
use super::{bit, errors, heap, json, msgpack, random, redis, registration, state, strings, structs};
use crate::sys::host;

const INSTRUCTIONS_PER_TICK: u32 = 1000;

pub struct Sandbox {
    pub lua: Lua,
    pub runner: Runner,
}

/// Switches the global variables between the few that a library sees while it loads, and those that its functions see.
pub struct GlobalsSwitch {
    /// The metatable of the empty table that all code has as its globals, and the name of its field `__index`.
    metatable: Table,
    index: LuaString,
    for_loading: Table,
    for_running: Table,
    is_loading: Cell<bool>,
}

impl GlobalsSwitch {
    #[inline]
    pub fn set_loading(&self, is_loading: bool) -> Result<()> {
        if self.is_loading.get() != is_loading {
            self.metatable.raw_set(&self.index, if is_loading { &self.for_loading } else { &self.for_running })?;
            self.is_loading.set(is_loading);
        }
        Ok(())
    }
}

pub fn for_scripts() -> Result<Sandbox> {
    let (lua, native) = open()?;
    close(lua, &native)
}

pub fn for_libraries() -> Result<(Sandbox, GlobalsSwitch)> {
    let (lua, native) = open()?;
    native.set("register_function", args::function(&lua, registration::register_function)?)?;
    let sandbox = close(lua, &native)?;
    let metatable = sandbox.lua.globals().metatable().expect("the globals are a proxy");
    let index = sandbox.lua.create_string("__index")?;
    let (for_loading, for_running) = (native.get("loading_globals")?, metatable.raw_get(&index)?);
    Ok((sandbox, GlobalsSwitch { metatable, index, for_loading, for_running, is_loading: Cell::new(false) }))
}

/// Returns a state with all libraries, and the table of functions for `sandbox.lua`.
fn open() -> Result<(Lua, Table)> {
    let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
    for install in [redis::install, json::install, msgpack::install, bit::install, structs::install] {
        install(&lua)?;
    }
    random::install(&lua)?;
    strings::install(&lua)?;
    Library::open(&lua, "os")?.define("clock", clock)?;

    let native = lua.create_table()?;
    native.set("caught", args::function(&lua, |args| errors::caught(args.lua, args.get(1).clone()))?)?;
    native.set("pcall", stack::protected_call_function(&lua)?)?;
    native.set("raise", args::function(&lua, raise)?)?;
    native.set("loadstring", args::function(&lua, loadstring)?)?;
    native.set("next_match", args::function(&lua, strings::next_match)?)?;
    let before_resume = |_: &Lua, ()| {
        state::with(|state| state.uses_coroutines.set(true));
        state::tick()
    };
    native.set("before_resume", lua.create_function(before_resume)?)?;
    native.set("record_error_location", lua.create_function(errors::record_error_location)?)?;
    let after_collection = |lua: &Lua, ()| {
        heap::after_collection(lua);
        Ok(())
    };
    native.set("after_collection", lua.create_function(after_collection)?)?;
    Ok((lua, native))
}

/// Runs `sandbox.lua`, after which the state is safe for code from clients.
fn close(lua: Lua, native: &Table) -> Result<Sandbox> {
    let (globals, upvalues): (Table, MultiValue) =
        lua.load(include_str!("sandbox.lua")).set_name(errors::SANDBOX_CHUNK_NAME).call(native)?;
    lua.set_globals(globals)?;
    let runner = Runner::new(&lua, lua.unpack_multi(upvalues)?)?;

    lua.set_global_hook(HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_TICK), |lua, _| {
        if state::is_active() {
            state::tick()?;
            heap::reserve(lua, 0)?;
        }
        Ok(VmState::Continue)
    })?;
    Ok(Sandbox { lua, runner })
}

/// Compiles source text and refuses bytecode. Lua does not verify bytecode, so a script could use it to escape.
pub fn compile(lua: &Lua, source: &[u8], name: &str) -> Result<Function> {
    heap::reserve(lua, source.len())?;
    lua.load(source).set_name(name).set_mode(ChunkMode::Text).into_function()
}

/// `os.clock`: the seconds of processor time that the process has used.
fn clock(_: &Args) -> Result<f64> {
    let time = host::processor_time();
    Ok((time.user + time.system).as_secs_f64())
}

fn raise(args: &Args) -> Result<()> {
    let message = String::from_utf8_lossy(&args.bytes(1)?).into_owned();
    Err(if args.flag(2) { Error::runtime(message) } else { args.error(message) })
}

fn loadstring(args: &Args) -> Result<(Value, Option<String>)> {
    /// No error message shows this much of a chunk's name, so the rest can be cut.
    const MAX_NAME_LEN: usize = 128;
    let source = args.bytes(1)?;
    let name = args.bytes(if args.get(2).is_nil() { 1 } else { 2 })?;
    let name = name[..name.len().min(MAX_NAME_LEN)].split(|&byte| byte == 0).next().unwrap_or_default();
    match compile(args.lua, &source, &String::from_utf8_lossy(name)) {
        Ok(function) => Ok((Value::Function(function), None)),
        Err(Error::SyntaxError { message, .. }) => Ok((Value::Nil, Some(message))),
        Err(error) => Err(error),
    }
}
