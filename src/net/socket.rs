//! A non-blocking socket that remembers what it is ready for, so that no system call is spent on finding out.
//! It may be TCP, with or without TLS, or a Unix socket.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};

use mio::Interest;
use mio::event::Event;
use socket2::Socket as Stream;

use super::tls::Tls;
use crate::memory::Buffer;

/// The events that [`Readiness`] is made from.
#[cfg(target_os = "linux")]
pub const INTEREST: Interest = Interest::READABLE.add(Interest::WRITABLE).add(Interest::PRIORITY);
#[cfg(not(target_os = "linux"))]
pub const INTEREST: Interest = Interest::READABLE.add(Interest::WRITABLE);

/// Events are reported once, so each is remembered until a read or write shows that it no longer holds.
#[derive(Clone, Copy, Default)]
pub struct Readiness {
    readable: bool,
    writable: bool,
    /// The client has sent a TCP urgent byte. The system leaves that byte out, and ends a read just before its place.
    has_urgent_mark: bool,
    /// The client will send no more, though what it sent may still be unread.
    pub hung_up: bool,
}

impl Readiness {
    pub fn add(&mut self, other: Readiness) {
        self.readable |= other.readable;
        self.writable |= other.writable;
        self.has_urgent_mark |= other.has_urgent_mark;
        self.hung_up |= other.hung_up;
    }
}

impl From<&Event> for Readiness {
    fn from(event: &Event) -> Readiness {
        let hung_up = event.is_read_closed() || event.is_error();
        Readiness {
            readable: event.is_readable() || hung_up,
            writable: event.is_writable() || event.is_error(),
            has_urgent_mark: event.is_priority(),
            hung_up,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Life {
    Open,
    /// All that the client will ever send has been read.
    Drained,
    Broken,
}

pub struct Socket {
    stream: Stream,
    tls: Option<Box<Tls>>,
    pub readiness: Readiness,
    pub life: Life,
    /// The bytes received and sent since these were last taken.
    pub traffic: (usize, usize),
}

impl Socket {
    pub fn new(stream: Stream, tls: Option<Tls>) -> Socket {
        Socket {
            stream,
            tls: tls.map(Box::new),
            readiness: Readiness { writable: true, ..Readiness::default() },
            life: Life::Open,
            traffic: (0, 0),
        }
    }

    pub fn descriptor(&self) -> RawFd {
        self.stream.as_raw_fd()
    }

    /// Lets TLS, if it is in use, work on this socket, which is a plain one meanwhile.
    #[inline]
    fn through_tls<R>(&mut self, work: impl FnOnce(&mut Tls, &mut Socket) -> R) -> Option<R> {
        let mut tls = self.tls.take()?;
        let result = work(&mut tls, self);
        self.tls = Some(tls);
        Some(result)
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    /// Why the TLS handshake failed, if it did.
    pub fn take_handshake_failure(&mut self) -> Option<String> {
        self.tls.as_mut()?.take_failure()
    }

    /// Whether the system has all that was written.
    pub fn is_flushed(&self) -> bool {
        self.tls.as_ref().is_none_or(|tls| tls.is_flushed())
    }

    pub fn flush(&mut self) {
        self.through_tls(Tls::flush);
    }

    /// What it holds of the clients' share.
    pub fn borrowed(&self) -> usize {
        self.tls.as_ref().map_or(0, |tls| tls.borrowed())
    }

    pub fn has_input(&self) -> bool {
        (self.readiness.readable || self.tls.as_ref().is_some_and(|tls| tls.has_plaintext())) && self.life == Life::Open
    }

    /// Returns how much was read, with one system call at most.
    pub fn read(&mut self, room: &mut [u8]) -> usize {
        let decrypted = self.through_tls(|tls, wire| tls.read(wire, room));
        decrypted.unwrap_or_else(|| self.receive(room.len(), |mut stream| stream.read(room)))
    }

    /// As `read`, into all that is spare in `buffer`.
    pub fn read_onto(&mut self, buffer: &mut Buffer) {
        if self.tls.is_some() {
            let received = self.read(buffer.room(buffer.spare()));
            buffer.advance(received);
        } else {
            self.receive(buffer.spare(), |stream| buffer.read_from(stream));
        }
    }

    fn receive(&mut self, room: usize, read: impl FnOnce(&Stream) -> io::Result<usize>) -> usize {
        if !self.has_input() || room == 0 {
            return 0;
        }
        match read(&self.stream) {
            Ok(0) => self.end_input(),
            Ok(received) => {
                // A short read has emptied the socket. But no further event comes for the end of the stream, or for
                // what follows an urgent byte.
                self.readiness.readable = received == room || self.readiness.hung_up || self.readiness.has_urgent_mark;
                self.traffic.0 += received;
                return received;
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                (self.readiness.readable, self.readiness.has_urgent_mark) = (false, false);
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(_) => self.life = Life::Broken,
        }
        0
    }

    /// Returns how much of `bytes` is dealt with, which on a broken socket is all.
    pub fn write(&mut self, bytes: &[u8]) -> usize {
        if let Some(written) = self.through_tls(|tls, wire| tls.write(wire, bytes)) {
            return written;
        }
        while self.readiness.writable && !bytes.is_empty() {
            match self.stream.write(bytes) {
                Ok(written) => {
                    self.readiness.writable = written == bytes.len();
                    self.traffic.1 += written;
                    return written;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.readiness.writable = false,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(_) => {
                    self.life = Life::Broken;
                    return bytes.len();
                }
            }
        }
        0
    }

    /// Notes that all that the client will ever send has been read.
    pub fn end_input(&mut self) {
        (self.life, self.readiness.hung_up) = (Life::Drained, true);
    }

    /// Tells the client that nothing more is coming.
    pub fn end_output(&mut self) {
        self.through_tls(Tls::close);
        if self.stream.shutdown(Shutdown::Write).is_err() {
            self.life = Life::Broken;
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.through_tls(Tls::close);
    }
}
