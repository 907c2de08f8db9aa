//! Commands on strings.

use super::prelude::*;

pub const COMMANDS: &[Command] =
    &[command("get", 2, &[READ, FAST], Keys::FIRST, get), command("set", 3, &[GROW], Keys::FIRST, set)];

fn get(call: &mut Call) -> Outcome {
    call.reply.bulk_or_null(call.db.string(call.args[1])?)
}

fn set(call: &mut Call) -> Outcome {
    call.db.set(call.args[1], call.args[2], Attributes::default(), Event::SET)?;
    call.reply.ok()
}
