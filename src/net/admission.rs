//! Admission: accepts each new connection and assigns it to a worker, or tells the client why it is refused.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;
use socket2::{SockAddr, Socket as Stream, TcpKeepalive};

use super::connection::Connection;
use super::http;
use super::listener::Listener;
use super::reactor::Inbox;
use super::socket::Socket;
use super::tls::Tls;
use crate::clients::ConnectionInfo;
use crate::instance::Instance;
use crate::protocol;
use crate::stats::{Counter, Counters};
use crate::sys::process;

/// File descriptors that are kept for everything other than clients and the log.
const OTHER_FILES: usize = 32;

/// File descriptors that are kept for the log to grow by.
const LOG_FILES: usize = 64;

/// Refusing a TLS client takes a handshake, so this many connections beyond the limit are let in to be refused.
const MAX_TLS_REFUSALS: usize = 8;

/// The TLS record of a fatal `internal_error` alert, which can be sent without a handshake.
const TLS_ALERT: &[u8] = &[21, 3, 3, 0, 2, 2, 80];

/// The most connections that are accepted from one listener before signals and ticks get a turn.
const MAX_BURST: usize = 256;

/// For how many ticks new connections wait for memory before they are refused. Ticks, unlike the clock, do not advance
/// while the process is stopped.
const MAX_SHORTAGE_TICKS: u32 = 30;

pub struct Admission<'a> {
    pub instance: &'a Instance,
    counters: &'a Counters,
    pub inboxes: Vec<Arc<Inbox>>,
    assigned: usize,
    open_files: usize,
    /// This is closed when descriptors run out, so that one more client can be accepted and sent a refusal.
    spare_file: Option<File>,
    /// Each TLS session holds a clone, so the reference count gives the number of sessions.
    tls_counter: Arc<()>,
    has_logged_denial: bool,
    /// For how many ticks there has been no memory for another connection.
    shortage_ticks: Option<u32>,
}

