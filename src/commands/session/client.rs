//! `CLIENT`: naming, listing and closing connections, whichever protocol they speak.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::connection::{checked_label, checked_name};
use super::tracking;
use crate::acl::Users;
use crate::clients::PeerRole;
use crate::clients::{BlockState, Client};
use crate::commands::engine::client_info::describe;
use crate::commands::engine::session::ReplyMode;
use crate::commands::prelude::*;
use crate::number::decimal;

const OWN_CONNECTION: &[Flags] = &[Flags::NOSCRIPT, ANY_TIME];

pub const COMMANDS: &[Command] = &[
    container("client"),
    server_command("client|caching", 3, OWN_CONNECTION, Keys::None, tracking::caching),
    server_command("client|getname", 2, OWN_CONNECTION, Keys::None, getname),
    server_command("client|getredir", 2, OWN_CONNECTION, Keys::None, tracking::getredir),
    command("client|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("CLIENT", HELP)),
    server_command("client|id", 2, OWN_CONNECTION, Keys::None, id),
    server_command("client|info", 2, OWN_CONNECTION, Keys::None, info),
    server_command("client|kill", -3, &[ADMINISTRATIVE, LENGTHY], Keys::None, kill),
    server_command("client|list", -2, &[ADMINISTRATIVE, LENGTHY], Keys::None, list),
    server_command("client|no-evict", 3, &[ADMINISTRATIVE], Keys::None, no_evict),
    server_command("client|pause", -3, &[ADMINISTRATIVE], Keys::None, client_pause),
    server_command("client|reply", 3, OWN_CONNECTION, Keys::None, client_reply),
    server_command("client|setinfo", 4, OWN_CONNECTION, Keys::None, setinfo),
    server_command("client|setname", 3, OWN_CONNECTION, Keys::None, setname),
    server_command("client|tracking", -3, OWN_CONNECTION, Keys::None, tracking::tracking),
    server_command("client|trackinginfo", 2, OWN_CONNECTION, Keys::None, tracking::trackinginfo),
    server_command("client|unblock", -3, &[ADMINISTRATIVE], Keys::None, client_unblock),
    server_command("client|unpause", 2, &[ADMINISTRATIVE], Keys::None, client_unpause),
];

const HELP: Help = &[
    ("CACHING (YES|NO)", "Track the next command's keys under OPTIN, or leave them out under OPTOUT."),
    ("GETNAME", "The name of this connection."),
    ("GETREDIR", "Which connection gets this one's invalidations: 0 for itself, or -1 if it tracks nothing."),
    ("ID", "The number of this connection."),
    ("INFO", "This connection's line of LIST."),
    ("KILL <ip:port>", "Close the connection from that address."),
    ("KILL (ID|ADDR|LADDR|TYPE|USER|SKIPME) <value> ...", "Close the connections that pass every filter."),
    ("LIST [TYPE <type> | ID <id> ...]", "A line about each connection."),
    ("NO-EVICT (ON|OFF)", "Make this connection the last to be dropped for memory."),
    ("PAUSE <milliseconds> [WRITE|ALL]", "Hold back all commands, or those that write."),
    ("REPLY (ON|OFF|SKIP)", "Send replies, send none, or leave out the next."),
    ("SETINFO (LIB-NAME|LIB-VER) <value>", "Say which library this connection uses."),
    ("SETNAME <name>", "Name this connection."),
    (
        "TRACKING (ON|OFF) [REDIRECT <id>] [BCAST] [PREFIX <prefix> ...] [OPTIN] [OPTOUT] [NOLOOP]",
        "Send an invalidation when a key changes that this connection may have cached.",
    ),
    ("TRACKINGINFO", "How this connection tracks keys."),
    ("UNBLOCK <id> [TIMEOUT|ERROR]", "End the wait of that connection's blocking command."),
    ("UNPAUSE", "End a pause."),
];

fn id(call: &mut ServerCall) -> Outcome {
    call.reply.integer(call.client.id)
}

fn getname(call: &mut ServerCall) -> Outcome {
    call.reply.bulk_or_null(Some(&call.client.labels.lock().name).filter(|name| !name.is_empty()))
}

fn setname(call: &mut ServerCall) -> Outcome {
    call.client.labels.lock().name = checked_name(call.args[2])?;
    call.reply.ok()
}

fn no_evict(call: &mut ServerCall) -> Outcome {
    let is_on = one_of(call.args[2], [("on", true), ("off", false)]).ok_or(SYNTAX)?;
    call.client.status.no_evict.store(is_on, Relaxed);
    call.reply.ok()
}

fn setinfo(call: &mut ServerCall) -> Outcome {
    let (attribute, mut labels) = (quoted(call.args[2], 128), call.client.labels.lock());
    let label = match attribute.to_ascii_lowercase().as_str() {
        "lib-name" => &mut labels.library,
        "lib-ver" => &mut labels.library_version,
        _ => return Err(format!("ERR Unrecognized option '{attribute}'").into()),
    };
    *label = checked_label(&attribute, call.args[3])?;
    call.reply.ok()
}

fn info(call: &mut ServerCall) -> Outcome {
    call.reply.verbatim([describe(call.commands, call.client, call.txn.instant())])
}

fn list(call: &mut ServerCall) -> Outcome {
    let mut clients = call.instance.clients.all();
    match &call.args[2..] {
        [] => {}
        [option, name] if is(option, "type") => {
            let kind = ClientType::named(name)?;
            clients.retain(|client| ClientType::of(client) == kind);
        }
        [option, ids @ ..] if is(option, "id") && !ids.is_empty() => clients = with_ids(&clients, ids)?,
        _ => return Err(SYNTAX),
    }
    call.reply.verbatim(clients.iter().map(|client| describe(call.commands, client, call.txn.instant())))
}

/// Picks the clients with these `ids`. `clients` must be sorted by id.
fn with_ids(clients: &[Arc<Client>], ids: &[&[u8]]) -> Result<Vec<Arc<Client>>> {
    let mut found = Vec::new();
    for id in ids {
        let id = decimal::parse_canonical(id).ok_or(Error::fixed("ERR Invalid client ID"))?;
        let index = clients.binary_search_by_key(&id, |client| client.id as i64);
        found.extend(index.map(|index| Arc::clone(&clients[index])));
    }
    Ok(found)
}

/// The `TYPE` filter of `CLIENT LIST` and `CLIENT KILL`.
#[derive(Clone, Copy, PartialEq)]
enum ClientType {
    Normal,
    Subscriber,
    Replica,
    Primary,
}

impl ClientType {
    fn of(client: &Client) -> ClientType {
        match client.status.peer_role() {
            PeerRole::Replica => ClientType::Replica,
            PeerRole::Primary => ClientType::Primary,
            PeerRole::Client if client.status.is_subscriber() => ClientType::Subscriber,
            PeerRole::Client => ClientType::Normal,
        }
    }

    fn named(name: &[u8]) -> Result<ClientType> {
        let name = quoted(name, 128);
        match name.to_ascii_lowercase().as_str() {
            "normal" => Ok(ClientType::Normal),
            "master" | "primary" => Ok(ClientType::Primary),
            "replica" | "slave" => Ok(ClientType::Replica),
            "pubsub" => Ok(ClientType::Subscriber),
            _ => Err(format!("ERR Unknown client type '{name}'").into()),
        }
    }
}

/// Selects the connections that `CLIENT KILL` closes.
#[derive(Default)]
struct KillFilter<'a> {
    id: Option<u64>,
    peer: Option<&'a [u8]>,
    local: Option<&'a [u8]>,
    kind: Option<ClientType>,
    user: Option<&'a [u8]>,
    includes_caller: bool,
}

