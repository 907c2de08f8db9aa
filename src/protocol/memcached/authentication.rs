//! memcached's two ways to give a password. Both name a user, and since there is one password, any name will do.

use super::calls::{self, Mistake};
use super::lines::{self, Line, Shape, Verb};
use super::operations::Mode;
use super::{Wire, text};
use crate::error::Result;
use crate::instance::Context;
use crate::protocol::request::{AfterReply, Request};
use crate::stats::MemcachedCommand as Command;

pub const MECHANISM: &[u8] = b"PLAIN";

const UNAUTHENTICATED: &[u8] = b"CLIENT_ERROR unauthenticated\r\n";

/// The last words to a client that sends too much without the password. A packet that was not read gets no answer.
pub fn unauthenticated(request: &[u8]) -> &'static [u8] {
    match Wire::of(request) {
        Wire::Text => UNAUTHENTICATED,
        Wire::Binary => b"",
    }
}

/// SASL's PLAIN message is an identity to act as, a user and a password, with a zero byte between them.
pub fn plain(mechanism: &[u8], message: &[u8], context: &Context) -> bool {
    let password = message.splitn(3, |&byte| byte == 0).nth(2).filter(|_| mechanism == MECHANISM);
    password.is_some_and(|password| context.instance.authenticate(context.client, password))
}

/// Answers a text request of a client that has yet to `set` any key to a user, a space and the password.
#[cold]
pub fn challenge(request: &Request, context: &mut Context) -> Result<AfterReply> {
    let credentials = match Shape::of(request) {
        Shape::PlainSet | Shape::QuietPlainSet => Some(request.words[1]),
        Shape::Command => value_of_set(&Line::of(request), context),
        Shape::Overlong => return Ok(AfterReply::Close),
        _ => None,
    };
    let Some(credentials) = credentials else {
        Mistake::BadRequest.count_as_rejected(lines::command(request), context);
        return context.out.push(UNAUTHENTICATED).map(|()| AfterReply::KeepOpen);
    };
    calls::run((Wire::Text, Command::Auth), request, context, |context| {
        let complaint: &[u8] = match credentials.splitn(2, |&byte| byte == b' ').nth(1) {
            Some(password) if context.instance.authenticate(context.client, password) => {
                return context.out.push(b"STORED\r\n");
            }
            Some(_) => b"CLIENT_ERROR authentication failure\r\n",
            None => b"CLIENT_ERROR bad authentication token format\r\n",
        };
        Mistake::BadRequest.count_as_failed(Command::Auth, context);
        context.out.push(complaint)
    })?;
    Ok(AfterReply::KeepOpen)
}

fn value_of_set<'a>(line: &Line<'a>, context: &Context) -> Option<&'a [u8]> {
    if line.verb != Verb::Store(Mode::Set) {
        return None;
    }
    let (_, len) = text::read_storage(line.verb, line.words)?;
    line.value(len, context.db.limits()).ok()?
}
