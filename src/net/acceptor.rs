//! The main thread's loop: it starts the workers, deals connections to them, keeps time and watches for signals.

use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token, Waker};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook_mio::v1_0::Signals;

use super::connection::Connection;
use super::listener::Listener;
use super::reactor::{Inbox, Reactor};
use super::socket::Socket;
use super::worker::Worker;
use crate::clients::{Doorbell, Origin};
use crate::instance::Instance;
use crate::memory::WORKER_STACK;
use crate::protocol;
use crate::stats::{Counter, Counters};
use crate::sys::process;

/// How often background work starts. Workers are woken for it, so they need no timer of their own.
const TICK: Duration = Duration::from_millis(100);

/// Descriptors kept for all that is not a client.
const OTHER_FILES: usize = 32;

/// And for the files of the log, beyond those that it has.
const LOG_FILES: usize = 64;

const SIGNALS: Token = Token(usize::MAX);
const DOORBELL: Token = Token(usize::MAX - 1);

/// Serves until a signal or a client stops the server. Calls `on_ready` with the most clients it will admit.
pub fn serve(instance: &Instance, listeners: Vec<Listener>, on_ready: impl FnOnce(usize)) -> io::Result<()> {
    let threads = instance.settings().threads;
    thread::scope(|scope| {
        let mut acceptor = Acceptor {
            instance,
            counters: instance.stats.of_thread(threads),
            inboxes: Vec::new(),
            dealt: 0,
            open_files: 0,
        };
        let mut start = || {
            for number in 0..threads {
                let mut reactor = Reactor::new()?;
                acceptor.inboxes.push(reactor.inbox());
                let builder = thread::Builder::new().name(format!("worker {number}")).stack_size(WORKER_STACK);
                builder.spawn_scoped(scope, move || Worker::new(instance, &mut reactor, number).run())?;
            }
            Ok(())
        };
        let result = start().and_then(|()| acceptor.run(listeners, on_ready));
        instance.stop();
        acceptor.inboxes.iter().for_each(|inbox| inbox.doorbell.ring());
        result
    })
}

struct Acceptor<'a> {
    instance: &'a Instance,
    counters: &'a Counters,
    inboxes: Vec<Arc<Inbox>>,
    dealt: usize,
    open_files: usize,
}

impl Acceptor<'_> {
    fn run(&mut self, mut listeners: Vec<Listener>, on_ready: impl FnOnce(usize)) -> io::Result<()> {
        let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(16));
        let mut signals = Signals::new([SIGINT, SIGTERM])?;
        poll.registry().register(&mut signals, SIGNALS, Interest::READABLE)?;
        let waker = Waker::new(poll.registry(), DOORBELL)?;
        // If ringing fails, the next tick does as well.
        self.instance.doorbell.get_or_init(|| Doorbell::new(move || drop(waker.wake())));
        for (number, listener) in listeners.iter_mut().enumerate() {
            poll.registry().register(&mut listener.socket, Token(number), Interest::READABLE)?;
        }
        self.instance.keyspace.budget().review();
        on_ready(self.max_clients());
        let (mut next_tick, mut ticks) = (Instant::now() + TICK, 0);
        while !self.instance.is_stopping() {
            match poll.poll(&mut events, Some(next_tick.saturating_duration_since(Instant::now()))) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
            if events.iter().any(|event| event.token() == SIGNALS) && signals.pending().next().is_some() {
                break;
            }
            // On a tick too, since a connection that failed for want of descriptors raises no second event.
            listeners.iter().for_each(|listener| self.accept_all(listener));
            if Instant::now() >= next_tick {
                (next_tick, ticks) = (Instant::now() + TICK, ticks + 1);
                self.instance.keyspace.budget().review();
                self.instance.stats.measure_rate(self.instance.clock.now());
                self.inboxes[ticks % self.inboxes.len()].ask_to_tidy();
            }
        }
        Ok(())
    }

    fn max_clients(&mut self) -> usize {
        let log_files = self.instance.keyspace.tier().map_or(0, |tier| tier.log.files.count() + LOG_FILES);
        let (wanted, others) = (self.instance.max_clients(), OTHER_FILES + log_files + 2 * self.inboxes.len());
        if self.open_files < wanted + others {
            self.open_files = process::allow_open_files(wanted + others);
        }
        wanted.min(self.open_files.saturating_sub(others).max(1))
    }

    fn accept_all(&mut self, listener: &Listener) {
        loop {
            match listener.socket.accept() {
                Ok((stream, peer)) => self.admit(listener, stream, peer.to_string()),
                Err(error) if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::ConnectionAborted) => {}
                Err(_) => return,
            }
        }
    }

    fn admit(&mut self, listener: &Listener, mut stream: TcpStream, peer: String) {
        if self.instance.clients.count() >= self.max_clients() {
            self.counters.add(Counter::ConnectionsRejected, 1);
            // The client is going either way, so a failure to tell it changes nothing.
            stream.write_all(protocol::too_many_clients(listener.dialect)).ok();
            return;
        }
        self.counters.add(Counter::ConnectionsReceived, 1);
        stream.set_nodelay(true).ok();
        let local = stream.local_addr().unwrap_or(listener.address).to_string();
        let origin = Origin { dialect: listener.dialect, peer, local, descriptor: stream.as_raw_fd() };
        let inbox = &self.inboxes[self.dealt % self.inboxes.len()];
        self.dealt += 1;
        let client = self.instance.clients.add(origin, Arc::clone(&inbox.doorbell), self.instance.clock.now());
        inbox.deliver(Connection::new(Socket::new(stream), client, self.instance.keyspace.budget()));
    }
}
