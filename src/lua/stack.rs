//! The two crossings that every script makes, on Lua's own stack: into the script, and out to a command.
//!
//! mlua's handles would cost more than the rest of a small script together. Lua reports errors by a long jump, so
//! whatever may raise one is called only from frames that have nothing to drop.
#![allow(unsafe_code)]

use std::ffi::c_int;

use mlua::ffi::{self, lua_State};
use mlua::{FromLuaMulti, Function, Lua, RegistryKey, Result};
use smallvec::SmallVec;

use super::call::{self, Quick, Word};

/// Calls `driver` with a script, and a table for each of `lists`.
pub fn run<R: FromLuaMulti>(lua: &Lua, driver: &Function, script: &RegistryKey, lists: [&[&[u8]]; 2]) -> Result<R> {
    // SAFETY: the closure runs in a protected call, as a C function with twenty free slots, and owns nothing.
    unsafe {
        lua.exec_raw((driver, script), |stack| {
            for list in lists {
                ffi::lua_createtable(stack, list.len().try_into().unwrap_or(0), 0);
                for (index, text) in (1..).zip(list) {
                    push_string(stack, text);
                    ffi::lua_rawseti(stack, -2, index);
                }
            }
            ffi::lua_call(stack, 3, ffi::LUA_MULTRET);
        })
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
