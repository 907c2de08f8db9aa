//! The thread of a primary that serves one replica: it sends a snapshot if need be, and then the stream.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::clients::ReplicaOptions;
use crate::command_buffer;
use crate::config::Size;
use crate::disk::create_private_file;
use crate::history::{Offset, ReplicationId};
use crate::instance::Instance;
use crate::instance::replication::{Replica, ReplicaState};
use crate::keyspace::{BacklogReader, Executor, Snapshot, SnapshotUse};
use crate::net::channel::{CHECK_INTERVAL, Channel};
use crate::protocol::replication::{Ack, take_acks};
use crate::stats::{Counter, Counters};
use crate::time::Instant;

/// How much is read and then written at a time.
const PIECE: usize = 64 << 10;
/// Once it has caught up, the thread waits this long for more before it asks to be woken. So a busy primary makes one
/// write a millisecond, and its workers wake nobody. A request for acknowledgements ends the wait.
const GATHERING: Duration = Duration::from_millis(1);
/// How long a server that is stopping waits for a replica to receive the last writes.
const FAREWELL: Duration = Duration::from_secs(5);

pub struct Sender<'k> {
    instance: &'k Instance,
    replica: &'k Replica,
    options: ReplicaOptions,
    channel: Channel,
    /// Set once the workers have stopped, so that the stream has ended.
    has_stream_ended: &'k AtomicBool,
    input: Vec<u8>,
    /// The replica is online once it acknowledges this offset.
    online_at: Offset,
    has_acknowledged: bool,
    /// When the replica last showed that it is alive, and when it is given up because the server is stopping.
    alive_at: Instant,
    leaves_at: Instant,
}

