//! The settings of `cjson`, which last until the script ends, and the Lua functions that change them.

use std::ops::RangeInclusive;

use mlua::{MultiValue, Result, Value};

use crate::lua::args::{Args, Library};
use crate::lua::state;
use Setting::*;

/// The cap on both depth limits, whatever a script sets them to, since each level takes native stack.
pub const MAX_DEPTH: i64 = 1000;

#[derive(Clone, Copy)]
pub enum Setting {
    SparseAsObject,
    SparseRatio,
    SparseSafeLength,
    EncodeDepth,
    DecodeDepth,
    Precision,
    KeepBuffer,
    EncodeInvalidNumbers,
    DecodeInvalidNumbers,
    MarkArrays,
}

/// Indexed by `Setting`. A setting that takes a word holds the index of that word in its `Domain`.
const DEFAULTS: [i32; 10] = [0, 2, 10, MAX_DEPTH as i32, MAX_DEPTH as i32, 14, 1, 0, 1, 0];

impl Setting {
    pub fn get(self) -> i64 {
        state::with(|state| state.json.get().unwrap_or(DEFAULTS)[self as usize].into())
    }

    fn set(self, value: i64) {
        state::with(|state| {
            let mut settings = state.json.get().unwrap_or(DEFAULTS);
            settings[self as usize] = value as i32;
            state.json.set(Some(settings));
        });
    }
}

enum Domain {
    Integers(RangeInclusive<i64>),
    Words(&'static [&'static str]),
}

const SWITCH: Domain = Domain::Words(&["off", "on"]);
const COUNT: Domain = Domain::Integers(0..=i32::MAX as i64);
const DEPTH: Domain = Domain::Integers(1..=i32::MAX as i64);

/// The name of each Lua function, and the settings that its arguments change.
const SETTERS: [(&str, &[(Setting, Domain)]); 8] = [
    ("encode_sparse_array", &[(SparseAsObject, SWITCH), (SparseRatio, COUNT), (SparseSafeLength, COUNT)]),
    ("encode_max_depth", &[(EncodeDepth, DEPTH)]),
    ("decode_max_depth", &[(DecodeDepth, DEPTH)]),
    ("encode_number_precision", &[(Precision, Domain::Integers(1..=14))]),
    ("encode_keep_buffer", &[(KeepBuffer, SWITCH)]),
    ("encode_invalid_numbers", &[(EncodeInvalidNumbers, Domain::Words(&["off", "on", "null"]))]),
    ("decode_invalid_numbers", &[(DecodeInvalidNumbers, SWITCH)]),
    ("decode_array_with_array_mt", &[(MarkArrays, SWITCH)]),
];

pub fn install(cjson: &Library) -> Result<()> {
    SETTERS.into_iter().try_for_each(|(name, settings)| cjson.define(name, move |args| configure(args, settings)))
}

/// Changes each setting whose argument is not nil, and returns the current values of all of `settings`.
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
