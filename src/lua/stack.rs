//! The two crossings that every script makes, on Lua's own stack: into the script, and out to a command.
//!
//! mlua's handles would cost more than the rest of a small script together. Lua reports errors by a long jump, so
//! whatever may raise one is called only from frames that have nothing to drop.
#![allow(unsafe_code)]

use std::ffi::c_int;

use mlua::ffi::{self, lua_State};
use mlua::{FromLuaMulti, Function, LightUserData, Lua, RegistryKey, Result};
use smallvec::SmallVec;

use super::call::{self, Quick, Word};

/// KEYS and ARGV.
type Lists<'a> = [&'a [&'a [u8]]; 2];

/// Runs scripts. Nothing else can reach the function inside, which trusts its arguments.
pub struct Driver(Function);

impl Driver {
    /// `run` takes a script, KEYS and ARGV, and gives two results. If the second is a table, they go through `refine`.
    pub fn new(lua: &Lua, run: Function, refine: Function) -> Result<Driver> {
        // SAFETY: the closure runs in a protected call, with the two functions alone on the stack, and owns nothing.
        unsafe { lua.exec_raw((run, refine), |stack| ffi::lua_pushcclosure(stack, run_script, 2)).map(Driver) }
    }

    pub fn run<R: FromLuaMulti>(&self, script: &RegistryKey, mut lists: Lists) -> Result<R> {
        self.0.call((LightUserData((&raw mut lists).cast()), script))
    }
}

unsafe extern "C-unwind" fn run_script(stack: *mut lua_State) -> c_int {
    // SAFETY: only `Driver::run` calls this, with lists that outlive the call. The stack has twenty free slots.
    unsafe {
        let lists = *ffi::lua_touserdata(stack, 1).cast::<Lists>();
        ffi::lua_pushvalue(stack, ffi::lua_upvalueindex(2));
        ffi::lua_pushvalue(stack, ffi::lua_upvalueindex(1));
        ffi::lua_pushvalue(stack, 2);
        for list in lists {
            ffi::lua_createtable(stack, list.len().try_into().unwrap_or(0), 0);
            for (index, text) in (1..).zip(list) {
                push_string(stack, text);
                ffi::lua_rawseti(stack, -2, index);
            }
        }
        ffi::lua_call(stack, 3, 2);
        if ffi::lua_type(stack, -1) != ffi::LUA_TTABLE {
            return 2;
        }
        ffi::lua_call(stack, 2, 3);
    }
    3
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