impl<'k> Sender<'k> {
    pub fn new(
        instance: &'k Instance,
        replica: &'k Replica,
        options: ReplicaOptions,
        channel: Channel,
        has_stream_ended: &'k AtomicBool,
    ) -> Sender<'k> {
        Sender {
            instance,
            replica,
            options,
            channel,
            has_stream_ended,
            input: Vec::new(),
            online_at: Offset::MAX,
            has_acknowledged: false,
            alive_at: instance.clock.instant(),
            leaves_at: Instant::NEVER,
        }
    }

    /// `unsent` are the replies to the connection's earlier requests. The error is a clause for the operator.
    pub fn run(&mut self, unsent: &[u8]) -> Result<(), String> {
        let (backlog, stats) = (self.instance.keyspace.backlog(), &self.instance.stats);
        self.send(unsent, &|| Ok(()))?;
        let place = self.options.resumes_from.filter(|_| !self.options.wants_dump_only);
        let resumed = place.and_then(|place| BacklogReader::open(backlog, place, Arc::clone(self.channel.notifier())));
        let reader = match resumed.zip(backlog.lineage().history()) {
            Some((reader, history)) => {
                stats.add_shared(Counter::ResumedSyncs, 1);
                tracing::info!(
                    "the replica at {} resumes, {} behind",
                    self.replica.address,
                    Size((history.offset - reader.offset()) as usize)
                );
                self.online_at = reader.offset();
                self.note_ack(Ack { applied: reader.offset(), on_disk: None });
                self.send(format!("+CONTINUE {}\r\n", history.id).as_bytes(), &|| Ok(reader.check()?))?;
                Some(reader)
            }
            None => {
                stats.add_shared(Counter::FullSyncs, 1);
                place.inspect(|_| stats.add_shared(Counter::FailedResumes, 1));
                self.sync_fully()?
            }
        };
        match reader {
            Some(reader) => self.stream(reader),
            None => self.wait_until(|sender| sender.channel.is_flushed(), &|| Ok(())),
        }
    }

    /// Returns the reader of the stream after the snapshot, unless only the snapshot is wanted.
    fn sync_fully(&mut self) -> Result<Option<BacklogReader<'k>>, String> {
        let (instance, counters) = (self.instance, Box::<Counters>::default());
        let executor = &mut Executor::for_background(&instance.keyspace, &counters, 0);
        let target = self.options.dump_target(instance.settings().dump_target);
        let purpose = if self.options.wants_dump_only { SnapshotUse::Download } else { SnapshotUse::Replica(target) };
        let mut snapshot = executor.begin_snapshot(purpose, &|| instance.is_stopping()).or_else(|error| {
            self.send(format!("-{error}\r\n").as_bytes(), &|| Ok(()))?;
            Err(format!("cannot begin a snapshot: {}", error.cause()))
        })?;
        if let Some(filter) = self.options.filter {
            snapshot.leave_out_keys(filter.keeps_libraries);
        }
        let (id, offset) = snapshot.history().map_or((ReplicationId::random(), 0), |it| (it.id, it.offset));
        let open =
            || BacklogReader::open(instance.keyspace.backlog(), (id, offset), Arc::clone(self.channel.notifier()));
        let mut reader =
            (purpose != SnapshotUse::Download).then(|| open().ok_or("the stream has a new id")).transpose()?;
        tracing::info!("sending a full sync to {}", self.replica.address);
        self.replica.status().state = ReplicaState::Syncing;
        if self.options.counts_offsets {
            self.send(format!("+FULLRESYNC {id} {offset}\r\n").as_bytes(), &|| Ok(()))?;
        }
        let (start, has_mark) = (instance.clock.instant(), self.options.takes_end_mark);
        if has_mark {
            self.send_with_end_mark(executor, &mut snapshot, &mut reader)?;
        } else {
            self.send_with_length(executor, &mut snapshot)?;
        }
        let database = snapshot.history().map(|history| history.database);
        drop(snapshot);
        let seconds = instance.clock.instant().since(start).as_secs_f64();
        tracing::info!("sent the full sync to {} in {seconds:.1} s", self.replica.address);
        (self.online_at, self.has_acknowledged) = (offset, false);
        if !self.replica.acknowledges {
            self.replica.status().state = ReplicaState::Online;
        }
        // Redis finds the end mark only if nothing follows it, and acknowledges once it has loaded the dump.
        if let Some(reader) = reader.as_ref().filter(|_| has_mark && !self.options.takes_interleaved) {
            self.wait_until(|sender| sender.has_acknowledged, &|| Ok(reader.check()?))?;
        }
        // `redis-cli --replica` drops the first command, which from Redis is always this one. It counts no offsets.
        if let Some(database) = database.filter(|_| reader.is_some() && !self.options.counts_offsets) {
            self.send(&command_buffer::select(database.number()), &|| Ok(()))?;
        }
        Ok(reader)
    }

    fn send_with_end_mark(
        &mut self,
        executor: &mut Executor,
        snapshot: &mut Snapshot,
        reader: &mut Option<BacklogReader>,
    ) -> Result<(), String> {
        let mark = ReplicationId::random();
        let (mut out, mut has_more) = (format!("$EOF:{mark}\r\n").into_bytes(), true);
        while has_more {
            while has_more && out.len() < PIECE / 2 {
                let interleaved = reader.as_mut().filter(|_| self.options.takes_interleaved);
                let len = out.len();
                has_more = executor.read_snapshot(snapshot, interleaved, &mut out)?;
                if out.len() == len {
                    self.check(&|| Ok(()))?;
                }
            }
            if !has_more {
                out.extend_from_slice(mark.as_bytes());
            }
            self.replica.status().share_sent = snapshot.share_done();
            self.send(&out, &|| snapshot.check().and(Ok(reader.as_ref().map_or(Ok(()), BacklogReader::check)?)))?;
            out.clear();
            out.shrink_to(2 * PIECE);
            executor.read_clock();
            executor.restore_margin();
        }
        Ok(())
    }

    /// For an old replica or tool, which has to be told the length first. The dump goes by way of a nameless file.
    fn send_with_length(&mut self, executor: &mut Executor, snapshot: &mut Snapshot) -> Result<(), String> {
        let cannot = |error: io::Error| format!("cannot keep its dump in a file: {error}");
        let (mut file, mut out, mut has_more) = (self.temporary_file().map_err(cannot)?, Vec::new(), true);
        while has_more {
            has_more = executor.read_snapshot(snapshot, None, &mut out)?;
            file.write_all(&std::mem::take(&mut out)).map_err(cannot)?;
            if self.instance.clock.instant().since(self.alive_at) >= Duration::from_secs(1) {
                self.send(b"\n", &|| Ok(()))?;
            }
            self.check(&|| Ok(()))?;
        }
        out = format!("${}\r\n", file.stream_position().and_then(|len| file.rewind().map(|()| len)).map_err(cannot)?)
            .into();
        while (&file).take(PIECE as u64).read_to_end(&mut out).map_err(cannot)? > 0 {
            self.send(&std::mem::take(&mut out), &|| Ok(()))?;
        }
        Ok(())
    }

    fn temporary_file(&self) -> io::Result<File> {
        let directory = self.instance.settings().data_dir.clone().unwrap_or_else(std::env::temp_dir);
        let path = directory.join(format!("larder-{}.rdb", ReplicationId::random()));
        create_private_file(&path).and_then(|file| fs::remove_file(&path).map(|()| file))
    }

    fn stream(&mut self, mut reader: BacklogReader) -> Result<(), String> {
        let (backlog, mut out) = (self.instance.keyspace.backlog(), Vec::with_capacity(PIECE));
        while !self.has_stream_ended.load(Relaxed) || self.is_behind() {
            out.clear();
            match reader.read(PIECE, &mut out)? {
                0 if reader.wake_on_append() => self.channel.wait(CHECK_INTERVAL),
                0 => self.channel.wait(GATHERING),
                len => {
                    self.send(&out, &|| Ok(reader.check()?))?;
                    let has_caught_up = len < PIECE || reader.offset() == backlog.end();
                    self.channel.wait(if has_caught_up { GATHERING } else { Duration::ZERO });
                }
            }
            self.check(&|| Ok(()))?;
        }
        Ok(())
    }

    fn is_behind(&self) -> bool {
        // Redis does not count the request for an acknowledgement itself.
        self.replica.acknowledges && self.replica.status().acked < self.instance.keyspace.backlog().last_news()
    }

    /// Sends all of `bytes`. While it has to wait, it gives up if `is_wanted` fails.
    fn send(&mut self, mut bytes: &[u8], is_wanted: &dyn Fn() -> Result<(), String>) -> Result<(), String> {
        loop {
            let written = self.channel.write(bytes)?;
            bytes = &bytes[written..];
            if written > 0 && (!self.replica.acknowledges || self.online_at == Offset::MAX) {
                self.alive_at = self.instance.clock.instant();
            }
            self.count_traffic();
            if bytes.is_empty() {
                return Ok(());
            }
            self.check(is_wanted)?;
            self.channel.wait(CHECK_INTERVAL);
        }
    }

    fn count_traffic(&mut self) {
        let ((received, sent), stats) = (self.channel.take_traffic(), &self.instance.stats);
        stats.add_shared(Counter::BytesReceived, received as u64);
        stats.add_shared(Counter::BytesSent, sent as u64);
        stats.add_shared(Counter::ReplicationBytesSent, sent as u64);
    }

    fn wait_until(
        &mut self,
        is_done: fn(&Sender) -> bool,
        is_wanted: &dyn Fn() -> Result<(), String>,
    ) -> Result<(), String> {
        while !is_done(self) {
            self.channel.wait(CHECK_INTERVAL);
            self.check(is_wanted)?;
        }
        Ok(())
    }

    /// Takes note of what the replica has sent, and fails if it should not be served any longer.
    fn check(&mut self, is_wanted: &dyn Fn() -> Result<(), String>) -> Result<(), String> {
        let (now, mut bytes) = (self.instance.clock.instant(), [0; 1024]);
        while let len @ 1.. = self.channel.read(&mut bytes)? {
            self.alive_at = now;
            self.replica.client.set_active(now);
            self.input.extend_from_slice(&bytes[..len]);
            take_acks(&mut self.input, self.instance.keyspace.budget().limits())?
                .into_iter()
                .for_each(|ack| self.note_ack(ack));
        }
        if self.has_stream_ended.load(Relaxed) {
            self.leaves_at = self.leaves_at.min(if self.online_at == Offset::MAX { now } else { now + FAREWELL });
        }
        let timeout = self.instance.settings().repl_timeout as u64;
        let is_idle = !self.replica.acknowledges && self.online_at != Offset::MAX;
        if self.replica.client.is_killed() {
            Err("a client closed the link".into())
        } else if now >= self.leaves_at {
            Err("this server is stopping".into())
        } else if now.since(self.alive_at) > Duration::from_secs(timeout) && !is_idle {
            Err(format!("it was silent for {timeout} seconds, which is repl-timeout"))
        } else {
            is_wanted()
        }
    }

    fn note_ack(&mut self, ack: Ack) {
        self.has_acknowledged = true;
        if ack.applied < self.online_at {
            return;
        }
        // A replica cannot have more than there is, whatever it says.
        let applied = ack.applied.min(self.instance.keyspace.backlog().end());
        let mut status = self.replica.status();
        let was_online = std::mem::replace(&mut status.state, ReplicaState::Online) == ReplicaState::Online;
        status.acked = status.acked.max(applied);
        status.acked_on_disk = status.acked_on_disk.max(ack.on_disk.unwrap_or(0).min(applied));
        status.acked_at = self.instance.clock.instant();
        drop(status);
        if !was_online {
            self.instance.replication.replicas.note_return(self.replica);
            self.instance.refresh_conditions();
        }
        self.instance.replication.replicas.wake_waiters();
    }
}
