//! Encodes a script's return value as a RESP reply.

use mlua::{BString, Lua, LuaString, Result, Table, Value};

use super::heap::Buffer;
use super::{args, number, state};
use crate::clients::Version;
use crate::number::double;

/// Tables nested deeper than this become an error reply, which also ends cycles.
const MAX_DEPTH: usize = 128;

/// The names of the fields that give a table a special meaning, interned once.
pub struct FieldNames {
    pub err: LuaString,
    ok: LuaString,
    double: LuaString,
    big_number: LuaString,
    verbatim_string: LuaString,
    map: LuaString,
    set: LuaString,
}

impl FieldNames {
    pub fn new(lua: &Lua) -> Result<Self> {
        Ok(Self {
            err: lua.create_string("err")?,
            ok: lua.create_string("ok")?,
            double: lua.create_string("double")?,
            big_number: lua.create_string("big_number")?,
            verbatim_string: lua.create_string("verbatim_string")?,
            map: lua.create_string("map")?,
            set: lua.create_string("set")?,
        })
    }
}

pub enum Returned {
    Status(BString),
    Value(Value),
}

pub fn encode<'a>(lua: &'a Lua, fields: &FieldNames, returned: Returned, version: Version) -> Result<Buffer<'a>> {
    let mut writer = Writer { out: Buffer::new(lua), fields, resp3: version == Version::Resp3 };
    match returned {
        Returned::Status(text) => writer.line(b'+', &text),
        Returned::Value(value) => writer.value(value, 0),
    }?;
    Ok(writer.out)
}

struct Writer<'a, 'f> {
    out: Buffer<'a>,
    fields: &'f FieldNames,
    resp3: bool,
}

impl Writer<'_, '_> {
    fn line(&mut self, kind: u8, text: &[u8]) -> Result<()> {
        self.out.push(kind)?;
        self.end_line(text)
    }

    fn end_line(&mut self, text: &[u8]) -> Result<()> {
        text.iter().try_for_each(|&byte| self.out.push(if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }))?;
        self.out.extend(b"\r\n")
    }

    fn header(&mut self, kind: u8, number: impl itoa::Integer) -> Result<()> {
        self.out.push(kind)?;
        self.out.extend(itoa::Buffer::new().format(number).as_bytes())?;
        self.out.extend(b"\r\n")
    }

    fn bulk(&mut self, text: &[u8]) -> Result<()> {
        self.header(b'$', text.len())?;
        self.out.extend(text)?;
        self.out.extend(b"\r\n")
    }

    fn value(&mut self, value: Value, depth: usize) -> Result<()> {
        let script_speaks_resp3 = || state::with(|state| state.version.get()) == Version::Resp3;
        match value {
            Value::String(text) => self.bulk(&text.as_bytes()),
            Value::Integer(integer) => self.header(b':', integer),
            Value::Number(number) => self.header(b':', number::truncate(number)),
            Value::Boolean(truth) if self.resp3 && script_speaks_resp3() => {
                self.line(b'#', if truth { b"t" } else { b"f" })
            }
            Value::Boolean(truth) if truth || script_speaks_resp3() => self.header(b':', u8::from(truth)),
            Value::Table(_) if depth == MAX_DEPTH => self.line(b'-', b"ERR reached lua stack limit"),
            Value::Table(table) => self.table(&table, depth + 1),
            _ => self.out.extend(if self.resp3 { b"_\r\n" } else { b"$-1\r\n" }),
        }
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        state::check_stack()?;
        if let Value::String(text) = table.raw_get(&self.fields.err)? {
            return self.line(b'-', &text.as_bytes());
        }
        if let Value::String(text) = table.raw_get(&self.fields.ok)? {
            return self.line(b'+', &text.as_bytes());
        }
        if let Some(number) = args::as_number(&table.raw_get(&self.fields.double)?) {
            return self.numeral(b',', &double::format(number));
        }
        if let Value::String(digits) = table.raw_get(&self.fields.big_number)? {
            return self.numeral(b'(', &digits.as_bytes());
        }
        if let Value::Table(verbatim) = table.raw_get(&self.fields.verbatim_string)?
            && let (Value::String(format), Value::String(text)) =
                (verbatim.raw_get("format")?, verbatim.raw_get("string")?)
        {
            return self.verbatim(&format.as_bytes(), &text.as_bytes());
        }
        if let Value::Table(map) = table.raw_get(&self.fields.map)? {
            return self.keyed(&map, b'%', 2, depth);
        }
        if let Value::Table(set) = table.raw_get(&self.fields.set)? {
            return self.keyed(&set, b'~', 1, depth);
        }
        state::tick()?;
        self.header(b'*', table.sequence_values::<bool>().count())?;
        table.sequence_values().try_for_each(|element| self.value(element?, depth))
    }

    fn numeral(&mut self, kind: u8, text: &[u8]) -> Result<()> {
        if self.resp3 {
            return self.line(kind, text);
        }
        self.header(b'$', text.len())?;
        self.end_line(text)
    }

    fn verbatim(&mut self, format: &[u8], text: &[u8]) -> Result<()> {
        if !self.resp3 {
            return self.bulk(text);
        }
        self.header(b'=', text.len() + 4)?;
        (0..3).try_for_each(|at| self.out.push(format.get(at).copied().unwrap_or(b' ')))?;
        [b":", text, b"\r\n"].iter().try_for_each(|part| self.out.extend(part))
    }

    /// Writes a map, whose `width` is 2 (keys and values), or a set, whose `width` is 1 (keys only).
    fn keyed(&mut self, table: &Table, kind: u8, width: usize, depth: usize) -> Result<()> {
        state::tick()?;
        let count = table.pairs::<bool, bool>().count();
        if self.resp3 { self.header(kind, count) } else { self.header(b'*', count * width) }?;
        table.pairs().try_for_each(|entry| {
            <[Value; 2]>::from(entry?).into_iter().take(width).try_for_each(|part| self.value(part, depth))
        })
    }
}
