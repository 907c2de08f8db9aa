//! The `cjson` library and its settings, which last until the script ends.

mod decode;
mod encode;

use std::ops::RangeInclusive;

use mlua::{Lua, MultiValue, Result, Value};

use super::args::{Args, Library};
use super::state;

/// The most that a script can raise either depth limit to, since each level takes native stack.
const DEEPEST: i64 = 1000;
const LARGEST: i64 = i32::MAX as i64;
/// The letter after a backslash, and the byte that it stands for.
const ESCAPES: [(u8, u8); 8] =
    [(b'"', b'"'), (b'\\', b'\\'), (b'/', b'/'), (b'b', 8), (b'f', 12), (b'n', 10), (b'r', 13), (b't', 9)];

#[derive(Clone, Copy)]
enum Setting {
    SparseAsObject,
    SparseRatio,
    SparseSafeLength,
    EncodeDepth,
    DecodeDepth,
    Precision,
    KeepBuffer,
    EncodeInvalidNumbers,
    DecodeInvalidNumbers,
}

/// A switch holds the position of its word.
#[derive(Clone, Copy)]
pub struct Settings([i32; 9]);

impl Default for Settings {
    fn default() -> Self {
        Self([0, 2, 10, DEEPEST as i32, DEEPEST as i32, 14, 1, 0, 1])
    }
}

impl Setting {
    fn get(self) -> i64 {
        state::with(|state| state.json.get().0[self as usize].into())
    }

    fn set(self, value: i64) {
        state::with(|state| {
            let mut settings = state.json.get();
            settings.0[self as usize] = value as i32;
            state.json.set(settings);
        });
    }
}

enum Domain {
    Integers(RangeInclusive<i64>),
    Words(&'static [&'static str]),
}

const SWITCH: Domain = Domain::Words(&["off", "on"]);

/// Each function, and the settings that its arguments change.
const CONFIGURATORS: [(&str, &[(Setting, Domain)]); 7] = [
    (
        "encode_sparse_array",
        &[
            (Setting::SparseAsObject, SWITCH),
            (Setting::SparseRatio, Domain::Integers(0..=LARGEST)),
            (Setting::SparseSafeLength, Domain::Integers(0..=LARGEST)),
        ],
    ),
    ("encode_max_depth", &[(Setting::EncodeDepth, Domain::Integers(1..=LARGEST))]),
    ("decode_max_depth", &[(Setting::DecodeDepth, Domain::Integers(1..=LARGEST))]),
    ("encode_number_precision", &[(Setting::Precision, Domain::Integers(1..=14))]),
    ("encode_keep_buffer", &[(Setting::KeepBuffer, SWITCH)]),
    ("encode_invalid_numbers", &[(Setting::EncodeInvalidNumbers, Domain::Words(&["off", "on", "null"]))]),
    ("decode_invalid_numbers", &[(Setting::DecodeInvalidNumbers, SWITCH)]),
];

pub fn install(lua: &Lua) -> Result<()> {
    let cjson = Library::open(lua, "cjson")?;
    cjson.define("encode", |args| encode::encode(args, only_argument(args)?))?;
    cjson.define("decode", |args| only_argument(args).and_then(|_| decode::decode(args, &args.bytes(1)?)))?;
    for (name, settings) in CONFIGURATORS {
        cjson.define(name, move |args| configure(args, settings))?;
    }
    cjson.table.set("null", Value::NULL)?;
    cjson.table.set("_NAME", "cjson")?;
    cjson.table.set("_VERSION", "2.1.0")
}

fn only_argument<'a>(args: &'a Args) -> Result<&'a Value> {
    if args.count() == 1 { Ok(args.get(1)) } else { Err(args.bad(1, "expected 1 argument")) }
}

/// Changes the settings that have an argument, and returns them all.
fn configure(args: &Args, settings: &[(Setting, Domain)]) -> Result<MultiValue> {
    if args.count() > settings.len() {
        return Err(args.bad(settings.len() + 1, "found too many arguments"));
    }
    let apply = |((setting, domain), position): (&(Setting, Domain), usize)| {
        if !args.get(position).is_nil() {
            setting.set(choice(args, position, domain)?);
        }
        match (domain, setting.get()) {
            (Domain::Integers(_), value) => Ok(Value::Integer(value)),
            (Domain::Words(_), value @ (0 | 1)) => Ok(Value::Boolean(value == 1)),
            (Domain::Words(words), value) => args.lua.create_string(words[value as usize]).map(Value::String),
        }
    };
    settings.iter().zip(1..).map(apply).collect()
}

fn choice(args: &Args, position: usize, domain: &Domain) -> Result<i64> {
    match (domain, args.get(position)) {
        (Domain::Integers(range), _) => Some(args.integer(position)?)
            .filter(|value| range.contains(value))
            .ok_or_else(|| args.bad(1, format_args!("expected integer between {} and {}", range.start(), range.end()))),
        (Domain::Words(_), &Value::Boolean(truth)) => Ok(truth.into()),
        (Domain::Words(words), _) => {
            let given = args.bytes(position)?;
            let unknown =
                || args.bad(position, format_args!("invalid option '{:.64}'", String::from_utf8_lossy(&given)));
            words.iter().position(|word| given == word.as_bytes()).map(|index| index as i64).ok_or_else(unknown)
        }
    }
}
