//! `CONFIG`: reading and changing the settings while the server runs.

use super::acl::rewrite_config;
use crate::clients::Client;
use crate::commands::prelude::*;
use crate::config::redis::{self, Refusal};
use crate::config::{Durability, SETTINGS, Setting, Settings, Size};
use crate::glob::Matcher;
use crate::instance::Instance;
use crate::keyspace::Transaction;
use crate::memory::{Limits, system};

/// The longest value that `CONFIG SET` takes.
const MAX_VALUE: usize = 1024;

pub const COMMANDS: &[Command] = &[
    container("config"),
    server_command("config|get", -3, &[ADMINISTRATIVE, LENGTHY], Keys::None, get),
    command("config|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("CONFIG", HELP)),
    server_command("config|resetstat", 2, &[ADMINISTRATIVE], Keys::None, resetstat),
    server_command("config|rewrite", 2, &[ADMINISTRATIVE, LENGTHY], Keys::None, rewrite),
    server_command("config|set", -4, &[ADMINISTRATIVE, LENGTHY], Keys::None, set).whole_keyspace_if(may_start_backlog),
];

const HELP: Help = &[
    ("GET <pattern> ...", "The settings whose names match, and their values."),
    ("RESETSTAT", "Start the counts in INFO from zero."),
    ("REWRITE", "Write the running settings into the config file."),
    ("SET <name> <value> ...", "Change all of these settings, or none."),
];

fn get(call: &mut ServerCall) -> Outcome {
    let settings = call.instance.settings().clone();
    let all = SETTINGS.iter().flat_map(|setting| setting.names().map(|name| (name, setting.reveal(&settings))));
    let all = all.chain(redis::values(&settings).map(|(name, value)| (name, value.into_bytes())));
    // As in Redis, a name that was spelled out comes back in the client's own letter case.
    let mut matcher = Matcher::ignoring_case();
    let mut spelling = |name: &'static str| {
        let pattern = call.args[2..].iter().find(|pattern| matcher.matches(pattern, name.as_bytes()) == Ok(true))?;
        Some(if is(pattern, name) { *pattern } else { name.as_bytes() })
    };
    let found: Vec<_> = all.filter_map(|(name, value)| Some((spelling(name)?, value))).collect();
    call.reply.map(found.len())?;
    found.iter().try_for_each(|(name, value)| call.reply.field(name)?.bulk(value))
}

fn may_start_backlog(args: &[&[u8]]) -> bool {
    args[2..].iter().step_by(2).any(|name| is(name, "sync-replicas"))
}

fn set(call: &mut ServerCall) -> Outcome {
    let (pairs, []) = call.args[2..].as_chunks() else { return Err(SYNTAX) };
    change_settings(call.instance, call.client, call.txn, pairs).and_then(|()| call.reply.ok())
}

/// Gives each named setting its value, or changes none of them.
pub fn change_settings(
    instance: &Instance,
    client: &Client,
    txn: &mut Transaction,
    pairs: &[[&[u8]; 2]],
) -> Result<()> {
    let has_new_limit = pairs.iter().any(|[name, _]| is(name, "maxmemory"));
    let may_move_dump = instance.settings().enable_protected_configs.admits(client.connection.is_local());
    let outcome = instance.reconfigure(txn, |settings| {
        let was_lazy = settings.durability == Durability::Lazy;
        pairs.iter().enumerate().try_for_each(|(at, &[name, value])| {
            if pairs[..at].iter().any(|[earlier, _]| earlier.eq_ignore_ascii_case(name)) {
                return Err(set_error(name, "duplicate parameter"));
            }
            change(settings, name, value, may_move_dump)
        })?;
        if was_lazy != (settings.durability == Durability::Lazy) {
            return Err(set_error(b"durability", "only a restart can change it to or from lazy"));
        }
        settings.check_access(settings.requirepass.is_set()).map_err(|why| set_error(b"requirepass", &why))?;
        if has_new_limit {
            system::check_limit(settings.maxmemory).map_err(|why| set_error(b"maxmemory", &why))?;
        }
        check_threads(settings)
    });
    if outcome == Err(Error::OutOfMemory) {
        let used = Size(instance.measure_memory().allocated());
        let why = format!("{used} is in use, and maxmemory-policy cannot evict enough of it. Delete keys first");
        let policy = pairs.iter().find(|[name, _]| !has_new_limit && is(name, "maxmemory-policy"));
        return Err(set_error(policy.map_or(b"maxmemory", |[name, _]| name), &why));
    }
    if let Err(Error::Disk(why)) = &outcome {
        return Err(set_error(b"maxmemory", why));
    }
    outcome
}

fn change(settings: &mut Settings, name: &[u8], value: &[u8], may_move_dump: bool) -> Result<()> {
    let (lower_case, text) = (String::from_utf8_lossy(name).to_ascii_lowercase(), str::from_utf8(value));
    let setting = Setting::named(&lower_case);
    // As in Redis, a password may be any bytes.
    if value.len() > MAX_VALUE || text.is_err() && !setting.is_some_and(|setting| setting.is_secret) {
        return Err(set_error(name, &format!("argument must be text of up to {MAX_VALUE} bytes")));
    }
    let outcome = match setting {
        Some(setting) if setting.is_live => setting.set(settings, value).map_err(Refusal::Invalid),
        // Releases in which this was no setting let it be set to its value.
        Some(setting) if setting.name == "databases" && setting.reveal(settings) == value => Ok(()),
        Some(_) => Err(Refusal::Immutable),
        None => redis::set_running(settings, &lower_case, text.unwrap_or_default(), may_move_dump),
    };
    outcome.map_err(|refusal| match refusal {
        Refusal::Unknown => {
            format!("ERR Unknown option or number of arguments for CONFIG SET - '{}'", quoted(name, 128)).into()
        }
        Refusal::Immutable => set_error(name, "can't set immutable config"),
        Refusal::Protected => set_error(name, "can't set protected config"),
        Refusal::Invalid(why) => set_error(name, &why),
    })
}

/// Refuses a limit that is too low for the running threads' buffers, before any key is evicted in vain.
fn check_threads(settings: &Settings) -> Result<()> {
    let (threads, most) = (settings.threads, Limits::of(settings).max_workers());
    if threads > most {
        let why = format!("it has room for {most} threads and {threads} are running. Restart with fewer");
        return Err(set_error(b"maxmemory", &why));
    }
    Ok(())
}

fn set_error(name: &[u8], why: &str) -> Error {
    format!("ERR CONFIG SET failed (possibly related to argument '{}') - {why}", quoted(name, 128)).into()
}

fn rewrite(call: &mut ServerCall) -> Outcome {
    let Some(file) = &call.instance.config_file else {
        return Err(Error::fixed("ERR The server is running without a config file"));
    };
    rewrite_config(call, file)?.map_err(|why| {
        // Sentinel does not look at the reply, so the operator would not learn of the failure.
        tracing::warn!("CONFIG REWRITE failed: {why}");
        format!("ERR Rewriting config file: {}", quoted(why.as_bytes(), MAX_VALUE))
    })?;
    call.reply.ok()
}

fn resetstat(call: &mut ServerCall) -> Outcome {
    call.instance.stats.reset();
    call.reply.ok()
}
