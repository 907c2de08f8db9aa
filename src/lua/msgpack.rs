//! The `cmsgpack` library. Like Redis's, it supports neither the binary nor the extension types.

use mlua::{Lua, LuaString, MultiValue, Result, Table, Value};

use super::args::{self, Args, Library, MAX_RESULTS};
use super::heap::{self, Buffer};
use super::state;

/// Deeper tables are packed as nil, which also ends cycles.
const MAX_PACK_DEPTH: usize = 16;
const MAX_UNPACK_DEPTH: usize = 1000;
const MISSING_BYTES: &str = "Missing bytes in input.";

pub fn install(lua: &Lua) -> Result<()> {
    let library = Library::open(lua, "cmsgpack")?;
    library.define("pack", pack)?;
    library.define("unpack", |args| unpack(args, 0, 0))?;
    library.define("unpack_one", |args| unpack(args, 1, args.integer_or(2, 0)?))?;
    library.define("unpack_limit", |args| unpack(args, args.integer(2)?, args.integer_or(3, 0)?))?;
    library.table.set("_NAME", "cmsgpack")?;
    library.table.set("_VERSION", "lua-cmsgpack 0.4.0")
}

fn pack(args: &Args) -> Result<LuaString> {
    if args.count() == 0 {
        return Err(args.bad(0, "MessagePack pack needs input."));
    }
    let mut packer = Packer(Buffer::new(args.lua));
    args.iter().try_for_each(|value| packer.value(value, 0))?;
    packer.0.to_lua()
}

struct Packer<'a>(Buffer<'a>);

impl Packer<'_> {
    /// Writes a tag and the last `width` bytes of `number`.
    fn tagged(&mut self, tag: u8, number: u64, width: usize) -> Result<()> {
        self.0.push(tag)?;
        self.0.extend(&number.to_be_bytes()[8 - width..])
    }

    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        match *value {
            Value::Boolean(truth) => self.0.push(0xC2 + u8::from(truth)),
            Value::Integer(integer) => self.integer(integer),
            Value::Number(0.0) => self.integer(0),
            Value::Number(number) if f64::from(number as f32) == number => {
                self.tagged(0xCA, (number as f32).to_bits().into(), 4)
            }
            Value::Number(number) => self.tagged(0xCB, number.to_bits(), 8),
            Value::String(ref text) => self.string(&text.as_bytes()),
            Value::Table(ref table) if depth < MAX_PACK_DEPTH => self.table(table, depth + 1),
            _ => self.0.push(0xC0),
        }
    }

    fn integer(&mut self, integer: i64) -> Result<()> {
        let (tag, width) = match integer {
            -32..0x80 => return self.0.push(integer as u8),
            0x80..0x100 => (0xCC, 1),
            0x100..0x1_0000 => (0xCD, 2),
            0x1_0000..0x1_0000_0000 => (0xCE, 4),
            0x1_0000_0000.. => (0xCF, 8),
            -0x80..-32 => (0xD0, 1),
            -0x8000..-0x80 => (0xD1, 2),
            -0x8000_0000..-0x8000 => (0xD2, 4),
            _ => (0xD3, 8),
        };
        self.tagged(tag, integer as u64, width)
    }

    fn string(&mut self, text: &[u8]) -> Result<()> {
        match text.len() as u64 {
            length @ ..32 => self.0.push(0xA0 | length as u8),
            length @ ..0x100 => self.tagged(0xD9, length, 1),
            length @ ..0x1_0000 => self.tagged(0xDA, length, 2),
            length => self.tagged(0xDB, length, 4),
        }?;
        self.0.extend(text)
    }

    fn header(&mut self, short_tag: u8, long_tag: u8, count: i64) -> Result<()> {
        match count as u64 {
            count @ ..16 => self.0.push(short_tag | count as u8),
            count @ ..0x1_0000 => self.tagged(long_tag, count, 2),
            count => self.tagged(long_tag + 1, count, 4),
        }
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        state::tick()?;
        let (mut count, mut last_index) = (0, Some(0));
        for entry in table.pairs::<Value, bool>() {
            count += 1;
            last_index = last_index.zip(args::as_index(&entry?.0)).map(|(last, index)| index.max(last));
        }
        if last_index == Some(count) {
            self.header(0x90, 0xDC, count)?;
            return table.sequence_values().try_for_each(|element| self.value(&element?, depth));
        }
        self.header(0x80, 0xDE, count)?;
        table
            .pairs()
            .try_for_each(|entry| <[Value; 2]>::from(entry?).iter().try_for_each(|part| self.value(part, depth)))
    }
}

