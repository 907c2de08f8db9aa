//! The two crossings that every script makes, on Lua's own stack: into the script, and out to a command.
//!
//! mlua's handles would cost more than the rest of a small script together. Lua reports errors by a long jump, so
//! whatever may raise one is called only from frames that have nothing to drop.
#![allow(unsafe_code)]

use std::ffi::c_int;

use mlua::ffi::{self, lua_State};
use mlua::{FromLuaMulti, Function, LightUserData, Lua, LuaString, RegistryKey, Result, Table};
use smallvec::SmallVec;

use super::call::{self, Quick, Word};

/// KEYS and ARGV.
type Lists<'a> = [&'a [&'a [u8]]; 2];

/// Runs scripts. Nothing else can reach the function inside, which trusts its arguments.
pub struct Driver(Function);

// The driver's upvalues, which `sandbox.lua` supplies.
const GLOBALS: c_int = ffi::lua_upvalueindex(1);
const LIST_NAMES: [c_int; 2] = [ffi::lua_upvalueindex(2), ffi::lua_upvalueindex(3)];
const ERROR_HANDLER: c_int = ffi::lua_upvalueindex(4);
const PICK_STATUS: c_int = ffi::lua_upvalueindex(5);
const WATCHER: c_int = ffi::lua_upvalueindex(6);
const WATCH_AGAIN: c_int = ffi::lua_upvalueindex(7);

pub type Upvalues = (Table, LuaString, LuaString, Function, Function, Table, Function);

impl Driver {
    pub fn new(lua: &Lua, upvalues: Upvalues) -> Result<Driver> {
        // SAFETY: the closure runs in a protected call, with the seven values alone on the stack, and owns nothing.
        unsafe { lua.exec_raw(upvalues, |stack| ffi::lua_pushcclosure(stack, run_script, 7)).map(Driver) }
    }

    /// Gives whether the script succeeded, and its result or error. A short status comes as a third value instead.
    pub fn run<R: FromLuaMulti>(&self, script: &RegistryKey, mut lists: Lists) -> Result<R> {
        self.0.call((LightUserData((&raw mut lists).cast()), script))
    }
}

unsafe extern "C-unwind" fn run_script(stack: *mut lua_State) -> c_int {
    // SAFETY: only `Driver::run` calls this, with lists that outlive the call. The stack has twenty free slots, and the
    // upvalues have the types of `Upvalues`.
    unsafe {
        let lists = *ffi::lua_touserdata(stack, 1).cast::<Lists>();
        if ffi::lua_rawgeti(stack, WATCHER, 1) == ffi::LUA_TNIL {
            ffi::lua_pushvalue(stack, WATCH_AGAIN);
            ffi::lua_call(stack, 0, 0);
        }
        // The watched object must stay unreachable.
        ffi::lua_pop(stack, 1);
        for (name, list) in LIST_NAMES.into_iter().zip(lists) {
            ffi::lua_pushvalue(stack, name);
            ffi::lua_createtable(stack, list.len().try_into().unwrap_or(0), 0);
            for (index, text) in (1..).zip(list) {
                push_string(stack, text);
                ffi::lua_rawseti(stack, -2, index);
            }
            ffi::lua_rawset(stack, GLOBALS);
        }
        for index in [PICK_STATUS, ERROR_HANDLER, 2] {
            ffi::lua_pushvalue(stack, index);
        }
        let has_succeeded = ffi::lua_pcall(stack, 0, 1, -2) == ffi::LUA_OK;
        ffi::lua_pushboolean(stack, has_succeeded.into());
        ffi::lua_replace(stack, -3);
        for name in LIST_NAMES {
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

/// Lua's `pcall`. The original pushes its status after the results, where the stack may have no slot for it.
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

/// A function that runs its arguments as a command. `finish` makes its result, unless that is a [`Quick`] one.
pub fn command_function(lua: &Lua, finish: Function) -> Result<Function> {
    // SAFETY: the closure runs in a protected call, with `finish` alone on the stack, and owns nothing.
    unsafe { lua.exec_raw(finish, |stack| ffi::lua_pushcclosure(stack, call_command, 1)) }
}

unsafe extern "C-unwind" fn call_command(stack: *mut lua_State) -> c_int {
    const { assert!(!std::mem::needs_drop::<Option<Quick>>()) };
    // SAFETY: Lua calls this with a valid stack that has twenty free slots, and with the upvalue that it was given.
    unsafe {
        match run_arguments(stack) {
            Some(Quick::Number(number)) => ffi::lua_pushnumber(stack, number),
            Some(Quick::Null) => ffi::lua_pushboolean(stack, 0),
            Some(Quick::Text(text)) => push_string(stack, &text),
            Some(Quick::Status(text)) => {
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
unsafe fn run_arguments(stack: *mut lua_State) -> Option<Quick> {
    // SAFETY: none of these calls allocates or raises an error, since only strings are read as strings. A string's bytes
    // stay where they are while it is on the stack, which outlasts this function.
    let words: SmallVec<[Word; 8]> = unsafe {
        let word = |index| match ffi::lua_type(stack, index) {
            ffi::LUA_TSTRING => {
                let mut len = 0;
                let start = ffi::lua_tolstring(stack, index, &raw mut len);
                Word::Text(std::slice::from_raw_parts(start.cast(), len))
            }
            ffi::LUA_TNUMBER => Word::number(ffi::lua_tonumber(stack, index)),
            _ => Word::Other,
        };
        (1..ffi::lua_gettop(stack) + 1).map(word).collect()
    };
    call::begin(&words)
}

/// # Safety
/// The stack must have a free slot. This may raise an error.
unsafe fn push_string(stack: *mut lua_State, text: &[u8]) {
    // SAFETY: passed on to the caller. Lua copies the bytes.
    unsafe { ffi::lua_pushlstring(stack, text.as_ptr().cast(), text.len()) };
}
