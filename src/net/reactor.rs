//! A worker's event loop: its connections and timers, and the queue of connections that are due for a turn.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Poll, Token, Waker};
use parking_lot::Mutex;
use slab::Slab;

use super::connection::{Connection, NextTurn};
use super::raw_socket::{INTEREST, Readiness};
use super::replication::Supervisor;
use crate::clients::Notifier;
use crate::instance::Instance;
use crate::time::Instant;

const NOTIFIER: Token = Token(usize::MAX);

/// What other threads leave for a worker.
pub struct Inbox {
    pub notifier: Arc<Notifier>,
    accepted: Mutex<Vec<Connection>>,
    needs_upkeep: AtomicBool,
}

impl Inbox {
    pub fn deliver(&self, connection: Connection) {
        self.accepted.lock().push(connection);
        self.notifier.notify();
    }

    pub fn request_upkeep(&self) {
        self.needs_upkeep.store(true, Relaxed);
        self.notifier.notify();
    }
}

#[derive(Default)]
struct Slot {
    /// This is `None` while the worker is serving the connection.
    connection: Option<Box<Connection>>,
    /// The socket events since the connection was last served.
    readiness: Readiness,
    is_queued: bool,
    /// The connection's turn came while it was being served, so it is queued again when it is put back.
    missed_turn: bool,
    /// The connection was closed while queued. The slot is freed when it leaves the queue, so its key is not reused.
    is_closed: bool,
    timer: Option<Instant>,
}

pub struct Reactor {
    poll: Poll,
    events: Events,
    pub inbox: Arc<Inbox>,
    slots: Slab<Slot>,
    queue: VecDeque<usize>,
    timers: BTreeSet<(Instant, usize)>,
    pub needs_upkeep: bool,
    supervisor: Arc<Supervisor>,
}

impl Reactor {
    pub fn new(supervisor: Arc<Supervisor>) -> io::Result<Reactor> {
        let poll = Poll::new()?;
        let waker = Waker::new(poll.registry(), NOTIFIER)?;
        let notifier = Arc::new(Notifier::new(move || waker.wake().expect("a worker's event counter can be written")));
        Ok(Reactor {
            poll,
            events: Events::with_capacity(256),
            inbox: Arc::new(Inbox { notifier, accepted: Mutex::default(), needs_upkeep: AtomicBool::new(false) }),
            slots: Slab::new(),
            queue: VecDeque::new(),
            timers: BTreeSet::new(),
            needs_upkeep: false,
            supervisor,
        })
    }

    /// Waits until there is something to do, and returns how many connections are queued.
    pub fn wait(&mut self, instance: &Instance, may_block: bool) -> usize {
        let timeout = match self.timers.first() {
            _ if !may_block || self.needs_upkeep || !self.queue.is_empty() => Some(Duration::ZERO),
            first => first.map(|(time, _)| time.since(instance.clock.instant())),
        };
        if let Err(error) = self.poll.poll(&mut self.events, timeout) {
            assert!(error.kind() == io::ErrorKind::Interrupted, "cannot poll: {error}");
        }
        let mut is_notified = false;
        for event in &self.events {
            match self.slots.get_mut(event.token().0) {
                Some(slot) => {
                    slot.readiness.add(Readiness::from(event));
                    enqueue(&mut self.queue, slot, event.token().0);
                }
                None => is_notified = true,
            }
        }
        if is_notified {
            self.drain_inbox(instance);
        }
        while let Some(&(_, key)) = self.timers.first().filter(|(time, _)| *time <= instance.clock.instant()) {
            self.set_timer(key, None);
            enqueue(&mut self.queue, &mut self.slots[key], key);
        }
        self.queue.len()
    }

    /// Registers new connections, closes those that were killed and queues those that were woken.
    pub fn drain_inbox(&mut self, instance: &Instance) {
        self.needs_upkeep |= self.inbox.needs_upkeep.swap(false, Relaxed);
        let accepted = std::mem::take(&mut *self.inbox.accepted.lock());
        for connection in accepted {
            self.register(instance, Box::new(connection));
        }
        for key in self.inbox.notifier.take_woken() {
            let Some(slot) = self.slots.get_mut(key) else { continue };
            match slot.connection.take_if(|connection| connection.client().is_killed()) {
                Some(connection) => self.put_back(instance, connection, NextTurn::Close),
                None => enqueue(&mut self.queue, slot, key),
            }
        }
    }

    /// Closes the connections that have been idle for longer than `timeout`.
    pub fn close_idle(&mut self, instance: &Instance, timeout: Duration) {
        let now = instance.clock.instant();
        for key in 0..self.slots.capacity() {
            let Some(Slot { connection, is_queued, .. }) = self.slots.get_mut(key) else { continue };
            if let Some(mut idle) = connection.take_if(|connection| !*is_queued && connection.idle(now) > timeout) {
                idle.has_timed_out = true;
                self.put_back(instance, idle, NextTurn::Close);
            }
        }
    }

    fn register(&mut self, instance: &Instance, connection: Box<Connection>) {
        let key = self.slots.insert(Slot::default());
        connection.client().slot.store(key, Relaxed);
        let descriptor = connection.client().connection.descriptor;
        let registered = self.poll.registry().register(&mut SourceFd(&descriptor), Token(key), INTEREST);
        self.put_back(instance, connection, if registered.is_ok() { NextTurn::Again } else { NextTurn::Close });
    }

    /// Takes the connection at the head of the queue, unless it is closed or being served. Return it with `put_back`.
    pub fn next(&mut self) -> Option<Box<Connection>> {
        let key = self.queue.pop_front()?;
        let slot = &mut self.slots[key];
        if slot.is_closed {
            self.slots.remove(key);
            return None;
        }
        slot.is_queued = false;
        slot.missed_turn = slot.connection.is_none();
        let mut connection = slot.connection.take()?;
        connection.socket.raw.readiness.add(std::mem::take(&mut slot.readiness));
        Some(connection)
    }

    pub fn put_back(&mut self, instance: &Instance, connection: Box<Connection>, next: NextTurn) {
        let key = connection.client().slot.load(Relaxed);
        let next = if connection.client().is_killed() { NextTurn::Close } else { next };
        self.set_timer(key, if let NextTurn::At(time) = next { Some(time) } else { None });
        let slot = &mut self.slots[key];
        if matches!(next, NextTurn::Close | NextTurn::HandOver) {
            if next == NextTurn::Close {
                instance.remove_client(connection.client(), connection.close_reason());
            } else {
                // If this fails, the socket's events only wake the worker for nothing.
                self.poll.registry().deregister(&mut SourceFd(&connection.client().connection.descriptor)).ok();
                self.supervisor.adopt(instance, connection.into_replica());
            }
            slot.is_closed = true;
            if !slot.is_queued {
                self.slots.remove(key);
            }
            return;
        }
        slot.connection = Some(connection);
        if std::mem::take(&mut slot.missed_turn) || next == NextTurn::Again {
            enqueue(&mut self.queue, slot, key);
        }
    }

    fn set_timer(&mut self, key: usize, timer: Option<Instant>) {
        let old = std::mem::replace(&mut self.slots[key].timer, timer);
        if old != timer {
            old.map(|time| self.timers.remove(&(time, key)));
            self.timers.extend(timer.map(|time| (time, key)));
        }
    }
}

fn enqueue(queue: &mut VecDeque<usize>, slot: &mut Slot, key: usize) {
    if !std::mem::replace(&mut slot.is_queued, true) {
        queue.push_back(key);
    }
}
