//! `CLIENT`: naming, listing and closing connections, whichever protocol they speak.

use std::sync::atomic::Ordering::Relaxed;

use super::client_filter::{Action, Filter};
use super::connection::{checked_label, checked_name, copy_session_to_client};
use super::tracking;
use crate::clients::BlockState;
use crate::commands::engine::client_info::describe;
use crate::commands::engine::session::ReplyMode;
use crate::commands::prelude::*;

const OWN_CONNECTION: &[Flags] = &[Flags::NOSCRIPT, ANY_TIME];

pub const COMMANDS: &[Command] = &[
    container("client"),
    server_command("client|caching", 3, OWN_CONNECTION, Keys::None, tracking::caching),
    server_command("client|capa", -3, OWN_CONNECTION, Keys::None, capa),
    server_command("client|getname", 2, OWN_CONNECTION, Keys::None, getname),
    server_command("client|getredir", 2, OWN_CONNECTION, Keys::None, tracking::getredir),
    command("client|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("CLIENT", HELP)),
    server_command("client|id", 2, OWN_CONNECTION, Keys::None, id),
    server_command("client|info", 2, OWN_CONNECTION, Keys::None, info),
    server_command("client|kill", -3, &[ADMINISTRATIVE, LENGTHY], Keys::None, kill),
    server_command("client|list", -2, &[ADMINISTRATIVE, LENGTHY], Keys::None, list),
    server_command("client|no-evict", 3, &[ADMINISTRATIVE], Keys::None, no_evict),
    server_command("client|no-touch", 3, OWN_CONNECTION, Keys::None, no_touch),
    server_command("client|pause", -3, &[ADMINISTRATIVE, Flags::WHOLE_KEYSPACE], Keys::None, client_pause),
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
    ("CAPA <capability> ...", "With REDIRECT, have a replica answer with the address of its primary."),
    ("GETNAME", "The name of this connection."),
    ("GETREDIR", "Which connection gets this one's invalidations: 0 for itself, or -1 if it tracks nothing."),
    ("ID", "The number of this connection."),
    ("INFO", "This connection's line of LIST."),
    ("KILL <ip:port>", "Close the connection from that address."),
    ("KILL <filter> <value> ...", "Close the connections that pass every filter. The filters are those of LIST."),
    (
        "LIST [<filter> <value> ...]",
        "A line about each connection that passes every filter: SKIPME, MAXAGE, IDLE, or, with or without NOT- in front, \
         ID, TYPE, USER, ADDR, LADDR, IP, NAME, LIB-NAME, LIB-VER, DB, FLAGS and CAPA.",
    ),
    ("NO-EVICT (ON|OFF)", "Make this connection the last to be dropped for memory."),
    ("NO-TOUCH (ON|OFF)", "Keep this connection's commands, other than TOUCH, from counting as uses of keys."),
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

fn is_on(arg: &[u8]) -> Result<bool> {
    one_of(arg, [("on", true), ("off", false)]).ok_or(SYNTAX)
}

fn no_evict(call: &mut ServerCall) -> Outcome {
    call.client.status.no_evict.store(is_on(call.args[2])?, Relaxed);
    call.reply.ok()
}

fn no_touch(call: &mut ServerCall) -> Outcome {
    call.session.modes.no_touch = is_on(call.args[2])?;
    copy_session_to_client(call);
    // The rest of a transaction belongs to this request, for which the mode has been set already.
    if call.txn.is_nested() {
        call.txn.set_no_touch(call.session.modes.no_touch);
    }
    call.reply.ok()
}

/// A capability that the server does not know is no error, so that newer clients can name theirs.
fn capa(call: &mut ServerCall) -> Outcome {
    let follows_redirects = call.args[2..].iter().any(|name| is(name, "redirect"));
    call.client.status.follows_redirects.fetch_or(follows_redirects, Relaxed);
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
    let clients = Filter::parse(call, &call.args[2..], Action::List)?.select(call);
    call.reply.verbatim(clients.iter().map(|client| describe(call.commands, client, call.txn.instant())))
}

fn kill(call: &mut ServerCall) -> Outcome {
    if let [_, _, address] = *call.args {
        let is_found = kill_matching(call, &Filter::for_address(address)) > 0;
        return if is_found { call.reply.ok() } else { Err(Error::fixed("ERR No such client")) };
    }
    let filter = Filter::parse(call, &call.args[2..], Action::Kill)?;
    let killed = kill_matching(call, &filter);
    call.reply.integer(killed)
}

fn kill_matching(call: &mut ServerCall, filter: &Filter) -> usize {
    let clients = filter.select(call);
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
    let length = Timeout::millis(call.args[2])?.duration();
    // A suspended request, such as a `MIGRATE` that waits for its target, would otherwise write during the pause.
    call.txn.lock_all()?;
    call.instance.keyspace.pause.extend(call.txn.instant() + length, includes_reads);
    call.reply.ok()
}

fn client_unpause(call: &mut ServerCall) -> Outcome {
    if call.instance.keyspace.pause.is_active(call.txn.instant()) {
        call.instance.keyspace.pause.end();
        call.instance.clients.all().iter().for_each(|client| client.wake());
    }
    call.reply.ok()
}
