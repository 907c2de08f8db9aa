//! A non-blocking TCP or Unix socket that remembers what it is ready for, so no system call is spent on finding out.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;

use mio::Interest;
use mio::event::Event;
use socket2::Socket as Stream;

use crate::memory::Buffer;

/// The events that [`Readiness`] is made from.
#[cfg(target_os = "linux")]
pub const INTEREST: Interest = Interest::READABLE.add(Interest::WRITABLE).add(Interest::PRIORITY);
#[cfg(not(target_os = "linux"))]
pub const INTEREST: Interest = Interest::READABLE.add(Interest::WRITABLE);

/// Polling is edge-triggered, so each event is remembered until a read or write shows that it no longer holds.
#[derive(Clone, Copy, Default)]
pub struct Readiness {
    readable: bool,
    writable: bool,
    /// The client has sent a TCP urgent byte. The kernel leaves that byte out, and cuts a read short just before it.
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
pub enum SocketState {
    Open,
    /// All that the client will ever send has been read.
    Drained,
    Broken,
}

pub struct RawSocket {
    stream: Stream,
    pub readiness: Readiness,
    pub state: SocketState,
    /// The bytes received and sent since the connection last reported them.
    pub traffic: (usize, usize),
}

impl RawSocket {
    pub fn new(stream: Stream) -> RawSocket {
        let readiness = Readiness { writable: true, ..Readiness::default() };
        RawSocket { stream, readiness, state: SocketState::Open, traffic: (0, 0) }
    }

    pub fn has_input(&self) -> bool {
        self.readiness.readable && self.state == SocketState::Open
    }

    /// Makes at most one system call, and returns how many bytes were read.
    pub fn read(&mut self, room: &mut [u8]) -> usize {
        self.receive(room.len(), |mut stream| stream.read(room))
    }

    pub fn read_onto(&mut self, buffer: &mut Buffer) {
        self.receive(buffer.spare(), |stream| buffer.read_from(stream));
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
            Err(_) => self.state = SocketState::Broken,
        }
        0
    }

    /// Returns how many bytes were written. If the write breaks the socket, all of them count as written.
    pub fn write(&mut self, bytes: &[u8]) -> usize {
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
                    self.state = SocketState::Broken;
                    return bytes.len();
                }
            }
        }
        0
    }

    pub fn end_input(&mut self) {
        (self.state, self.readiness.hung_up) = (SocketState::Drained, true);
    }

    pub fn end_output(&mut self) {
        if self.stream.shutdown(Shutdown::Write).is_err() {
            self.state = SocketState::Broken;
        }
    }
}
