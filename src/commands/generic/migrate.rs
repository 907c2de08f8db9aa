//! `MIGRATE`: moving keys to another server. They stay locked from when they are read until they are removed.

use std::time::Duration;

use super::dump::write_payload;
use crate::clients::Version;
use crate::commands::prelude::*;
use crate::config::PrimaryAddress;
use crate::instance::migration::{Receipt, Transfer, TransferFailure};
use crate::keyspace::Access;
use crate::memory::Buffer;

pub const COMMANDS: &[Command] = &[server_command("migrate", -6, &[WRITE, LENGTHY], Keys::Found(find_keys), migrate)
    .uses([TAKE])
    .category(DANGEROUS)];

const KEY: usize = 3;
const FIRST_OPTION: usize = 6;

/// What a timeout of zero or less stands for.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);

/// No host's name is longer.
const MAX_HOST: usize = 255;

const CANNOT_WRITE: Error = Error::fixed("IOERR error or timeout writing to target instance");
const CANNOT_READ: Error = Error::fixed("IOERR error or timeout reading to target instance");

#[derive(Default)]
struct Options<'a> {
    copies: bool,
    replaces: bool,
    /// The arguments for `AUTH`.
    credentials: &'a [&'a [u8]],
    /// Where the keys begin, if they follow `KEYS`.
    first_key: Option<usize>,
}

impl<'a> Options<'a> {
    fn parse(args: &'a [&'a [u8]]) -> Result<Options<'a>> {
        let (mut options, mut rest) = (Options::default(), &args[FIRST_OPTION..]);
        while let Some(option) = rest.split_off_first() {
            if let Some(count) = one_of(option, [("auth", 1), ("auth2", 2)]) {
                options.credentials = rest.split_off(..count).ok_or(SYNTAX)?;
            } else if !is(option, "keys") {
                *one_of(option, [("copy", &mut options.copies), ("replace", &mut options.replaces)]).ok_or(SYNTAX)? =
                    true;
            } else if args[KEY].is_empty() {
                options.first_key = Some(args.len() - std::mem::take(&mut rest).len());
            } else {
                return Err(Error::fixed(
                    "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                ));
            }
        }
        Ok(options)
    }
}

fn find_keys(args: &[&[u8]]) -> KeyPositions {
    let run = Options::parse(args).map_or(0..0, |it| it.first_key.map_or(KEY..KEY + 1, |first| first..args.len()));
    KeyPositions { single: None, run, step: 1 }
}

fn migrate(call: &mut ServerCall) -> Outcome {
    let (args, options) = (call.args, Options::parse(call.args)?);
    let timeout = u64::try_from(integer(args[5])?).ok().filter(|&millis| millis > 0).map(Duration::from_millis);
    let (database, mut commands) = (integer(args[4])?, Buffer::new(call.txn.budget(), 0));
    let login_count = write_login(&mut Reply::new(&mut commands, Version::Resp2), options.credentials, database)?;
    let login_len = commands.len();
    let keys = write_restores(call, &mut Reply::new(&mut commands, Version::Resp2), options.replaces)?;
    if keys.is_empty() {
        return call.reply.status("NOKEY");
    }
    // Other clients may need their turn at large buffers while this one waits.
    commands.yield_priority();
    let (login, restores) = commands.split_at(login_len);
    let (instance, client) = (call.instance, call.client);
    let tls = Some(instance.settings()).filter(|settings| settings.tls_cluster).map(|settings| settings.clone());
    let transfer = Transfer {
        target: target_of(args).ok_or(CANNOT_WRITE)?,
        login: (login, login_count),
        restores: (restores, keys.len()),
        timeout: timeout.unwrap_or(DEFAULT_TIMEOUT),
        tls: tls.as_ref(),
        budget: call.txn.budget(),
        is_cancelled: &|| instance.is_stopping() || client.is_killed(),
    };
    let transport = instance.migration_transport.get().filter(|_| !call.txn.is_from_primary()).ok_or(CANNOT_WRITE)?;
    let Receipt { stored, failure } = call.txn.run_on_thread(client, || transport.send(&transfer))?;
    drop(commands);
    if !options.copies {
        remove(call, keys.into_iter().zip(stored).filter_map(|(key, is_stored)| is_stored.then_some(key)))?;
    }
    match failure {
        None => call.reply.ok(),
        Some(TransferFailure::Refused(text)) => Err(format!("ERR Target instance replied with error: {text}").into()),
        Some(TransferFailure::CannotWrite) => Err(CANNOT_WRITE),
        Some(TransferFailure::CannotRead) => Err(CANNOT_READ),
    }
}

fn target_of(args: &[&[u8]]) -> Option<PrimaryAddress> {
    let host = str::from_utf8(args[1]).ok().filter(|host| host.len() <= MAX_HOST)?;
    Some(PrimaryAddress { host: host.into(), port: integer(args[2]).ok()?.try_into().ok()? })
}

/// Returns how many commands it has written.
fn write_login(out: &mut Reply, credentials: &[&[u8]], database: i64) -> Result<usize> {
    if !credentials.is_empty() {
        out.array(1 + credentials.len())?;
        out.bulk("AUTH")?;
        credentials.iter().try_for_each(|word| out.bulk(word))?;
    }
    out.array(2)?;
    out.field("SELECT")?.bulk(database.to_string())?;
    Ok(1 + usize::from(!credentials.is_empty()))
}

/// Writes a `RESTORE` for each key that exists, and returns those keys.
fn write_restores<'a>(call: &mut ServerCall<'a, '_>, out: &mut Reply, replaces: bool) -> Result<Vec<&'a [u8]>> {
    let name = if call.instance.is_cluster() { "RESTORE-ASKING" } else { "RESTORE" };
    let (args, target, mut keys) = (call.args, call.instance.settings().dump_target, Vec::new());
    call.txn.refresh_time();
    for key in find_keys(args).map(|at| args[at]) {
        call.txn.maybe_yield()?;
        let now = call.txn.now();
        let Some(entry) = call.txn.get(key)? else { continue };
        // A time to live of zero would mean that there is no deadline.
        let time_to_live =
            entry.attributes().deadline.map_or(0, |deadline| deadline.0.saturating_sub(now.millis()).max(1));
        out.array(4 + usize::from(replaces))?;
        [name.as_bytes(), key, time_to_live.to_string().as_bytes()].iter().try_for_each(|word| out.bulk(word))?;
        write_payload(out, entry.value().as_of(now), target)?;
        call.txn.check_faults()?;
        if replaces {
            out.bulk("REPLACE")?;
        }
        keys.push(key);
    }
    Ok(keys)
}

/// Removes all of `keys` or none. The target has them, so the command must not run again, whatever is in the way.
fn remove<'a>(call: &mut ServerCall, mut keys: impl Iterator<Item = &'a [u8]>) -> Outcome {
    call.txn.enable_undo();
    let outcome = keys.try_for_each(|key| {
        call.nest(|call| {
            call.txn.lock_one(key, Access::Write)?;
            call.txn.remove(key, Event::DEL).map(drop)
        })
    });
    outcome.map_err(|error| {
        call.txn.abort();
        let cause = if matches!(error, Error::Retry(_)) { "the server is too busy".into() } else { error.cause() };
        format!("ERR the target has stored the keys, but they could not be removed here: {cause}").into()
    })
}
