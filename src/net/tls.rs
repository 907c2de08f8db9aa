//! One connection's TLS session.
//!
//! rustls is given only whole records and is drained at once. So bytes that have to wait do so in buffers that count
//! against the clients' share of memory, and an idle session holds little more than its keys.

use rustls::pki_types::ServerName;
use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::sync::Arc;

use rustls::{ClientConfig, ClientConnection, Connection, ServerConfig, ServerConnection};

use super::handshake_log;
use super::raw_socket::{RawSocket, SocketState};
use crate::memory::{Budget, Buffer, BufferQuota};

/// A record starts with its type, a version (2) and its length (2).
const HEADER: usize = 5;
const MAX_PLAINTEXT: usize = 16 << 10;
const MAX_RECORD: usize = HEADER + MAX_PLAINTEXT + 2048;

/// How much handshake data a session may keep without a quota. `Limits::max_tls_clients` allows for this much.
const ORDINARY_HANDSHAKE: usize = 8 << 10;

pub struct Tls {
    session: Connection,
    /// An incomplete record.
    incoming: Buffer,
    /// Decrypted bytes that did not fit the caller's buffer.
    plaintext: Buffer,
    /// Encrypted bytes that the socket did not take.
    outgoing: Buffer,
    /// The bytes that rustls was given since it last produced plaintext. It may be keeping them as part of a handshake.
    handshake_bytes: usize,
    handshake_quota: BufferQuota,
    has_ended: bool,
    /// Why the handshake failed, until that is logged.
    pub failure: Option<String>,
    /// `Admission` counts the sessions by this `Arc`'s reference count.
    _counter: Arc<()>,
}

impl Tls {
    pub fn new(config: &Arc<ServerConfig>, budget: &Arc<Budget>, counter: Arc<()>) -> Result<Tls, rustls::Error> {
        Ok(Tls::of(ServerConnection::new(Arc::clone(config))?.into(), budget, counter))
    }

    /// The session of a replica with its primary. The handshake starts with the first write.
    pub fn to_primary(
        config: Arc<ClientConfig>,
        name: ServerName<'static>,
        budget: &Arc<Budget>,
    ) -> Result<Tls, rustls::Error> {
        Ok(Tls::of(ClientConnection::new(config, name)?.into(), budget, Arc::default()))
    }

    fn of(session: Connection, budget: &Arc<Budget>, counter: Arc<()>) -> Tls {
        Tls {
            session,
            incoming: Buffer::new(budget, 0),
            plaintext: Buffer::new(budget, 0),
            outgoing: Buffer::new(budget, 0),
            handshake_bytes: 0,
            handshake_quota: BufferQuota::new(budget),
            has_ended: false,
            failure: None,
            _counter: counter,
        }
    }

    pub fn is_handshaking(&self) -> bool {
        self.session.is_handshaking()
    }

    pub fn has_plaintext(&self) -> bool {
        !self.plaintext.is_empty()
    }

    /// Bytes that are written during the handshake are not sent until it ends.
    pub fn is_flushed(&self) -> bool {
        self.outgoing.is_empty() && !self.is_handshaking()
    }

    pub fn quota_bytes(&self) -> usize {
        let buffers = self.incoming.quota_bytes() + self.plaintext.quota_bytes() + self.outgoing.quota_bytes();
        buffers + self.handshake_quota.bytes()
    }

    /// Returns how many decrypted bytes were put in `room`. That may be none, if the input only advanced the handshake.
    pub fn read(&mut self, raw: &mut RawSocket, mut room: &mut [u8]) -> usize {
        let size = room.len();
        if self.has_plaintext() {
            self.plaintext.consume(fill(&mut room, &self.plaintext));
        } else if size > 0 && raw.has_input() {
            let outcome = self.receive(raw, &mut room);
            // After a failure, this sends the alert that tells the client why.
            self.transmit(raw);
            if outcome.is_none() || raw.state == SocketState::Drained && self.is_handshaking() {
                raw.state = SocketState::Broken;
            }
        }
        if self.has_ended && !self.has_plaintext() && raw.state == SocketState::Open {
            raw.end_input();
        }
        size - room.len()
    }

