//! Asks a user's rules whether a call is allowed, and logs and counts the calls that are not.

use smallvec::SmallVec;

use super::arguments::{integer, is, quoted};
use super::categories::Categories;
use super::client_info::describe;
use super::key_flags::KeyFlags;
use super::table::{Channels, Flags, Keys, Row, Table};
use crate::acl::{Denial, Event, Needs, Place, Reason, Rights, User};
use crate::clients::Client;
use crate::instance::Instance;
use crate::keyspace::Database;
use crate::stats::{Counter, Counters};

/// The longest part of a user's name that an error shows.
const SHOWN_NAME: usize = 256;

/// A call whose arguments have the arity of its row, and the database that it would run in.
#[derive(Clone, Copy)]
pub struct Attempt<'a> {
    pub row: &'a Row,
    pub args: &'a [&'a [u8]],
    pub database: Database,
}

impl<'a> Attempt<'a> {
    pub fn check(self, user: &User) -> Result<(), Denial> {
        user.check(&self.needs(&self.databases()))
    }

    pub fn check_client(self, client: &Client) -> Result<(), Denial> {
        client.login.with_user(|user| self.check(user)).unwrap_or(Ok(()))
    }

    /// Whether the call may also read keys that it does not name.
    pub fn may_read_any_key(self, client: &Client) -> bool {
        let may_read = |user: &User| user.may_read_any_key(&self.needs(&self.databases()));
        client.login.is_unrestricted() || client.login.with_user(may_read).unwrap_or(true)
    }

    fn needs(self, databases: &'a [(usize, usize)]) -> Needs<'a, impl Iterator<Item = (usize, Rights)> + Clone> {
        let (command, args) = (self.row.command, self.args);
        Needs {
            args,
            row: Some(self.row.number).filter(|_| !command.flags.contains(Flags::NO_AUTH)),
            keys: command.keys_with_flags(args).map(|(at, flags)| (at, rights_for(flags))),
            channels: match command.channels {
                Channels::None => 0..0,
                Channels::First => 1..2,
                Channels::All | Channels::Patterns => 1..args.len(),
            },
            are_channels_patterns: command.channels == Channels::Patterns,
            databases,
            uses_all_databases: command.name == "flushall",
        }
    }

    /// The databases that the call uses, as `Needs` lists them. The handler refuses an argument that is no number.
    fn databases(self) -> SmallVec<[(usize, usize); 2]> {
        let (command, args) = (self.row.command, self.args);
        let uses_data = self.row.categories.intersects(Categories::KEYSPACE | Categories::READ | Categories::WRITE)
            || !matches!(command.keys, Keys::None);
        let (uses_selected, named) = match command.name {
            "select" => (false, [Some(1), None]),
            "swapdb" => (false, [Some(1), Some(2)]),
            "move" => (true, [Some(2), None]),
            "copy" => (true, [(4..args.len()).rfind(|&at| is(args[at - 1], "db")), None]),
            _ => (uses_data, [None; 2]),
        };
        let number = |at: usize| Some((at, usize::try_from(integer(args[at]).ok()?).ok()?));
        let selected = uses_selected.then_some((0, self.database.number()));
        selected.into_iter().chain(named.into_iter().flatten().filter_map(number)).collect()
    }

    /// The command, key, channel or database that was denied.
    pub fn object(self, denial: Denial) -> &'a [u8] {
        if denial.at == 0 { self.row.command.name.as_bytes() } else { self.args[denial.at] }
    }

    /// Why the call was denied to `client`.
    pub fn explain(self, denial: Denial, client: &Client) -> String {
        match denial.reason {
            Reason::Key => "No permissions to access a key".into(),
            Reason::Channel => "No permissions to access a channel".into(),
            Reason::Database => "No permissions to access database".into(),
            Reason::Command | Reason::Auth => {
                let (name, command) = (quoted(&client.login.user_name(), SHOWN_NAME), self.row.command.name);
                format!("User {name} has no permissions to run the '{command}' command")
            }
        }
    }
}

/// Whether `user` may make a call that uses no database. `args` must have the command's arity.
pub fn may_run(table: &Table, user: &User, args: &[&[u8]]) -> bool {
    table.resolve(args).is_some_and(|row| Attempt { row, args, database: Database::default() }.check(user).is_ok())
}

fn rights_for(flags: KeyFlags) -> Rights {
    let mut rights = Rights::empty();
    rights.set(Rights::READ, flags.contains(KeyFlags::ACCESS));
    rights.set(Rights::WRITE, flags.intersects(KeyFlags::UPDATE | KeyFlags::INSERT | KeyFlags::DELETE));
    rights
}

/// Checks one client's calls and passwords, in any protocol, and records what it refuses.
#[derive(Clone, Copy)]
pub struct Authorizer<'a> {
    pub table: &'a Table,
    pub instance: &'a Instance,
    pub client: &'a Client,
    pub counters: &'a Counters,
    pub place: Place,
}

impl Authorizer<'_> {
    pub fn check(self, attempt: Attempt) -> Result<(), Denial> {
        attempt.check_client(self.client).inspect_err(|&denial| {
            self.record(denial.reason, attempt.object(denial), &self.client.login.user_name());
        })
    }

    /// Returns whether the client is now the user `name`. `command` is the one that brought the password.
    pub fn authenticate(self, command: &[u8], name: &[u8], password: &[u8]) -> bool {
        let is_accepted = self.instance.access.log_in(self.client, name, password);
        if !is_accepted {
            self.record(Reason::Auth, command, name);
        }
        is_accepted
    }

    #[cold]
    pub fn record(self, reason: Reason, object: &[u8], user: &[u8]) {
        let counter = match reason {
            Reason::Auth => Counter::DeniedLogins,
            Reason::Command => Counter::DeniedCommands,
            Reason::Key => Counter::DeniedKeys,
            Reason::Channel => Counter::DeniedChannels,
            Reason::Database => Counter::DeniedDatabases,
        };
        self.counters.add(counter, 1);
        log_denial(self.table, self.instance, self.client, Event::new(reason, self.place, object, user));
    }
}

pub fn log_denial(table: &Table, instance: &Instance, client: &Client, event: Event) {
    let client = describe(table, client, instance.clock.instant());
    instance.access.log().add(event, client.trim_end(), instance.clock.now());
}
