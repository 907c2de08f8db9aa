//! Users in files: reading them at start-up, `ACL LOAD`, `ACL SAVE`, and their part in `CONFIG REWRITE`.

use std::cell::OnceCell;
use std::fs;

use crate::acl::{Policy, User, Users, file};
use crate::commands::engine::table::Table;
use crate::commands::prelude::*;
use crate::config::{ConfigFile, Settings, UserLine};

const NO_FILE: Error = Error::fixed(
    "ERR This Redis instance is not configured to use an ACL file. You may want to specify users via the ACL SETUSER \
     command and then issue a CONFIG REWRITE (assuming you have a Redis configuration file set) in order to store \
     users in the Redis configuration.",
);

/// The users of `aclfile`, or else those of the config's `lines`. The error is a message for the operator.
pub fn configured_users(table: &Table, settings: &Settings, lines: Vec<UserLine>) -> Result<Users, String> {
    let policy = Policy::new(settings, table);
    let users = match (&settings.aclfile, lines.first()) {
        (Some(_), Some(line)) => {
            return Err(format!("{}: both aclfile and user lines are given. Keep one of them", line.place));
        }
        (Some(path), None) => file::load(path, &policy)?,
        (None, _) => {
            Users::declared_by(lines.into_iter(), &policy).map_err(|why| why.trim_end_matches('.').to_owned())?
        }
    };
    let default = users.default_user();
    settings.check_access(default.needs_authentication())?;
    settings.check_certificate_users(users.iter().len() > 1 && !default.needs_authentication())?;
    if default.is_on() && settings.requirepass.bytes().is_some_and(|password| !default.accepts(password)) {
        tracing::warn!("requirepass has no effect, since the default user's rules give it other passwords");
    }
    Ok(users)
}

pub fn load(call: &mut ServerCall) -> Outcome {
    let (instance, settings) = (call.instance, call.instance.settings().clone());
    let path = settings.aclfile.as_ref().ok_or(NO_FILE)?;
    let most = Policy::new(&settings, &**call.commands).max_footprint();
    let len = fs::metadata(path).map_or(0, |file| file.len().min(most as u64) as usize);
    // Room for the text, for the user that is being read, and for all the new users beside the old.
    call.txn.reserve(2 * len + User::working_memory(len) + most.min(User::working_memory(1) * len))?;
    let (_one_at_a_time, exposure) = (instance.access.file_lock.lock(), instance.exposure());
    let new = configured_users(call.commands, &settings, Vec::new()).map_err(|why| format!("ERR {why}"))?;
    let ((), affected) = instance.change_users(|users| *users = new);
    call.revoke(affected);
    instance.warn_if_exposed_since(exposure);
    call.reply.ok()
}

pub fn save(call: &mut ServerCall) -> Outcome {
    const FAILED: Error = Error::fixed(
        "ERR There was an error trying to save the ACLs. Please check the server logs for more information",
    );
    let (access, settings) = (&call.instance.access, call.instance.settings().clone());
    let path = settings.aclfile.as_ref().ok_or(NO_FILE)?;
    reserve_for_copy(call)?;
    let _one_at_a_time = access.file_lock.lock();
    let users = access.users().clone();
    let saved = file::save(path, users, &Policy::new(&settings, &**call.commands));
    saved.inspect_err(|why| tracing::warn!("ACL SAVE failed: {why}")).or(Err(FAILED))?;
    call.reply.ok()
}

/// What is written is read back first, which makes a second copy of all users, and two of their text.
fn reserve_for_copy(call: &mut ServerCall) -> Outcome {
    let footprint = call.instance.access.users().footprint();
    call.txn.reserve(3 * footprint)
}

/// Edits the config file until it gives the running settings and, unless there is an `aclfile`, the running users.
pub fn rewrite_config(call: &mut ServerCall, file: &ConfigFile) -> Result<Result<(), String>> {
    reserve_for_copy(call)?;
    let (instance, table, snapshot): (_, &Table, _) = (call.instance, call.commands, OnceCell::new());
    let user_changes = |running: &Settings, lines: Vec<UserLine>| {
        let policy = Policy::new(running, table);
        let wanted = snapshot.get_or_init(|| {
            let mut wanted = if running.aclfile.is_some() { Users::new(None) } else { instance.access.users().clone() };
            wanted.apply_requirepass(&policy);
            wanted
        });
        Ok(Users::declared_by(lines.into_iter(), &policy)?.changes_to(wanted))
    };
    Ok(file.rewrite(|| instance.settings().clone(), &user_changes))
}