impl<'a> Admission<'a> {
    pub fn new(instance: &'a Instance, counters: &'a Counters) -> Admission<'a> {
        Admission {
            instance,
            counters,
            inboxes: Vec::new(),
            assigned: 0,
            open_files: 0,
            spare_file: spare_file(),
            tls_counter: Arc::new(()),
            has_logged_denial: false,
            shortage_ticks: None,
        }
    }

    pub fn max_clients(&mut self) -> usize {
        let for_metrics = if self.instance.settings().metrics_port == 0 { 0 } else { http::MAX_CONNECTIONS };
        let log_files = self.instance.keyspace.tier().map_or(0, |tier| tier.log.files.count() + LOG_FILES);
        let wanted = self.instance.max_clients();
        let others = OTHER_FILES + log_files + for_metrics + MAX_TLS_REFUSALS + 2 * self.inboxes.len();
        if self.open_files < wanted + others {
            self.open_files = process::allow_open_files(wanted + others);
        }
        wanted.min(self.open_files.saturating_sub(others).max(1))
    }

    /// Admits or refuses the connections that wait at `listener`, and returns whether there may be more.
    pub fn accept_pending(&mut self, listener: &Listener) -> bool {
        let is_transient =
            |error: io::Error| matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::ConnectionAborted);
        (0..MAX_BURST).all(|_| !self.awaits_memory() && self.accept(listener).err().is_none_or(is_transient))
    }

    /// Whether to pause accepting. Only workers free memory, and connections can arrive faster than they free it.
    fn awaits_memory(&mut self) -> bool {
        let is_short = !self.instance.keyspace.budget().fits_in_margin(0);
        self.shortage_ticks = is_short.then(|| self.shortage_ticks.unwrap_or(0));
        self.shortage_ticks.is_some_and(|ticks| ticks < MAX_SHORTAGE_TICKS)
    }

    pub fn is_short_of_memory(&self) -> bool {
        self.shortage_ticks.is_some()
    }

    pub fn tick(&mut self) {
        self.shortage_ticks = self.shortage_ticks.map(|ticks| ticks.saturating_add(1));
    }

    fn accept(&mut self, listener: &Listener) -> io::Result<()> {
        match accept(listener) {
            Ok((stream, peer)) => self.admit(listener, stream, &peer),
            Err(error) if matches!(Errno::from_io_error(&error), Some(Errno::MFILE | Errno::NFILE)) => {
                self.spare_file = None;
                let refusal = protocol::too_many_clients(listener.dialect);
                let refused = accept(listener).map(|(stream, _)| reject(listener, stream, refusal));
                self.spare_file = spare_file();
                refused?;
                self.counters.add(Counter::ConnectionsRejected, 1);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn admit(&mut self, listener: &Listener, stream: Stream, peer: &SockAddr) {
        let excess = self.excess(listener);
        let too_many = excess.map(|_| protocol::too_many_clients(listener.dialect).into());
        let refusal = self.protected_mode_denial(listener, peer).or(too_many);
        let outcome = if refusal.is_some() { Counter::ConnectionsRejected } else { Counter::ConnectionsReceived };
        self.counters.add(outcome, 1);
        match refusal {
            Some(refusal) if listener.tls.is_none() || excess >= Some(MAX_TLS_REFUSALS) => {
                reject(listener, stream, &refusal)
            }
            refusal => self.assign(listener, stream, peer, refusal),
        }
    }

    /// By how many connections the limit is already exceeded, or `None` if there is room for another.
    fn excess(&mut self, listener: &Listener) -> Option<usize> {
        if self.shortage_ticks.is_some() {
            return Some(MAX_TLS_REFUSALS);
        }
        let max_sessions = self.instance.keyspace.budget().limits().max_tls_clients();
        let sessions = listener.tls.as_ref().map(|_| Arc::strong_count(&self.tls_counter) - 1);
        let clients = self.instance.clients.count().checked_sub(self.max_clients());
        clients.max(sessions.and_then(|sessions| sessions.checked_sub(max_sessions)))
    }

    fn protected_mode_denial(&mut self, listener: &Listener, peer: &SockAddr) -> Option<Vec<u8>> {
        let peer = peer.as_socket()?;
        let is_guarded = listener.dialect.can_authenticate() && self.instance.access.needs_authentication();
        if !self.instance.settings().protects_from(peer.ip(), is_guarded) {
            return None;
        }
        if !std::mem::replace(&mut self.has_logged_denial, true) {
            tracing::warn!("protected mode refused {peer} on {}. Later refusals are not logged", listener.name);
        }
        Some(protocol::protected_mode_error(listener.dialect))
    }

    /// Hands a connection to the next worker in turn. If there is a `refusal`, the worker sends it and closes.
    fn assign(&mut self, listener: &Listener, stream: Stream, peer: &SockAddr, refusal: Option<Vec<u8>>) {
        let budget = self.instance.keyspace.budget();
        let tls = listener.tls.as_ref().map(|config| Tls::new(config, budget, Arc::clone(&self.tls_counter)));
        let Ok(tls) = tls.transpose() else { return reject(listener, stream, b"") };
        if listener.port().is_some() {
            // Ignore a failure, since the connection works without these options.
            set_tcp_options(&stream, self.instance.settings().tcp_keepalive).ok();
        }
        let inbox = &self.inboxes[self.assigned % self.inboxes.len()];
        self.assigned += 1;
        let client = self.instance.add_client(connection_info(listener, &stream, peer), Arc::clone(&inbox.notifier));
        let mut connection = Connection::new(Socket::new(stream, tls), client, budget);
        refusal.inspect(|refusal| connection.refuse(refusal));
        inbox.deliver(connection);
    }
}

fn spare_file() -> Option<File> {
    File::open("/dev/null").ok()
}

fn accept(listener: &Listener) -> io::Result<(Stream, SockAddr)> {
    let (stream, peer) = listener.socket.accept()?;
    stream.set_nonblocking(true)?;
    Ok((stream, peer))
}

/// Errors are ignored, since the connection is closed either way.
fn reject(listener: &Listener, stream: Stream, refusal: &[u8]) {
    stream.send(if listener.tls.is_some() { TLS_ALERT } else { refusal }).ok();
    // Closing with unread input would reset the connection.
    stream.recv(&mut [MaybeUninit::uninit(); 4096]).ok();
}

/// As in Redis, a silent peer is probed after `keepalive` seconds and given up after as long again.
fn set_tcp_options(stream: &Stream, keepalive: usize) -> io::Result<()> {
    const PROBES: u32 = 3;
    /// The longest time that Linux accepts.
    const MAX_SECONDS: usize = i16::MAX as usize;
    stream.set_tcp_nodelay(true)?;
    if keepalive == 0 {
        return Ok(());
    }
    let silence = Duration::from_secs(keepalive.min(MAX_SECONDS) as u64);
    let interval = (silence / PROBES).max(Duration::from_secs(1));
    stream.set_tcp_keepalive(&TcpKeepalive::new().with_time(silence).with_interval(interval).with_retries(PROBES))
}

fn connection_info(listener: &Listener, stream: &Stream, peer: &SockAddr) -> ConnectionInfo {
    // Redis names both ends of a Unix socket by its path.
    let name = |end: Option<&SockAddr>| match end.and_then(SockAddr::as_socket) {
        Some(address) => address.to_string(),
        None => format!("{}:0", listener.name),
    };
    let (peer, local) = (name(Some(peer)), name(stream.local_addr().ok().as_ref()));
    ConnectionInfo { dialect: listener.dialect, peer, local, descriptor: stream.as_raw_fd() }
}
