//! A worker's connections, and which of them have something to do.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Poll, Token, Waker};
use parking_lot::Mutex;

use super::connection::{Connection, Next};
use super::socket::{INTEREST, Readiness};
use crate::clients::Notifier;
use crate::instance::Instance;
use crate::time::Instant;

const NOTIFIER: Token = Token(usize::MAX);

/// What other threads leave for a worker.
pub struct Inbox {
    pub notifier: Arc<Notifier>,
    arrivals: Mutex<Vec<Connection>>,
    should_tidy: AtomicBool,
}

impl Inbox {
    pub fn deliver(&self, connection: Connection) {
        self.arrivals.lock().push(connection);
        self.notifier.notify();
    }

    pub fn ask_to_tidy(&self) {
        self.should_tidy.store(true, Relaxed);
        self.notifier.notify();
    }
}

#[derive(Default)]
struct Slot {
    /// Absent while it is being served, too.
    connection: Option<Box<Connection>>,
    /// What the system has reported since it was last served.
    readiness: Readiness,
    is_queued: bool,
    /// Its turn came while it was being served.
    missed_turn: bool,
    alarm: Option<Instant>,
}

pub struct Reactor {
    poll: Poll,
    events: Events,
    inbox: Arc<Inbox>,
    slots: Vec<Slot>,
    vacant: Vec<usize>,
    queue: VecDeque<usize>,
    alarms: BTreeSet<(Instant, usize)>,
    pub should_tidy: bool,
}

impl Reactor {
    pub fn new() -> io::Result<Reactor> {
        let poll = Poll::new()?;
        let waker = Waker::new(poll.registry(), NOTIFIER)?;
        let notifier = Arc::new(Notifier::new(move || waker.wake().expect("a worker's event counter can be written")));
        Ok(Reactor {
            poll,
            events: Events::with_capacity(256),
            inbox: Arc::new(Inbox { notifier, arrivals: Mutex::default(), should_tidy: AtomicBool::new(false) }),
            slots: Vec::new(),
            vacant: Vec::new(),
            queue: VecDeque::new(),
            alarms: BTreeSet::new(),
            should_tidy: false,
        })
    }

    pub fn inbox(&self) -> Arc<Inbox> {
        Arc::clone(&self.inbox)
    }

    /// Waits until there is something to do, and returns how many connections are queued.
    pub fn wait(&mut self, instance: &Instance, may_block: bool) -> usize {
        let timeout = match self.alarms.first() {
            _ if !may_block || self.should_tidy || !self.queue.is_empty() => Some(Duration::ZERO),
            first => first.map(|(time, _)| time.since(instance.clock.instant())),
        };
        if let Err(error) = self.poll.poll(&mut self.events, timeout) {
            assert!(error.kind() == io::ErrorKind::Interrupted, "cannot poll: {error}");
        }
        let mut has_pushes = false;
        for event in &self.events {
            match self.slots.get_mut(event.token().0) {
                Some(slot) => {
                    slot.readiness.add(Readiness::from(event));
                    enqueue(&mut self.queue, slot, event.token().0);
                }
                None => has_pushes = true,
            }
        }
        if has_pushes {
            self.read_mail(instance);
        }
        while let Some(&(_, number)) = self.alarms.first().filter(|(time, _)| *time <= instance.clock.instant()) {
            self.set_alarm(number, None);
            enqueue(&mut self.queue, &mut self.slots[number], number);
        }
        self.queue.len()
    }

    /// Call this when all that `wait` found has been served.
    pub fn end_round(&self) {
        self.inbox.notifier.end_round();
    }

    /// Adopts new connections, closes the killed and queues the woken.
    pub fn read_mail(&mut self, instance: &Instance) {
        self.should_tidy |= self.inbox.should_tidy.swap(false, Relaxed);
        let arrivals = std::mem::take(&mut *self.inbox.arrivals.lock());
        for connection in arrivals {
            self.adopt(instance, Box::new(connection));
        }
        for number in self.inbox.notifier.take_woken() {
            let Some(slot) = self.slots.get_mut(number) else { continue };
            match slot.connection.take_if(|connection| connection.client().is_killed()) {
                Some(connection) => self.put_back(instance, connection, Next::Close),
                None => enqueue(&mut self.queue, slot, number),
            }
        }
    }

    /// Closes the connections that have been idle for longer than `timeout`.
    pub fn close_idle(&mut self, instance: &Instance, timeout: Duration) {
        let now = instance.clock.instant();
        for number in 0..self.slots.len() {
            let Slot { connection, is_queued, .. } = &mut self.slots[number];
            if let Some(idle) = connection.take_if(|connection| !*is_queued && connection.idle(now) > timeout) {
                self.put_back(instance, idle, Next::Close);
            }
        }
    }

    fn adopt(&mut self, instance: &Instance, connection: Box<Connection>) {
        let number = self.vacant.pop().unwrap_or_else(|| {
            self.slots.push(Slot::default());
            self.slots.len() - 1
        });
        connection.client().slot.store(number, Relaxed);
        let registered =
            self.poll.registry().register(&mut SourceFd(&connection.socket.descriptor()), Token(number), INTEREST);
        self.put_back(instance, connection, if registered.is_ok() { Next::Again } else { Next::Close });
    }

    /// Takes out the connection at the head of the queue, if it still exists.
    pub fn next(&mut self) -> Option<Box<Connection>> {
        let slot = &mut self.slots[self.queue.pop_front()?];
        slot.is_queued = false;
        slot.missed_turn = slot.connection.is_none();
        let mut connection = slot.connection.take()?;
        connection.socket.readiness.add(std::mem::take(&mut slot.readiness));
        Some(connection)
    }

    pub fn put_back(&mut self, instance: &Instance, connection: Box<Connection>, next: Next) {
        let number = connection.client().slot.load(Relaxed);
        self.set_alarm(number, if let Next::At(time) = next { Some(time) } else { None });
        let slot = &mut self.slots[number];
        if next == Next::Close || connection.client().is_killed() {
            instance.clients.remove(connection.client());
            slot.readiness = Readiness::default();
            self.vacant.push(number);
            return;
        }
        slot.connection = Some(connection);
        if std::mem::take(&mut slot.missed_turn) || next == Next::Again {
            enqueue(&mut self.queue, slot, number);
        }
    }

    fn set_alarm(&mut self, number: usize, alarm: Option<Instant>) {
        let old = std::mem::replace(&mut self.slots[number].alarm, alarm);
        if old != alarm {
            old.map(|time| self.alarms.remove(&(time, number)));
            self.alarms.extend(alarm.map(|time| (time, number)));
        }
    }
}

fn enqueue(queue: &mut VecDeque<usize>, slot: &mut Slot, number: usize) {
    if !std::mem::replace(&mut slot.is_queued, true) {
        queue.push_back(number);
    }
}
