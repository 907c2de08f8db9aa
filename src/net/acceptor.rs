//! The main thread's loop: it starts the workers, deals connections to them, keeps time and watches for signals.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook_mio::v1_0::Signals;

use super::admission::Admission;
use super::certificates;
use super::listener::Listener;
use super::reactor::Reactor;
use super::worker::Worker;
use crate::clients::Notifier;
use crate::instance::Instance;
use crate::memory::WORKER_STACK;
use crate::sys;

/// How often background work starts. Workers are woken for it, so they need no timer of their own.
const TICK: Duration = Duration::from_millis(100);

/// The longest time between ticks on an idle server.
const DOZE: Duration = Duration::from_secs(5);

const SIGNALS: Token = Token(usize::MAX);
const NOTIFIER: Token = Token(usize::MAX - 1);

/// Serves until a signal or a client stops the server. Calls `on_ready` with the most clients it will admit.
pub fn serve(instance: &Instance, listeners: Vec<Listener>, on_ready: impl FnOnce(usize)) -> io::Result<()> {
    let threads = instance.settings().threads;
    thread::scope(|scope| {
        let mut acceptor =
            Acceptor { instance, admission: Admission::new(instance, instance.stats.of_thread(threads)) };
        let mut start = || {
            for number in 0..threads {
                let mut reactor = Reactor::new()?;
                acceptor.admission.inboxes.push(reactor.inbox());
                let builder = thread::Builder::new().name(format!("worker {number}")).stack_size(WORKER_STACK);
                builder.spawn_scoped(scope, move || Worker::new(instance, &mut reactor, number).run())?;
            }
            Ok(())
        };
        let result = start().and_then(|()| acceptor.run(listeners, on_ready));
        instance.stop();
        acceptor.admission.inboxes.iter().for_each(|inbox| inbox.notifier.notify());
        result
    })
}

struct Acceptor<'a> {
    instance: &'a Instance,
    admission: Admission<'a>,
}

impl Acceptor<'_> {
    fn run(&mut self, mut listeners: Vec<Listener>, on_ready: impl FnOnce(usize)) -> io::Result<()> {
        let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(16));
        let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM])?;
        poll.registry().register(&mut signals, SIGNALS, Interest::READABLE)?;
        // Earlier signals are looked for only now, so that none falls between the two ways of catching them.
        if sys::signals::is_stop_requested() {
            return Ok(());
        }
        if sys::signals::was_reload_requested() {
            self.reload_certificates(&mut listeners);
        }
        let waker = Waker::new(poll.registry(), NOTIFIER)?;
        // If ringing fails, the next tick does as well.
        self.instance.acceptor_notifier.get_or_init(|| Notifier::new(move || drop(waker.wake())));
        for (number, listener) in listeners.iter().enumerate() {
            poll.registry().register(&mut SourceFd(&listener.socket.as_raw_fd()), Token(number), Interest::READABLE)?;
        }
        // Much of the code that has run so far will not run again, and its memory can hold data.
        sys::process::page_out_code();
        self.instance.keyspace.budget().refresh();
        on_ready(self.admission.max_clients());
        let (mut last_tick, mut ticks) = (Instant::now(), 0);
        let mut is_crowded = false;
        while !self.instance.is_stopping() {
            let interval = self.interval();
            let pause = if is_crowded { Duration::ZERO } else { interval.saturating_sub(last_tick.elapsed()) };
            match poll.poll(&mut events, Some(pause)) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
            if events.iter().any(|event| event.token() == SIGNALS) {
                for signal in signals.pending() {
                    match signal {
                        SIGHUP => self.reload_certificates(&mut listeners),
                        _ => return Ok(()),
                    }
                }
            }
            // On a tick too, since a connection that failed for want of memory raises no second event.
            is_crowded = listeners.iter().filter(|listener| self.admission.answer(listener)).count() > 0;
            if last_tick.elapsed() >= TICK {
                (last_tick, ticks) = (Instant::now(), ticks + 1);
                self.instance.tick();
                self.admission.tick();
                self.admission.inboxes[ticks % self.admission.inboxes.len()].ask_to_tidy();
            }
        }
        Ok(())
    }

    /// How long after one tick the next is needed.
    fn interval(&self) -> Duration {
        let instance = self.instance;
        if !instance.idle_tracker.is_idle() || instance.settings().timeout > 0 || self.admission.is_holding_back() {
            return TICK;
        }
        // Half, so that the waits shorten to a tick as the time comes near.
        (instance.keyspace.next_expiry().since(instance.clock.now()) / 2).clamp(TICK, DOZE)
    }

    /// Connections that are open keep the certificates that they began with.
    fn reload_certificates(&self, listeners: &mut [Listener]) {
        let mut configs = listeners.iter_mut().filter_map(|listener| listener.tls.as_mut()).peekable();
        if configs.peek().is_none() {
            return;
        }
        let settings = self.instance.settings().clone();
        match certificates::load(&settings) {
            Ok(new) => {
                configs.for_each(|config| *config = Arc::clone(&new));
                tracing::info!("reloaded the TLS certificates");
            }
            Err(why) => tracing::warn!("kept the old TLS certificates: {why}"),
        }
    }
}
