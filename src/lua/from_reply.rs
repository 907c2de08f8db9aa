//! Decodes a command's RESP reply into Lua values.

use std::str::FromStr;

use mlua::{Error, IntoLua, Lua, Result, Table, Value};

use super::heap::{self, single_field};

/// The bytes that Lua takes for an element of an array.
const SLOT: usize = 16;

pub fn decode(lua: &Lua, reply: &[u8]) -> Result<Value> {
    Reader { lua, rest: reply }.value()
}

struct Reader<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
}

fn malformed() -> Error {
    Error::runtime("a command's reply is not valid RESP")
}

fn parse<T: FromStr>(line: &[u8]) -> Result<T> {
    str::from_utf8(line).ok().and_then(|text| text.parse().ok()).ok_or_else(malformed)
}

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        let (taken, rest) = self.rest.split_at_checked(length).ok_or_else(malformed)?;
        self.rest = rest.strip_prefix(b"\r\n").ok_or_else(malformed)?;
        Ok(taken)
    }

    fn value(&mut self) -> Result<Value> {
        let length = self.rest.iter().position(|&byte| byte == b'\r').ok_or_else(malformed)?;
        let (kind, line) = self.take(length)?.split_first().ok_or_else(malformed)?;
        match kind {
            b'$' | b'*' if line == b"-1" => Ok(Value::Boolean(false)),
            b'$' => heap::string(self.lua, self.take(parse(line)?)?).map(Value::String),
            b':' => Ok(Value::Number(parse::<i64>(line)? as f64)),
            b'+' => single_field(self.lua, "ok", line),
            b'-' => single_field(self.lua, "err", line),
            b'*' => self.array(parse(line)?).map(Value::Table),
            b'_' => Ok(Value::Nil),
            b'#' => Ok(Value::Boolean(line == b"t")),
            b',' => self.tagged("double", parse::<f64>(line)?),
            b'(' => single_field(self.lua, "big_number", line),
            b'%' => self.keyed("map", parse(line)?, Self::value),
            b'~' => self.keyed("set", parse(line)?, |_| Ok(Value::Boolean(true))),
            b'=' => self.verbatim(parse(line)?),
            _ => Err(malformed()),
        }
    }

    fn tagged(&self, name: &str, value: impl IntoLua) -> Result<Value> {
        self.lua.create_table_from([(name, value)]).map(Value::Table)
    }

    fn array(&mut self, count: usize) -> Result<Table> {
        heap::reserve_if_large(self.lua, count.saturating_mul(SLOT))?;
        let table = self.lua.create_table_with_capacity(count, 0)?;
        (1..=count).try_for_each(|index| table.raw_seti(index, self.value()?))?;
        Ok(table)
    }

    fn keyed(&mut self, name: &str, count: usize, value: fn(&mut Self) -> Result<Value>) -> Result<Value> {
        let table = self.lua.create_table()?;
        (0..count).try_for_each(|_| table.raw_set(self.value()?, value(self)?))?;
        self.tagged(name, table)
    }

    fn verbatim(&mut self, length: usize) -> Result<Value> {
        let (format, text) = self.take(length)?.split_at_checked(4).ok_or_else(malformed)?;
        let fields = [("format", self.lua.create_string(&format[..3])?), ("string", heap::string(self.lua, text)?)];
        self.tagged("verbatim_string", self.lua.create_table_from(fields)?)
    }
}
