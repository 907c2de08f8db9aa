//! Running one command: locking its keys, calling its handler, and counting and timing the call.

use std::ops::Deref;
use std::sync::Arc;

use super::arguments::without_secrets;
use super::call::Call;
use super::reply::{Outcome, Reply};
use super::session::Session;
use super::table::{ArgumentTest, CommandSpec, Flags, Keys, Row, Table};
use crate::clients::Client;
use crate::instance::Instance;
use crate::keyspace::{Access, Transaction};
use crate::stats::{CommandClass, CommandCounter};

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
    /// Runs the command of `row`, whose arity the arguments must have. On an error the caller discards the reply.
    #[inline(always)]
    pub(super) fn run(&mut self, row: &Row, caller: Caller) -> Outcome {
        let (flags, counters) = (row.command.flags, self.txn.counters());
        let is_for_slowlog = || caller == Caller::Client && !flags.contains(Flags::SKIP_SLOWLOG);
        let is_timed = counters.is_due_for_timing(row.number)
            || self.instance.slowlog.needs_timing(flags.intersects(Flags::FAST | Flags::BRIEF), self.args.len())
                && is_for_slowlog();
        let start = is_timed.then(|| self.instance.clock.instant());
        // Monitors see a script before the commands that it runs, and any other command afterwards.
        if flags.contains(Flags::ANY_KEY) && self.instance.has_monitors() {
            self.feed_monitors(row, caller);
        }
        let outcome = self.lock(row).and_then(|()| self.call_handler(row));
        match &outcome {
            Err(error) if error.is_rejection() => return outcome.inspect_err(|_| self.show_if_newly_blocked(row)),
            Err(_) => self.count_failed_call(row),
            Ok(()) => {}
        }
        if let Some(start) = start {
            let micros = self.instance.clock.instant().since(start).as_micros() as u64;
            counters.offer_timing(row.number, class_of(flags), micros);
            if self.instance.slowlog.is_slow(micros) && is_for_slowlog() {
                self.add_to_slowlog(row, micros);
            }
        }
        counters.add(CommandCounter::Calls.of(row.number), 1);
        if !flags.intersects(Flags::ANY_KEY | Flags::ADMIN)
            && self.session.modes.blocked.is_none()
            && self.instance.has_monitors()
        {
            self.feed_monitors(row, caller);
        }
        outcome
    }

    #[inline(always)]
    fn lock(&mut self, row: &Row) -> Outcome {
        let (args, flags) = (self.args, row.command.flags);
        let access = if flags.contains(Flags::DENYOOM) {
            let bytes = args.iter().map(|arg| arg.len()).sum();
            let check = |len| self.txn.check_length(len);
            check(bytes).or_else(|_| args.iter().try_for_each(|arg| check(arg.len())))?;
            Access::Grow { bytes, elements: args.len() - 1 }
        } else if flags.contains(Flags::WRITE) {
            Access::Write
        } else {
            Access::Read
        };
        self.txn.select(self.session.database);
        if row.command.has_one_key { self.txn.lock_one(args[1], access) } else { self.lock_many(row, access) }
    }

    #[inline(never)]
    fn lock_many(&mut self, row: &Row, access: Access) -> Outcome {
        let args = self.args;
        self.lock_for_flags(row.command.flags_for(args))?;
        self.txn.lock(row.command.keys.positions(args).map(|at| args[at]), access)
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
            Handler::Server(handler) => handler(self),
            Handler::Data(handler) => {
                let (reply, command) = (self.reply.reborrow(self.reply.version), row.command);
                let ServerCall { args, client, instance, .. } = *self;
                handler(&mut Call { args, db: self.txn, reply, command, session: self.session, client, instance })
            }
        }
    }

    /// Runs a command of a transaction or a script, which never blocks. Its reply follows what `self.reply` has so far.
    ///
    /// On an error it leaves no reply. After a shortage it may be half done, so the caller has to abort the request.
    /// After `Error::Retry` the whole request may then run again.
    #[inline]
    pub fn run_nested(&mut self, row: &Row, args: &[&[u8]], caller: Caller) -> Outcome {
        self.nest(|outer| {
            let ServerCall { client, instance, commands, .. } = *outer;
            let reply = outer.reply.reborrow(outer.session.version);
            let mut call =
                ServerCall { args, txn: outer.txn, reply, session: outer.session, client, instance, commands };
            call.reply.reserve_short().and_then(|()| call.run(row, caller))
        })
    }

    /// Runs `act` as a nested command, again each time that room has been made for it.
    #[inline]
    pub fn nest(&mut self, act: impl Fn(&mut Self) -> Outcome) -> Outcome {
        let (enclosing, mark, mut attempt) = (self.txn.begin_nested(), self.reply.mark(), 0);
        let outcome = loop {
            let Err(error) = act(self) else { break Ok(()) };
            self.reply.truncate(mark);
            match self.txn.retry_nested(&enclosing, error, attempt) {
                Ok(()) => attempt += 1,
                failure => break failure,
            }
        };
        self.txn.end_nested(enclosing);
        outcome
    }

    /// Counts a command that has run, and is about to return an error.
    #[cold]
    pub(super) fn count_failed_call(&mut self, row: &Row) {
        self.txn.counters().add(CommandCounter::Failed.of(row.number), 1);
        self.session.is_call_counted = true;
    }

    #[cold]
    fn add_to_slowlog(&self, row: &Row, micros: u64) {
        let mut args = without_secrets(row.command.name, self.args);
        self.instance.slowlog.add(self.client, self.txn.now(), micros, &mut args);
    }

    #[cold]
    fn feed_monitors(&mut self, row: &Row, caller: Caller) {
        let source = if caller == Caller::Script { "lua" } else { &self.client.connection.peer };
        let mut args = without_secrets(row.command.name, self.args);
        self.instance.feed_monitors(self.txn, self.session.database, source, &mut args);
    }

    /// Monitors see a blocking command when it blocks, and not again when it is served.
    #[cold]
    fn show_if_newly_blocked(&mut self, row: &Row) {
        if let Some(blocked) = &mut self.session.modes.blocked
            && !std::mem::replace(&mut blocked.is_shown_to_monitors, true)
            && self.instance.has_monitors()
        {
            self.feed_monitors(row, Caller::Client);
        }
    }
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
