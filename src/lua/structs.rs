//! The `struct` library: values to and from C's binary layouts, with the sizes of a 64-bit machine.

use mlua::{Lua, LuaString, MultiValue, Result, Value};

use super::args::{Args, Library, MAX_RESULTS};
use super::heap::{self, Buffer};
use super::number;

const MAX_INTEGER_SIZE: usize = 32;

pub fn install(lua: &Lua) -> Result<()> {
    let library = Library::open(lua, "struct")?;
    library.define("pack", pack)?;
    library.define("unpack", unpack)?;
    library.define("size", size)
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A string of a fixed size. Size 0 means the whole string in `pack`, and the previous value in `unpack`.
    Chars,
    Terminated,
}

struct Field {
    kind: Kind,
    size: usize,
    /// The number of alignment bytes before the field.
    padding: usize,
}

struct Format<'a> {
    args: &'a Args<'a>,
    rest: &'a [u8],
    big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(args: &'a Args, text: &'a [u8]) -> Self {
        Self { args, rest: text, big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    fn number_or(&mut self, default: usize) -> Result<usize> {
        let digits;
        (digits, self.rest) = self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        if digits.is_empty() {
            return Ok(default);
        }
        let number = digits.iter().try_fold(0i32, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()));
        number.map(|number| number as usize).ok_or_else(|| self.args.error("integral size overflow"))
    }

    /// Parses the next field of the format. `offset` is where the field would start without alignment.
    fn next(&mut self, offset: usize) -> Result<Option<Field>> {
        while let Some(&option) = self.rest.split_off_first().filter(|&&option| option != 0) {
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.integer_size()?),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Chars, self.number_or(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.control(option)?;
                    continue;
                }
            };
            let mask = if kind == Kind::Chars { 0 } else { size.min(self.alignment).saturating_sub(1) };
            return Ok(Some(Field { kind, size, padding: (mask + 1 - (offset & mask)) & mask }));
        }
        Ok(None)
    }

    fn integer_size(&mut self) -> Result<usize> {
        match self.number_or(4)? {
            size @ ..=MAX_INTEGER_SIZE => Ok(size),
            size => {
                Err(self.args.error(format_args!("integral size {size} is larger than limit of {MAX_INTEGER_SIZE}")))
            }
        }
    }

    fn control(&mut self, option: u8) -> Result<()> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.big_endian = option == b'>',
            b'!' => self.alignment = self.number_or(8)?,
            _ => return Err(self.args.bad(1, format_args!("invalid format option '{}'", char::from(option)))),
        }
        if !self.alignment.is_power_of_two() {
            return Err(self.args.error(format_args!("alignment {} is not a power of 2", self.alignment)));
        }
        Ok(())
    }

    fn write(&self, out: &mut Buffer, bits: u64, size: usize) -> Result<()> {
        let mut bytes = [0; MAX_INTEGER_SIZE];
        bytes[..8].copy_from_slice(&bits.to_le_bytes());
        if self.big_endian {
            bytes[..size].reverse();
        }
        out.extend(&bytes[..size])
    }

    fn read(&self, bytes: &[u8]) -> u64 {
        let append = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        if self.big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rev().fold(0, append) }
    }
}

fn pack(args: &Args) -> Result<LuaString> {
    let text = args.bytes(1)?;
    let mut format = Format::new(args, &text);
    let mut out = Buffer::new(args.lua);
    let mut position = 1;
    while let Some(Field { kind, size, padding }) = format.next(out.len())? {
        out.extend(&[0; MAX_INTEGER_SIZE][..padding])?;
        position += usize::from(kind != Kind::Padding);
        if position > args.count() {
            let wanted = if matches!(kind, Kind::Chars | Kind::Terminated) { "string" } else { "number" };
            return Err(args.bad(position, format_args!("{wanted} expected, got nil")));
        }
        match kind {
            Kind::Padding => out.push(0),
            Kind::Signed | Kind::Unsigned => format.write(&mut out, integer_bits(args.number(position)?), size),
            Kind::Float if size == 4 => format.write(&mut out, (args.number(position)? as f32).to_bits().into(), size),
            Kind::Float => format.write(&mut out, args.number(position)?.to_bits(), size),
            Kind::Terminated => out.extend(&args.bytes(position)?).and_then(|()| out.push(0)),
            Kind::Chars if size == 0 => out.extend(&args.bytes(position)?),
            Kind::Chars => {
                out.extend(args.bytes(position)?.get(..size).ok_or_else(|| args.bad(position + 1, "string too short"))?)
            }
        }?;
    }
    out.to_lua()
}

fn integer_bits(number: f64) -> u64 {
    if number < 0.0 { number::truncate(number) as u64 } else { number as u128 as u64 }
}

fn unpack(args: &Args) -> Result<MultiValue> {
    let (text, data) = (args.bytes(1)?, args.bytes(2)?);
    let mut format = Format::new(args, &text);
    let too_short = || args.bad(2, "data string too short");
    let mut offset = match args.integer_or(3, 1)? {
        0 => return Err(args.bad(3, "offset must be 1 or greater")),
        start => usize::try_from(start).map_err(|_| too_short())? - 1,
    };
    let mut values = MultiValue::new();
    while let Some(Field { kind, mut size, padding }) = format.next(offset)? {
        if values.len() == MAX_RESULTS {
            return Err(args.error("stack overflow (too many results)"));
        }
        offset += padding;
        let rest = data.get(offset..).ok_or_else(too_short)?;
        if kind == Kind::Terminated {
            size = memchr::memchr(0, rest).ok_or_else(|| args.error("unfinished string in data"))?;
            offset += 1;
        } else if kind == Kind::Chars && size == 0 {
            let previous = args.lua.coerce_number(values.pop_back().unwrap_or(Value::Nil))?;
            size = number::truncate(previous.ok_or_else(|| args.error("format 'c0' needs a previous size"))?) as usize;
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        offset += size;
        values.push_back(match kind {
            Kind::Padding => continue,
            Kind::Chars | Kind::Terminated => Value::String(heap::string(args.lua, bytes)?),
            Kind::Float if size == 4 => Value::Number(f32::from_bits(format.read(bytes) as u32).into()),
            Kind::Float => Value::Number(f64::from_bits(format.read(bytes))),
            Kind::Unsigned => Value::Number(format.read(bytes) as f64),
            Kind::Signed => {
                let unused = 64 - 8 * size.clamp(1, 8);
                Value::Integer((format.read(bytes) << unused) as i64 >> unused)
            }
        });
    }
    values.push_back(Value::Number((offset + 1) as f64));
    Ok(values)
}

fn size(args: &Args) -> Result<usize> {
    let text = args.bytes(1)?;
    let mut format = Format::new(args, &text);
    let mut total = 0;
    while let Some(field) = format.next(total)? {
        match field {
            Field { kind: Kind::Terminated, .. } => return Err(args.bad(1, "option 's' has no fixed size")),
            Field { kind: Kind::Chars, size: 0, .. } => return Err(args.bad(1, "option 'c0' has no fixed size")),
            Field { size, padding, .. } => total += padding + size,
        }
    }
    Ok(total)
}
