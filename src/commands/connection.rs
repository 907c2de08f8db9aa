//! Commands about the connection itself.

use super::call::wrong_arity;
use super::prelude::*;

pub const COMMANDS: &[Command] = &[command("ping", -1, &[FAST], Keys::None, ping)];

fn ping(call: &mut Call) -> Outcome {
    match call.args {
        [_] => call.reply.status("PONG"),
        [_, message] => call.reply.bulk(message),
        _ => Err(wrong_arity("ping")),
    }
}
