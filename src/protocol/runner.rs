//! Runs the input of a batch of connections: parses a window of requests, prefetches their keys and executes them.

use std::sync::Arc;
use std::time::Duration;

use super::execution::{DynProtocol, Environment, Pipeline, StopReason, retain_waiter, submit_fetch};
use super::handshake::Handshake;
use super::held_writes::HeldWrites;
use super::request::Progress;
use super::window::{FillStop, ParseCursor, Window};
use super::{guarded, memcached, resp, simple};
use crate::clients::{Client, Dialect};
use crate::config::Durability;
use crate::error::Result;
use crate::history::Offset;
use crate::instance::Instance;
use crate::keyspace::{DiskWaits, Executor, LastWrite, LockWaiter, Tier};
use crate::memory::{Budget, Buffer, BufferQuota, set_quota_owner};
use crate::stats::LatencyEvent;
use crate::time::Instant;

/// The memory that one argument, or *word*, may take while its request runs: its slice, its hash and a handler's notes.
const WORD_COST: usize = 48;

/// How long one connection may run while others wait.
const TIME_SLICE: Duration = Duration::from_millis(1);

/// What the protocol layer keeps for a connection between batches.
pub struct ProtocolState {
    pub client: Arc<Client>,
    protocol: Box<dyn DynProtocol>,
    handshake: Handshake,
    progress: Progress,
    /// How many bytes of a rejected request have yet to arrive and be discarded.
    skip: usize,
    /// How often the next request has already waited for the disk.
    disk_waits: DiskWaits,
    /// The next request's place in the queue for a lock.
    waiter: Option<LockWaiter>,
    last_write: LastWrite,
    pub held: HeldWrites,
    /// The result of the last batch: why it stopped, the input that it used, and its bytes in the shared output.
    pub stop_reason: StopReason,
    pub consumed: usize,
    pub replied: usize,
}

impl ProtocolState {
    pub fn new(client: Arc<Client>, budget: &Arc<Budget>) -> ProtocolState {
        let protocol: Box<dyn DynProtocol> = match client.connection.dialect {
            Dialect::Resp => Box::<resp::Resp>::default(),
            Dialect::Memcached => Box::<memcached::Memcached>::default(),
            Dialect::Text => Box::<simple::Text>::default(),
            Dialect::Binary => Box::new(simple::Binary),
            Dialect::Frame => Box::new(simple::Frames),
            Dialect::Typed => Box::<simple::Typed>::default(),
        };
        ProtocolState {
            handshake: Handshake::new(client.connection.dialect),
            client,
            protocol,
            progress: Progress::default(),
            skip: 0,
            disk_waits: DiskWaits::default(),
            waiter: None,
            last_write: LastWrite::default(),
            held: HeldWrites::new(budget),
            stop_reason: StopReason::Input(1),
            consumed: 0,
            replied: 0,
        }
    }

    /// Call this when the client will run no more requests, but its connection stays open to send the last replies.
    pub fn end_session(&mut self) {
        self.protocol.end_session();
    }

    /// Lets those of the `unsent` replies go that need wait for replicas no longer. If some still do, the client is woken
    /// at the next acknowledgement. The result is that of `HeldWrites::release`.
    pub fn release_writes(
        &mut self,
        unsent: &mut Buffer,
        instance: &Instance,
        executor: &mut Executor,
    ) -> Result<Instant> {
        set_quota_owner(self.client.id, 0);
        let next_check = self.held.release(&*self.protocol, unsent, (instance, executor))?;
        // A reader thread will wake a client that waits for it, and an earlier wake would repeat the fetch.
        if self.held.is_empty() || self.stop_reason == StopReason::Disk(Instant::NEVER) {
            return Ok(next_check);
        }
        instance.replication.replicas.wake_on_ack(&self.client);
        // An acknowledgement may have come just before that.
        self.held.release(&*self.protocol, unsent, (instance, executor))
    }
}

/// One connection's input and state during a batch.
pub struct BatchEntry<'a> {
    state: &'a mut ProtocolState,
    input: &'a [u8],
    /// The client's unsent replies, if any. New replies must follow them, instead of going to the shared output.
    backlog: Option<&'a mut Buffer>,
    cursor: ParseCursor,
    stop_reason: Option<StopReason>,
    has_logged: bool,
}

