//! Seeing what other clients run, without their passwords: `MONITOR` and `SLOWLOG`.

use crate::clients::Topic;
use crate::commands::engine::call::Caller;
use crate::commands::prelude::*;
use crate::config::{REDACTED, Setting};
use crate::instance::SlowCommand;

const SLOWLOG: &[Flags] = &[Flags::ADMIN, ANY_TIME];

pub const COMMANDS: &[Command] = &[
    command("monitor", 1, &[ADMINISTRATIVE], Keys::None, monitor),
    container("slowlog"),
    command("slowlog|get", -2, SLOWLOG, Keys::None, slowlog_get),
    command("slowlog|help", 2, &[ANY_TIME], Keys::None, slowlog_help),
    command("slowlog|len", 2, SLOWLOG, Keys::None, |call| {
        call.reply.integer(call.instance.slowlog.entries().iter().len())
    }),
    command("slowlog|reset", 2, SLOWLOG, Keys::None, slowlog_reset),
];

impl<'a> Call<'a, '_> {
    /// Whether the command has to be timed for the slow log.
    #[inline]
    pub fn may_be_slow(&self, flags: Flags, caller: Caller) -> bool {
        let is_fast = flags.intersects(FAST | Flags::BRIEF);
        self.instance.slowlog.needs_timing(is_fast, self.args.len()) && is_for_slowlog(flags, caller)
    }

    #[inline]
    pub fn note_duration(&self, flags: Flags, caller: Caller, micros: u64) {
        if self.instance.slowlog.is_slow(micros) && is_for_slowlog(flags, caller) {
            self.log_as_slow(micros);
        }
    }

    #[cold]
    fn log_as_slow(&self, micros: u64) {
        self.instance.slowlog.add(self.client, self.db.now(), micros, &mut self.args_without_secrets());
    }

    #[inline]
    pub fn show_to_monitors(&mut self, caller: Caller) {
        if self.instance.has_monitors() {
            self.send_monitor_line(caller);
        }
    }

    #[cold]
    fn send_monitor_line(&mut self, caller: Caller) {
        let source = if caller == Caller::Script { "lua" } else { &self.client.connection.peer };
        let mut args = self.args_without_secrets();
        self.instance.feed_monitors(self.db, self.session.database, source, &mut args);
    }

    fn args_without_secrets(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let (args, name) = (self.args, self.name());
        let is_secret = move |at: usize| match name {
            "auth" => at > 0,
            "hello" => args[at.saturating_sub(2)..at].iter().any(|arg| is(arg, "auth")),
            "config|set" => at > 0 && is_secret_setting(args[at - 1]),
            _ => false,
        };
        args.iter().enumerate().map(move |(at, &arg)| if is_secret(at) { REDACTED.as_bytes() } else { arg })
    }
}

#[inline]
fn is_for_slowlog(flags: Flags, caller: Caller) -> bool {
    caller == Caller::Client && !flags.contains(Flags::SKIP_SLOWLOG)
}

fn monitor(call: &mut Call) -> Outcome {
    if call.db.is_nested() {
        return Err(Error::fixed("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    call.with_subscriptions(|subscriptions, reply| {
        if subscriptions.names(Topic::Monitor).len() > 0 {
            return Ok(());
        }
        subscriptions.prepare(&[b""])?;
        subscriptions.add(Topic::Monitor, b"");
        reply.ok()
    })
}

fn slowlog_get(call: &mut Call) -> Outcome {
    const BAD_COUNT: Error = Error::fixed("ERR count should be greater than or equal to -1");
    let count = match call.args[2..] {
        [] => 10,
        [count] => integer(count).ok().filter(|&count| count >= -1).ok_or(BAD_COUNT)?.try_into().unwrap_or(usize::MAX),
        _ => return Err(call.subcommand_misused()),
    };
    let entries = call.instance.slowlog.entries();
    let write = |reply: &mut Reply, slow: &SlowCommand| {
        reply.array(6)?;
        reply.integer(slow.id)?;
        reply.integer(slow.at.seconds())?;
        reply.integer(slow.took.as_micros())?;
        reply.array_of(slow.args.iter(), |reply, arg| reply.bulk(arg))?;
        reply.bulk(&slow.peer)?;
        reply.bulk(&slow.client_name)
    };
    call.reply.array_of(entries.iter().take(count), write).map(drop)
}

fn slowlog_reset(call: &mut Call) -> Outcome {
    call.instance.slowlog.entries().clear();
    call.reply.ok()
}

fn slowlog_help(call: &mut Call) -> Outcome {
    call.reply.help(
        "SLOWLOG",
        &[
            ("GET [<count>]", "The latest slow commands: 10 unless told, and all for -1."),
            ("LEN", "How many the log holds."),
            ("RESET", "Empty the log."),
        ],
    )
}

fn is_secret_setting(name: &[u8]) -> bool {
    str::from_utf8(name).ok().and_then(Setting::named).is_some_and(|setting| setting.is_secret)
}
