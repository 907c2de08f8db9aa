//! Running one command: checking it against its row, locking its keys, and handing it to its handler.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::reply::{Reply, Version};
use super::table::{Flags, Row, TABLE};
use crate::clients::Client;
use crate::decimal;
use crate::error::{Error, Result};
use crate::instance::{Context, Instance};
use crate::keyspace::{Access, Database, Db};
use crate::stats::CommandCounter;

/// On an error, whatever the handler had replied is taken back.
pub type Outcome = Result<()>;

/// What a Redis connection remembers between commands.
#[derive(Default)]
pub struct Session {
    pub database: Database,
    pub version: Version,
    /// The connection closes once the reply is sent.
    pub is_closing: bool,
    /// The number of the backup that `SAVE` is waiting for.
    pub awaited_backup: Option<u64>,
}

/// A command that is running, with its keys locked.
pub struct Call<'a, 'k> {
    /// The command's name, and then its arguments.
    pub args: &'a [&'a [u8]],
    pub db: &'a mut Db<'k>,
    pub reply: Reply<'a>,
    pub session: &'a mut Session,
    pub client: &'a Arc<Client>,
    pub instance: &'k Instance,
}

/// Runs `args`, whose row is `row` if they have one.
#[inline]
pub fn dispatch(row: Option<&Row>, args: &[&[u8]], session: &mut Session, context: &mut Context) -> Outcome {
    let row = row.ok_or_else(|| unknown_command(args))?;
    let counters = context.db.counters();
    context.client.last_command.store(row.number, Relaxed);
    if !row.command.accepts(args.len()) {
        counters.add(CommandCounter::Rejected.of(row.number), 1);
        return Err(wrong_arity(row.command.name));
    }
    let reply = Reply::new(context.out, session.version);
    let mut call = Call { args, db: context.db, reply, session, client: context.client, instance: context.instance };
    let timing = counters.timing_weight(row.number).map(|weight| (weight, context.instance.clock.now()));
    let outcome = call.lock(row).and_then(|()| (row.command.handler)(&mut call));
    if let Some((weight, start)) = timing {
        let microseconds = context.instance.clock.now().since(start).as_micros() as u64;
        counters.add(CommandCounter::Microseconds.of(row.number), weight * microseconds);
    }
    if !matches!(outcome, Err(Error::Retry(_))) {
        counters.add(CommandCounter::Calls.of(row.number), 1);
        counters.add(CommandCounter::Failed.of(row.number), u64::from(outcome.is_err()));
    }
    outcome
}

impl<'a> Call<'a, '_> {
    /// The command's name as errors give it.
    pub fn name(&self) -> &'static str {
        TABLE.resolve(self.args).map_or("", |row| row.command.name)
    }

    /// The arguments from `first` on, which must come in pairs.
    pub fn pairs_from(&self, first: usize) -> Result<&'a [[&'a [u8]; 2]]> {
        match self.args[first..].as_chunks() {
            (pairs, []) => Ok(pairs),
            _ => Err(wrong_arity(self.name())),
        }
    }

    #[inline]
    fn lock(&mut self, row: &Row) -> Outcome {
        let (args, flags) = (self.args, row.command.flags);
        let access = if flags.contains(Flags::DENYOOM) {
            self.db.check_length(args.iter().map(|arg| arg.len()).max().unwrap_or(0))?;
            Access::Grow { bytes: args.iter().map(|arg| arg.len()).sum(), elements: args.len() - 1 }
        } else if flags.contains(Flags::WRITE) {
            Access::Write
        } else {
            Access::Read
        };
        if flags.contains(Flags::WHOLE_KEYSPACE) {
            self.db.lock_all()?;
        }
        self.db.select(self.session.database);
        self.db.lock(row.command.keys.positions(args).map(|at| args[at]), access)
    }
}

pub const SYNTAX: Error = Error::fixed("ERR syntax error");
pub const NOT_AN_INTEGER: Error = Error::fixed("ERR value is not an integer or out of range");

#[inline]
pub fn integer(arg: &[u8]) -> Result<i64> {
    decimal::parse_canonical(arg).ok_or(NOT_AN_INTEGER)
}

pub fn integer_within(arg: &[u8], min: i64, max: i64) -> Result<i64> {
    let number = Some(integer(arg)?).filter(|number| (min..=max).contains(number));
    number.ok_or_else(|| format!("ERR value is out of range, value must between {min} and {max}").into())
}

/// Whether `arg` is the option `name`, in any letter case.
#[inline]
pub fn is(arg: &[u8], name: &str) -> bool {
    arg.eq_ignore_ascii_case(name.as_bytes())
}

/// Up to `limit` bytes of what a client sent, to quote in an error.
pub fn quoted(arg: &[u8], limit: usize) -> String {
    let text = arg[..arg.len().min(limit)].split(|&byte| byte == 0).next().unwrap_or_default();
    String::from_utf8_lossy(text).into_owned()
}

pub fn wrong_arity(name: &str) -> Error {
    format!("ERR wrong number of arguments for '{name}' command").into()
}

#[cold]
fn unknown_command(args: &[&[u8]]) -> Error {
    const QUOTED: usize = 128;
    if let (Some(container), Some(name)) = (TABLE.named(args[0]), args.get(1)) {
        let container = container.command.name.to_uppercase();
        return format!("ERR unknown subcommand '{}'. Try {container} HELP.", quoted(name, QUOTED)).into();
    }
    let mut beginning = String::new();
    for arg in &args[1..] {
        let Some(room @ 1..) = QUOTED.checked_sub(beginning.len()) else { break };
        beginning += &format!("'{}' ", quoted(arg, room));
    }
    format!("ERR unknown command '{}', with args beginning with: {beginning}", quoted(args[0], QUOTED)).into()
}
