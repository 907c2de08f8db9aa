//! A socket for a thread that serves nothing else. The thread can wait for the socket, a timeout or a notification.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Poll, Token, Waker};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustls::pki_types::ServerName;
use socket2::{Domain, Type};

use super::certificates;
use super::raw_socket::{INTEREST, Readiness, SocketState};
use super::socket::Socket;
use super::tls::Tls;
use crate::clients::{ConnectionInfo, Dialect, Notifier};
use crate::config::{PrimaryAddress, Settings};
use crate::memory::Budget;

/// The longest that a thread waits before it looks whether its link should end.
pub const CHECK_INTERVAL: Duration = Duration::from_millis(100);

const SOCKET: Token = Token(0);
const NOTIFIER: Token = Token(1);

pub struct Channel {
    socket: Socket,
    poll: Poll,
    events: Events,
    notifier: Arc<Notifier>,
}

impl Channel {
    pub fn new(socket: Socket, descriptor: i32) -> io::Result<Channel> {
        let poll = Poll::new()?;
        poll.registry().register(&mut SourceFd(&descriptor), SOCKET, INTEREST)?;
        let waker = Waker::new(poll.registry(), NOTIFIER)?;
        // A failed wake-up can be ignored, since no wait is longer than `CHECK_INTERVAL`.
        let notifier = Arc::new(Notifier::new(move || drop(waker.wake())));
        Ok(Channel { socket, poll, events: Events::with_capacity(4), notifier })
    }

    /// Connects to another server, with TLS if there are settings for it. Each of its addresses has `timeout` to answer.
    /// The error is a clause for the operator.
    pub fn connect(
        server: &PrimaryAddress,
        (tls, timeout): (Option<&Settings>, Duration),
        budget: &Arc<Budget>,
        is_stopping: &dyn Fn() -> bool,
    ) -> Result<(Channel, ConnectionInfo), String> {
        let addresses = (&*server.host, server.port).to_socket_addrs();
        let mut outcome = Err(io::Error::other("it has no address"));
        for address in addresses.map_err(|error| format!("cannot resolve its name: {error}"))? {
            outcome = outcome.or_else(|_| connect_to(address, timeout, is_stopping).map(|stream| (stream, address)));
        }
        let (stream, address) = outcome.map_err(|error| format!("cannot connect: {error}"))?;
        let name = ServerName::try_from(server.host.clone()).unwrap_or_else(|_| address.ip().into());
        let start_tls = |settings| {
            Tls::to_primary(certificates::load_client(settings)?, name, budget).map_err(|error| error.to_string())
        };
        let tls = tls.map(start_tls).transpose()?;
        let local = stream.local_addr().ok().and_then(|local| local.as_socket()).map(|local| local.to_string());
        let (peer, descriptor) = (address.to_string(), stream.as_raw_fd());
        let info = ConnectionInfo { dialect: Dialect::Resp, peer, local: local.unwrap_or_default(), descriptor };
        let channel = Channel::new(Socket::new(stream, tls), descriptor);
        Ok((channel.map_err(|error| format!("cannot poll: {error}"))?, info))
    }

    pub fn notifier(&self) -> &Arc<Notifier> {
        &self.notifier
    }

    /// Waits until the socket has more to read or more room to write, for at most `timeout`.
    pub fn wait(&mut self, timeout: Duration) {
        // Being interrupted by a signal only ends the wait early.
        self.poll.poll(&mut self.events, Some(timeout)).ok();
        for event in self.events.iter().filter(|event| event.token() == SOCKET) {
            self.socket.raw.readiness.add(Readiness::from(event));
        }
        self.socket.flush();
    }

    /// Reads what has arrived, which may be nothing.
    pub fn read(&mut self, room: &mut [u8]) -> Result<usize, String> {
        let mut filled = 0;
        while filled < room.len() && self.socket.has_input() {
            filled += self.socket.read(&mut room[filled..]);
        }
        if filled > 0 { Ok(filled) } else { self.check().map(|()| 0) }
    }

    /// Writes what the socket takes, which may be nothing.
    pub fn write(&mut self, bytes: &[u8]) -> Result<usize, String> {
        let written = self.socket.write(bytes);
        if self.socket.raw.state == SocketState::Broken { self.check().map(|()| 0) } else { Ok(written) }
    }

    pub fn is_flushed(&self) -> bool {
        self.socket.is_flushed()
    }

    /// The bytes received and sent since the last call.
    pub fn take_traffic(&mut self) -> (usize, usize) {
        std::mem::take(&mut self.socket.raw.traffic)
    }

    fn check(&mut self) -> Result<(), String> {
        match (self.socket.raw.state, self.socket.take_handshake_failure()) {
            (_, Some(cause)) => Err(format!("the TLS handshake failed: {cause}")),
            (SocketState::Open, None) => Ok(()),
            (SocketState::Drained, None) => Err("the connection was closed".into()),
            (SocketState::Broken, None) => Err("the connection was broken".into()),
        }
    }
}

fn connect_to(address: SocketAddr, timeout: Duration, is_stopping: &dyn Fn() -> bool) -> io::Result<socket2::Socket> {
    let (stream, start) = (socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?, Instant::now());
    stream.set_nonblocking(true)?;
    stream.set_tcp_nodelay(true)?;
    match stream.connect(&address.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
        _ => {}
    }
    let interval = Timespec { tv_sec: 0, tv_nsec: CHECK_INTERVAL.subsec_nanos().into() };
    while rustix::event::poll(&mut [PollFd::new(&stream, PollFlags::OUT)], Some(&interval)).unwrap_or(0) == 0 {
        if is_stopping() || start.elapsed() >= timeout {
            return Err(ErrorKind::TimedOut.into());
        }
    }
    stream.take_error()?.map_or(Ok(stream), Err)
}
