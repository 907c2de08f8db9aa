//! Parsing the commands that take a list of the form `FIELDS count field...`. Redis words the errors of each its own way.

use crate::commands::prelude::*;
use crate::commands::types::deadlines::{TimeFormat, invalid_time};
use crate::time::Deadline;
use crate::values::FieldDeadlines;

pub type Fields<'a> = &'a [&'a [u8]];

const TOO_FEW_FIELDS: Error = Error::fixed("ERR wrong number of arguments");
const REPEATED_FIELDS: Error = Error::fixed("ERR FIELDS keyword specified multiple times");
const NO_FIELDS: Error = Error::fixed("ERR missing FIELDS argument");

fn unknown(arg: &[u8]) -> Error {
    format!("ERR unknown argument: {}", quoted(arg, 1024)).into()
}

/// For a command that has nothing but the list after its key.
pub fn only_fields<'a>(call: &Call<'a, '_>) -> Result<Fields<'a>> {
    let (keyword, count, fields) = (call.args[2], call.args[3], &call.args[4..]);
    // Valkey takes any word for `FIELDS` here, and passes it on to its replicas.
    if !is(keyword, "fields") && !call.db.is_from_primary() {
        return Err(Error::fixed("ERR Mandatory argument FIELDS is missing or not at the right position"));
    }
    if at_least(1, count, "ERR Number of fields must be a positive integer")? != fields.len() {
        return Err(Error::fixed("ERR The `numfields` parameter must match the number of arguments"));
    }
    Ok(fields)
}

/// Takes a count, and then that many fields of `width` arguments each, off the front of `args`.
fn take_fields<'a>(args: &mut Fields<'a>, width: usize, if_bad_count: &'static str) -> Result<Fields<'a>> {
    let count = at_least(1, args.split_off_first().ok_or(TOO_FEW_FIELDS)?, if_bad_count)?;
    if i32::try_from(count).is_err() {
        return Err(Error::fixed(if_bad_count));
    }
    args.split_off(..count * width).ok_or(TOO_FEW_FIELDS)
}

fn parse_deadline(call: &Call, format: TimeFormat, time: &[u8]) -> Result<Deadline> {
    let time = integer(time)?;
    if time < 0 {
        return Err(Error::fixed("ERR invalid expire time, must be >= 0"));
    }
    // Valkey allows later deadlines than Redis. The hash brings those down to its own limit.
    let deadline = format.deadline(time, call)?;
    if deadline <= FieldDeadlines::MAX || call.db.is_from_primary() { Ok(deadline) } else { Err(invalid_time(call)) }
}

bitflags::bitflags! {
    /// When `HEXPIRE` and its variants change a field's deadline.
    #[derive(Clone, Copy)]
    pub struct Conditions: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
    }
}

impl Conditions {
    pub fn allow(self, old: Option<Deadline>, new: Deadline) -> bool {
        let refusing = match old {
            None => Conditions::XX | Conditions::GT,
            Some(old) if new > old => Conditions::NX | Conditions::LT,
            Some(old) if new < old => Conditions::NX | Conditions::GT,
            Some(_) => Conditions::NX | Conditions::GT | Conditions::LT,
        };
        !self.intersects(refusing)
    }
}

/// The arguments of `HEXPIRE` and its variants.
pub struct Expire<'a> {
    pub deadline: Deadline,
    pub conditions: Conditions,
    pub fields: Fields<'a>,
}

impl<'a> Expire<'a> {
    pub fn parse(call: &Call<'a, '_>, format: TimeFormat) -> Result<Expire<'a>> {
        let (deadline, mut args) = (parse_deadline(call, format, call.args[2])?, &call.args[3..]);
        let (mut conditions, mut fields) = (Conditions::empty(), None);
        while let Some(&arg) = args.split_off_first() {
            if !is(arg, "fields") {
                conditions |= one_of(arg, Conditions::all().iter_names()).ok_or_else(|| unknown(arg))?;
            } else if fields.is_some() {
                return Err(REPEATED_FIELDS);
            } else if args.len() < 2 {
                return Err(Error::fixed("ERR FIELDS requires at least numfields and one field argument"));
            } else {
                fields = Some(take_fields(&mut args, 1, "ERR Parameter `numFields` should be greater than 0")?);
            }
        }
        let fields = fields.ok_or(NO_FIELDS)?;
        // Valkey lets `XX` go with `GT` or `LT`, and passes both on to its replicas.
        if conditions.bits().count_ones() > 1 && !call.db.is_from_primary() {
            return Err(Error::fixed("ERR Multiple condition flags specified"));
        }
        Ok(Expire { deadline, conditions, fields })
    }
}

/// What `HGETEX` or `HSETEX` does to the deadlines of its fields.
#[derive(Clone, Copy, PartialEq)]
pub enum Lifetime {
    Until(Deadline),
    Keep,
    Persist,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    Get,
    Set,
}

/// The arguments of `HGETEX` and `HSETEX`.
#[derive(Default)]
pub struct Options<'a> {
    pub lifetime: Option<Lifetime>,
    /// Whether all of the fields must exist, or none may.
    pub fields_exist: Option<bool>,
    /// The same for the key. Only Valkey has this.
    pub key_exists: Option<bool>,
    /// For `HSETEX`, a value follows each field.
    pub fields: Fields<'a>,
}

impl<'a> Options<'a> {
    pub fn parse(call: &Call<'a, '_>, verb: Verb) -> Result<Options<'a>> {
        let (mut options, mut args, sets) = (Options::default(), &call.args[2..], verb == Verb::Set);
        let (width, word, meaning) =
            if sets { (2, "KEEPTTL", Lifetime::Keep) } else { (1, "PERSIST", Lifetime::Persist) };
        while let Some(&arg) = args.split_off_first() {
            let format = TimeFormat::from_option(arg);
            if is(arg, "fields") {
                if !options.fields.is_empty() {
                    return Err(REPEATED_FIELDS);
                } else if args.is_empty() {
                    return Err(wrong_arity(call.name()));
                }
                options.fields = take_fields(&mut args, width, "ERR invalid number of fields")?;
            } else if format.is_some() || is(arg, word) {
                if options.lifetime.is_some() {
                    return Err(
                        format!("ERR Only one of EX, PX, EXAT, PXAT or {word} arguments can be specified").into()
                    );
                }
                options.lifetime = Some(match format {
                    Some(format) => {
                        let time = args.split_off_first().ok_or(Error::fixed("ERR missing expire time"))?;
                        Lifetime::Until(parse_deadline(call, format, time)?)
                    }
                    None => meaning,
                });
            } else if let Some(must_exist) = one_of(arg, [("fxx", true), ("fnx", false)]).filter(|_| sets) {
                if options.fields_exist.replace(must_exist).is_some() {
                    return Err(Error::fixed("ERR Only one of FXX or FNX arguments can be specified"));
                }
            } else if let Some(must_exist) = one_of(arg, [("xx", true), ("nx", false)]).filter(|_| sets) {
                if options.key_exists.replace(must_exist) == Some(!must_exist) {
                    return Err(SYNTAX);
                }
            } else {
                return Err(unknown(arg));
            }
        }
        if options.fields.is_empty() { Err(NO_FIELDS) } else { Ok(options) }
    }
}
