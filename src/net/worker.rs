//! A worker's loop: read from every ready connection, run what came, and write each its replies.

use std::sync::Arc;
use std::time::Duration;

use super::connection::Connection;
use super::reactor::Reactor;
use crate::clients::Client;
use crate::config::{Durability, Size};
use crate::instance::Instance;
use crate::keyspace::interlude;
use crate::memory::Buffer;
use crate::protocol::{BatchEntry, Runner, recycle};
use crate::stats::Counter;
use crate::time::Instant;

/// The most connections that are read before any is answered.
const BATCH: usize = 16;

/// The same, when answering means waiting for a sync.
const SYNCED_BATCH: usize = 1024;

/// How often idle clients are looked for.
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

pub struct Worker<'k> {
    instance: &'k Instance,
    reactor: &'k mut Reactor,
    number: usize,
    runner: Runner<'k>,
    /// What the connections of a batch have sent. Most requests are never copied anywhere else.
    input: Buffer,
    batch: Vec<Option<Box<Connection>>>,
    batch_size: usize,
    spare_lanes: Vec<BatchEntry<'static>>,
    next_sweep: Instant,
}

impl<'k> Worker<'k> {
    pub fn new(instance: &'k Instance, reactor: &'k mut Reactor, number: usize) -> Worker<'k> {
        let budget = instance.keyspace.budget();
        let syncs = instance.keyspace.tier().is_some_and(|tier| tier.durability == Durability::Always);
        Worker {
            instance,
            reactor,
            number,
            runner: Runner::new(instance, number, fastrand::u64(..)),
            input: Buffer::new(budget, budget.limits().worker_buffer()),
            batch: Vec::new(),
            batch_size: if syncs { SYNCED_BATCH } else { BATCH },
            spare_lanes: Vec::new(),
            next_sweep: Instant::default(),
        }
    }

    pub fn run(mut self) {
        while !self.instance.is_stopping() {
            self.turn(true);
        }
    }

    fn turn(&mut self, may_block: bool) {
        let mut due = self.reactor.wait(self.instance, may_block);
        self.runner.db.read_clock();
        let requests_before = self.runner.db.counters().get(Counter::Requests);
        while due > 0 {
            self.gather(&mut due);
            self.serve_batch();
            self.runner.db.restore_margin();
            // Afterwards, since a batch may outlast a lull and still set deadlines.
            if self.instance.idle_tracker.reset() {
                self.instance.acceptor_notifier.get().inspect(|notifier| notifier.notify());
            }
        }
        self.reactor.end_round();
        if self.reactor.should_tidy {
            let db = &mut self.runner.db;
            let requests = db.counters().get(Counter::Requests) - requests_before;
            // Keys stay as they are during a pause.
            self.reactor.should_tidy = !self.instance.pause.is_active(db.instant()) && db.tidy_after(requests);
            db.restore_margin();
            self.sweep();
            // The memory limit may have changed.
            let size = self.runner.db.limits().worker_buffer();
            self.input.set_base_capacity(size);
            self.runner.output.set_base_capacity(size);
        }
    }

    fn sweep(&mut self) {
        let now = self.runner.db.instant();
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            let timeout = self.instance.settings().timeout;
            if timeout > 0 {
                self.reactor.close_idle(self.instance, Duration::from_secs(timeout as u64));
            }
        }
    }

    fn gather(&mut self, due: &mut usize) {
        while *due > 0 && self.batch.len() < self.batch_size && self.input.len() <= self.input.base_capacity() / 2 {
            *due -= 1;
            if let Some(mut connection) = self.reactor.next() {
                let is_alone = connection.client().take_need_for_own_batch();
                if is_alone {
                    self.serve_batch();
                }
                if connection.receive(&mut self.input, &mut self.runner.db) {
                    self.batch.push(Some(connection));
                    if is_alone {
                        return;
                    }
                } else {
                    self.put_back(connection);
                }
            }
        }
    }

    fn serve_batch(&mut self) {
        let mut served = 0;
        while served < self.batch.len() {
            let mut lanes = recycle(std::mem::take(&mut self.spare_lanes));
            lanes.extend(self.batch[served..].iter_mut().flatten().map(|connection| connection.lane(&self.input)));
            let done = with_interludes(self.instance, self.reactor, self.number, || self.runner.run(&mut lanes));
            self.spare_lanes = recycle(lanes);
            let mut sent = 0;
            for at in served..served + done {
                let mut connection = self.batch[at].take().expect("a connection is served once");
                connection.respond(&self.input, &mut self.runner.output, &mut sent, &mut self.runner.db);
                self.put_back(connection);
            }
            self.runner.output.clear();
            served += done;
        }
        self.batch.clear();
        self.input.clear();
    }

    fn put_back(&mut self, mut connection: Box<Connection>) {
        let (budget, now) = (self.instance.keyspace.budget(), self.runner.db.instant());
        let clients = &self.instance.clients;
        let (next, is_starved) = (connection.plan(&self.runner.db, clients), connection.is_starved);
        self.reactor.put_back(self.instance, connection, next);
        if budget.quota_overrun() > 0 {
            self.close_dropped(&clients.recall_overdraft(budget, now));
        } else if is_starved && let culprits @ [_, ..] = &clients.look(budget, now)[..] {
            self.close_dropped(culprits);
        }
    }

    #[cold]
    fn close_dropped(&mut self, dropped: &[Arc<Client>]) {
        for client in dropped {
            self.runner.db.counters().add(Counter::ConnectionsShed, 1);
            let (peer, share) = (&client.connection.peer, Size(self.runner.db.limits().clients_share()));
            let held = Size(client.total_bytes());
            tracing::warn!(
                "dropped the client at {peer}: others needed its {held} of the {share} that clients may use"
            );
        }
        self.reactor.read_mail(self.instance);
    }
}

/// Runs a batch. If a long request in it calls for an interlude, a second worker on this thread serves the connections that
/// are still in the reactor.
fn with_interludes<R>(instance: &Instance, reactor: &mut Reactor, number: usize, batch: impl FnOnce() -> R) -> R {
    let (mut reactor, mut stand_in) = (Some(reactor), None);
    let mut serve_others = || {
        if let Some(reactor) = reactor.take() {
            stand_in = Some(Box::new(Worker::new(instance, reactor, number)));
        }
        stand_in.iter_mut().for_each(|worker| worker.turn(false));
    };
    interlude::offer(&mut serve_others, batch)
}
