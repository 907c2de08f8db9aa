//! Just enough HTTP for the metrics port: one small request per connection, with limits on size, time and count.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown};
use std::thread;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};

use crate::quoting;

/// A connection beyond this replaces the oldest, so that idle connections cannot keep a health check out.
pub const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST: usize = 8 << 10;
const MAX_HEADERS: usize = 100;
const TIMEOUT: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_secs(1);

/// The thread sleeps this many times as long as it worked, so that a flood of requests takes little from the workers.
const SLEEP_FACTOR: u32 = 9;
const MAX_SLEEP: Duration = Duration::from_millis(250);

/// All sockets share one token: they are few, so each event polls them all.
const ANY: Token = Token(0);

const FIXED_HEADERS: &str = "Allow: GET, HEAD\r\nCache-Control: no-store\r\nConnection: close\r\n\
    Content-Security-Policy: default-src 'self'; img-src data:\r\nX-Content-Type-Options: nosniff\r\n";

pub const UNAUTHORIZED: &str = "401 Unauthorized";

pub struct Request<'a> {
    /// The request's target without its scheme, host and query.
    pub path: &'a str,
    pub peer: IpAddr,
    pub credentials: Option<Credentials>,
}

pub struct Credentials {
    pub user: Vec<u8>,
    pub password: Vec<u8>,
}

impl Credentials {
    /// Reads the `Authorization` header of basic authentication (RFC 7617).
    fn among(headers: &[httparse::Header]) -> Option<Credentials> {
        let header = headers.iter().find(|header| header.name.eq_ignore_ascii_case("authorization"))?;
        let (_, encoded) = header.value.split_at_checked(6).filter(|(it, _)| it.eq_ignore_ascii_case(b"basic "))?;
        let text = BASE64_STANDARD.decode(encoded.trim_ascii()).ok()?;
        let colon = memchr::memchr(b':', &text)?;
        Some(Credentials { user: text[..colon].into(), password: text[colon + 1..].into() })
    }
}

pub struct Response {
    pub status: &'static str,
    pub media_type: &'static str,
    pub body: String,
}

impl Response {
    pub fn plain(status: &'static str, line: &str) -> Response {
        Response { status, media_type: "text/plain", body: format!("{line}\n") }
    }

    fn encode(self, has_body: bool) -> Vec<u8> {
        let Response { status, media_type, body } = self;
        let challenge = if status == UNAUTHORIZED { "WWW-Authenticate: Basic realm=\"larder\"\r\n" } else { "" };
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {media_type}; charset=utf-8\r\nContent-Length: {}\r\n\
             {challenge}{FIXED_HEADERS}\r\n",
            body.len()
        );
        [head.as_bytes(), if has_body { body.as_bytes() } else { b"" }].concat()
    }
}

pub struct Server<H> {
    poll: Poll,
    listeners: Vec<TcpListener>,
    exchanges: VecDeque<Exchange>,
    handler: H,
}

impl<H: Fn(Request) -> Response> Server<H> {
    pub fn new(mut listeners: Vec<TcpListener>, handler: H) -> io::Result<Server<H>> {
        let poll = Poll::new()?;
        listeners.iter_mut().try_for_each(|listener| poll.registry().register(listener, ANY, Interest::READABLE))?;
        Ok(Server { poll, listeners, exchanges: VecDeque::new(), handler })
    }

    /// Returns only if polling fails.
    pub fn run(mut self) -> io::Error {
        let (mut events, mut timeout) = (Events::with_capacity(2 * MAX_CONNECTIONS), None);
        loop {
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return error,
                _ => {}
            }
            let start = Instant::now();
            self.exchanges.retain_mut(|exchange| start < exchange.deadline && exchange.make_progress(&self.handler));
            timeout = self.accept_some().or((!self.exchanges.is_empty()).then_some(TICK));
            thread::sleep((start.elapsed() * SLEEP_FACTOR).min(MAX_SLEEP));
        }
    }

    /// Accepts one connection from each listener, and returns how soon to try again if more may be waiting.
    fn accept_some(&mut self) -> Option<Duration> {
        let mut retry = None;
        for listener in &self.listeners {
            let (stream, peer) = match listener.accept() {
                Ok(accepted) => accepted,
                Err(error) => {
                    // A connection that could not be accepted raises no second event.
                    retry = retry.or((error.kind() != ErrorKind::WouldBlock).then_some(TICK));
                    continue;
                }
            };
            retry = Some(Duration::ZERO);
            let stage = Stage::Receiving(Vec::new());
            let mut exchange = Exchange { stream, peer: peer.ip(), deadline: Instant::now() + TIMEOUT, stage };
            let interest = Interest::READABLE | Interest::WRITABLE;
            if self.poll.registry().register(&mut exchange.stream, ANY, interest).is_ok() {
                if self.exchanges.len() == MAX_CONNECTIONS {
                    self.exchanges.pop_front();
                }
                if exchange.make_progress(&self.handler) {
                    self.exchanges.push_back(exchange);
                }
            }
        }
        retry
    }
}

struct Exchange {
    stream: TcpStream,
    peer: IpAddr,
    deadline: Instant,
    stage: Stage,
}