/// Unpacks values. With a limit or an offset, the first result is the offset of the remaining input, or -1 at its end.
fn unpack(args: &Args, limit: i64, offset: i64) -> Result<MultiValue> {
    let input = args.bytes(1)?;
    let length = input.len();
    if limit < 0 || offset < 0 {
        return Err(
            args.error(format_args!("Invalid request to unpack with offset of {offset} and limit of {length}."))
        );
    }
    let Some(rest) = input.get(offset as usize..) else {
        return Err(args.error(format_args!("Start offset {offset} greater than input length {length}.")));
    };
    let everything = limit == 0 && offset == 0;
    let mut unpacker = Unpacker { args, rest };
    let mut values = MultiValue::new();
    while !unpacker.rest.is_empty() && (everything || values.len() < limit as usize) {
        if values.len() == MAX_RESULTS {
            return Err(args.error("too many return values at once; use unpack_one or unpack_limit instead."));
        }
        values.push_back(unpacker.value(0)?);
    }
    if !everything {
        let next_offset = if unpacker.rest.is_empty() { -1 } else { (length - unpacker.rest.len()) as i64 };
        values.push_front(Value::Integer(next_offset));
    }
    Ok(values)
}

struct Unpacker<'a> {
    args: &'a Args<'a>,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn take(&mut self, length: u64) -> Result<&'a [u8]> {
        self.rest.split_off(..length as usize).ok_or_else(|| self.args.error(MISSING_BYTES))
    }

    fn unsigned(&mut self, width: u64) -> Result<u64> {
        Ok(self.take(width)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        if depth > MAX_UNPACK_DEPTH {
            return Err(self.args.error("Data nested too deeply in input."));
        }
        state::check_stack()?;
        match self.unsigned(1)? {
            tag @ 0x80..=0x8F => self.map(tag & 15, depth),
            tag @ 0x90..=0x9F => self.array(tag & 15, depth),
            tag @ 0xDC..=0xDD => self.unsigned(2 << (tag - 0xDC)).and_then(|count| self.array(count, depth)),
            tag @ 0xDE..=0xDF => self.unsigned(2 << (tag - 0xDE)).and_then(|count| self.map(count, depth)),
            tag => self.scalar(tag),
        }
    }

    fn scalar(&mut self, tag: u64) -> Result<Value> {
        Ok(match tag {
            0x00..=0x7F | 0xE0..=0xFF => Value::Integer((tag as i8).into()),
            0xA0..=0xBF => self.string(tag & 31)?,
            0xC0 => Value::Nil,
            0xC2 | 0xC3 => Value::Boolean(tag == 0xC3),
            0xCA => Value::Number(f32::from_bits(self.unsigned(4)? as u32).into()),
            0xCB => Value::Number(f64::from_bits(self.unsigned(8)?)),
            0xCC..=0xCF => Value::Integer(self.unsigned(1 << (tag - 0xCC))? as i64),
            0xD0..=0xD3 => {
                let width = 1 << (tag - 0xD0);
                let unused = 64 - 8 * width;
                Value::Integer((self.unsigned(width)? << unused) as i64 >> unused)
            }
            0xD9..=0xDB => self.unsigned(1 << (tag - 0xD9)).and_then(|length| self.string(length))?,
            _ => return Err(self.args.error("Bad data format in input.")),
        })
    }

    fn string(&mut self, length: u64) -> Result<Value> {
        heap::string(self.args.lua, self.take(length)?).map(Value::String)
    }

    fn array(&mut self, count: u64, depth: usize) -> Result<Value> {
        let table = self.args.lua.create_table()?;
        if count > self.rest.len() as u64 {
            return Err(self.args.error(MISSING_BYTES));
        }
        for index in 1..=count as usize {
            table.raw_seti(index, self.value(depth + 1)?)?;
        }
        Ok(Value::Table(table))
    }

    fn map(&mut self, count: u64, depth: usize) -> Result<Value> {
        let table = self.args.lua.create_table()?;
        for _ in 0..count {
            table.raw_set(self.value(depth + 1)?, self.value(depth + 1)?)?;
        }
        Ok(Value::Table(table))
    }
}