impl<'a> KillFilter<'a> {
    fn parse(options: &[&'a [u8]], users: &Users) -> Result<KillFilter<'a>> {
        const BAD_ID: Error = Error::fixed("ERR client-id should be greater than 0");
        let mut filter = KillFilter::default();
        for pair in options.chunks(2) {
            match *pair {
                [option, id] if is(option, "id") => {
                    filter.id = Some(decimal::parse_canonical(id).filter(|&id| id > 0).ok_or(BAD_ID)? as u64)
                }
                [option, address] if is(option, "addr") => filter.peer = Some(address),
                [option, address] if is(option, "laddr") => filter.local = Some(address),
                [option, name] if is(option, "type") => filter.kind = Some(ClientType::named(name)?),
                [option, user] if is(option, "user") && users.get(user).is_some() => filter.user = Some(user),
                [option, user] if is(option, "user") => {
                    return Err(format!("ERR No such user '{}'", quoted(user, 128)).into());
                }
                [option, answer] if is(option, "skipme") && (is(answer, "yes") || is(answer, "no")) => {
                    filter.includes_caller = is(answer, "no")
                }
                _ => return Err(SYNTAX),
            }
        }
        Ok(filter)
    }

    fn matches(&self, client: &Client) -> bool {
        self.id.is_none_or(|id| id == client.id)
            && self.peer.is_none_or(|peer| peer == client.connection.peer.as_bytes())
            && self.local.is_none_or(|local| local == client.connection.local.as_bytes())
            && self.user.is_none_or(|user| user == client.login.user_name())
            && self.kind.is_none_or(|kind| kind == ClientType::of(client))
    }
}

fn kill(call: &mut ServerCall) -> Outcome {
    if let [_, _, address] = *call.args {
        let filter = KillFilter { peer: Some(address), includes_caller: true, ..KillFilter::default() };
        let is_found = kill_matching(call, &filter) > 0;
        return if is_found { call.reply.ok() } else { Err(Error::fixed("ERR No such client")) };
    }
    let filter = KillFilter::parse(&call.args[2..], &call.instance.access.users())?;
    let killed = kill_matching(call, &filter);
    call.reply.integer(killed)
}

fn kill_matching(call: &mut ServerCall, filter: &KillFilter) -> usize {
    let mut clients = call.instance.clients.all();
    clients.retain(|client| filter.matches(client) && (filter.includes_caller || client.id != call.client.id));
    clients.iter().for_each(|client| call.disconnect(client));
    clients.len()
}

fn client_unblock(call: &mut ServerCall) -> Outcome {
    let new_state = match call.args[3..] {
        [] => BlockState::TimedOut,
        [reason] if is(reason, "timeout") => BlockState::TimedOut,
        [reason] if is(reason, "error") => BlockState::Interrupted,
        [_] => return Err(Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(subcommand_misused(call.args)),
    };
    let client = u64::try_from(integer(call.args[2])?).ok().and_then(|id| call.instance.clients.get(id));
    call.reply.integer(client.is_some_and(|client| client.unblock(new_state)))
}

fn client_reply(call: &mut ServerCall) -> Outcome {
    let (mode, replies) = (call.args[2], &mut call.session.modes.replies);
    *replies = match *replies {
        _ if is(mode, "on") => ReplyMode::On,
        _ if is(mode, "off") => ReplyMode::Off,
        _ if !is(mode, "skip") => return Err(SYNTAX),
        ReplyMode::Off => ReplyMode::Off,
        _ => ReplyMode::SkipNext,
    };
    // A nested command always replies, because `EXEC` cannot leave an element out of its array.
    if *replies == ReplyMode::On || call.txn.is_nested() { call.reply.ok() } else { Ok(()) }
}

fn client_pause(call: &mut ServerCall) -> Outcome {
    let includes_reads = match call.args[3..] {
        [] => true,
        [mode] if is(mode, "all") || is(mode, "write") => is(mode, "all"),
        [_] => return Err(Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(subcommand_misused(call.args)),
    };
    call.instance.keyspace.pause.extend(call.txn.instant() + Timeout::millis(call.args[2])?.duration(), includes_reads);
    call.reply.ok()
}

fn client_unpause(call: &mut ServerCall) -> Outcome {
    if call.instance.keyspace.pause.is_active(call.txn.instant()) {
        call.instance.keyspace.pause.end();
        call.instance.clients.all().iter().for_each(|client| client.wake());
    }
    call.reply.ok()
}
