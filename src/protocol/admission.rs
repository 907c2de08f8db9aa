//! What a connection goes through before its requests are taken on trust: its first bytes must not be HTTP, and until
//! it has given the password it may send very little.

use std::sync::Once;

use super::simple::{Binary, Frames, Text};
use super::{Frame, Parsed, Progress, Protocol, Request, memcached, resp};
use crate::clients::{Client, Dialect};
use crate::instance::Instance;

/// All that a client may send before it has authenticated. This bounds its replies and its guesses too.
const ALLOWANCE: usize = 8 << 10;

/// The most arguments that Redis takes from such a client.
const MAX_WORDS: i64 = 10;

/// A first line that has looked like HTTP for this long is taken for it.
const MAX_TARGET: usize = 16 << 10;

const HTTP_METHODS: [&[u8]; 7] = [b"GET /", b"POST /", b"PUT /", b"HEAD /", b"DELETE /", b"OPTIONS /", b"PATCH /"];

pub struct Handshake {
    may_be_http: bool,
    allowance: usize,
}

impl Handshake {
    pub fn new(dialect: Dialect) -> Handshake {
        // The binary protocol hangs up at any letter, and must not wait for a second one.
        Handshake { may_be_http: dialect != Dialect::Binary, allowance: ALLOWANCE }
    }

    #[inline]
    pub fn is_complete(&self, client: &Client) -> bool {
        !self.may_be_http && client.is_authenticated()
    }

    /// Stands in for `Protocol::parse` until admission is complete. `None` ends the connection.
    #[cold]
    pub(super) fn parse<'a>(
        &mut self,
        (instance, client, protocol): (&Instance, &Client, &dyn Protocol),
        input: &'a [u8],
        words: &mut Vec<&'a [u8]>,
        progress: Progress,
    ) -> Option<Parsed> {
        if !instance.settings().requirepass.is_set() {
            client.set_authenticated(true);
        }
        let allowance = if client.is_authenticated() { usize::MAX } else { self.allowance };
        let (input, limits) = (&input[..input.len().min(allowance)], instance.keyspace.budget().limits());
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
            _ if is_too_wide(client, input) => Parsed::barrier(0, usize::MAX),
            Parsed::Partial(Progress { needs, .. }) if needs > allowance => Parsed::barrier(0, usize::MAX),
            // It may be the password, which lifts the limit from what follows.
            Parsed::Whole(frame) => Parsed::Whole(Frame { is_barrier: true, ..frame }),
            _ => parsed,
        })
    }

    /// The last words to a client without the password, if its request of `len` bytes is more than it may send.
    pub(super) fn objection(&self, client: &Client, request: &Request, len: usize) -> Option<&'static [u8]> {
        (len > self.allowance).then(|| match (client.connection.dialect, request.bytes) {
            (Dialect::Memcached, bytes) => memcached::unauthenticated(bytes),
            (_, bytes) if is_too_wide(client, bytes) => b"-ERR Protocol error: unauthenticated multibulk length\r\n",
            (_, [b'*', ..]) => b"-ERR Protocol error: unauthenticated bulk length\r\n",
            _ => b"-ERR Protocol error: too big inline request\r\n",
        })
    }

    /// Notes a request that began without the password and has run.
    pub fn charge(&mut self, client: &Client, len: usize) {
        self.allowance = if client.is_authenticated() { ALLOWANCE } else { self.allowance.saturating_sub(len) };
    }
}

fn is_too_wide(client: &Client, input: &[u8]) -> bool {
    client.connection.dialect == Dialect::Resp && resp::announced_words(input).is_some_and(|count| count > MAX_WORDS)
}

/// Whether `input` starts with an HTTP request line, or `None` if it is too soon to say.
fn is_http(input: &[u8]) -> Option<bool> {
    const VERSION: &[u8] = b" HTTP/";
    let Some(target) = HTTP_METHODS.iter().find_map(|method| input.strip_prefix(*method)) else {
        return if HTTP_METHODS.iter().any(|method| method.starts_with(input)) { None } else { Some(false) };
    };
    match memchr::memchr2(b' ', b'\n', &target[..target.len().min(MAX_TARGET)]).map(|end| &target[end..]) {
        None => (target.len() >= MAX_TARGET).then_some(true),
        Some(rest) if rest.len() < VERSION.len() && VERSION.starts_with(rest) => None,
        Some(rest) => Some(rest.starts_with(VERSION)),
    }
}

/// Only once, since any web page can cause it.
pub(super) fn warn_of_http(client: &Client) {
    static WARNING: Once = Once::new();
    WARNING.call_once(|| {
        let (peer, local) = (&client.connection.peer, &client.connection.local);
        tracing::warn!("closed the connection from {peer}: it sent HTTP to {local}. Later ones are not logged");
    });
}

/// What a client from another host is told in protected mode.
pub fn denial(dialect: Dialect) -> Vec<u8> {
    let remedy = if dialect.can_authenticate() { "set requirepass, or " } else { "" };
    let reason = format!(
        "Larder is running in protected mode: this port asks for no password, so it serves only its own host. \
         To let other hosts in, {remedy}set protected-mode to no if the network is trusted."
    );
    match dialect {
        Dialect::Resp | Dialect::Typed => format!("-DENIED {reason}\r\n").into(),
        Dialect::Memcached => format!("SERVER_ERROR {reason}\r\n").into(),
        Dialect::Text => Text::farewell(&reason),
        Dialect::Binary => Binary::farewell(&reason),
        Dialect::Frame => Frames::farewell(&reason),
    }
}
