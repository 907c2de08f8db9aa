//! The two calls that nearly every script makes, written on Lua's C API: into the script, and out to a command.
//!
//! mlua's handles would cost more than all the rest of a small script. Lua raises errors with `longjmp`, so a function
//! that may raise one is called only from frames that have nothing to drop.
#![allow(unsafe_code)]

use std::ffi::c_int;

use mlua::ffi::{self, lua_State};
use mlua::{FromLuaMulti, Function, LightUserData, Lua, LuaString, RegistryKey, Result, Table};
use smallvec::SmallVec;

use super::call::{self, Argument, OnErrorReply, SmallReply};
use crate::number::double;

/// The keys and the other arguments of a call.
pub type Lists<'a> = [&'a [&'a [u8]]; 2];

/// How code gets its keys and arguments.
#[derive(Clone, Copy)]
pub enum Input<'a> {
    /// A script finds them in `KEYS` and `ARGV`.
    Globals(Lists<'a>),
    /// A function is called with two tables.
    Arguments(Lists<'a>),
    /// A library's own code has none.
    Nothing,
}

impl<'a> Input<'a> {
    pub fn lists(&self) -> &[&'a [&'a [u8]]] {
        match self {
            Input::Globals(lists) | Input::Arguments(lists) => lists,
            Input::Nothing => &[],
        }
    }
}

/// Runs scripts. The wrapped function trusts its arguments, so nothing else may be able to reach it.
pub struct Runner(Function);

// The upvalues of `run_script`, which `sandbox.lua` returns.
const GLOBALS: c_int = ffi::lua_upvalueindex(1);
const LIST_NAMES: [c_int; 2] = [ffi::lua_upvalueindex(2), ffi::lua_upvalueindex(3)];
const ERROR_HANDLER: c_int = ffi::lua_upvalueindex(4);
const EXTRACT_STATUS: c_int = ffi::lua_upvalueindex(5);
const GC_SENTINEL: c_int = ffi::lua_upvalueindex(6);
const RENEW_GC_SENTINEL: c_int = ffi::lua_upvalueindex(7);

pub type Upvalues = (Table, LuaString, LuaString, Function, Function, Table, Function);

impl Runner {
    pub fn new(lua: &Lua, upvalues: Upvalues) -> Result<Runner> {
        // SAFETY: the closure runs in a protected call, with the seven values alone on the stack, and owns nothing.
        unsafe { lua.exec_raw(upvalues, |stack| ffi::lua_pushcclosure(stack, run_script, 7)).map(Runner) }
    }

    /// Returns whether the script succeeded, and its result or error. A short status comes as a third value instead.
    pub fn run<R: FromLuaMulti>(&self, script: &RegistryKey, mut input: Input) -> Result<R> {
        self.0.call((LightUserData((&raw mut input).cast()), script))
    }
}

unsafe extern "C-unwind" fn run_script(stack: *mut lua_State) -> c_int {
    // SAFETY: only `Runner::run` calls this, with an input that outlives the call. The stack has twenty free slots, and
    // the upvalues have the types of `Upvalues`.
    unsafe {
        let input = *ffi::lua_touserdata(stack, 1).cast::<Input>();
        let (globals, arguments) = match input {
            Input::Globals(_) => (&LIST_NAMES[..], &[][..]),
            _ => (&[][..], input.lists()),
        };
        if ffi::lua_rawgeti(stack, GC_SENTINEL, 1) == ffi::LUA_TNIL {
            ffi::lua_pushvalue(stack, RENEW_GC_SENTINEL);
            ffi::lua_call(stack, 0, 0);
        }
        // Pop the sentinel, which has to stay unreachable to be collected.
        ffi::lua_pop(stack, 1);
        for (&name, list) in globals.iter().zip(input.lists()) {
            ffi::lua_pushvalue(stack, name);
            push_list(stack, list);
            ffi::lua_rawset(stack, GLOBALS);
        }
        for index in [EXTRACT_STATUS, ERROR_HANDLER, 2] {
            ffi::lua_pushvalue(stack, index);
        }
        for list in arguments {
            push_list(stack, list);
        }
        let count = arguments.len() as c_int;
        let has_succeeded = ffi::lua_pcall(stack, count, 1, -2 - count) == ffi::LUA_OK;
        ffi::lua_pushboolean(stack, has_succeeded.into());
        ffi::lua_replace(stack, -3);
        for &name in globals {
            ffi::lua_pushvalue(stack, name);
            ffi::lua_pushboolean(stack, 0);
            ffi::lua_rawset(stack, GLOBALS);
        }
        if ffi::lua_type(stack, -1) != ffi::LUA_TTABLE {
            return 2;
        }
        ffi::lua_call(stack, 2, 3);
    }
    3
}

/// A replacement for `pcall`. Lua's own pushes its status after the results, where the stack may have no free slot.
pub fn protected_call_function(lua: &Lua) -> Result<Function> {
    // SAFETY: the function keeps to the rules of Lua's stack.
    unsafe { lua.create_c_function(protected_call) }
}

unsafe extern "C-unwind" fn protected_call(stack: *mut lua_State) -> c_int {
    // SAFETY: Lua calls this with a valid stack that has twenty free slots. A call that fails leaves only its error.
    unsafe {
        ffi::luaL_checkany(stack, 1);
        ffi::lua_pushboolean(stack, 1);
        ffi::lua_insert(stack, 1);
        if ffi::lua_pcall(stack, ffi::lua_gettop(stack) - 2, ffi::LUA_MULTRET, 0) != ffi::LUA_OK {
            ffi::lua_pushboolean(stack, 0);
            ffi::lua_replace(stack, 1);
        }
        ffi::lua_gettop(stack)
    }
}

/// Creates `redis.call` or `redis.pcall`, which differ only in what they do with an error reply.
pub fn command_function(lua: &Lua, on_error_reply: OnErrorReply) -> Result<Function> {
    let finish = call::finish_function(lua, on_error_reply)?;
    // SAFETY: the closure runs in a protected call, with `finish` alone on the stack, and owns nothing.
    unsafe { lua.exec_raw(finish, |stack| ffi::lua_pushcclosure(stack, call_command, 1)) }
}

unsafe extern "C-unwind" fn call_command(stack: *mut lua_State) -> c_int {
    const { assert!(!std::mem::needs_drop::<Option<SmallReply>>()) };
    // SAFETY: Lua calls this with a valid stack that has twenty free slots, and with the upvalue that it was given.
    unsafe {
        match run_arguments(stack) {
            Some(SmallReply::Number(number)) => ffi::lua_pushnumber(stack, number),
            Some(SmallReply::Null) => ffi::lua_pushboolean(stack, 0),
            Some(SmallReply::Text(text)) => push_string(stack, &text),
            Some(SmallReply::Status(text)) => {
                ffi::lua_createtable(stack, 0, 1);
                push_string(stack, &text);
                ffi::lua_setfield(stack, -2, c"ok".as_ptr());
            }
            None => {
                ffi::lua_pushvalue(stack, ffi::lua_upvalueindex(1));
                ffi::lua_call(stack, 0, 1);
            }
        }
    }
    1
}

/// # Safety
/// `stack` must be that of the running C function.
#[inline(never)]
unsafe fn run_arguments(stack: *mut lua_State) -> Option<SmallReply> {
    // SAFETY: none of these calls allocates or raises an error, since only strings are read as strings. A string's
    // bytes stay where they are while it is on the stack, which outlasts this function.
    let arguments: SmallVec<[Argument; 8]> = unsafe {
        let argument = |index| match ffi::lua_type(stack, index) {
            ffi::LUA_TSTRING => {
                let mut len = 0;
                let start = ffi::lua_tolstring(stack, index, &raw mut len);
                Argument::Text(std::slice::from_raw_parts(start.cast(), len))
            }
            // Lua's own conversion to text would keep only 14 digits. Adding zero turns -0 into 0, as Redis does.
            ffi::LUA_TNUMBER => Argument::Number(double::format(ffi::lua_tonumber(stack, index) + 0.0)),
            _ => Argument::Other,
        };
        (1..ffi::lua_gettop(stack) + 1).map(argument).collect()
    };
    call::begin(&arguments)
}

/// # Safety
/// The stack must have two free slots. This may raise an error.
unsafe fn push_list(stack: *mut lua_State, list: &[&[u8]]) {
    // SAFETY: passed on to the caller.
    unsafe {
        ffi::lua_createtable(stack, list.len().try_into().unwrap_or(0), 0);
        for (index, text) in (1..).zip(list) {
            push_string(stack, text);
            ffi::lua_rawseti(stack, -2, index);
        }
    }
}

/// # Safety
/// The stack must have a free slot. This may raise an error.
unsafe fn push_string(stack: *mut lua_State, text: &[u8]) {
    // SAFETY: passed on to the caller. Lua copies the bytes.
    unsafe { ffi::lua_pushlstring(stack, text.as_ptr().cast(), text.len()) };
}