impl<'a> BatchEntry<'a> {
    pub fn new(state: &'a mut ProtocolState, input: &'a [u8], backlog: Option<&'a mut Buffer>) -> BatchEntry<'a> {
        let skipped = state.skip.min(input.len());
        (state.consumed, state.replied) = (skipped, 0);
        let cursor = ParseCursor { parsed: skipped, progress: state.progress };
        BatchEntry { cursor, state, input, backlog, stop_reason: None, has_logged: false }
    }

    /// Whether enough has arrived for the parser to look at the next request.
    fn has_input(&self) -> bool {
        self.input.len().saturating_sub(self.cursor.parsed) >= self.cursor.progress.needs.max(1)
    }

    fn save_outcome(&mut self) {
        let state = &mut *self.state;
        let is_used_up = self.stop_reason.is_none()
            || self.stop_reason == Some(StopReason::Yield) && state.consumed >= self.input.len();
        state.skip = state.skip.max(state.consumed).saturating_sub(self.input.len());
        state.consumed = state.consumed.min(self.input.len());
        state.progress = if self.stop_reason.is_none() { self.cursor.progress } else { Progress::default() };
        state.stop_reason =
            self.stop_reason.filter(|_| !is_used_up).unwrap_or(StopReason::Input(state.progress.needs.max(1)));
    }
}

/// Runs the requests of one worker thread.
pub struct Runner<'k> {
    instance: &'k Instance,
    worker: usize,
    pub executor: Executor<'k>,
    /// The replies of the last batch, in the order of its entries.
    pub output: Buffer,
    spare_window: Window<'static>,
    word_quota: BufferQuota,
    /// How much of the stream replicas must acknowledge for the writes that the running batch has held.
    awaited: Option<Offset>,
}

