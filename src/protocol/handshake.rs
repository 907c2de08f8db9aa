//! Checks on a new connection: its first bytes must not be HTTP, and it may send little until it authenticates.

use super::http::{is_http, warn_of_http};
use super::request::{Frame, Parsed, Progress, Protocol, Request};
use super::{memcached, resp};
use crate::clients::{Client, Dialect};
use crate::instance::Instance;

/// The total that a client may send before it authenticates. This also bounds its replies and password guesses.
const MAX_UNAUTHENTICATED_BYTES: usize = 8 << 10;

/// The most arguments that Redis accepts from an unauthenticated client.
const MAX_UNAUTHENTICATED_WORDS: i64 = 10;

pub struct Handshake {
    may_be_http: bool,
    bytes_left: usize,
}

impl Handshake {
    pub fn new(dialect: Dialect) -> Handshake {
        // The binary protocol closes the connection at any letter, so it must not wait to see whether HTTP follows.
        Handshake { may_be_http: dialect != Dialect::Binary, bytes_left: MAX_UNAUTHENTICATED_BYTES }
    }

    #[inline]
    pub fn is_complete(&self, client: &Client) -> bool {
        !self.may_be_http && client.is_authenticated()
    }

    /// Wraps `Protocol::parse` until the handshake is complete. Returns `None` to close the connection.
    #[cold]
    pub fn parse<'a>(
        &mut self,
        (instance, client, protocol): (&Instance, &Client, &dyn Protocol),
        input: &'a [u8],
        words: &mut Vec<&'a [u8]>,
        progress: Progress,
    ) -> Option<Parsed> {
        if !client.is_authenticated() {
            // The default user may have lost its password since the client connected.
            instance.access.log_out(client);
        }
        let bytes_left = if client.is_authenticated() { usize::MAX } else { self.bytes_left };
        let (input, limits) = (&input[..input.len().min(bytes_left)], instance.keyspace.budget().limits());
        let parsed = match self.may_be_http.then(|| is_http(input)) {
            Some(Some(true)) => {
                warn_of_http(client);
                return None;
            }
            Some(None) => Parsed::needs(input.len() + 1),
            _ if input.is_empty() => Parsed::needs(1),
            _ => {
                self.may_be_http = false;
                protocol.parse(input, words, progress, limits)
            }
        };
        Some(match parsed {
            _ if client.is_authenticated() => parsed,
            _ if has_too_many_words(client, input) => Parsed::barrier(0, usize::MAX),
            Parsed::Incomplete(Progress { needs, .. }) if needs > bytes_left => Parsed::barrier(0, usize::MAX),
            // The request may authenticate the client, which lifts the limit for the input after it.
            Parsed::Complete(frame) => Parsed::Complete(Frame { is_barrier: true, ..frame }),
            _ => parsed,
        })
    }

    /// The error to send before closing, if an unauthenticated request of `len` bytes is over the limit.
    pub fn limit_error(&self, client: &Client, request: &Request, len: usize) -> Option<&'static [u8]> {
        (len > self.bytes_left).then(|| match (client.connection.dialect, request.bytes) {
            (Dialect::Memcached, bytes) => memcached::unauthenticated_error(bytes),
            (_, bytes) if has_too_many_words(client, bytes) => {
                b"-ERR Protocol error: unauthenticated multibulk length\r\n"
            }
            (_, [b'*', ..]) => b"-ERR Protocol error: unauthenticated bulk length\r\n",
            _ => b"-ERR Protocol error: too big inline request\r\n",
        })
    }

    /// Deducts a request that has run from the limit, or resets the limit if the request authenticated the client.
    pub fn charge(&mut self, client: &Client, len: usize) {
        self.bytes_left =
            if client.is_authenticated() { MAX_UNAUTHENTICATED_BYTES } else { self.bytes_left.saturating_sub(len) };
    }
}

fn has_too_many_words(client: &Client, input: &[u8]) -> bool {
    client.connection.dialect == Dialect::Resp
        && resp::announced_words(input).is_some_and(|count| count > MAX_UNAUTHENTICATED_WORDS)
}
