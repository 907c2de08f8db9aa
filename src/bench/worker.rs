//! One thread of the generator: an event loop that carries its clients' bytes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, ErrorKind, Read, Write};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};
use rustix::event::{PollFd, PollFlags, Timespec};

use super::client::Client;
use super::tally::Tally;
use super::workload::Source;

/// How often a worker reports progress and looks for silent connections.
pub const TICK: Duration = Duration::from_millis(100);
const LATE: Duration = Duration::from_millis(1);
const FIRST_BUFFER: usize = 16 << 10;

/// What the workers of one run share.
pub struct Shared {
    pub start: Instant,
    pub timeout: Duration,
    pub stop: AtomicBool,
    pub replies: AtomicU64,
}

pub struct Connection<'a, S> {
    stream: TcpStream,
    client: Client<'a, S>,
    input: Vec<u8>,
    filled: usize,
    output: Vec<u8>,
    written: usize,
    /// When the server last showed life, or was last owed nothing.
    heard: Duration,
    has_alarm: bool,
    finished: bool,
}

impl<'a, S: Source> Connection<'a, S> {
    pub fn new(stream: std::net::TcpStream, client: Client<'a, S>) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self {
            stream: TcpStream::from_std(stream),
            client,
            input: vec![0; FIRST_BUFFER],
            filled: 0,
            output: Vec::new(),
            written: 0,
            heard: Duration::ZERO,
            has_alarm: false,
            finished: false,
        })
    }

    fn read(&mut self, closing: bool, start: Instant, tally: &mut Tally) -> Result<(), String> {
        loop {
            if self.filled == self.input.len() {
                self.input.resize(2 * self.filled, 0);
            }
            let end = match self.stream.read(&mut self.input[self.filled..]) {
                Ok(0) => return Err("closed the connection".to_owned()),
                Ok(count) => self.filled + count,
                Err(error) => return unless_blocked(&error),
            };
            self.heard = start.elapsed();
            self.filled = self.client.receive(&self.input[..end], self.heard, tally)?.len();
            if self.filled < end {
                self.input.copy_within(end - self.filled..end, 0);
            }
            // A short read emptied the socket, so the call that would only say so is saved.
            if end < self.input.len() && !(closing && self.client.is_waiting()) {
                return Ok(());
            }
        }
    }

    fn write(&mut self) -> Result<(), String> {
        while self.written < self.output.len() {
            match self.stream.write(&self.output[self.written..]) {
                Ok(count) => self.written += count,
                Err(error) => {
                    // At a fixed rate the buffer may never empty, and must not grow for that.
                    if self.written > self.output.len() / 2 {
                        self.output.drain(..std::mem::take(&mut self.written));
                    }
                    return unless_blocked(&error);
                }
            }
        }
        self.output.clear();
        self.written = 0;
        Ok(())
    }
}

fn unless_blocked(error: &io::Error) -> Result<(), String> {
    if error.kind() == ErrorKind::WouldBlock { Ok(()) } else { Err(format!("lost the connection: {error}")) }
}

pub struct Worker<'a, S> {
    poll: Poll,
    connections: Vec<Connection<'a, S>>,
    unfinished: usize,
    /// When each idle connection's next request is due.
    alarms: BinaryHeap<Reverse<(Duration, usize)>>,
    reported_replies: u64,
    pub tally: Tally,
}

impl<'a, S: Source> Worker<'a, S> {
    pub fn new(mut connections: Vec<Connection<'a, S>>) -> io::Result<Self> {
        let poll = Poll::new()?;
        for (index, connection) in connections.iter_mut().enumerate() {
            poll.registry().register(&mut connection.stream, Token(index), Interest::READABLE | Interest::WRITABLE)?;
        }
        let (unfinished, alarms) = (connections.len(), BinaryHeap::with_capacity(connections.len()));
        Ok(Self { poll, connections, unfinished, alarms, reported_replies: 0, tally: Tally::default() })
    }

    pub fn run(&mut self, shared: &Shared) -> Result<(), String> {
        let mut events = Events::with_capacity(self.connections.len());
        let mut next_tick = TICK;
        for index in 0..self.connections.len() {
            self.send(index, shared.start.elapsed())?;
        }
        while self.unfinished > 0 && !shared.stop.load(Relaxed) {
            match self.wait(&mut events, shared.start) {
                // After Ctrl-Z, the replies must be read before the server is judged silent.
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                waited => waited.map_err(|error| format!("cannot poll: {error}"))?,
            }
            for event in &events {
                let connection = &mut self.connections[event.token().0];
                if event.is_readable() && !connection.finished {
                    connection.read(event.is_read_closed(), shared.start, &mut self.tally)?;
                }
                self.send(event.token().0, shared.start.elapsed())?;
            }
            let now = shared.start.elapsed();
            self.ring_alarms(now)?;
            if now >= next_tick {
                next_tick = now + TICK;
                self.tick(now, shared)?;
            }
        }
        Ok(())
    }

    fn wait(&mut self, events: &mut Events, start: Instant) -> io::Result<()> {
        events.clear();
        let Some(Reverse((due, _))) = self.alarms.peek() else { return self.poll.poll(events, Some(TICK)) };
        // mio rounds a timeout up to a millisecond, which would be counted against the server.
        let pause = due.saturating_sub(start.elapsed()).min(TICK);
        let pause = Timespec { tv_sec: 0, tv_nsec: pause.subsec_nanos().into() };
        if rustix::event::poll(&mut [PollFd::new(self.poll.registry(), PollFlags::IN)], Some(&pause))? > 0 {
            self.poll.poll(events, Some(Duration::ZERO))?;
        }
        Ok(())
    }

    fn send(&mut self, index: usize, now: Duration) -> Result<(), String> {
        let connection = &mut self.connections[index];
        if !connection.client.is_waiting() {
            connection.heard = now;
        }
        if let Some(due) = connection.client.send(now, &mut connection.output, &mut self.tally)
            && !std::mem::replace(&mut connection.has_alarm, true)
        {
            self.alarms.push(Reverse((due, index)));
        }
        if connection.client.is_finished() && !std::mem::replace(&mut connection.finished, true) {
            self.unfinished -= 1;
        }
        connection.write()
    }

    fn ring_alarms(&mut self, now: Duration) -> Result<(), String> {
        while let Some(&Reverse((due, index))) = self.alarms.peek()
            && due <= now
        {
            self.alarms.pop();
            self.connections[index].has_alarm = false;
            self.tally.late += u64::from(now - due > LATE);
            self.send(index, now)?;
        }
        Ok(())
    }

    fn tick(&mut self, now: Duration, shared: &Shared) -> Result<(), String> {
        let replies = self.tally.replies();
        shared.replies.fetch_add(replies - std::mem::replace(&mut self.reported_replies, replies), Relaxed);
        let mut waiting = self.connections.iter().filter(|connection| connection.client.is_waiting());
        if waiting.any(|connection| now > connection.heard + shared.timeout) {
            return Err(format!("did not answer for {:?} (see --timeout)", shared.timeout));
        }
        Ok(())
    }
}
