//! The main thread's loop: it starts the workers, accepts connections, runs the ticks and handles signals.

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
use super::migration;
use super::reactor::Reactor;
use super::replication::Supervisor;
use super::worker::Worker;
use crate::clients::Notifier;
use crate::instance::Instance;
use crate::memory::WORKER_STACK;
use crate::sys;

/// How often periodic upkeep runs. The main thread wakes a worker for it, so workers need no timer of their own.
const TICK: Duration = Duration::from_millis(100);

const MAX_IDLE_TICK: Duration = Duration::from_secs(5);

const SUPERVISOR_STACK: usize = 256 << 10;

const SIGNALS: Token = Token(usize::MAX);
const NOTIFIER: Token = Token(usize::MAX - 1);

/// Serves until a signal or a client stops the server. `on_ready` is given the limit on connections.
pub fn serve(instance: &Instance, listeners: Vec<Listener>, on_ready: impl FnOnce(usize)) -> io::Result<()> {
    Supervisor::prepare(instance)?;
    instance.clients.listeners.get_or_init(|| listeners.iter().map(Listener::info).collect());
    instance.migration_transport.get_or_init(|| Box::<migration::Connections>::default());
    let supervisor = &Arc::<Supervisor>::default();
    thread::scope(|scope| {
        let builder = thread::Builder::new().name("replication".into()).stack_size(SUPERVISOR_STACK);
        builder.spawn_scoped(scope, || supervisor.run(instance))?;
        let result = serve_clients(instance, listeners, supervisor, on_ready);
        supervisor.stop(instance);
        result
    })
}

fn serve_clients(
    instance: &Instance,
    listeners: Vec<Listener>,
    supervisor: &Arc<Supervisor>,
    on_ready: impl FnOnce(usize),
) -> io::Result<()> {
    let threads = instance.settings().threads;
    thread::scope(|scope| {
        let mut admission = Admission::new(instance, instance.stats.of_thread(threads));
        let mut start = || {
            for number in 0..threads {
                let mut reactor = Reactor::new(Arc::clone(supervisor))?;
                admission.inboxes.push(Arc::clone(&reactor.inbox));
                let builder = thread::Builder::new().name(format!("worker {number}")).stack_size(WORKER_STACK);
                builder.spawn_scoped(scope, move || Worker::new(instance, &mut reactor, number).run())?;
            }
            Ok(())
        };
        let result = start().and_then(|()| run(&mut admission, listeners, on_ready));
        instance.stop();
        admission.inboxes.iter().for_each(|inbox| inbox.notifier.notify());
        result
    })
}

fn run(admission: &mut Admission, mut listeners: Vec<Listener>, on_ready: impl FnOnce(usize)) -> io::Result<()> {
    let instance = admission.instance;
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(16));
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM])?;
    poll.registry().register(&mut signals, SIGNALS, Interest::READABLE)?;
    // Check for signals from start-up only after registering, so that none is lost between the two handlers.
    if sys::signals::is_stop_requested() {
        return Ok(());
    }
    if sys::signals::was_reload_requested() {
        reload_certificates(instance, &mut listeners);
    }
    let waker = Waker::new(poll.registry(), NOTIFIER)?;
    // A failed wake-up can be ignored, since the next tick wakes this thread anyway.
    instance.acceptor_notifier.get_or_init(|| Notifier::new(move || drop(waker.wake())));
    for (number, listener) in listeners.iter().enumerate() {
        poll.registry().register(&mut SourceFd(&listener.socket.as_raw_fd()), Token(number), Interest::READABLE)?;
    }
    // Much of the code that has run so far will not run again, and its memory can hold data.
    sys::process::page_out_code();
    instance.keyspace.budget().refresh();
    on_ready(admission.max_clients());
    let (mut last_tick, mut ticks) = (Instant::now(), 0);
    let mut has_backlog = false;
    while !instance.is_stopping() {
        let interval = interval(instance, admission);
        let wait = if has_backlog { Duration::ZERO } else { interval.saturating_sub(last_tick.elapsed()) };
        match poll.poll(&mut events, Some(wait)) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        if events.iter().any(|event| event.token() == SIGNALS) {
            for signal in signals.pending() {
                match signal {
                    SIGHUP => reload_certificates(instance, &mut listeners),
                    _ => return Ok(()),
                }
            }
        }
        // Accept on every wake-up, since a connection that was left waiting for memory raises no second event.
        has_backlog = listeners.iter().filter(|listener| admission.accept_pending(listener)).count() > 0;
        if last_tick.elapsed() >= TICK {
            (last_tick, ticks) = (Instant::now(), ticks + 1);
            instance.tick();
            admission.tick();
            admission.inboxes[ticks % admission.inboxes.len()].request_upkeep();
        }
    }
    Ok(())
}

/// The time between ticks. It is longer on an idle server.
fn interval(instance: &Instance, admission: &Admission) -> Duration {
    if !instance.idle_tracker.is_idle() || instance.settings().timeout > 0 || admission.is_short_of_memory() {
        return TICK;
    }
    // Sleep for half of the time to the next expiry, so that the interval shrinks to `TICK` as the expiry nears.
    (instance.keyspace.next_expiry().since(instance.clock.now()) / 2).clamp(TICK, MAX_IDLE_TICK)
}

/// Open connections keep the certificates that they began with.
fn reload_certificates(instance: &Instance, listeners: &mut [Listener]) {
    let mut configs = listeners.iter_mut().filter_map(|listener| listener.tls.as_mut()).peekable();
    if configs.peek().is_none() {
        return;
    }
    let settings = instance.settings().clone();
    match certificates::load(&settings) {
        Ok(new) => {
            configs.for_each(|config| *config = Arc::clone(&new));
            tracing::info!("reloaded the TLS certificates");
        }
        Err(why) => tracing::warn!("kept the old TLS certificates: {why}"),
    }
}
