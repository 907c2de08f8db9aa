//! memcached's SASL and text authentication. Both send a user name and a password.

use super::command_stats::{self, RequestError};
use super::operations::Mode;
use super::text_parser::{self, Line, LineKind, Verb};
use crate::acl::DEFAULT_USER;
use crate::error::Result;
use crate::instance::Context;
use crate::protocol::permissions::authorizer;
use crate::protocol::request::{AfterReply, Request};
use crate::stats::MemcachedCommand as Command;

pub const MECHANISM: &[u8] = b"PLAIN";

pub const UNAUTHENTICATED: &[u8] = b"CLIENT_ERROR unauthenticated\r\n";

/// Whether there is a password to give, or another user to become.
pub fn is_offered(context: &Context) -> bool {
    let users = context.instance.access.users();
    users.default_user().needs_authentication() || users.iter().len() > 1
}

/// Checks a SASL PLAIN message: an authorisation identity, a user and a password, separated by zero bytes.
pub fn sasl_plain(mechanism: &[u8], message: &[u8], context: &Context) -> bool {
    let mut parts = message.splitn(3, |&byte| byte == 0).skip(1).filter(|_| mechanism == MECHANISM);
    parts.next().zip(parts.next()).is_some_and(|(user, password)| authenticate(user, password, context))
}

/// memcached's clients have to send some name, so one that no user has stands for a default user with a password.
fn authenticate(name: &[u8], password: &[u8], context: &Context) -> bool {
    let users = context.instance.access.users();
    let is_placeholder = users.get(name).is_none() && !users.default_user().accepts_any_password();
    drop(users);
    let authorizer = authorizer(context.instance, context.client, context.txn.counters());
    authorizer.authenticate(b"auth", if is_placeholder { DEFAULT_USER } else { name }, password)
}

/// Runs an unauthenticated text request. The client authenticates with a `set` of any key to `user password`.
#[cold]
pub fn execute_text(request: &Request, context: &mut Context) -> Result<AfterReply> {
    let credentials = match LineKind::of(request) {
        LineKind::FastSet | LineKind::QuietFastSet => Some(request.words[1]),
        LineKind::Command => value_of_set(&Line::of(request), context),
        LineKind::LineTooLong => return Ok(AfterReply::Close),
        _ => None,
    };
    let Some(credentials) = credentials else {
        RequestError::BadRequest.count_as_rejected(text_parser::command(request), context);
        return context.out.push(UNAUTHENTICATED).map(|()| AfterReply::KeepOpen);
    };
    command_stats::track((text_parser::with_arguments, Command::Auth), request, context, |context| {
        let error: &[u8] = match memchr::memchr(b' ', credentials) {
            Some(space) if authenticate(&credentials[..space], &credentials[space + 1..], context) => {
                return context.out.push(b"STORED\r\n");
            }
            Some(_) => b"CLIENT_ERROR authentication failure\r\n",
            None => b"CLIENT_ERROR bad authentication token format\r\n",
        };
        RequestError::BadRequest.count_as_failed(Command::Auth, context);
        context.out.push(error)
    })?;
    Ok(AfterReply::KeepOpen)
}

fn value_of_set<'a>(line: &Line<'a>, context: &Context) -> Option<&'a [u8]> {
    if line.verb != Verb::Store(Mode::Set) {
        return None;
    }
    let (_, len) = text_parser::parse_storage(line.verb, line.words)?;
    line.value(len, context.txn.limits()).ok()?
}
