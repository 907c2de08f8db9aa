//! `FAILOVER`: handing the primary's role to a replica without losing a write.
//!
//! Writes are paused until a replica has acknowledged all of the stream. This server then becomes that replica's
//! replica, and its `PSYNC` asks the other to take over.

use super::Instance;
use super::replication::{Failover, Replica, ReplicaState};
use crate::config::PrimaryAddress;
use crate::error::Result;
use crate::keyspace::Transaction;

impl Instance {
    pub fn begin_failover(&self, failover: Failover) {
        match &failover.target {
            Some(target) => tracing::info!("failing over to {target}"),
            None => tracing::info!("failing over to the first replica that catches up"),
        }
        *self.replication.failover.lock() = Some(failover);
        self.keyspace.pause.set_failing_over(true);
        self.replication.wake_supervisor();
    }

    /// The replica that can take over now, if a failover is waiting for one.
    pub fn failover_successor(&self) -> Option<PrimaryAddress> {
        let failover = self.replication.failover.lock().clone().filter(|failover| !failover.has_switched)?;
        if failover.is_forced && self.clock.instant() >= failover.deadline {
            return failover.target;
        }
        if self.awaits_sync_replicas(&failover) {
            return None;
        }
        let is_ready = |replica: &Replica| {
            let status = *replica.status();
            let is_wanted = failover.target.as_ref().is_none_or(|target| *target == replica.address);
            is_wanted && status.state == ReplicaState::Online && status.acked == self.keyspace.backlog().end()
        };
        let replicas = self.replication.replicas.all();
        replicas.iter().find(|replica| replica.acknowledges && is_ready(replica)).map(|it| it.address.clone())
    }

    /// Whether writes may still get the acknowledgements that `sync-replicas` asks for, which a switch would cut off.
    fn awaits_sync_replicas(&self, failover: &Failover) -> bool {
        let (policy, replicas) = (&self.replication.sync_policy, &self.replication.replicas);
        let end = self.keyspace.backlog().end();
        self.clock.instant() < failover.deadline.min(failover.began_at + policy.timeout())
            && replicas.count_online(|it| it.acked == end) < policy.replicas().min(replicas.count_online(|_| true))
    }

    /// Becomes the successor's replica, or gives up at the deadline. All keys must be locked, so no write is under way.
    pub fn advance_failover(&self, txn: &mut Transaction) -> Result<()> {
        let is_late = |failover: &Failover| !failover.has_switched && self.clock.instant() >= failover.deadline;
        if let Some(successor) = self.failover_successor() {
            // The link's thread looks at the failover as soon as it has connected, so it has to wait for this lock.
            let mut failover = self.replication.failover.lock();
            self.set_primary(txn, Some(successor))?;
            failover.iter_mut().for_each(|failover| failover.has_switched = true);
        } else if self.replication.failover.lock().as_ref().is_some_and(is_late) {
            self.end_failover(Err("no replica caught up in time"));
        }
        Ok(())
    }

    /// Ends a failover with this server as the primary. All keys must be locked.
    pub fn abort_failover(&self, txn: &mut Transaction, cause: &str) -> Result<()> {
        if self.is_handing_over() {
            self.set_primary(txn, None)?;
        }
        self.end_failover(Err(cause));
        Ok(())
    }

    /// Whether the link to the primary has to ask it to take over.
    pub fn is_handing_over(&self) -> bool {
        self.replication.failover.lock().as_ref().is_some_and(|failover| failover.has_switched)
    }

    pub fn end_failover(&self, outcome: Result<(), &str>) {
        if self.replication.failover.lock().take().is_some() {
            self.keyspace.pause.set_failing_over(false);
            match outcome {
                Ok(()) => tracing::info!("the failover is done"),
                Err(cause) => tracing::warn!("the failover was called off: {cause}"),
            }
        }
    }
}
