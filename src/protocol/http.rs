//! Detects HTTP, so that a web page cannot make a browser send commands to the server.

use std::sync::Once;

use crate::clients::Client;

/// A request target that reaches this length is treated as HTTP without waiting for the version.
const MAX_TARGET: usize = 16 << 10;

const HTTP_METHODS: [&[u8]; 7] = [b"GET /", b"POST /", b"PUT /", b"HEAD /", b"DELETE /", b"OPTIONS /", b"PATCH /"];

/// Whether `input` starts with an HTTP request line, or `None` if it is too soon to say.
pub fn is_http(input: &[u8]) -> Option<bool> {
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

/// Logs only the first HTTP connection, because any web page could otherwise flood the log.
pub fn warn_of_http(client: &Client) {
    static WARNING: Once = Once::new();
    WARNING.call_once(|| {
        let (peer, local) = (&client.connection.peer, &client.connection.local);
        tracing::warn!("closed the connection from {peer}: it sent HTTP to {local}. Later ones are not logged");
    });
}
