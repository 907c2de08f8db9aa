//! TLS between a socket and its connection.
//!
//! rustls is given whole records and is emptied at once, so that the bytes that have to wait do so in buffers that
//! are on loan from the clients' share, and an idle session holds little more than its keys.

use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::sync::Arc;

use rustls::{ServerConfig, ServerConnection};

use super::handshake_log;
use super::socket::{Life, Socket};
use crate::memory::{Budget, Buffer, BufferQuota};

/// A record starts with its type, a version (2) and its length (2).
const HEADER: usize = 5;
const MAX_PLAINTEXT: usize = 16 << 10;
const MAX_RECORD: usize = HEADER + MAX_PLAINTEXT + 2048;

/// How much of a handshake a session may keep without borrowing. `Limits::tls_clients` allows for it.
const ORDINARY_HANDSHAKE: usize = 8 << 10;

pub struct Tls {
    session: ServerConnection,
    /// The start of a record.
    incoming: Buffer,
    /// What was decrypted and did not fit the reader's room.
    plaintext: Buffer,
    /// What was encrypted and the socket did not take.
    outgoing: Buffer,
    /// What rustls has been given since it last gave plaintext. It may be keeping that, as part of a handshake.
    undigested: usize,
    handshake_loan: BufferQuota,
    has_ended: bool,
    /// Why the handshake failed, until that is logged.
    failure: Option<String>,
    /// The acceptor counts the sessions by the clones of this.
    _seat: Arc<()>,
}

impl Tls {
    pub fn new(config: &Arc<ServerConfig>, budget: &Arc<Budget>, seat: Arc<()>) -> Result<Tls, rustls::Error> {
        Ok(Tls {
            session: ServerConnection::new(Arc::clone(config))?,
            incoming: Buffer::new(budget, 0),
            plaintext: Buffer::new(budget, 0),
            outgoing: Buffer::new(budget, 0),
            undigested: 0,
            handshake_loan: BufferQuota::new(budget),
            has_ended: false,
            failure: None,
            _seat: seat,
        })
    }

    pub fn is_handshaking(&self) -> bool {
        self.session.is_handshaking()
    }

    pub fn take_failure(&mut self) -> Option<String> {
        self.failure.take()
    }

    pub fn has_plaintext(&self) -> bool {
        !self.plaintext.is_empty()
    }

    /// What is written during the handshake waits for its end.
    pub fn is_flushed(&self) -> bool {
        self.outgoing.is_empty() && !self.is_handshaking()
    }

    pub fn borrowed(&self) -> usize {
        self.incoming.quota_bytes()
            + self.plaintext.quota_bytes()
            + self.outgoing.quota_bytes()
            + self.handshake_loan.bytes()
    }

    /// As `Socket::read`. It may move the handshake on and return nothing.
    pub fn read(&mut self, wire: &mut Socket, mut room: &mut [u8]) -> usize {
        let size = room.len();
        if self.has_plaintext() {
            self.plaintext.consume(fill(&mut room, &self.plaintext));
        } else if size > 0 && wire.has_input() {
            let outcome = self.receive(wire, &mut room);
            // After a failure this is the alert that tells the client why.
            self.transmit(wire);
            if outcome.is_none() || wire.life == Life::Drained && self.is_handshaking() {
                wire.life = Life::Broken;
            }
        }
        if self.has_ended && !self.has_plaintext() && wire.life == Life::Open {
            wire.end_input();
        }
        size - room.len()
    }

    /// Reads once and decrypts each whole record. `None` if the session cannot go on.
    fn receive(&mut self, wire: &mut Socket, room: &mut &mut [u8]) -> Option<()> {
        let (mut bytes, kept) = ([0; MAX_RECORD], self.incoming.len());
        bytes[..kept].copy_from_slice(&self.incoming);
        let received = wire.read(&mut bytes[kept..]);
        let mut rest = &bytes[..kept + received];
        while let Some(record) = record_len(rest).and_then(|len| rest.split_off(..len)) {
            self.decrypt(record, room)?;
        }
        // rustls shrinks its buffer when it is about to read.
        self.session.read_tls(&mut Pause).ok();
        self.incoming.clear();
        (self.incoming.force_push(rest) && self.settle_handshake_loan()).then_some(())
    }

    fn decrypt(&mut self, mut record: &[u8], room: &mut &mut [u8]) -> Option<()> {
        self.undigested += record.len();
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
            self.undigested = 0;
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

    fn settle_handshake_loan(&mut self) -> bool {
        let chain: usize = self.session.peer_certificates().unwrap_or_default().iter().map(|one| one.len()).sum();
        let (owed, loan) = ((chain + self.undigested).saturating_sub(ORDINARY_HANDSHAKE), &mut self.handshake_loan);
        loan.release_to(owed);
        owed == loan.bytes() || loan.force_acquire(owed - loan.bytes())
    }

    /// As `Socket::write`. No more than one record is encrypted ahead of the socket.
    pub fn write(&mut self, wire: &mut Socket, bytes: &[u8]) -> usize {
        self.flush(wire);
        let mut rest = bytes;
        while !rest.is_empty() && self.outgoing.is_empty() && wire.life != Life::Broken {
            match self.session.writer().write(&rest[..rest.len().min(MAX_PLAINTEXT)]) {
                Ok(taken @ 1..) => rest = &rest[taken..],
                _ => wire.life = Life::Broken,
            }
            self.transmit(wire);
        }
        if wire.life == Life::Broken { bytes.len() } else { bytes.len() - rest.len() }
    }

    pub fn flush(&mut self, wire: &mut Socket) {
        if !self.outgoing.is_empty() {
            self.outgoing.consume(wire.write(&self.outgoing));
        }
    }

    pub fn close(&mut self, wire: &mut Socket) {
        self.session.send_close_notify();
        self.transmit(wire);
    }

    /// Takes all that rustls has to send.
    fn transmit(&mut self, wire: &mut Socket) {
        while self.session.wants_write() && wire.life != Life::Broken {
            if self.session.write_tls(&mut Outlet { wire, overflow: &mut self.outgoing }).is_err() {
                wire.life = Life::Broken;
            }
        }
    }
}

/// Copies as much of `bytes` as fits to the start of `room`, takes that part off it, and returns its length.
fn fill(room: &mut &mut [u8], bytes: &[u8]) -> usize {
    room.write(bytes).unwrap_or(0)
}

/// The length of the first record, once its header is there. Of what is no record, the header is enough for rustls to
/// refuse it.
fn record_len(bytes: &[u8]) -> Option<usize> {
    let &[kind, _, _, high, low] = bytes.first_chunk()?;
    let len = HEADER + usize::from(u16::from_be_bytes([high, low]));
    Some(if (20..=24).contains(&kind) && len < MAX_RECORD { len } else { HEADER })
}

/// A source that has nothing for now.
struct Pause;

impl Read for Pause {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(ErrorKind::WouldBlock.into())
    }
}

/// A sink that takes everything, and keeps what the socket does not.
struct Outlet<'a> {
    wire: &'a mut Socket,
    overflow: &'a mut Buffer,
}

impl Write for Outlet<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sent = if self.overflow.is_empty() { self.wire.write(bytes) } else { 0 };
        if self.overflow.force_push(&bytes[sent..]) { Ok(bytes.len()) } else { Err(ErrorKind::OutOfMemory.into()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
