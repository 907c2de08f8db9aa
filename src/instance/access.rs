//! The server's users: logging connections in, and keeping them in step with changes to the rules.
//!
//! A connection gets its user only under the lock on all users, so no change can pass it by.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard};

use crate::acl::{Log, User, Users};
use crate::clients::{Client, Clients};
use crate::config::{ChannelDefault, Settings};

pub struct AccessControl {
    users: RwLock<Users>,
    log: Mutex<Log>,
    /// Held while the ACL file is read or written, so that old users never replace newer ones.
    pub file_lock: Mutex<()>,
}

impl AccessControl {
    pub(super) fn new(settings: &Settings) -> AccessControl {
        let users = RwLock::new(Users::new(settings.requirepass.bytes()));
        let access = AccessControl { users, log: Mutex::default(), file_lock: Mutex::default() };
        access.log().configure(settings);
        access
    }

    /// Do not lock a shard or read the settings while holding this guard.
    pub fn users(&self) -> RwLockReadGuard<'_, Users> {
        self.users.read()
    }

    pub fn log(&self) -> MutexGuard<'_, Log> {
        self.log.lock()
    }

    /// Whether a new connection has to authenticate, if its protocol can.
    pub fn needs_authentication(&self) -> bool {
        self.users().default_user().needs_authentication()
    }

    /// Makes `client` the default user. It has to authenticate before any other request, if that user asks for it.
    pub fn log_out(&self, client: &Client) {
        let users = self.users();
        let must_authenticate =
            client.connection.dialect.can_authenticate() && users.default_user().needs_authentication();
        client.login.set_user(users.default_user(), !must_authenticate);
    }

    /// Returns whether `password` is right. A wrong one leaves the client as it was.
    pub fn log_in(&self, client: &Client, name: &[u8], password: &[u8]) -> bool {
        let users = self.users();
        let user = users.get(name).filter(|user| user.accepts(password));
        user.inspect(|user| client.login.set_user(user, true)).is_some()
    }

    /// Runs `change`, and gives every connection the new version of its user.
    pub fn change_users<T>(&self, clients: &Clients, change: impl FnOnce(&mut Users) -> T) -> (T, Affected) {
        let (mut users, mut affected) = (self.users.write(), Affected::default());
        let outcome = change(&mut users);
        for client in clients.all_including_killed() {
            let mut is_orphaned = false;
            let has_changed = client.login.refresh(|name| {
                is_orphaned = users.get(name).is_none();
                users.get(name).map_or_else(|| Arc::new(User::new(name, ChannelDefault::None)), Arc::clone)
            });
            if has_changed {
                if is_orphaned { &mut affected.orphaned } else { &mut affected.changed }.push(client);
            }
        }
        (outcome, affected)
    }
}

/// The connections that a change of the users has reached.
#[derive(Default)]
pub struct Affected {
    pub changed: Vec<Arc<Client>>,
    /// Their users are gone. They may do nothing any more, and should be closed.
    pub orphaned: Vec<Arc<Client>>,
}
