//! Commands about the connection itself: `AUTH`, `HELLO`, `PING`, `ECHO`, `SELECT`, `RESET` and `QUIT`.

use std::sync::atomic::Ordering::Relaxed;

use crate::acl::DEFAULT_USER;
use crate::commands::engine::dispatch::is_confined_to_pubsub;
use crate::commands::engine::reply::Version;
use crate::commands::engine::session::Session;
use crate::commands::prelude::*;
use crate::config::REDIS_VERSION;
use crate::instance::Instance;
use crate::number::decimal;

const BEFORE_AUTH: &[Flags] = &[Flags::NOSCRIPT, ANY_TIME, FAST, Flags::NO_AUTH, Flags::ALLOW_BUSY];
const ANY_STATE: &[Flags] = &[Flags::NOSCRIPT, ANY_TIME, FAST, Flags::NO_AUTH, Flags::ALLOW_BUSY, Flags::UNQUEUED];

/// A label is a client's name, or its library's name or version. No quota covers labels, so they must be short.
const MAX_LABEL: usize = 256;

pub const COMMANDS: &[Command] = &[
    server_command("auth", -2, BEFORE_AUTH, Keys::None, auth),
    command("echo", 2, &[ANY_TIME, FAST], Keys::None, echo),
    server_command("hello", -1, BEFORE_AUTH, Keys::None, hello),
    server_command("ping", -1, &[FAST], Keys::None, ping),
    server_command("quit", -1, ANY_STATE, Keys::None, quit),
    server_command("reset", 1, ANY_STATE, Keys::None, reset),
    server_command("select", 2, &[ANY_TIME, FAST], Keys::None, select),
];

fn ping(call: &mut ServerCall) -> Outcome {
    match call.args {
        [_] | [_, _] if is_confined_to_pubsub(call) => {
            call.reply.array(2)?;
            call.reply.bulk("pong")?;
            call.reply.bulk(call.args.get(1).copied().unwrap_or_default())
        }
        [_] => call.reply.status("PONG"),
        [_, message] => call.reply.bulk(message),
        _ => Err(wrong_arity("ping")),
    }
}

fn echo(call: &mut Call) -> Outcome {
    crate::sys::panics::inject("echo");
    call.reply.bulk(call.args[1])
}

fn quit(call: &mut ServerCall) -> Outcome {
    call.session.is_closing = true;
    call.reply.ok()
}

fn reset(call: &mut ServerCall) -> Outcome {
    *call.session = Session::default();
    call.instance.access.log_out(call.client);
    call.client.labels.lock().name = Box::default();
    call.client.status.no_evict.store(false, Relaxed);
    copy_session_to_client(call);
    call.reply.status("RESET")
}

fn select(call: &mut ServerCall) -> Outcome {
    call.session.database = database(call.txn, call.args[1])?;
    copy_session_to_client(call);
    call.reply.ok()
}

/// `CLIENT LIST` runs on other threads, which can read the `Client` but not the session.
pub fn copy_session_to_client(call: &ServerCall) {
    call.client.database.store(call.session.database.number() as u16, Relaxed);
    call.client.resp_version.store(call.session.version as u8, Relaxed);
    call.client.status.no_touch.store(call.session.modes.no_touch, Relaxed);
    call.client.status.reads_replica.store(call.session.reads_replica, Relaxed);
}

fn auth(call: &mut ServerCall) -> Outcome {
    match call.args {
        [_, _password] if call.instance.access.users().default_user().accepts_any_password() => Err(Error::fixed(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        [_, password] => authenticate(call, DEFAULT_USER, password).and_then(|()| call.reply.ok()),
        [_, user, password] => authenticate(call, user, password).and_then(|()| call.reply.ok()),
        _ => Err(SYNTAX),
    }
}

fn authenticate(call: &mut ServerCall, user: &[u8], password: &[u8]) -> Result<()> {
    const WRONG: Error = Error::fixed("WRONGPASS invalid username-password pair or user is disabled.");
    if !call.authorizer().authenticate(call.args[0], user, password) {
        return Err(WRONG);
    }
    call.recheck_own_subscriptions();
    Ok(())
}

pub fn checked_name(name: &[u8]) -> Result<Box<[u8]>> {
    checked_label("Client names", name)
}

/// Rejects spaces and line breaks, with which a label could fake another field or line of `CLIENT LIST`.
pub fn checked_label(what: &str, label: &[u8]) -> Result<Box<[u8]>> {
    if !label.iter().all(u8::is_ascii_graphic) {
        Err(format!("ERR {what} cannot contain spaces, newlines or special characters.").into())
    } else if label.len() > MAX_LABEL {
        Err(format!("ERR {what} cannot be longer than {MAX_LABEL} bytes.").into())
    } else {
        Ok(label.into())
    }
}

fn hello(call: &mut ServerCall) -> Outcome {
    let version = match call.args.get(1).map(|arg| decimal::parse_canonical(arg)) {
        None => call.session.version,
        Some(Some(2)) => Version::Resp2,
        Some(Some(3)) => Version::Resp3,
        Some(Some(_)) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
        Some(None) => return Err(Error::fixed("ERR Protocol version is not an integer or out of range")),
    };
    let (mut options, mut login, mut name) = (call.args.get(2..).unwrap_or_default(), None, None);
    while let [option, rest @ ..] = options {
        match rest {
            [user, password, rest @ ..] if is(option, "auth") => (login, options) = (Some((user, password)), rest),
            [given, rest @ ..] if is(option, "setname") => (name, options) = (Some(checked_name(given)?), rest),
            _ => return Err(format!("ERR Syntax error in HELLO option '{}'", quoted(option, 128)).into()),
        }
    }
    login.map_or(Ok(()), |(user, password)| authenticate(call, user, password))?;
    if !call.client.is_authenticated() {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> <pass> \
             option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        call.client.labels.lock().name = name;
    }
    (call.session.version, call.reply.version) = (version, version);
    copy_session_to_client(call);
    write_hello(call)
}

pub fn server_mode(instance: &Instance) -> &'static str {
    if instance.is_cluster() { "cluster" } else { "standalone" }
}

fn write_hello(call: &mut ServerCall) -> Outcome {
    let (version, reply) = (call.session.version, &mut call.reply);
    reply.map(7)?;
    reply.field("server")?.bulk("redis")?;
    reply.field("version")?.bulk(REDIS_VERSION)?;
    reply.field("proto")?.integer(version as u8)?;
    reply.field("id")?.integer(call.client.id)?;
    reply.field("mode")?.bulk(server_mode(call.instance))?;
    reply.field("role")?.bulk(if call.instance.replication.link().is_some() { "replica" } else { "master" })?;
    reply.field("modules")?.array(0)
}
