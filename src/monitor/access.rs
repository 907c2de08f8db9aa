//! Who may see the metrics and the status page's data. They show what `INFO` does, so they need the right to it.

use crate::acl::User;
use crate::commands::{Attempt, TABLE};
use crate::instance::Instance;
use crate::keyspace::Database;
use crate::net::http::Credentials;

/// While the default user may run `INFO`, this port asks for no password, even if that user has one.
pub fn is_allowed(instance: &Instance, credentials: Option<&Credentials>) -> bool {
    let users = instance.access.users();
    let named = credentials.and_then(|given| users.get(&given.user).filter(|user| user.accepts(&given.password)));
    [users.default_user()].into_iter().chain(named).any(|user| user.is_on() && may_run_info(user))
}

fn may_run_info(user: &User) -> bool {
    let attempt = |row| Attempt { row, args: &[b"info"], database: Database::default() };
    TABLE.named(b"info").is_some_and(|row| attempt(row).check(user).is_ok())
}
