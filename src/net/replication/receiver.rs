//! A replica's end of its connection to the primary. It reads like a file, and keeps the link alive while it waits.

use std::io::{self, BufRead, Read};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::spool::Spool;
use crate::clients::{Client, ConnectionInfo, PeerRole};
use crate::disk::Position;
use crate::history::Offset;
use crate::instance::replication::Link;
use crate::instance::{CloseReason, Instance};
use crate::net::channel::{CHECK_INTERVAL, Channel};
use crate::protocol::replication::Ack;
use crate::stats::{Counter, Counters};
use crate::time::Instant;

const BUFFER: usize = 64 << 10;
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// How many reads go to the spool for each one from it. The primary must not have to keep what the replica can.
const READS_AHEAD: usize = 16;
const MAX_LINE: u64 = 1024;

/// What the primary is sent each second.
#[derive(Clone, Copy, PartialEq)]
pub enum Heartbeat {
    None,
    Newline,
    Ack,
}

pub struct Receiver<'k> {
    instance: &'k Instance,
    link: &'k Link,
    counters: &'k Counters,
    client: Arc<Client>,
    /// The error is why nothing more will arrive. It is reported once the spool has been read.
    channel: Result<Channel, String>,
    pub spool: Option<Spool>,
    buffer: Box<[u8]>,
    unread: Range<usize>,
    consumed: u64,
    pub heartbeat: Heartbeat,
    sent_at: Instant,
    received_at: Instant,
    /// An offset that is synced to the disk, and a later one with the position in the log that it waits for.
    synced: Offset,
    unsynced: (Offset, Position),
    /// Why reading failed, which an `io::Error` cannot carry through a parser.
    failure: Option<String>,
}

impl<'k> Receiver<'k> {
    pub fn new(
        (instance, link, counters): (&'k Instance, &'k Link, &'k Counters),
        channel: Result<Channel, String>,
        info: ConnectionInfo,
    ) -> Receiver<'k> {
        let notifier = channel.as_ref().map(|channel| Arc::clone(channel.notifier())).unwrap_or_default();
        link.set_notifier(Arc::clone(&notifier));
        let (client, now) = (instance.add_client(info, notifier), instance.clock.instant());
        client.login.exempt_from_rules();
        client.status.set_peer_role(PeerRole::Primary);
        Receiver {
            instance,
            link,
            counters,
            client,
            channel,
            spool: None,
            buffer: vec![0; BUFFER].into(),
            unread: 0..0,
            consumed: 0,
            heartbeat: Heartbeat::None,
            sent_at: now,
            received_at: now,
            synced: 0,
            unsynced: (0, 0),
            failure: None,
        }
    }

    pub fn client(&self) -> &Arc<Client> {
        &self.client
    }

    /// How many bytes have been read and used.
    pub fn consumed(&self) -> u64 {
        self.consumed
    }

    pub fn take_failure(&mut self) -> Option<String> {
        self.failure.take()
    }

    /// Has all input pass through `spool` from now on.
    pub fn start_spooling(&mut self, mut spool: Spool) -> io::Result<()> {
        spool.append(&self.buffer[std::mem::take(&mut self.unread)])?;
        self.spool = Some(spool);
        Ok(())
    }

    /// Goes back to where spooling began. See `Spool::keep_and_rewind`.
    pub fn rewind(&mut self) -> io::Result<()> {
        self.unread = 0..0;
        self.spool.iter_mut().try_for_each(Spool::keep_and_rewind)
    }

    /// Reads the next line that is not empty, without its end.
    pub fn line(&mut self) -> Result<Vec<u8>, String> {
        let mut line = Vec::new();
        while line.trim_ascii().is_empty() {
            line.clear();
            self.take(MAX_LINE).read_until(b'\n', &mut line).map_err(|error| error.to_string())?;
            if !line.ends_with(b"\n") {
                return Err("it sent a line that is too long for a reply".into());
            }
        }
        Ok(line.trim_ascii().to_vec())
    }

    pub fn send(&mut self, mut bytes: &[u8]) -> Result<(), String> {
        self.sent_at = self.instance.clock.instant();
        loop {
            let channel = self.channel.as_mut().map_err(|cause| cause.clone())?;
            bytes = &bytes[channel.write(bytes)?..];
            if bytes.is_empty() {
                return Ok(());
            }
            channel.wait(CHECK_INTERVAL);
            self.check(self.sent_at)?;
        }
    }