impl<'k> Runner<'k> {
    pub fn new(instance: &'k Instance, worker: usize, seed: u64) -> Runner<'k> {
        let budget = instance.keyspace.budget();
        let mut executor = Executor::new(&instance.keyspace, instance.stats.of_thread(worker), seed);
        executor.set_worker(worker, true);
        Runner {
            instance,
            worker,
            executor,
            output: Buffer::new(budget, budget.limits().worker_buffer()),
            spare_window: Window::default(),
            word_quota: BufferQuota::new(budget),
            awaited: None,
        }
    }

    /// Runs entries in order until the output should be sent. Returns how many are done, which is at least one.
    /// The other entries are left unchanged.
    pub fn run(&mut self, entries: &mut [BatchEntry]) -> usize {
        let mut window = std::mem::take(&mut self.spare_window);
        self.executor.set_worker(self.worker, entries.len() == 1);
        // Push messages precede a client's replies and may fill the output, so such a client gets its own batch.
        let first_with_pushes = entries.iter().position(|entry| entry.state.client.has_pushes());
        let entries = match first_with_pushes {
            Some(0) => {
                self.deliver_pushes(&mut entries[0]);
                &mut entries[..1]
            }
            Some(first) => &mut entries[..first],
            None => entries,
        };
        let (mut parsing, mut done) = (0, entries.len());
        let (mut timed_entry, mut slice_start) = (usize::MAX, Instant::default());
        self.executor.begin_batch();
        while parsing < done {
            self.executor.read_clock();
            if timed_entry != parsing {
                (timed_entry, slice_start) = (parsing, self.executor.instant());
            } else if self.executor.instant().since(slice_start) > TIME_SLICE {
                entries[parsing].stop_reason.get_or_insert(StopReason::Yield);
            }
            self.fill_window(&mut window, &mut entries[..done], &mut parsing);
            self.executor.prefetch(&mut window.keys);
            done = self.execute_window(&window, entries).unwrap_or(done);
            window.clear();
            self.word_quota.release_to(0);
        }
        self.executor.end_batch();
        self.spare_window = window.recycled();
        self.output.trim();
        if let Some(offset) = self.awaited.take() {
            self.instance.keyspace.backlog().request_acks_up_to(offset);
        }
        // The log gets the batch's changes before any of its replies is sent.
        if self.instance.keyspace.tier().is_some_and(|tier| !self.make_durable(tier)) {
            let writers = entries[..done].iter_mut().filter(|entry| entry.has_logged);
            writers.for_each(|entry| entry.stop_reason = Some(StopReason::Abort));
        }
        entries[..done].iter_mut().for_each(BatchEntry::save_outcome);
        done
    }

    /// Tells whether the log has taken the changes.
    fn make_durable(&self, tier: &Tier) -> bool {
        let event =
            if tier.durability() == Durability::Always { LatencyEvent::LogSync } else { LatencyEvent::LogWrite };
        self.instance.keyspace.latency.measure(event, || tier.make_durable()).is_ok()
    }

    /// Writes all of a client's push messages if a request follows, and otherwise only enough for one socket write.
    #[cold]
    fn deliver_pushes(&mut self, entry: &mut BatchEntry) {
        let is_idle = entry.input.len() < entry.cursor.progress.needs.max(1);
        let enough = if is_idle { self.output.base_capacity() / 2 } else { usize::MAX };
        let ProtocolState { protocol, client, replied, .. } = &mut *entry.state;
        set_quota_owner(client.id, 0);
        let shared_before = self.output.len();
        let out = entry.backlog.as_deref_mut().unwrap_or(&mut self.output);
        client.push_queue.deliver(|message| {
            let mark = out.len();
            let write = || protocol.write_push(message, out).inspect_err(|_| out.truncate(mark));
            mark < enough
                && self.executor.with_room(write).inspect_err(|_| entry.stop_reason = Some(StopReason::Memory)).is_ok()
        });
        *replied += self.output.len() - shared_before;
    }

    /// Parses entries from the index `parsing` on, and advances that index past those with no more requests.
    fn fill_window<'a>(&mut self, window: &mut Window<'a>, entries: &mut [BatchEntry<'a>], parsing: &mut usize) {
        let keyspace = &self.instance.keyspace;
        while let Some(entry) = entries.get_mut(*parsing) {
            if entry.stop_reason.is_some() || !entry.has_input() {
                *parsing += 1;
                continue;
            }
            let ProtocolState { protocol, client, handshake, .. } = &mut *entry.state;
            let (source, first) = ((entry.input, &mut entry.cursor), window.requests.len());
            let stop = if handshake.is_complete(client) {
                protocol.fill_window(window, source, keyspace)
            } else {
                window.fill(source, (keyspace, protocol.database()), |input, words, progress| {
                    handshake.parse((self.instance, client, &**protocol), input, words, progress)
                })
            };
            if window.requests.len() > first {
                window.pipelines.push((*parsing, first..window.requests.len()));
            }
            match stop {
                FillStop::Input => *parsing += 1,
                FillStop::Rejected => entry.stop_reason = Some(StopReason::Close),
                FillStop::NeedsWords(count) if window.requests.is_empty() => self.grow_window(window, entry, count),
                FillStop::NeedsWords(_) | FillStop::Full => return,
            }
        }
    }

    /// Acquires buffer quota to enlarge an empty window for a request of `count` words.
    #[cold]
    fn grow_window(&mut self, window: &mut Window, entry: &mut BatchEntry, count: usize) {
        window.words.clear();
        set_quota_owner(entry.state.client.id, 0);
        let acquire = || self.word_quota.acquire(count * WORD_COST).map(|_reserved| window.words.reserve_exact(count));
        if self.executor.with_room(acquire).is_err() {
            entry.stop_reason = Some(StopReason::Memory);
        }
    }

    /// Returns how many entries are done if the batch must end early, since the output is full or a request ran long.
    fn execute_window(&mut self, window: &Window, entries: &mut [BatchEntry]) -> Option<usize> {
        let (instance, high_water) = (self.instance, self.output.base_capacity() / 2);
        for (number, requests) in &window.pipelines {
            let (entry, executor) = (&mut entries[*number], &mut self.executor);
            if entry.stop_reason.is_some() {
                continue;
            }
            let ProtocolState {
                protocol,
                client,
                handshake,
                consumed,
                replied,
                disk_waits,
                waiter,
                last_write,
                held,
                ..
            } = &mut *entry.state;
            let consumed_before = *consumed;
            let pipeline = Pipeline {
                requests: &window.requests[requests.clone()],
                words: &window.words,
                keys: &window.keys,
                input: entry.input,
                consumed,
                handshake,
                high_water: entry.backlog.is_none().then_some(high_water),
            };
            // A client with a backlog can free memory by reading its replies, so its input does not count as held.
            set_quota_owner(client.id, if entry.backlog.is_some() { 0 } else { entry.input.len() });
            executor.set_disk_waits(*disk_waits);
            executor.replace_lock_waiter(waiter.take());
            executor.set_last_write(*last_write);
            executor.set_client_descriptor(client.connection.descriptor);
            let (shared_before, logged_before) = (self.output.len(), executor.logged_requests());
            let own_start = if entry.backlog.is_some() { 0 } else { shared_before - *replied };
            let out = entry.backlog.as_deref_mut().unwrap_or(&mut self.output);
            let env = &mut Environment { instance, executor, client, out };
            if guarded::is_needed(env) {
                entry.stop_reason = guarded::execute(pipeline, &mut **protocol, (held, own_start), env);
                let newest = held.newest().filter(|&newest| Some(newest) != last_write.in_stream);
                self.awaited = newest.map(|newest| newest.offset).or(self.awaited);
            } else {
                entry.stop_reason = protocol.execute_pipeline(pipeline, env);
            }
            *last_write = env.executor.last_write();
            *waiter = retain_waiter(env, &mut entry.stop_reason);
            *disk_waits = match &mut entry.stop_reason {
                Some(StopReason::Lock(_)) if *consumed == consumed_before => *disk_waits,
                Some(StopReason::Disk(until)) if *consumed == consumed_before => submit_fetch(env, *disk_waits, until),
                Some(StopReason::Disk(until)) => submit_fetch(env, DiskWaits::default(), until),
                _ => DiskWaits::default(),
            };
            entry.has_logged |= executor.logged_requests() != logged_before;
            *replied += self.output.len() - shared_before;
            // A client that caches must find the invalidation for its own write beside the reply, or it would go on
            // reading the old value from its cache.
            if entry.stop_reason == Some(StopReason::Yield)
                && client.has_pushes()
                && client.status.tracking.lock().is_some()
            {
                self.deliver_pushes(entry);
            }
            if self.output.len() > high_water || self.executor.has_overrun() {
                return Some(number + 1);
            }
        }
        None
    }
}
