//! `CLIENT PAUSE`: holding back what other clients run.

use crate::commands::prelude::*;
use crate::error::Obstacle;

impl Call<'_, '_> {
    /// Holds the command back if a pause applies to it.
    #[cold]
    pub fn obey_pause(&self, command: &Command) -> Outcome {
        let modes = &self.session.modes;
        let may_write = command.may_write() || command.name == "exec" && modes.transaction.may_write();
        // One that has blocked is let through, so that its timeout stays exact.
        let end = self.instance.pause.paused_until(may_write, self.db.instant()).filter(|_| modes.blocked.is_none());
        end.map_or(Ok(()), |end| Err(Obstacle::Wait(end).into()))
    }
}

pub fn client_pause(call: &mut Call) -> Outcome {
    let includes_reads = match call.args[3..] {
        [] => true,
        [mode] if is(mode, "all") || is(mode, "write") => is(mode, "all"),
        [_] => return Err(Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(call.subcommand_misused()),
    };
    call.instance.pause.extend(call.db.instant() + Timeout::millis(call.args[2])?.duration(), includes_reads);
    call.reply.ok()
}

pub fn client_unpause(call: &mut Call) -> Outcome {
    if call.instance.pause.is_active(call.db.instant()) {
        call.instance.pause.end();
        call.instance.clients.all().iter().for_each(|client| client.wake());
    }
    call.reply.ok()
}
