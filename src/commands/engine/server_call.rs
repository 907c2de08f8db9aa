//! Running one command: locking its keys, calling its handler, and counting and timing the call.

use std::ops::Deref;
use std::sync::Arc;

use super::arguments::without_secrets;
use super::call::Call;
use super::categories::Categories;
use super::key_flags::{KeyFlags, KeyFlagsFn, KeyUse};
use super::permissions::Authorizer;
use super::reply::{Mark, Outcome, Reply};
use super::session::Session;
use super::table::{ArgumentTest, Channels, CommandSpec, Flags, Keys, Row, Table};
use crate::acl::Place;
use crate::clients::Client;
use crate::error::{Error, Result};
use crate::instance::{CommandLog, Instance};
use crate::keyspace::{Access, Transaction};
use crate::stats::{CommandClass, CommandCounter, LatencyEvent};
use crate::time::Instant;

/// One entry in a family's list of commands.
pub struct Command {
    spec: CommandSpec,
    handler: Handler,
}

type DataFn = fn(&mut Call) -> Outcome;
type ServerFn = fn(&mut ServerCall) -> Outcome;

#[derive(Clone, Copy)]
enum Handler {
    Data(DataFn),
    Server(ServerFn),
}

/// Declares a command that needs only its arguments and keys. `flags` is a list because a constant cannot use `|`.
pub const fn command(name: &'static str, arity: isize, flags: &[Flags], keys: Keys, handler: DataFn) -> Command {
    Command { spec: CommandSpec::new(name, arity, flags, keys), handler: Handler::Data(handler) }
}

/// Declares a command that needs the connection or the server, or that runs other commands.
pub const fn server_command(
    name: &'static str,
    arity: isize,
    flags: &[Flags],
    keys: Keys,
    handler: ServerFn,
) -> Command {
    Command { spec: CommandSpec::new(name, arity, flags, keys), handler: Handler::Server(handler) }
}

/// Declares a command such as `CONFIG`, which does nothing without a subcommand.
pub const fn container(name: &'static str) -> Command {
    command(name, -2, &[], Keys::None, |_| unreachable!("its arity demands a subcommand, whose row runs instead"))
}

impl Command {
    /// Makes the command `WHOLE_KEYSPACE` for those arguments that pass `test`.
    pub const fn whole_keyspace_if(self, test: ArgumentTest) -> Command {
        Command { spec: self.spec.whole_keyspace_if(test), ..self }
    }

    /// Says how the command uses its keys: all of them, or the first and then the others.
    pub const fn uses<const N: usize>(mut self, flags: [KeyFlags; N]) -> Command {
        assert!(N == 1 || N == 2);
        self.spec.key_use = KeyUse::fixed(flags[0], flags[N - 1]);
        self
    }

    /// For a command whose options decide how it uses its key. `most` covers all that `by_options` can return.
    pub const fn uses_at_most(mut self, most: KeyFlags, by_options: KeyFlagsFn) -> Command {
        self.spec.key_use = KeyUse::variable(most, by_options);
        self
    }

    pub const fn channels(mut self, channels: Channels) -> Command {
        self.spec.channels = channels;
        self
    }

    /// Adds an ACL category that follows neither from the flags nor from the family's group.
    pub const fn category(mut self, category: Categories) -> Command {
        self.spec.categories = self.spec.categories.union(category);
        self
    }
}

/// The table of commands, and the handler of each of its rows.
pub struct Commands {
    table: Table,
    handlers: Vec<Handler>,
}

impl Commands {
    /// Each family comes with the name of its group in `COMMAND DOCS`.
    pub fn new(families: &[(&'static str, &'static [Command])]) -> Commands {
        let commands = families.iter().flat_map(|&(group, commands)| commands.iter().map(move |it| (group, it)));
        let handlers = commands.clone().map(|(_, command)| command.handler).collect();
        Commands { table: Table::new(commands.map(|(group, command)| (group, &command.spec))), handlers }
    }
}

impl Deref for Commands {
    type Target = Table;

    #[inline(always)]
    fn deref(&self) -> &Table {
        &self.table
    }
}

/// Who asked for a command.
#[derive(Clone, Copy, PartialEq)]
pub enum Caller {
    Client,
    Script,
}

/// How things stood before a command that is measured.
#[derive(Clone, Copy)]
struct Start {
    time: Instant,
    reply: Mark,
}

/// A running command with access to everything. The handler of a data command gets only a [`Call`].
pub struct ServerCall<'a, 'k> {
    /// The command's name, and then its arguments.
    pub args: &'a [&'a [u8]],
    pub txn: &'a mut Transaction<'k>,
    pub reply: Reply<'a>,
    pub session: &'a mut Session,
    pub client: &'a Arc<Client>,
    pub instance: &'k Instance,
    pub commands: &'static Commands,
}

