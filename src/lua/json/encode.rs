//! `cjson.encode`: writes Lua values as JSON.

use mlua::{Error, LuaString, Result, Table, Value};

use super::settings::{MAX_DEPTH, Setting};
use crate::lua::args::{self, Args};
use crate::lua::heap::Buffer;
use crate::lua::state;
use crate::number::double;

/// The letter after a backslash, and the byte that it stands for.
pub const ESCAPES: [(u8, u8); 8] =
    [(b'"', b'"'), (b'\\', b'\\'), (b'/', b'/'), (b'b', 8), (b'f', 12), (b'n', 10), (b'r', 13), (b't', 9)];

/// A table whose metatable has this field is an array, even if it is empty.
pub const ARRAY_MARK: &str = "__is_cjson_array";

pub fn encode(args: &Args, value: &Value) -> Result<LuaString> {
    let mut encoder = Encoder { args, out: Buffer::new(args.lua) };
    encoder.value(value, 0)?;
    encoder.out.to_lua()
}

struct Encoder<'a> {
    args: &'a Args<'a>,
    out: Buffer<'a>,
}

impl Encoder<'_> {
    fn cannot_serialise(&self, kind: &str, reason: &str) -> Error {
        self.args.error(format_args!("Cannot serialise {kind}: {reason}"))
    }

    fn value(&mut self, value: &Value, depth: i64) -> Result<()> {
        match *value {
            Value::String(ref text) => self.string(&text.as_bytes()),
            Value::Integer(integer) => self.number(integer as f64),
            Value::Number(number) => self.number(number),
            Value::Boolean(truth) => self.out.extend(if truth { b"true" } else { b"false" }),
            Value::Table(ref table) => self.table(table, depth + 1),
            _ if value.is_nil() || value.is_null() => self.out.extend(b"null"),
            _ => Err(self.cannot_serialise(args::type_name(value), "type not supported")),
        }
    }

    fn number(&mut self, number: f64) -> Result<()> {
        if !number.is_finite() {
            match Setting::EncodeInvalidNumbers.get() {
                0 => return Err(self.cannot_serialise("number", "must not be NaN or Inf")),
                1 => {}
                _ => return self.out.extend(b"null"),
            }
        }
        self.out.extend(&double::format_rounded(number, Setting::Precision.get() as usize))
    }

    fn string(&mut self, mut text: &[u8]) -> Result<()> {
        self.out.push(b'"')?;
        while let Some(at) = text.iter().position(|byte| matches!(byte, ..0x20 | b'"' | b'\\' | b'/' | 0x7F)) {
            self.out.extend(&text[..at])?;
            match ESCAPES.iter().find(|&&(_, byte)| byte == text[at]) {
                Some(&(letter, _)) => self.out.extend(&[b'\\', letter]),
                None => self.out.extend(format!("\\u{:04x}", text[at]).as_bytes()),
            }?;
            text = &text[at + 1..];
        }
        self.out.extend(text)?;
        self.out.push(b'"')
    }

    fn table(&mut self, table: &Table, depth: i64) -> Result<()> {
        if depth > Setting::EncodeDepth.get().min(MAX_DEPTH) {
            return Err(self.args.error(format_args!("Cannot serialise, excessive nesting ({depth})")));
        }
        state::check_stack()?;
        state::tick()?;
        if table.metatable().map_or(Ok(false), |metatable| metatable.raw_get(ARRAY_MARK))? {
            return self.array(table, table.raw_len() as i64, depth);
        }
        match self.array_length(table)? {
            0 => self.object(table, depth),
            length => self.array(table, length, depth),
        }
    }

    /// Returns the length of `table` as an array, or zero if it must be encoded as an object.
    fn array_length(&self, table: &Table) -> Result<i64> {
        let (mut count, mut length) = (0, 0);
        for entry in table.pairs::<Value, bool>() {
            let Some(index) = args::as_index(&entry?.0) else { return Ok(0) };
            count += 1;
            length = index.max(length);
        }
        let ratio = Setting::SparseRatio.get();
        if ratio == 0 || length <= count * ratio || length <= Setting::SparseSafeLength.get() {
            Ok(length)
        } else if Setting::SparseAsObject.get() == 1 {
            Ok(0)
        } else {
            Err(self.cannot_serialise("table", "excessively sparse array"))
        }
    }

    fn array(&mut self, table: &Table, length: i64, depth: i64) -> Result<()> {
        self.out.push(b'[')?;
        for index in 1..=length {
            if index > 1 {
                self.out.push(b',')?;
            }
            self.value(&table.raw_get(index)?, depth)?;
        }
        self.out.push(b']')
    }

    fn object(&mut self, table: &Table, depth: i64) -> Result<()> {
        self.out.push(b'{')?;
        for (index, entry) in table.pairs().enumerate() {
            let (key, value) = entry?;
            if index > 0 {
                self.out.push(b',')?;
            }
            self.key(&key)?;
            self.value(&value, depth)?;
        }
        self.out.push(b'}')
    }

    fn key(&mut self, key: &Value) -> Result<()> {
        if let Value::String(text) = key {
            self.string(&text.as_bytes())?;
            return self.out.push(b':');
        }
        let bad_key = || self.cannot_serialise(args::type_name(key), "table key must be a number or string");
        let number = args::as_number(key).ok_or_else(bad_key)?;
        self.out.push(b'"')?;
        self.number(number)?;
        self.out.extend(b"\":")
    }
}
