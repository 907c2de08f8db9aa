//! Commands that read and change a key's deadline. They leave its value and its memcached flags unchanged.

use crate::commands::prelude::*;
use crate::commands::types::deadlines::{TimeFormat, clear_deadline, set_deadline};
use crate::time::Deadline;

pub const COMMANDS: &[Command] = &[
    command("expire", -3, &[WRITE, FAST], Keys::FIRST, |call| expire(call, TimeFormat::Seconds)).uses([UPDATE]),
    command("expireat", -3, &[WRITE, FAST], Keys::FIRST, |call| expire(call, TimeFormat::UnixSeconds)).uses([UPDATE]),
    command("expiretime", 2, &[READ, FAST], Keys::FIRST, |call| ttl(call, TimeFormat::UnixSeconds)),
    command("persist", 2, &[WRITE, FAST], Keys::FIRST, persist).uses([UPDATE]),
    command("pexpire", -3, &[WRITE, FAST], Keys::FIRST, |call| expire(call, TimeFormat::Millis)).uses([UPDATE]),
    command("pexpireat", -3, &[WRITE, FAST], Keys::FIRST, |call| expire(call, TimeFormat::UnixMillis)).uses([UPDATE]),
    command("pexpiretime", 2, &[READ, FAST], Keys::FIRST, |call| ttl(call, TimeFormat::UnixMillis)),
    command("pttl", 2, &[READ, FAST], Keys::FIRST, |call| ttl(call, TimeFormat::Millis)),
    command("ttl", 2, &[READ, FAST], Keys::FIRST, |call| ttl(call, TimeFormat::Seconds)),
];

bitflags::bitflags! {
    /// The options of `EXPIRE`.
    #[derive(Clone, Copy, PartialEq)]
    struct Conditions: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
    }
}

impl Conditions {
    fn parse(options: &[&[u8]]) -> Result<Conditions> {
        let parse_one = |option: &&[u8]| {
            let known = one_of(option, Self::all().iter_names());
            known.ok_or_else(|| Error::from(format!("ERR Unsupported option {}", quoted(option, 128))))
        };
        let conditions: Conditions = options.iter().map(parse_one).collect::<Result<_>>()?;
        if conditions.contains(Self::NX) && conditions != Self::NX {
            Err(Error::fixed("ERR NX and XX, GT or LT options at the same time are not compatible"))
        } else if conditions.contains(Self::GT | Self::LT) {
            Err(Error::fixed("ERR GT and LT options at the same time are not compatible"))
        } else {
            Ok(conditions)
        }
    }

    fn allow(self, old: Option<Deadline>, new: Deadline) -> bool {
        let mut met = if old.is_some() { Self::XX } else { Self::NX };
        met.set(Self::GT, new > old.unwrap_or(Deadline::NEVER));
        met.set(Self::LT, new < old.unwrap_or(Deadline::NEVER));
        met.contains(self)
    }
}

fn expire(call: &mut Call, format: TimeFormat) -> Outcome {
    let (key, conditions) = (call.args[1], Conditions::parse(&call.args[3..])?);
    call.db.refresh_time();
    let deadline = format.deadline(integer(call.args[2])?, call)?;
    let applies = call.db.metadata(key)?.is_some_and(|meta| conditions.allow(meta.deadline, deadline));
    if applies {
        set_deadline(call.db, key, deadline)?;
    }
    call.reply.integer(applies)
}

fn persist(call: &mut Call) -> Outcome {
    call.reply.integer(clear_deadline(call.db, call.args[1])?)
}

fn ttl(call: &mut Call, format: TimeFormat) -> Outcome {
    match call.db.metadata(call.args[1])?.map(|meta| meta.deadline) {
        None => call.reply.integer(-2),
        Some(None) => call.reply.integer(-1),
        Some(Some(deadline)) => call.reply.integer(format.to_client_time(deadline, call.db.now())),
    }
}
