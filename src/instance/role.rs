//! Becoming a primary or a replica, and keeping the keyspace's conditions in line with the role and the settings.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use super::Instance;
use super::replication::{Acknowledgements, Link};
use crate::clients::BlockState;
use crate::config::{PrimaryAddress, Settings};
use crate::error::{Obstacle, Refusal, Result};
use crate::history::Lineage;
use crate::keyspace::{Conditions, Epoch, Transaction};

impl Instance {
    /// Takes the role that the settings give, before any client is served.
    pub fn take_initial_role(&self) -> Result<()> {
        let (primary, lineage) = (self.settings().replicaof.clone(), self.keyspace.backlog().lineage());
        if lineage != Lineage::Unknown {
            self.replication.replicas.expect(None, self.keyspace.backlog().start(), self.clock.instant());
        }
        self.background_executor(0).run(|txn| {
            txn.lock_all()?;
            self.set_primary(txn, primary.clone())
        })
    }

    /// Makes the server a replica of `primary`, or with `None` a primary. All keys must be locked.
    pub fn set_primary(&self, txn: &mut Transaction, primary: Option<PrimaryAddress>) -> Result<()> {
        let _one_at_a_time = self.reconfiguring.try_lock().ok_or(Obstacle::Lock)?;
        if self.replication.is_installing() {
            return Err(Refusal::Loading.into());
        }
        let (settings, backlog) = (self.settings().clone(), self.keyspace.backlog());
        if let Some(address) = primary.clone() {
            if self.replication.link().is_none() {
                self.keyspace.budget().tokens.jump(RandomState::new().hash_one(()), txn.now());
            }
            if !self.keyspace.conditions().contains(Conditions::REPLICA) {
                self.replication.replicas.end_epoch(backlog.epoch());
            }
            let link = Link::new(address, txn.become_replica(&settings));
            self.replication.replace_link(Some(link));
            self.clients.all().iter().for_each(|client| _ = client.unblock(BlockState::Demoted));
            self.replication.replicas.wake_waiters();
        } else {
            if self.keyspace.conditions().contains(Conditions::REPLICA) {
                txn.become_primary(&settings)?;
                self.replication.replace_link(None);
                // The former primary and its other replicas stand near here, and may be away for long.
                self.replication.replicas.expect(None, backlog.start(), txn.instant());
            }
            if settings.sync_replicas > 0 {
                txn.start_backlog();
            }
        }
        self.settings.write().replicaof = primary;
        self.refresh_conditions();
        Ok(())
    }

    /// Call this when a link's state, an acknowledgement or a setting may have changed which requests are allowed.
    pub fn refresh_conditions(&self) {
        let _one_at_a_time = self.replication.refreshing.lock();
        let settings = &*self.settings();
        let is_replica = self.keyspace.conditions().contains(Conditions::REPLICA);
        let link = self.replication.link();
        let is_down = link.as_ref().is_some_and(|link| !link.is_up());
        let lacks_replicas = self.good_replicas(settings).is_some_and(|good| good < settings.min_replicas_to_write);
        for (condition, holds) in [
            (Conditions::READ_ONLY, is_replica && (settings.replica_read_only || settings.cluster_enabled)),
            (Conditions::NO_REPLICAS, !is_replica && lacks_replicas),
            (Conditions::PRIMARY_DOWN, is_down && !settings.replica_serve_stale_data),
            (Conditions::TOO_SMALL, link.is_some_and(|link| link.status().is_too_small)),
        ] {
            if self.keyspace.conditions().contains(condition) != holds {
                self.keyspace.set_conditions(condition, holds);
            }
        }
    }

    /// What replicas have acknowledged of the writes that this server made in `epoch`.
    pub fn acknowledgements(&self, epoch: Epoch) -> Acknowledgements {
        // The role is read second, so that an acknowledgement from after a change of role is never counted.
        let acks = self.replication.replicas.acknowledgements();
        let is_current =
            self.keyspace.backlog().epoch() == epoch && !self.keyspace.conditions().contains(Conditions::REPLICA);
        if is_current { acks } else { self.replication.replicas.final_acknowledgements(epoch) }
    }

    /// How many replicas lag by no more than `min-replicas-max-lag`, or `None` if that check is off.
    pub fn good_replicas(&self, settings: &Settings) -> Option<usize> {
        let lag_under = Duration::from_secs(settings.min_replicas_max_lag as u64 + 1);
        let is_on = settings.min_replicas_to_write > 0 && settings.min_replicas_max_lag > 0;
        is_on.then(|| self.replication.replicas.count_online(|it| self.clock.instant().since(it.acked_at) < lag_under))
    }
}
