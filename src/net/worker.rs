//! A worker's loop: read from the ready connections, run their requests as a batch, and write the replies.

use std::sync::Arc;
use std::time::Duration;

use super::connection::Connection;
use super::reactor::Reactor;
use crate::clients::Client;
use crate::config::{Durability, Size};
use crate::instance::Instance;
use crate::keyspace::with_yield_handler;
use crate::memory::Buffer;
use crate::protocol::{BatchEntry, Runner, recycle};
use crate::stats::Counter;
use crate::time::Instant;

/// The most connections that are read before any is answered.
const BATCH_SIZE: usize = 16;

/// The batch size when replies wait for a disk sync, which a whole batch shares.
const SYNCED_BATCH_SIZE: usize = 1024;

const IDLE_CHECK_INTERVAL: Duration = Duration::from_millis(500);

pub struct Worker<'k> {
    instance: &'k Instance,
    reactor: &'k mut Reactor,
    number: usize,
    runner: Runner<'k>,
    /// The input of all connections in a batch. Most requests are never copied anywhere else.
    input: Buffer,
    batch: Vec<Option<Box<Connection>>>,
    spare_entries: Vec<BatchEntry<'static>>,
    next_idle_check: Instant,
}

impl<'k> Worker<'k> {
    pub fn new(instance: &'k Instance, reactor: &'k mut Reactor, number: usize) -> Worker<'k> {
        let budget = instance.keyspace.budget();
        Worker {
            instance,
            reactor,
            number,
            runner: Runner::new(instance, number, fastrand::u64(..)),
            input: Buffer::new(budget, budget.limits().worker_buffer()),
            batch: Vec::new(),
            spare_entries: Vec::new(),
            next_idle_check: Instant::default(),
        }
    }

    pub fn run(mut self) {
        while !self.instance.is_stopping() {
            self.turn(true);
        }
    }

    fn turn(&mut self, may_block: bool) {
        let mut due = self.reactor.wait(self.instance, may_block);
        self.runner.executor.read_clock();
        let requests_before = self.runner.executor.counters().get(Counter::Requests);
        while due > 0 {
            self.fill_batch(&mut due);
            self.serve_batch();
            self.runner.executor.restore_margin();
            // Wake the main thread after the batch: it may have gone to sleep meanwhile, and would miss new deadlines.
            if self.instance.idle_tracker.reset() {
                self.instance.acceptor_notifier.get().inspect(|notifier| notifier.notify());
            }
        }
        self.reactor.inbox.notifier.end_round();
        if self.reactor.needs_upkeep {
            let executor = &mut self.runner.executor;
            let requests = executor.counters().get(Counter::Requests) - requests_before;
            // Active expiry stops during `CLIENT PAUSE`.
            let is_paused = self.instance.keyspace.pause.is_active(executor.instant());
            self.reactor.needs_upkeep = !is_paused && executor.expire_keys(requests);
            executor.restore_margin();
            self.close_idle_clients();
            // The memory limit may have changed.
            let size = self.runner.executor.limits().worker_buffer();
            self.input.set_base_capacity(size);
            self.runner.output.set_base_capacity(size);
        }
    }

    fn close_idle_clients(&mut self) {
        let now = self.runner.executor.instant();
        if now >= self.next_idle_check {
            self.next_idle_check = now + IDLE_CHECK_INTERVAL;
            let timeout = self.instance.settings().timeout;
            if timeout > 0 {
                self.reactor.close_idle(self.instance, Duration::from_secs(timeout as u64));
            }
        }
    }

    fn fill_batch(&mut self, due: &mut usize) {
        let syncs = self.instance.keyspace.tier().is_some_and(|tier| tier.durability() == Durability::Always);
        let batch_size = if syncs { SYNCED_BATCH_SIZE } else { BATCH_SIZE };
        while *due > 0 && self.batch.len() < batch_size && self.input.len() <= self.input.base_capacity() / 2 {
            *due -= 1;
            let Some(mut connection) = self.reactor.next() else { continue };
            let is_alone = connection.client().take_need_for_own_batch();
            if is_alone {
                self.serve_batch();
            }
            if connection.receive(&mut self.input, &mut self.runner.executor) {
                self.batch.push(Some(connection));
                if is_alone {
                    return;
                }
            } else {
                self.put_back(connection);
            }
        }
    }

    fn serve_batch(&mut self) {
        let mut served = 0;
        while served < self.batch.len() {
            let mut entries = recycle(std::mem::take(&mut self.spare_entries));
            let unserved = self.batch[served..].iter_mut().flatten();
            entries.extend(unserved.map(|connection| connection.batch_entry(&self.input)));
            let done = with_nested_worker(self.instance, self.reactor, self.number, || self.runner.run(&mut entries));
            self.spare_entries = recycle(entries);
            let mut sent = 0;
            for at in served..served + done {
                let mut connection = self.batch[at].take().expect("a connection is served once");
                connection.respond(&self.input, &mut self.runner.output, &mut sent, &mut self.runner.executor);
                self.put_back(connection);
            }
            self.runner.output.clear();
            served += done;
        }
        self.batch.clear();
        self.input.clear();
    }

    fn put_back(&mut self, mut connection: Box<Connection>) {
        let (budget, now) = (self.instance.keyspace.budget(), self.runner.executor.instant());
        let clients = &self.instance.clients;
        let (next, is_starved) = (connection.end_turn(&mut self.runner.executor, self.instance), connection.is_starved);
        self.reactor.put_back(self.instance, connection, next);
        if budget.quota_overrun() > 0 {
            self.close_evicted(&clients.evict_for_overrun(budget, now));
        } else if is_starved && let evicted @ [_, ..] = &clients.evict_slow(budget, now)[..] {
            self.close_evicted(evicted);
        }
    }

    #[cold]
    fn close_evicted(&mut self, evicted: &[Arc<Client>]) {
        for client in evicted {
            self.runner.executor.counters().add(Counter::ConnectionsShed, 1);
            let (peer, share) = (&client.connection.peer, Size(self.runner.executor.limits().clients_share()));
            let held = Size(client.total_bytes());
            tracing::warn!(
                "dropped the client at {peer}: others needed its {held} of the {share} that clients may use"
            );
        }
        self.reactor.drain_inbox(self.instance);
    }
}

/// Runs `batch`. Whenever a suspended request in it yields, a nested worker on the same thread serves the connections
/// that are still in the reactor.
fn with_nested_worker<R>(instance: &Instance, reactor: &mut Reactor, number: usize, batch: impl FnOnce() -> R) -> R {
    let (mut reactor, mut nested_worker) = (Some(reactor), None);
    let mut serve_others = |may_block| {
        if let Some(reactor) = reactor.take() {
            nested_worker = Some(Box::new(Worker::new(instance, reactor, number)));
        }
        nested_worker.iter_mut().for_each(|worker| worker.turn(may_block));
    };
    with_yield_handler(&mut serve_others, batch)
}