enum Stage {
    Receiving(Vec<u8>),
    Sending(Vec<u8>),
    /// Closing with bytes unread would reset the connection, and the client could lose the response.
    Lingering,
}

impl Exchange {
    /// Does all that can be done without blocking, and returns whether the connection should stay open.
    fn make_progress(&mut self, handler: &impl Fn(Request) -> Response) -> bool {
        self.advance(handler).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    fn advance(&mut self, handler: &impl Fn(Request) -> Response) -> io::Result<()> {
        loop {
            match &mut self.stage {
                Stage::Receiving(received) => {
                    let room = (MAX_REQUEST - received.len()) as u64;
                    let outcome = (&self.stream).take(room).read_to_end(received);
                    let Some(response) = answer(received, self.peer, handler) else { return outcome.map(drop) };
                    self.stage = Stage::Sending(response);
                }
                Stage::Sending(unsent) if unsent.is_empty() => {
                    self.stream.shutdown(Shutdown::Write)?;
                    self.stage = Stage::Lingering;
                }
                Stage::Sending(unsent) => drop(unsent.drain(..self.stream.write(unsent)?)),
                Stage::Lingering => {
                    return io::copy(&mut (&self.stream).take(MAX_REQUEST as u64), &mut io::sink()).map(drop);
                }
            }
        }
    }
}

/// Returns the encoded response, or `None` if the request is incomplete.
fn answer(received: &[u8], peer: IpAddr, handler: &impl Fn(Request) -> Response) -> Option<Vec<u8>> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let response = match request.parse(received) {
        Ok(httparse::Status::Partial) if received.len() < MAX_REQUEST => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            let limits = format!("A request may have {MAX_REQUEST} bytes and {MAX_HEADERS} headers.");
            Response::plain("431 Request Header Fields Too Large", &limits)
        }
        Err(error) => Response::plain("400 Bad Request", &format!("This port speaks plain HTTP: {error}.")),
        Ok(_) if matches!(request.method, Some("GET" | "HEAD")) => match path_of(request.path.unwrap_or_default()) {
            Some(path) => handler(Request {
                path: &with_unreserved_decoded(path),
                peer,
                credentials: Credentials::among(request.headers),
            }),
            None => Response::plain("400 Bad Request", "Ask for a path like /metrics, or for http://HOST/metrics."),
        },
        Ok(_) => Response::plain("405 Method Not Allowed", "This port is read-only. Use GET."),
    };
    Some(response.encode(request.method != Some("HEAD")))
}

/// The path of a request target in origin form or absolute form (RFC 9112, section 3.2). `None` if it is in neither.
fn path_of(target: &str) -> Option<&str> {
    let target = target.split(['?', '#']).next()?;
    if target.starts_with('/') {
        return Some(target);
    }
    let (scheme, rest) = target.split_once("://")?;
    let (authority, path) = rest.find('/').map_or((rest, "/"), |slash| rest.split_at(slash));
    // A proxy that ends TLS in front of this port may pass `https` on.
    let is_http = ["http", "https"].iter().any(|known| scheme.eq_ignore_ascii_case(known));
    // RFC 9110, section 4.2, makes an empty host or a user name an error.
    let is_host = !authority.is_empty() && !authority.starts_with(':') && !authority.contains('@');
    (is_http && is_host).then_some(path)
}

/// `%6D` and `m` are the same path, but `%2F` and `/` are not (RFC 9110, section 4.2.3).
fn with_unreserved_decoded(path: &str) -> String {
    let decoded = quoting::percent_decode(path, |byte| byte.is_ascii_alphanumeric() || b"-._~".contains(byte));
    String::from_utf8_lossy(&decoded).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The status and body from a server that answers each request with its path.
    fn ask(method: &str, target: &str) -> String {
        let request = format!("{method} {target} HTTP/1.1\r\nHost: other\r\n\r\n");
        let echo = |request: Request| Response::plain("200 OK", request.path);
        let response = String::from_utf8(answer(request.as_bytes(), [127, 0, 0, 1].into(), &echo).unwrap()).unwrap();
        format!("{} {}", &response[9..12], response.split_once("\r\n\r\n").unwrap().1.trim_end())
    }

    #[test]
    fn a_target_may_be_a_path_or_a_whole_url() {
        for (target, path) in [
            ("/metrics?next=http://host/other", "/metrics"),
            ("http://host/metrics", "/metrics"),
            ("HtTp://HOST:9180/metrics?a=/b", "/metrics"),
            ("https://[::1]:9180/metrics#top", "/metrics"),
            ("http://host", "/"),
            ("http://host:9180?to=/metrics", "/"),
            ("http://metrics", "/"),
            ("//host/metrics", "//host/metrics"),
            ("http://host/%6detric%73", "/metrics"),
            ("/a%2Fb%%+1%4", "/a%2Fb%%+1%4"),
        ] {
            assert_eq!(ask("GET", target), format!("200 {path}"), "{target}");
            assert_eq!(ask("HEAD", target), "200 ", "{target}");
        }
    }

    #[test]
    fn any_other_target_is_a_bad_request() {
        for target in ["metrics", "*", "host:80", "ftp://host/", "http:///", "http://:80/", "http://me@host/", "?a"] {
            assert!(ask("GET", target).starts_with("400 Ask for a path"), "{target}");
        }
    }
}
