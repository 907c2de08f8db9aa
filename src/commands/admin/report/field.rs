//! The fields of `INFO`, and the sources that they are read from.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use self::FieldValue::{Flag, Level, Ratio, Record, Seconds, Text, Total};
use crate::commands::engine::table::Table;
use crate::instance::Instance;
use crate::keyspace::Transaction;

pub struct Sources<'a, 'k> {
    pub instance: &'a Instance,
    pub txn: &'a mut Transaction<'k>,
    pub table: &'a Table,
}

pub enum FieldValue {
    /// A count that only rises, until the statistics are reset.
    Total(u64),
    /// An amount that rises and falls.
    Level(u64),
    Flag(bool),
    Ratio(f64),
    Seconds(Duration),
    Text(String),
    /// Several fields about one thing, such as a database or a command.
    Record(Vec<Field>),
}

pub type Field = (Cow<'static, str>, FieldValue);

pub fn level(amount: usize) -> FieldValue {
    Level(amount as u64)
}

pub fn fields(values: impl IntoIterator<Item = (&'static str, FieldValue)>) -> Vec<Field> {
    values.into_iter().map(|(name, value)| (name.into(), value)).collect()
}

/// Formats a value as `INFO` shows it.
impl fmt::Display for FieldValue {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Total(number) | Level(number) => write!(f, "{number}"),
            Flag(is_set) => write!(f, "{}", u8::from(*is_set)),
            Ratio(ratio) => write!(f, "{ratio:.2}"),
            Seconds(duration) => write!(f, "{:.6}", duration.as_secs_f64()),
            Text(text) => f.write_str(text),
            Record(fields) => {
                let fields: Vec<_> = fields.iter().map(|(name, value)| format!("{name}={value}")).collect();
                f.write_str(&fields.join(","))
            }
        }
    }
}
