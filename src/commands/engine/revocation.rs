//! Closes the connections that a change of rules, or of their user, leaves with more than their users may have.
//!
//! All other connections need nothing, since each of their requests is checked, again if it has blocked.

use super::permissions::{Authorizer, may_run};
use super::server_call::ServerCall;
use super::table::Table;
use crate::acl::User;
use crate::clients::{Client, PeerRole, Subscription, Topic};
use crate::instance::Affected;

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
        affected.changed.iter().for_each(|client| self.recheck_replica(client));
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

    /// Call this after a login, since the subscriptions were allowed to the former user.
    pub fn recheck_own_subscriptions(&mut self) {
        let Some(subscriptions) = &self.session.modes.subscriptions else { return };
        let is_denied =
            |topic| subscriptions.names(topic).any(|name| !may_hear(self.commands, self.client, topic, name));
        self.session.is_closing |= Topic::ALL.into_iter().any(is_denied);
    }

    /// Closes `client` if it is a replica that could not ask for the data again.
    pub fn recheck_replica(&self, client: &Client) {
        let may_sync = |user: &User| {
            may_run(self.commands, user, &[b"psync", b"?", b"-1"]) || may_run(self.commands, user, &[b"sync"])
        };
        if client.status.peer_role() == PeerRole::Replica && client.login.with_user(may_sync) == Some(false) {
            client.kill();
        }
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
        Topic::Monitor => may_run(table, user, &[b"monitor"]),
    };
    client.login.with_user(is_allowed).unwrap_or(true)
}
