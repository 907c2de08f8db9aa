//! The arguments of a library function, checked the way Lua's own libraries check theirs.

use std::fmt::Display;

use mlua::{BorrowedBytes, Error, Function, IntoLuaMulti, Lua, MultiValue, Result, Table, Value};

use super::{errors, number, state};

/// The number of results that Lua's stack can take from one call.
pub const MAX_RESULTS: usize = 8000;

/// The arguments of a call. Positions count from 1, as in error messages.
pub struct Args<'a> {
    pub lua: &'a Lua,
    values: MultiValue,
}

pub fn function<R: IntoLuaMulti>(lua: &Lua, body: impl Fn(&Args) -> Result<R> + Send + 'static) -> Result<Function> {
    lua.create_function(move |lua, values| {
        state::check_depth(lua)?;
        body(&Args { lua, values })
    })
}

/// A global table that functions are being added to.
pub struct Library<'a> {
    pub lua: &'a Lua,
    pub table: Table,
}

impl<'a> Library<'a> {
    /// Opens the global table `name`, which is created if need be.
    pub fn open(lua: &'a Lua, name: &str) -> Result<Self> {
        let table = lua.globals().get::<Option<Table>>(name)?.map_or_else(|| lua.create_table(), Ok)?;
        lua.globals().set(name, &table)?;
        Ok(Self { lua, table })
    }

    pub fn define<R: IntoLuaMulti>(
        &self,
        name: &str,
        body: impl Fn(&Args) -> Result<R> + Send + 'static,
    ) -> Result<()> {
        self.table.set(name, function(self.lua, body)?)
    }
}

pub fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) | Value::Error(_) => "userdata",
        other => other.type_name(),
    }
}

/// Returns a number of either kind: mlua presents whole numbers as integers, although Lua 5.1 has only doubles.
pub fn as_number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(integer) => Some(integer as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// Returns the value if it is a valid array index, which is a positive integer.
pub fn as_index(value: &Value) -> Option<i64> {
    value.as_integer().filter(|&index| index > 0)
}

impl Args<'_> {
    pub fn count(&self) -> usize {
        self.values.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Value> {
        self.values.iter()
    }

    pub fn get(&self, position: usize) -> &Value {
        self.values.get(position - 1).unwrap_or(&Value::Nil)
    }

    pub fn try_bytes(&self, position: usize) -> Result<Option<BorrowedBytes>> {
        Ok(match self.get(position) {
            Value::String(text) => Some(text.as_bytes()),
            other => self.lua.coerce_string(other.clone())?.map(|text| text.as_bytes()),
        })
    }

    pub fn bytes(&self, position: usize) -> Result<BorrowedBytes> {
        self.try_bytes(position)?.ok_or_else(|| self.expected(position, "string"))
    }

    pub fn try_number(&self, position: usize) -> Result<Option<f64>> {
        match self.get(position) {
            text @ Value::String(_) => self.lua.coerce_number(text.clone()),
            other => Ok(as_number(other)),
        }
    }

    pub fn number(&self, position: usize) -> Result<f64> {
        self.try_number(position)?.ok_or_else(|| self.expected(position, "number"))
    }

    pub fn integer(&self, position: usize) -> Result<i64> {
        self.number(position).map(number::truncate)
    }

    pub fn integer_or(&self, position: usize, default: i64) -> Result<i64> {
        if self.get(position).is_nil() { Ok(default) } else { self.integer(position) }
    }

    pub fn flag(&self, position: usize) -> bool {
        !matches!(self.get(position), Value::Nil | Value::Boolean(false))
    }

    pub fn error(&self, message: impl Display) -> Error {
        errors::raise(self.lua, message)
    }

    pub fn expected(&self, position: usize, kind: &str) -> Error {
        let found = self.values.get(position - 1).map_or("no value", type_name);
        self.bad(position, format_args!("{kind} expected, got {found}"))
    }

    pub fn bad(&self, position: usize, reason: impl Display) -> Error {
        let called = self.lua.inspect_stack(0, |frame| {
            let names = frame.names();
            Some((names.name?.into_owned(), names.name_what == Some("method")))
        });
        let (name, is_method) = called.flatten().unwrap_or(("?".into(), false));
        match position.saturating_sub(is_method.into()) {
            0 if is_method => self.error(format_args!("calling '{name}' on bad self ({reason})")),
            position => self.error(format_args!("bad argument #{position} to '{name}' ({reason})")),
        }
    }
}
