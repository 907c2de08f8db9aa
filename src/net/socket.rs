//! A client's socket as its connection uses it: the same calls with and without TLS.

use super::raw_socket::{RawSocket, SocketState};
use super::tls::Tls;
use crate::memory::Buffer;

pub struct Socket {
    /// Read and write through `Socket`, since these bytes may be encrypted.
    pub raw: RawSocket,
    tls: Option<Box<Tls>>,
}

impl Socket {
    pub fn new(stream: socket2::Socket, tls: Option<Tls>) -> Socket {
        Socket { raw: RawSocket::new(stream), tls: tls.map(Box::new) }
    }

    /// Calls `work` only if the socket uses TLS.
    #[inline]
    fn through_tls<R>(&mut self, work: impl FnOnce(&mut Tls, &mut RawSocket) -> R) -> Option<R> {
        self.tls.as_mut().map(|tls| work(tls, &mut self.raw))
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    pub fn take_handshake_failure(&mut self) -> Option<String> {
        self.tls.as_mut()?.failure.take()
    }

    /// Whether all that was written has reached the kernel.
    pub fn is_flushed(&self) -> bool {
        self.tls.as_ref().is_none_or(|tls| tls.is_flushed())
    }

    pub fn flush(&mut self) {
        self.through_tls(Tls::flush);
    }

    /// The bytes that TLS buffers take of the clients' share.
    pub fn quota_bytes(&self) -> usize {
        self.tls.as_ref().map_or(0, |tls| tls.quota_bytes())
    }

    pub fn has_input(&self) -> bool {
        self.raw.has_input()
            || self.tls.as_ref().is_some_and(|tls| tls.has_plaintext()) && self.raw.state == SocketState::Open
    }

    pub fn read(&mut self, room: &mut [u8]) -> usize {
        self.through_tls(|tls, raw| tls.read(raw, room)).unwrap_or_else(|| self.raw.read(room))
    }

    /// Reads into the spare capacity of `buffer`.
    pub fn read_onto(&mut self, buffer: &mut Buffer) {
        if self.tls.is_some() {
            let received = self.read(buffer.room(buffer.spare()));
            buffer.advance(received);
        } else {
            self.raw.read_onto(buffer);
        }
    }

    pub fn write(&mut self, bytes: &[u8]) -> usize {
        self.through_tls(|tls, raw| tls.write(raw, bytes)).unwrap_or_else(|| self.raw.write(bytes))
    }

    pub fn end_output(&mut self) {
        self.through_tls(Tls::close);
        self.raw.end_output();
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.through_tls(Tls::close);
    }
}
