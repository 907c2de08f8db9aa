//! Running one command: checking it against its row, locking its keys, and handing it to its handler.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::arguments::{quoted, wrong_arity};
use super::failures::Counted;
use super::modes::Modes;
use super::reply::{Reply, Version};
use super::table::{Flags, Row, TABLE};
use crate::clients::Client;
use crate::error::{Error, Obstacle, Result};
use crate::instance::{Context, Instance};
use crate::keyspace::{Access, Database, Db};
use crate::stats::{CommandClass, CommandCounter};

/// On an error, whatever the handler had replied is taken back.
pub type Outcome = Result<()>;

/// What a Redis connection remembers between commands.
#[derive(Default)]
pub struct Session {
    pub database: Database,
    pub version: Version,
    /// The connection closes once the reply is sent.
    pub is_closing: bool,
    pub is_in_script: bool,
    pub modes: Modes,
    pub counted: Counted,
    /// The number of the backup that `SAVE` is waiting for.
    pub awaited_backup: Option<u64>,
    /// The seed of the key that `RANDOMKEY` is waiting for.
    pub random_pick: Option<u64>,
}

/// Who asked for a command.
#[derive(Clone, Copy, PartialEq)]
pub enum Caller {
    Client,
    Script,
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
    context.client.last_command.store(row.number, Relaxed);
    if !row.command.accepts(args.len()) {
        return Err(wrong_arity(row.command.name));
    }
    if !context.client.is_authenticated() && !row.command.flags.contains(Flags::NO_AUTH) {
        return Err(Error::fixed("NOAUTH Authentication required."));
    }
    if session.modes.blocked.is_none() {
        make_way_for_scripts(row.command.flags, context)?;
    }
    let reply = Reply::new(context.out, session.version);
    let mut call = Call { args, db: context.db, reply, session, client: context.client, instance: context.instance };
    if call.instance.pause.is_active(call.db.instant()) {
        call.obey_pause(row.command)?;
    }
    if call.session.modes.are_plain() { call.run(row, Caller::Client) } else { call.run_in_mode(row) }
}

#[inline]
fn make_way_for_scripts(flags: Flags, context: &Context) -> Outcome {
    if context.instance.keyspace.is_busy() && !flags.contains(Flags::ALLOW_BUSY) {
        return Err(Error::Busy);
    }
    let runs_scripts = &context.client.runs_scripts;
    if flags.contains(Flags::ANY_KEY) && !runs_scripts.load(Relaxed) {
        runs_scripts.store(true, Relaxed);
        return Err(Obstacle::NeedsOwnBatch.into());
    }
    Ok(())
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

    /// Runs another command as a step of this one, which must hold its shards or be `ANY_KEY`. `args` must have the
    /// row's arity. The command never blocks, and its reply follows what `self.reply` has, in the session's version.
    ///
    /// On an error nothing is replied. After a shortage the step may be half done, so a request that can be taken back
    /// has to abort. `Error::Retry` means that the whole request may then run again.
    pub fn nested(&mut self, row: &Row, args: &[&[u8]]) -> Outcome {
        self.step(row, args, Caller::Script)
    }

    /// As `nested`, for a command from any caller.
    #[inline]
    pub fn step(&mut self, row: &Row, args: &[&[u8]], caller: Caller) -> Outcome {
        self.as_step(|outer| {
            let (reply, client, instance) =
                (outer.reply.borrow_as(outer.session.version), outer.client, outer.instance);
            let mut call = Call { args, db: outer.db, reply, session: outer.session, client, instance };
            call.reply.reserve_short().and_then(|()| call.run(row, caller))
        })
    }

    /// Tries `act` until it has succeeded or failed for good, and makes room for it with the shards held.
    #[inline]
    pub fn as_step(&mut self, act: impl Fn(&mut Self) -> Outcome) -> Outcome {
        let (outer, mark) = (self.db.begin_step(), self.reply.mark());
        let mut attempt = 0;
        let outcome = loop {
            let Err(error) = act(self) else { break Ok(()) };
            self.reply.take_back(mark);
            match self.db.recover_step(&outer, error, attempt) {
                Ok(()) => attempt += 1,
                failure => break failure,
            }
        };
        self.db.end_step(outer);
        outcome
    }

    #[inline(always)]
    pub fn run(&mut self, row: &Row, caller: Caller) -> Outcome {
        let (flags, counters) = (row.command.flags, self.db.counters());
        let is_timed = counters.is_due_for_timing(row.number) || self.may_be_slow(flags, caller);
        let start = is_timed.then(|| self.instance.clock.instant());
        // A script is shown ahead of its commands.
        if flags.contains(Flags::ANY_KEY) {
            self.show_to_monitors(caller);
        }
        let outcome = self.lock(row).and_then(|()| (row.command.handler)(self));
        match &outcome {
            Err(error) if error.is_rejection() => return outcome,
            Err(_) => self.count_failed_call(row),
            Ok(()) => {}
        }
        if let Some(start) = start {
            let microseconds = self.instance.clock.instant().since(start).as_micros() as u64;
            counters.offer_timing(row.number, work_of(flags), microseconds);
            self.note_duration(flags, caller, microseconds);
        }
        counters.add(CommandCounter::Calls.of(row.number), 1);
        // One that blocked was shown then.
        if !flags.intersects(Flags::ANY_KEY | Flags::ADMIN) && self.session.modes.blocked.is_none() {
            self.show_to_monitors(caller);
        }
        outcome
    }

    pub fn subcommand_misused(&self) -> Error {
        let (container, name) = (quoted(self.args[0], 128).to_uppercase(), quoted(self.args[1], 128));
        format!("ERR unknown subcommand or wrong number of arguments for '{name}'. Try {container} HELP.").into()
    }

    #[inline(always)]
    fn lock(&mut self, row: &Row) -> Outcome {
        let (args, flags) = (self.args, row.command.flags);
        let access = if flags.contains(Flags::DENYOOM) {
            let bytes = args.iter().map(|arg| arg.len()).sum();
            self.db.check_length(bytes).or_else(|_| args.iter().try_for_each(|arg| self.db.check_length(arg.len())))?;
            Access::Grow { bytes, elements: args.len() - 1 }
        } else if flags.contains(Flags::WRITE) {
            Access::Write
        } else {
            Access::Read
        };
        self.db.select(self.session.database);
        if row.command.has_one_key { self.db.lock_one(args[1], access) } else { self.lock_many(row, access) }
    }

    #[inline(never)]
    fn lock_many(&mut self, row: &Row, access: Access) -> Outcome {
        let args = self.args;
        self.widen_locks(row.command.flags_for(args))?;
        self.db.lock(row.command.keys.positions(args).map(|at| args[at]), access)
    }

    /// Takes what commands with these flags need besides their keys.
    #[inline]
    pub fn widen_locks(&mut self, flags: Flags) -> Outcome {
        if flags.contains(Flags::ANY_KEY) {
            self.db.lock_interpreter()?;
        }
        match flags.contains(Flags::WHOLE_KEYSPACE) {
            true if flags.intersects(Flags::READONLY | Flags::WRITE) => self.db.lock_all(),
            true => self.db.lock_all_shards(),
            false => Ok(()),
        }
    }
}

fn work_of(flags: Flags) -> CommandClass {
    if flags.contains(Flags::WRITE) {
        CommandClass::Write
    } else if flags.contains(Flags::READONLY) {
        CommandClass::Read
    } else {
        CommandClass::Other
    }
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
