//! Just enough HTTP for the metrics port: one small request for each connection, with a limit on all that a client
//! can take.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown};
use std::thread;
use std::time::{Duration, Instant};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};

/// One more takes the place of the oldest, so that idle connections cannot keep a health check out.
pub const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST: usize = 8 << 10;
const MAX_HEADERS: usize = 100;
const LIFETIME: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_secs(1);

/// The thread rests this many times as long as it worked, so that a flood of requests takes little from the workers.
const REST_FACTOR: u32 = 9;
const LONGEST_REST: Duration = Duration::from_millis(250);

/// Every event leads to a look at all sockets, which are few.
const ANY: Token = Token(0);

const FIXED_HEADERS: &str = "Allow: GET, HEAD\r\nCache-Control: no-store\r\nConnection: close\r\n\
    Content-Security-Policy: default-src 'self'; img-src data:\r\nX-Content-Type-Options: nosniff\r\n";

pub struct Request<'a> {
    /// Without the query.
    pub path: &'a str,
    pub peer: IpAddr,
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
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {media_type}; charset=utf-8\r\nContent-Length: {}\r\n{FIXED_HEADERS}\r\n",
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

    /// Returns only if the system fails it.
    pub fn run(mut self) -> io::Error {
        let (mut events, mut is_crowded) = (Events::with_capacity(2 * MAX_CONNECTIONS), false);
        loop {
            match self.poll.poll(&mut events, Some(if is_crowded { Duration::ZERO } else { TICK })) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return error,
                _ => {}
            }
            let start = Instant::now();
            self.exchanges.retain_mut(|exchange| start < exchange.deadline && exchange.goes_on(&self.handler));
            is_crowded = self.accept_some();
            thread::sleep((start.elapsed() * REST_FACTOR).min(LONGEST_REST));
        }
    }

    /// Takes one connection from each listener, and tells whether more may be waiting.
    fn accept_some(&mut self) -> bool {
        let mut has_accepted = false;
        for (stream, peer) in self.listeners.iter().filter_map(|listener| listener.accept().ok()) {
            has_accepted = true;
            let stage = Stage::Receiving(Vec::new());
            let mut exchange = Exchange { stream, peer: peer.ip(), deadline: Instant::now() + LIFETIME, stage };
            let interest = Interest::READABLE | Interest::WRITABLE;
            if self.poll.registry().register(&mut exchange.stream, ANY, interest).is_ok() {
                if self.exchanges.len() == MAX_CONNECTIONS {
                    self.exchanges.pop_front();
                }
                if exchange.goes_on(&self.handler) {
                    self.exchanges.push_back(exchange);
                }
            }
        }
        has_accepted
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
    /// Does all that can be done without waiting, and tells whether anything is left.
    fn goes_on(&mut self, handler: &impl Fn(Request) -> Response) -> bool {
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

/// `None` if the request is not yet whole.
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
        Ok(_) if matches!(request.method, Some("GET" | "HEAD")) => {
            let target = request.path.unwrap_or_default();
            handler(Request { path: target.split_once('?').map_or(target, |(path, _)| path), peer })
        }
        Ok(_) => Response::plain("405 Method Not Allowed", "This port is read-only. Use GET."),
    };
    Some(response.encode(request.method != Some("HEAD")))
}
