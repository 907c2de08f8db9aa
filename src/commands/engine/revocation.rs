//! Closes the connections that a change of rules leaves with more than their users may have.
//!
//! All other connections need nothing, since each of their requests is checked, again if it has blocked.

use super::permissions::{Attempt, Authorizer};
use super::server_call::ServerCall;
use super::table::Table;
use crate::acl::User;
use crate::clients::{Client, Subscription, Topic};
use crate::instance::Affected;
use crate::keyspace::Database;

impl ServerCall<'_, '_> {
    /// Closes a connection. The caller gets its reply first.
    pub fn disconnect(&mut self, client: &Client) {
        if client.id == self.client.id { self.session.is_closing = true } else { client.kill() }
    }

    /// `affected.changed` must be in the order of the clients' ids.
    pub fn revoke(&mut self, affected: Affected) {
        affected.orphaned.iter().for_each(|client| self.disconnect(client));
        if affected.changed.is_empty() {
            return;
        }
        let has_changed = |client: &Client| affected.changed.binary_search_by_key(&client.id, |it| it.id).is_ok();
        let table = self.instance.keyspace.channels().table();
        let revoked = table.all_subscribers().filter(|subscriber| {
            let Subscription { topic, name, .. } = &*subscriber.subscription;
            has_changed(&subscriber.client) && !may_hear(self.commands, &subscriber.client, *topic, name)
        });
        let revoked = Vec::from_iter(revoked.map(|subscriber| subscriber.client.clone()));
        drop(table);
        revoked.iter().for_each(|client| self.disconnect(client));
    }
}

impl Authorizer<'_> {
    /// Call this after subscribing. The rules may have changed since the command was let in, but before it was seen
    /// among the subscribers.
    pub fn recheck_subscriptions(self, topic: Topic, names: &[&[u8]]) {
        if !self.client.login.is_unrestricted() && !names.iter().all(|it| may_hear(self.table, self.client, topic, it))
        {
            self.client.kill();
        }
    }
}

fn may_hear(table: &Table, client: &Client, topic: Topic, name: &[u8]) -> bool {
    let is_allowed = |user: &User| match topic {
        Topic::Channel | Topic::Shard => user.may_hear(name, false),
        Topic::Pattern => user.may_hear(name, true),
        Topic::Monitor => table
            .named(b"monitor")
            .is_some_and(|row| Attempt { row, args: &[b"monitor"], database: Database::default() }.check(user).is_ok()),
    };
    client.login.with_user(is_allowed).unwrap_or(true)
}