impl<'k> ServerCall<'_, 'k> {
    /// A copy for a function that is not inlined. If `run` passed on a reference to itself instead, every command would
    /// pay for keeping it in memory and not in registers.
    #[inline(always)]
    pub(super) fn reborrow(&mut self) -> ServerCall<'_, 'k> {
        ServerCall { txn: self.txn, reply: self.reply.reborrow(self.session.version), session: self.session, ..*self }
    }

    /// Runs the command of `row`, whose arity the arguments must have. On an error the caller discards the reply.
    #[inline(always)]
    pub(super) fn run(&mut self, row: &Row, caller: Caller) -> Outcome {
        let flags = row.command.flags;
        let is_fast = flags.intersects(Flags::FAST | Flags::BRIEF);
        let is_timed = self.txn.counters().is_due_for_timing(row.number)
            || self.instance.command_logs.may_want(is_fast, self.args.len())
                && (is_for_slowlog(flags, caller) || self.instance.keyspace.latency.is_on());
        let start = is_timed.then(|| Start { time: self.instance.clock.instant(), reply: self.reply.mark() });
        // Monitors see a script before the commands that it runs, and any other command afterwards.
        if flags.contains(Flags::ANY_KEY) && self.instance.has_monitors() {
            self.reborrow().feed_monitors(row, caller);
        }
        let outcome = self.lock(row).and_then(|()| self.call_handler(row));
        if let Err(error) = self.txn.check_faults().and(outcome) {
            return Err(self.reborrow().record_error(row, caller, start, error));
        }
        self.record_call(row, caller, start);
        Ok(())
    }

    #[inline(always)]
    fn record_call(&mut self, row: &Row, caller: Caller, start: Option<Start>) {
        if let Some(start) = start {
            self.reborrow().measure(row, caller, start);
        }
        self.txn.counters().add(CommandCounter::Calls.of(row.number), 1);
        let is_hidden =
            || row.command.flags.intersects(Flags::ANY_KEY | Flags::ADMIN) || self.session.modes.blocked.is_some();
        if self.instance.has_monitors() && !is_hidden() {
            self.reborrow().feed_monitors(row, caller);
        }
    }

    #[inline(never)]
    fn measure(&self, row: &Row, caller: Caller, start: Start) {
        self.record_duration(row, caller, start.time);
        let logs = &self.instance.command_logs;
        if logs.needs_sizes() {
            self.offer_to(&logs.large_requests, row, caller, request_len(self.args) as u64);
            self.offer_to(&logs.large_replies, row, caller, self.reply.len_since(start.reply) as u64);
        }
    }

    fn offer_to(&self, log: &CommandLog, row: &Row, caller: Caller, amount: u64) {
        if log.wants(amount) && is_for_slowlog(row.command.flags, caller) {
            log.add(self.client, self.txn.now(), amount, &mut without_secrets(row.command.name, self.args));
        }
    }

    fn record_duration(&self, row: &Row, caller: Caller, start: Instant) {
        let (command, micros) = (row.command, self.instance.clock.instant().since(start).as_micros() as u64);
        self.txn.budget().note_command(row.number);
        let weight = self.txn.counters().offer_timing(row.number, class_of(command.flags), micros);
        // Asking how often a key is used is no use of it.
        let is_use = !command.name.starts_with("object|") && (!self.session.modes.no_touch || command.name == "touch");
        if let Some(weight) = weight.filter(|_| is_use) {
            self.txn.count_key_uses(weight);
        }
        self.instance.keyspace.latency.offer(LatencyEvent::of_command(command.flags.contains(Flags::FAST)), micros);
        self.offer_to(&self.instance.command_logs.slow, row, caller, micros);
    }

    #[cold]
    fn record_error(&mut self, row: &Row, caller: Caller, start: Option<Start>, error: Error) -> Error {
        if !error.is_rejection() {
            self.count_failed_call(row);
            self.record_call(row, caller, start);
        } else if let Some(blocked) = &mut self.session.modes.blocked {
            // Monitors see a blocking command when it blocks, and not again when it is served.
            if !std::mem::replace(&mut blocked.is_shown_to_monitors, true) && self.instance.has_monitors() {
                self.feed_monitors(row, caller);
            }
        }
        error
    }

    #[inline(always)]
    fn lock(&mut self, row: &Row) -> Outcome {
        self.txn.select(self.session.database);
        if !row.command.has_one_key {
            return self.reborrow().lock_many(row);
        }
        let access = self.access(row.command.flags)?;
        self.txn.lock_one(self.args[1], access)
    }

    #[inline(never)]
    fn lock_many(&mut self, row: &Row) -> Outcome {
        let (args, access) = (self.args, self.access(row.command.flags)?);
        self.lock_for_flags(row.command.flags_for(args))?;
        self.txn.lock(row.command.keys.positions(args).map(|at| args[at]), access)
    }

    /// Fails if the command may store an argument that is too long.
    #[inline(always)]
    fn access(&self, flags: Flags) -> Result<Access> {
        if !flags.contains(Flags::DENYOOM) {
            return Ok(if flags.contains(Flags::WRITE) { Access::Write } else { Access::Read });
        }
        let (bytes, check) = (self.args.iter().map(|arg| arg.len()).sum(), |len| self.txn.check_length(len));
        check(bytes).or_else(|_| self.args.iter().try_for_each(|arg| check(arg.len())))?;
        Ok(Access::Grow { bytes, elements: self.args.len() - 1 })
    }

    /// Takes the locks that commands with these flags need besides those of their keys.
    #[inline]
    pub fn lock_for_flags(&mut self, flags: Flags) -> Outcome {
        if flags.contains(Flags::ANY_KEY) {
            self.txn.lock_interpreter()?;
        }
        match flags.contains(Flags::WHOLE_KEYSPACE) {
            true if flags.intersects(Flags::READONLY | Flags::WRITE) => self.txn.lock_all(),
            true => self.txn.lock_all_shards(),
            false => Ok(()),
        }
    }

    #[inline(always)]
    fn call_handler(&mut self, row: &Row) -> Outcome {
        match self.commands.handlers[row.number] {
            Handler::Server(handler) => handler(&mut self.reborrow()),
            Handler::Data(handler) => {
                let reply = self.reply.reborrow(self.reply.version);
                let ServerCall { args, client, instance, .. } = *self;
                handler(&mut Call { args, db: self.txn, reply, row, session: self.session, client, instance })
            }
        }
    }

    /// As `run`, for a connection that may have `CLIENT TRACKING` on. The keys of a read are still locked when they go
    /// into the tracking table, so no change to them can be missed.
    #[inline]
    pub(super) fn run_and_track(&mut self, row: &Row, caller: Caller) -> Outcome {
        let outcome = self.run(row, caller);
        if self.session.modes.tracking.as_ref().is_some_and(|tracking| tracking.covers_next_read())
            // A script's reads are those of its nested commands.
            && row.command.flags & (Flags::READONLY | Flags::ANY_KEY) == Flags::READONLY
            && !outcome.as_ref().is_err_and(Error::is_rejection)
        {
            self.txn.track(self.client.id, &mut row.command.keys.positions(self.args).map(|at| self.args[at]));
        }
        outcome
    }

    /// Runs a command of a transaction or a script, which never blocks. Its reply follows what `self.reply` has so far.
    ///
    /// On an error it leaves no reply. After a shortage it may be half done, so the caller has to abort the request.
    /// After `Error::Retry` the whole request may then run again.
    #[inline]
    pub fn run_nested(&mut self, row: &Row, args: &[&[u8]], caller: Caller) -> Outcome {
        self.nest(|outer| {
            let mut call = ServerCall { args, ..outer.reborrow() };
            call.reply.reserve_short().and_then(|()| call.run_and_track(row, caller))
        })
    }

    /// Runs `act` as a nested command, again each time that room has been made for it.
    #[inline]
    pub fn nest(&mut self, act: impl Fn(&mut Self) -> Outcome) -> Outcome {
        let (enclosing, mark, mut attempt) = (self.txn.begin_nested(), self.reply.mark(), 0);
        let outcome = loop {
            let Err(error) = act(self) else { break Ok(()) };
            self.reply.truncate(mark);
            match self.txn.retry_nested(&enclosing, self.client, error, attempt) {
                Ok(()) => attempt += 1,
                failure => break failure,
            }
        };
        self.txn.end_nested(enclosing);
        outcome
    }

    pub fn authorizer(&self) -> Authorizer<'_> {
        let place = match (self.session.is_in_script, self.txn.is_nested()) {
            (true, _) => Place::Script,
            (false, true) => Place::Transaction,
            (false, false) => Place::TopLevel,
        };
        Authorizer {
            table: self.commands,
            instance: self.instance,
            client: self.client,
            counters: self.txn.counters(),
            place,
        }
    }

    /// Counts a command that has run, and is about to return an error.
    #[cold]
    pub(super) fn count_failed_call(&mut self, row: &Row) {
        self.txn.counters().add(CommandCounter::Failed.of(row.number), 1);
        self.session.is_call_counted = true;
    }

    #[cold]
    fn feed_monitors(&mut self, row: &Row, caller: Caller) {
        let source = if caller == Caller::Script { "lua" } else { &self.client.connection.peer };
        let mut args = without_secrets(row.command.name, self.args);
        self.instance.feed_monitors(self.txn, self.session.database, source, &mut args);
    }
}

/// The length of a command in RESP, where the array and each string have a line with their length.
fn request_len(args: &[&[u8]]) -> usize {
    let header = |len: usize| len.max(1).ilog10() as usize + "$0\r\n".len();
    header(args.len()) + args.iter().map(|arg| header(arg.len()) + arg.len() + 2).sum::<usize>()
}

#[inline(always)]
fn is_for_slowlog(flags: Flags, caller: Caller) -> bool {
    caller == Caller::Client && !flags.contains(Flags::SKIP_SLOWLOG)
}

fn class_of(flags: Flags) -> CommandClass {
    if flags.contains(Flags::WRITE) {
        CommandClass::Write
    } else if flags.contains(Flags::READONLY) {
        CommandClass::Read
    } else {
        CommandClass::Other
    }
}
