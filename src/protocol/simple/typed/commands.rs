//! The commands of typed RESP. Most of them treat a key of the wrong type as missing.

use crate::commands::{Reply, quoted, wrong_arity};
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::keyspace::{Access, Attributes, Event, Transaction};
use crate::number::decimal;
use crate::protocol::permissions::{Equivalent, like};
use crate::protocol::request::DataUse;
use crate::values::{Hash, Kind, Live};

pub const COMMANDS: &[TypedCommand] = &[
    command("get", 2, KeyAccess::Read, like("get KEY"), get),
    command("set", 3, KeyAccess::Grow, Equivalent::SET_AND_GET, set),
    command("del", 2, KeyAccess::Remove, like("del KEY"), del),
    command("strlen", 2, KeyAccess::Read, like("strlen KEY"), strlen),
    command("incr", 2, KeyAccess::Grow, like("incr KEY"), |call| add(call, 1)),
    command("decr", 2, KeyAccess::Grow, like("decr KEY"), |call| add(call, -1)),
    command("hget", 3, KeyAccess::Read, like("hget KEY _"), hget),
    command("hset", 4, KeyAccess::Grow, like("hset KEY _ _"), hset),
    command("hdel", 3, KeyAccess::Remove, like("hdel KEY _"), hdel),
    command("hexists", 3, KeyAccess::Read, like("hexists KEY _"), hexists),
    command("hlen", 2, KeyAccess::Read, like("hlen KEY"), hlen),
    command("hstrlen", 3, KeyAccess::Read, like("hstrlen KEY _"), hstrlen),
    command("hkeys", 2, KeyAccess::Read, like("hkeys KEY"), hkeys),
    command("hvals", 2, KeyAccess::Read, like("hvals KEY"), hvals),
    command("hgetall", 2, KeyAccess::Read, like("hgetall KEY"), hgetall),
    command("strings", 1, KeyAccess::ListAll, Equivalent::LIST_KEYS, |call| keys_of(call, Kind::String)),
    command("hashes", 1, KeyAccess::ListAll, Equivalent::LIST_KEYS, |call| keys_of(call, Kind::Hash)),
    command("ping", 1, KeyAccess::NoKey, like("ping"), |call| call.reply.status("PONG")),
    command("command", -1, KeyAccess::NoKey, like("command"), describe),
];

type Handler = fn(&mut TypedCall) -> Result<()>;

pub struct TypedCommand {
    name: &'static str,
    /// The number of words, including the name. As in Redis, `-n` means at least `n`.
    arity: isize,
    access: KeyAccess,
    pub equivalent: Equivalent,
    handler: Handler,
}

/// What a command may do to the key that is its first argument.
#[derive(Clone, Copy, PartialEq)]
enum KeyAccess {
    NoKey,
    /// It names no key, and reads the names of all.
    ListAll,
    Read,
    Remove,
    Grow,
}

struct TypedCall<'a, 'k> {
    args: &'a [&'a [u8]],
    txn: &'a mut Transaction<'k>,
    reply: Reply<'a>,
}

const fn command(
    name: &'static str,
    arity: isize,
    access: KeyAccess,
    equivalent: Equivalent,
    handler: Handler,
) -> TypedCommand {
    TypedCommand { name, arity, access, equivalent, handler }
}

pub fn row_of(name: &[u8]) -> Option<usize> {
    COMMANDS.iter().position(|command| command.name.as_bytes().eq_ignore_ascii_case(name))
}

pub fn unknown(name: &[u8]) -> Error {
    format!("ERR unknown command '{}'", quoted(name, 128)).into()
}

impl TypedCommand {
    pub fn has_key(&self) -> bool {
        !matches!(self.access, KeyAccess::NoKey | KeyAccess::ListAll)
    }

    pub fn data_use(&self) -> DataUse {
        match self.access {
            KeyAccess::NoKey => DataUse::None,
            KeyAccess::ListAll | KeyAccess::Read => DataUse::Read,
            KeyAccess::Remove | KeyAccess::Grow => DataUse::Write,
        }
    }

    pub fn run(&self, args: &[&[u8]], context: &mut Context) -> Result<()> {
        if usize::try_from(self.arity).is_ok_and(|arity| arity != args.len()) {
            return Err(wrong_arity(self.name));
        }
        let access = match self.access {
            KeyAccess::NoKey | KeyAccess::ListAll | KeyAccess::Read => Access::Read,
            KeyAccess::Remove => Access::Write,
            KeyAccess::Grow => {
                args.iter().try_for_each(|arg| context.txn.check_length(arg.len()))?;
                Access::Grow { bytes: args.iter().map(|arg| arg.len()).sum(), elements: args.len() - 1 }
            }
        };
        if self.has_key() {
            context.txn.lock_one(args[1], access)?;
        }
        (self.handler)(&mut TypedCall { args, txn: context.txn, reply: Reply::new(context.out, Default::default()) })
    }

    fn describe(&self, reply: &mut Reply) -> Result<()> {
        reply.array(6)?;
        reply.bulk(self.name)?;
        reply.integer(self.arity)?;
        reply.array(0)?;
        // The first key, the last, and the step between them.
        (0..3).try_for_each(|_| reply.integer(self.has_key()))
    }
}