    /// Reads once and decrypts each whole record. Returns `None` if the session cannot go on.
    fn receive(&mut self, raw: &mut RawSocket, room: &mut &mut [u8]) -> Option<()> {
        let (mut bytes, kept) = ([0; MAX_RECORD], self.incoming.len());
        bytes[..kept].copy_from_slice(&self.incoming);
        let received = raw.read(&mut bytes[kept..]);
        let mut rest = &bytes[..kept + received];
        while let Some(record) = record_len(rest).and_then(|len| rest.split_off(..len)) {
            self.decrypt(record, room)?;
        }
        // An empty read makes rustls shrink its buffer.
        self.session.read_tls(&mut EmptyReader).ok();
        self.incoming.clear();
        (self.incoming.force_push(rest) && self.update_handshake_quota()).then_some(())
    }

    fn decrypt(&mut self, mut record: &[u8], room: &mut &mut [u8]) -> Option<()> {
        self.handshake_bytes += record.len();
        while !record.is_empty() && !self.has_ended {
            self.session.read_tls(&mut record).ok()?;
            let state = self.session.process_new_packets().inspect_err(|error| self.note_failure(error));
            self.has_ended = state.ok()?.peer_has_closed();
        }
        let mut reader = self.session.reader();
        while let Ok(text @ [_, ..]) = reader.fill_buf() {
            let (len, taken) = (text.len(), fill(room, text));
            self.plaintext.force_push(&text[taken..]).then_some(())?;
            reader.consume(len);
            self.handshake_bytes = 0;
        }
        Some(())
    }

    fn note_failure(&mut self, error: &rustls::Error) {
        let cause = handshake_log::cause(error, self.session.protocol_version());
        if self.is_handshaking() {
            self.failure = Some(cause);
        } else {
            tracing::debug!("TLS failed: {cause}");
        }
    }

    fn update_handshake_quota(&mut self) -> bool {
        let chain: usize = self.session.peer_certificates().unwrap_or_default().iter().map(|one| one.len()).sum();
        let needed = (chain + self.handshake_bytes).saturating_sub(ORDINARY_HANDSHAKE);
        let quota = &mut self.handshake_quota;
        quota.release_to(needed);
        needed == quota.bytes() || quota.force_acquire(needed - quota.bytes())
    }

    /// Returns how many bytes were taken. At most one record is encrypted ahead of the socket.
    pub fn write(&mut self, raw: &mut RawSocket, bytes: &[u8]) -> usize {
        self.flush(raw);
        let mut rest = bytes;
        while !rest.is_empty() && self.outgoing.is_empty() && raw.state != SocketState::Broken {
            match self.session.writer().write(&rest[..rest.len().min(MAX_PLAINTEXT)]) {
                Ok(taken @ 1..) => rest = &rest[taken..],
                _ => raw.state = SocketState::Broken,
            }
            self.transmit(raw);
        }
        if raw.state == SocketState::Broken { bytes.len() } else { bytes.len() - rest.len() }
    }

    pub fn flush(&mut self, raw: &mut RawSocket) {
        if !self.outgoing.is_empty() {
            self.outgoing.consume(raw.write(&self.outgoing));
        }
    }

    pub fn close(&mut self, raw: &mut RawSocket) {
        self.session.send_close_notify();
        self.transmit(raw);
    }

    /// Drains rustls's output into the socket, or into `outgoing` once the socket is full.
    fn transmit(&mut self, raw: &mut RawSocket) {
        while self.session.wants_write() && raw.state != SocketState::Broken {
            if self.session.write_tls(&mut SpillingWriter { raw, overflow: &mut self.outgoing }).is_err() {
                raw.state = SocketState::Broken;
            }
        }
    }
}

/// Copies as much of `bytes` as fits to the start of `room`, advances `room` past it, and returns its length.
fn fill(room: &mut &mut [u8], bytes: &[u8]) -> usize {
    room.write(bytes).unwrap_or(0)
}

/// The length of the first record, once its header has arrived. For input that is not TLS this is the header's length,
/// since the header is enough for rustls to refuse it.
fn record_len(bytes: &[u8]) -> Option<usize> {
    let &[kind, _, _, high, low] = bytes.first_chunk()?;
    let len = HEADER + usize::from(u16::from_be_bytes([high, low]));
    Some(if (20..=24).contains(&kind) && len < MAX_RECORD { len } else { HEADER })
}

struct EmptyReader;

impl Read for EmptyReader {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(ErrorKind::WouldBlock.into())
    }
}

/// Writes to the socket, and buffers what the socket does not take.
struct SpillingWriter<'a> {
    raw: &'a mut RawSocket,
    overflow: &'a mut Buffer,
}

impl Write for SpillingWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sent = if self.overflow.is_empty() { self.raw.write(bytes) } else { 0 };
        if self.overflow.force_push(&bytes[sent..]) { Ok(bytes.len()) } else { Err(ErrorKind::OutOfMemory.into()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
