//! `SCRIPT KILL` and `FUNCTION KILL`, each of which ends only its own kind of script.

use crate::commands::prelude::*;
use crate::error::ScriptKind;
use crate::instance::scripts::BusyState;

const NOT_BUSY: Error = Error::fixed("NOTBUSY No scripts in execution right now.");
const UNKILLABLE: Error = Error::fixed(
    "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the script \
     termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
);

/// Waits until the running script, if there is one, ends or makes the server busy.
pub fn wait_for_script(call: &mut ServerCall) -> Outcome {
    if call.txn.is_nested() || call.instance.keyspace.is_busy() {
        return Ok(());
    }
    call.txn.lock_interpreter().or_else(|error| if matches!(error, Error::Busy(_)) { Ok(()) } else { Err(error) })
}

/// Only a script that has made the server busy may be killed.
pub fn kill(call: &mut ServerCall, kind: ScriptKind) -> Outcome {
    wait_for_script(call)?;
    match call.instance.scripts.busy_script.lock().as_mut().ok_or(NOT_BUSY)? {
        busy if busy.state == BusyState::Unkillable => return Err(UNKILLABLE),
        busy if busy.kind() != kind => return Err(Error::Busy(busy.kind())),
        busy => busy.state = BusyState::Killed,
    }
    call.reply.ok()
}