fn as_integer(value: &[u8]) -> Option<i32> {
    decimal::parse_canonical(value)?.try_into().ok()
}

fn write_value(reply: &mut Reply, value: Option<&[u8]>) -> Result<()> {
    match value.and_then(as_integer) {
        Some(number) => reply.integer(number),
        None => reply.bulk_or_null(value),
    }
}

/// Turns a wrong-type error into `None`.
fn if_right_type<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::WrongType) => Ok(None),
        other => other.map(Some),
    }
}

fn describe(call: &mut TypedCall) -> Result<()> {
    match call.args {
        [_] => {
            call.reply.array(COMMANDS.len())?;
            COMMANDS.iter().try_for_each(|command| command.describe(&mut call.reply))
        }
        [_, name] => COMMANDS[row_of(name).ok_or_else(|| unknown(name))?].describe(&mut call.reply),
        _ => Err(wrong_arity("command")),
    }
}

fn keys_of(call: &mut TypedCall, wanted: Kind) -> Result<()> {
    let (start, mut count) = (call.reply.mark(), 0);
    call.txn.lock_all()?;
    call.txn.scan(0, usize::MAX, |key, kind| {
        count += usize::from(kind == wanted);
        if kind == wanted { call.reply.bulk(key) } else { Ok(()) }
    })?;
    call.reply.insert(start, |reply| reply.array(count))
}

fn get(call: &mut TypedCall) -> Result<()> {
    write_value(&mut call.reply, if_right_type(call.txn.string(call.args[1]))?.flatten())
}

fn set(call: &mut TypedCall) -> Result<()> {
    match if_right_type(call.txn.string(call.args[1]))? {
        None => return call.reply.null(),
        Some(None) => call.reply.ok()?,
        Some(previous) => write_value(&mut call.reply, previous)?,
    }
    call.txn.set(call.args[1], call.args[2], Attributes::default(), Event::SET)
}

fn del(call: &mut TypedCall) -> Result<()> {
    call.reply.integer(call.txn.remove(call.args[1], Event::DEL)?)
}

fn strlen(call: &mut TypedCall) -> Result<()> {
    match call.txn.string(call.args[1])?.unwrap_or_default() {
        value if as_integer(value).is_some() => Err(Error::WrongType),
        value => call.reply.integer(value.len()),
    }
}

fn add(call: &mut TypedCall, increment: i32) -> Result<()> {
    let (number, deadline) = match call.txn.get(call.args[1])? {
        Some(entry) => (as_integer(entry.string()?).ok_or(Error::WrongType)?, entry.attributes().deadline),
        None => (0, None),
    };
    let sum = number.checked_add(increment).ok_or(Error::fixed("ERR the result would not fit in 32 bits"))?;
    let mut digits = itoa::Buffer::new();
    call.txn.set(call.args[1], digits.format(sum).as_bytes(), Attributes::with_deadline(deadline), Event("incrby"))?;
    call.reply.integer(sum)
}

fn read_hash<'a>(txn: &'a mut Transaction, key: &[u8]) -> Result<Live<'a, Hash>> {
    Ok(if_right_type(txn.read_live(key))?.flatten().unwrap_or_default())
}

fn hget(call: &mut TypedCall) -> Result<()> {
    write_value(&mut call.reply, read_hash(call.txn, call.args[1])?.get(call.args[2]))
}

fn hset(call: &mut TypedCall) -> Result<()> {
    let edit = call.txn.edit::<Hash, _>(call.args[1], Event("hset"), |hash| Ok(hash.set(call.args[2], call.args[3])));
    call.reply.integer(if_right_type(edit)?.is_some())
}

fn hdel(call: &mut TypedCall) -> Result<()> {
    let edit = call.txn.edit::<Hash, _>(call.args[1], Event("hdel"), |hash| Ok(hash.remove(call.args[2])));
    call.reply.integer(if_right_type(edit)? == Some(true))
}

fn hexists(call: &mut TypedCall) -> Result<()> {
    call.reply.integer(read_hash(call.txn, call.args[1])?.contains(call.args[2]))
}

fn hlen(call: &mut TypedCall) -> Result<()> {
    call.reply.integer(read_hash(call.txn, call.args[1])?.len())
}

fn hstrlen(call: &mut TypedCall) -> Result<()> {
    let string = read_hash(call.txn, call.args[1])?.get(call.args[2]).filter(|value| as_integer(value).is_none());
    call.reply.integer(string.map_or(0, <[u8]>::len))
}

fn hkeys(call: &mut TypedCall) -> Result<()> {
    let hash = read_hash(call.txn, call.args[1])?;
    call.reply.array(hash.len())?;
    hash.iter().try_for_each(|(field, _)| call.reply.bulk(field))
}

fn hvals(call: &mut TypedCall) -> Result<()> {
    let hash = read_hash(call.txn, call.args[1])?;
    call.reply.array(hash.len())?;
    hash.iter().try_for_each(|(_, value)| write_value(&mut call.reply, Some(value)))
}

fn hgetall(call: &mut TypedCall) -> Result<()> {
    let hash = read_hash(call.txn, call.args[1])?;
    call.reply.map(hash.len())?;
    hash.iter().try_for_each(|(field, value)| write_value(call.reply.field(field)?, Some(value)))
}