    /// Tells the primary how much of the stream this replica has, as safely as its `durability` promises.
    pub fn acknowledge(&mut self) -> Result<(), String> {
        let applied = self.instance.keyspace.backlog().end();
        let tier = self.instance.keyspace.tier().filter(|tier| !tier.is_lazy());
        if let Some(tier) = tier {
            tier.make_durable().map_err(|error| format!("cannot write to the data directory: {error}"))?;
            for next in [(applied, tier.log.end()); 2] {
                if tier.log.synced() >= self.unsynced.1 {
                    self.synced = std::mem::replace(&mut self.unsynced, next).0;
                }
            }
        }
        self.send(&Ack { applied, on_disk: tier.map(|_| self.synced) }.encode())
    }

    /// Fails if the link should end, or if the primary has done nothing for too long `since` then.
    fn check(&self, since: Instant) -> Result<(), String> {
        let timeout = self.instance.settings().repl_timeout as u64;
        if self.link.is_cancelled() || self.client.is_killed() {
            Err("a client closed the link".into())
        } else if self.instance.clock.instant().since(since) > Duration::from_secs(timeout) {
            Err(format!("it was silent for {timeout} seconds, which is repl-timeout"))
        } else {
            Ok(())
        }
    }

    /// Sends a heartbeat if one is due, and reads what has arrived into the buffer.
    fn receive(&mut self) -> Result<usize, String> {
        let now = self.instance.clock.instant();
        match self.heartbeat {
            _ if now.since(self.sent_at) < HEARTBEAT_INTERVAL => {}
            Heartbeat::None => {}
            Heartbeat::Newline => self.send(b"\n")?,
            Heartbeat::Ack => self.acknowledge()?,
        }
        let channel = self.channel.as_mut().map_err(|cause| cause.clone())?;
        let (len, traffic) = (channel.read(&mut self.buffer)?, channel.take_traffic());
        self.counters.add(Counter::BytesReceived, traffic.0 as u64);
        self.counters.add(Counter::ReplicationBytesReceived, traffic.0 as u64);
        self.counters.add(Counter::BytesSent, traffic.1 as u64);
        if len > 0 {
            self.received_at = now;
            self.client.set_active(now);
            let mut status = self.link.status();
            (status.received_at, status.sync_bytes) = (now, status.sync_bytes + len as u64);
        }
        self.check(self.received_at).map(|()| len)
    }

    /// Moves what has arrived to the spool. A failure ends the connection, but what is in the spool stays readable.
    fn receive_into_spool(&mut self) -> Result<(), String> {
        self.channel.iter_mut().for_each(|channel| channel.wait(Duration::ZERO));
        for _ in 0..READS_AHEAD {
            let len = self.receive()?;
            let spool = self.spool.as_mut().expect("the caller has looked");
            spool.append(&self.buffer[..len]).map_err(|error| format!("cannot keep the full sync on disk: {error}"))?;
            if len < BUFFER {
                break;
            }
        }
        Ok(())
    }

    /// Waits for some bytes, and puts them at the start of the buffer.
    fn refill(&mut self) -> Result<usize, String> {
        loop {
            if self.spool.is_some()
                && self.channel.is_ok()
                && let Err(cause) = self.receive_into_spool()
            {
                self.channel = Err(cause);
            }
            let len = match &mut self.spool {
                Some(spool) => {
                    spool.read(&mut self.buffer).map_err(|error| format!("cannot read the full sync: {error}"))?
                }
                None => self.receive()?,
            };
            if len > 0 {
                return Ok(len);
            }
            self.spool.take_if(|spool| spool.is_unlinked());
            self.channel.as_mut().map_err(|cause| cause.clone())?.wait(CHECK_INTERVAL);
        }
    }
}

impl BufRead for Receiver<'_> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.unread.is_empty() {
            let len = self.refill().inspect_err(|cause| self.failure = Some(cause.clone()));
            self.unread = 0..len.map_err(io::Error::other)?;
        }
        Ok(&self.buffer[self.unread.clone()])
    }

    #[inline]
    fn consume(&mut self, len: usize) {
        self.unread.start += len;
        self.consumed += len as u64;
    }
}

impl Read for Receiver<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?.read(buffer).inspect(|&len| self.consume(len))
    }
}

impl Drop for Receiver<'_> {
    fn drop(&mut self) {
        self.instance.remove_client(&self.client, CloseReason::Normal);
    }
}
