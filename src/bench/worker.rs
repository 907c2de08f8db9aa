//! One thread of the load generator: an event loop that does the socket I/O for its clients.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, ErrorKind, Read, Write};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};
use rustix::event::{PollFd, PollFlags, Timespec};

use super::client::Client;
use super::stats::Stats;
use super::workload::Source;

/// How often a worker reports progress and checks for timeouts.
pub const TICK: Duration = Duration::from_millis(100);
const MAX_SEND_DELAY: Duration = Duration::from_millis(1);
const INITIAL_BUFFER: usize = 16 << 10;

/// What the workers of one run share.
pub struct RunState {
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
    /// When the timeout starts: the last read, or the last time that no reply was outstanding.
    last_heard: Duration,
    has_timer: bool,
    finished: bool,
}

impl<'a, S: Source> Connection<'a, S> {
    pub fn new(stream: std::net::TcpStream, client: Client<'a, S>) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self {
            stream: TcpStream::from_std(stream),
            client,
            input: vec![0; INITIAL_BUFFER],
            filled: 0,
            output: Vec::new(),
            written: 0,
            last_heard: Duration::ZERO,
            has_timer: false,
            finished: false,
        })
    }

    fn read(&mut self, closing: bool, start: Instant, stats: &mut Stats) -> Result<(), String> {
        loop {
            if self.filled == self.input.len() {
                self.input.resize(2 * self.filled, 0);
            }
            let end = match self.stream.read(&mut self.input[self.filled..]) {
                Ok(0) => return Err("closed the connection".to_owned()),
                Ok(count) => self.filled + count,
                Err(error) => return unless_blocked(&error),
            };
            self.last_heard = start.elapsed();
            self.filled = self.client.receive(&self.input[..end], self.last_heard, stats)?.len();
            if self.filled < end {
                self.input.copy_within(end - self.filled..end, 0);
            }
            // A short read means that the socket is empty, so skip the read that would only return `WouldBlock`.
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
                    // At a fixed rate the buffer may never empty, so drop the written part to keep it from growing.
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
    timers: BinaryHeap<Reverse<(Duration, usize)>>,
    reported_replies: u64,
    pub stats: Stats,
}

impl<'a, S: Source> Worker<'a, S> {
    pub fn new(mut connections: Vec<Connection<'a, S>>) -> io::Result<Self> {
        let poll = Poll::new()?;
        for (index, connection) in connections.iter_mut().enumerate() {
            poll.registry().register(&mut connection.stream, Token(index), Interest::READABLE | Interest::WRITABLE)?;
        }
        let (unfinished, timers) = (connections.len(), BinaryHeap::with_capacity(connections.len()));
        Ok(Self { poll, connections, unfinished, timers, reported_replies: 0, stats: Stats::default() })
    }

    pub fn run(&mut self, shared: &RunState) -> Result<(), String> {
        let mut events = Events::with_capacity(self.connections.len());
        let mut next_tick = TICK;
        for index in 0..self.connections.len() {
            self.send(index, shared.start.elapsed())?;
        }
        while self.unfinished > 0 && !shared.stop.load(Relaxed) {
            match self.wait(&mut events, shared.start) {
                // After Ctrl-Z, read the waiting replies before checking for a timeout.
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                waited => waited.map_err(|error| format!("cannot poll: {error}"))?,
            }
            for event in &events {
                let connection = &mut self.connections[event.token().0];
                if event.is_readable() && !connection.finished {
                    connection.read(event.is_read_closed(), shared.start, &mut self.stats)?;
                }
                self.send(event.token().0, shared.start.elapsed())?;
            }
            let now = shared.start.elapsed();
            self.fire_timers(now)?;
            if now >= next_tick {
                next_tick = now + TICK;
                self.tick(now, shared)?;
            }
        }
        Ok(())
    }

    fn wait(&mut self, events: &mut Events, start: Instant) -> io::Result<()> {
        events.clear();
        let Some(Reverse((due, _))) = self.timers.peek() else { return self.poll.poll(events, Some(TICK)) };
        // mio rounds a timeout up to a millisecond, which would be counted as the server's latency.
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
            connection.last_heard = now;
        }
        if let Some(due) = connection.client.send(now, &mut connection.output, &mut self.stats)
            && !std::mem::replace(&mut connection.has_timer, true)
        {
            self.timers.push(Reverse((due, index)));
        }
        if connection.client.is_finished() && !std::mem::replace(&mut connection.finished, true) {
            self.unfinished -= 1;
        }
        connection.write()
    }

    fn fire_timers(&mut self, now: Duration) -> Result<(), String> {
        while let Some(&Reverse((due, index))) = self.timers.peek()
            && due <= now
        {
            self.timers.pop();
            self.connections[index].has_timer = false;
            self.stats.late += u64::from(now - due > MAX_SEND_DELAY);
            self.send(index, now)?;
        }
        Ok(())
    }

    fn tick(&mut self, now: Duration, shared: &RunState) -> Result<(), String> {
        let replies = self.stats.replies();
        shared.replies.fetch_add(replies - std::mem::replace(&mut self.reported_replies, replies), Relaxed);
        let mut waiting = self.connections.iter().filter(|connection| connection.client.is_waiting());
        if waiting.any(|connection| now > connection.last_heard + shared.timeout) {
            return Err(format!("did not answer for {:?} (see --timeout)", shared.timeout));
        }
        Ok(())
    }
}
