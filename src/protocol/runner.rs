//! Runs what has arrived on many connections: parse a window of requests, prefetch their keys, then execute them.

use std::time::Duration;

use super::conversation::{BatchEntry, ProtocolState, StopReason};
use super::execution::{Stint, call_reader, keep_place};
use super::window::{Stop, Window};
use crate::instance::{Context, Instance};
use crate::keyspace::{Db, Turns};
use crate::memory::{Buffer, BufferQuota, borrow_for};
use crate::time::Instant;

/// What a request's word may cost while it runs: itself, a pin, and what a handler keeps for it.
const WORD_COST: usize = 48;

/// How long one connection may run while others wait.
const TIME_SLICE: Duration = Duration::from_millis(1);

pub struct Runner<'k> {
    instance: &'k Instance,
    worker: usize,
    pub db: Db<'k>,
    /// The replies of the last run, lane after lane.
    pub output: Buffer,
    spare_window: Window<'static>,
    word_loan: BufferQuota,
}

impl<'k> Runner<'k> {
    pub fn new(instance: &'k Instance, worker: usize, seed: u64) -> Runner<'k> {
        let budget = instance.keyspace.budget();
        let mut db = Db::new(&instance.keyspace, instance.stats.of_thread(worker), seed);
        db.set_worker(worker, true);
        Runner {
            instance,
            worker,
            db,
            output: Buffer::new(budget, budget.limits().worker_buffer()),
            spare_window: Window::default(),
            word_loan: BufferQuota::new(budget),
        }
    }

    /// Runs lanes in order until the output should be sent, and returns how many are done: at least one.
    /// The others are as they were.
    pub fn run(&mut self, lanes: &mut [BatchEntry]) -> usize {
        let mut window = std::mem::take(&mut self.spare_window);
        self.db.set_worker(self.worker, lanes.len() == 1);
        // A lane's messages go ahead of its replies and may fill the output, so it has a run to itself.
        let with_mail = lanes.iter().position(|lane| lane.conversation.client.has_pushes());
        let lanes = match with_mail {
            Some(0) => {
                self.deliver_mail(&mut lanes[0]);
                &mut lanes[..1]
            }
            Some(first) => &mut lanes[..first],
            None => lanes,
        };
        let (mut parsing, mut done) = (0, lanes.len());
        let mut slice = (usize::MAX, Instant::default());
        self.db.begin_run();
        while parsing < done {
            self.db.read_clock();
            if slice.0 != parsing {
                slice = (parsing, self.db.instant());
            } else if self.db.instant().since(slice.1) > TIME_SLICE {
                lanes[parsing].halt.get_or_insert(StopReason::Yield);
            }
            self.fill_window(&mut window, &mut lanes[..done], &mut parsing);
            self.db.prefetch(&mut window.keys);
            done = self.execute_window(&window, lanes).unwrap_or(done);
            window.clear();
            self.word_loan.shrink_to(0);
        }
        self.db.end_run();
        self.spare_window = window.recycled();
        self.output.trim();
        if self.instance.keyspace.tier().is_some_and(|tier| tier.secure().is_err()) {
            lanes[..done]
                .iter_mut()
                .filter(|lane| lane.has_logged)
                .for_each(|lane| lane.halt = Some(StopReason::Abort));
        }
        lanes[..done].iter_mut().for_each(BatchEntry::conclude);
        done
    }

    /// All of it if a request follows, and otherwise as much as is worth one write.
    #[cold]
    fn deliver_mail(&mut self, lane: &mut BatchEntry) {
        let is_idle = lane.input.len() < lane.cursor.progress.needs.max(1);
        let enough = if is_idle { self.output.owned() / 2 } else { usize::MAX };
        let ProtocolState { protocol, client, replied, .. } = &mut *lane.conversation;
        borrow_for(client.id, 0);
        let out = lane.backlog.as_deref_mut().unwrap_or(&mut self.output);
        client.push_queue.deliver(|letter| {
            let mark = out.len();
            let write = |_: &mut Db| protocol.write_push(letter, out).inspect_err(|_| out.truncate(mark));
            if mark < enough && self.db.retry(write).is_err() {
                lane.halt = Some(StopReason::Share);
            }
            out.len() > mark
        });
        *replied = self.output.len();
    }

    /// Parses lanes from the one at `parsing`, and moves that past those that have no more to give.
    fn fill_window<'a>(&mut self, window: &mut Window<'a>, lanes: &mut [BatchEntry<'a>], parsing: &mut usize) {
        let keyspace = &self.instance.keyspace;
        while let Some(lane) = lanes.get_mut(*parsing) {
            if lane.halt.is_some() || !lane.has_input() {
                *parsing += 1;
                continue;
            }
            let ProtocolState { protocol, client, admission, .. } = &mut *lane.conversation;
            let (source, first) = ((lane.input, &mut lane.cursor), window.requests.len());
            let stop = if admission.is_complete(client) {
                protocol.fill(window, source, keyspace)
            } else {
                window.fill(source, (keyspace, protocol.database()), |input, words, progress| {
                    admission.parse((self.instance, client, &**protocol), input, words, progress)
                })
            };
            if window.requests.len() > first {
                window.stints.push((*parsing, first..window.requests.len()));
            }
            match stop {
                Stop::Input => *parsing += 1,
                Stop::Refused => lane.halt = Some(StopReason::Close),
                Stop::Wide(count) if window.requests.is_empty() => self.widen(window, lane, count),
                Stop::Wide(_) | Stop::Full => return,
            }
        }
    }

    /// Borrows room in an empty window for a request of `count` words.
    #[cold]
    fn widen(&mut self, window: &mut Window, lane: &mut BatchEntry, count: usize) {
        window.words.clear();
        borrow_for(lane.conversation.client.id, 0);
        let borrow =
            |_: &mut Db| self.word_loan.grow(count * WORD_COST).map(|_reserved| window.words.reserve_exact(count));
        if self.db.retry(borrow).is_err() {
            lane.halt = Some(StopReason::Share);
        }
    }

    /// If the shared output fills up or a request overruns, returns how many lanes are done.
    fn execute_window(&mut self, window: &Window, lanes: &mut [BatchEntry]) -> Option<usize> {
        let (instance, db, high_water) = (self.instance, &mut self.db, self.output.owned() / 2);
        for (number, requests) in &window.stints {
            let lane = &mut lanes[*number];
            if lane.halt.is_some() {
                continue;
            }
            let ProtocolState { protocol, client, admission, consumed, replied, turns, waiter, .. } =
                &mut *lane.conversation;
            let consumed_before = *consumed;
            let stint = Stint {
                requests: &window.requests[requests.clone()],
                words: &window.words,
                keys: &window.keys,
                input: lane.input,
                consumed,
                admission,
                high_water: lane.backlog.is_none().then_some(high_water),
            };
            // A client that has replies to take can still make room by taking them.
            borrow_for(client.id, if lane.backlog.is_some() { 0 } else { lane.input.len() });
            db.set_turns(*turns);
            db.set_waiter(waiter.take());
            let (shared_before, logged_before) = (self.output.len(), db.logged_requests());
            let out = lane.backlog.as_deref_mut().unwrap_or(&mut self.output);
            let context = &mut Context { instance, db, client, out };
            lane.halt = protocol.execute_stint(stint, context);
            *waiter = keep_place(context, &mut lane.halt);
            *turns = match &mut lane.halt {
                Some(StopReason::Lock(_)) if *consumed == consumed_before => *turns,
                Some(StopReason::Disk(until)) if *consumed == consumed_before => call_reader(context, *turns, until),
                Some(StopReason::Disk(until)) => call_reader(context, Turns::default(), until),
                _ => Turns::default(),
            };
            lane.has_logged |= db.logged_requests() != logged_before;
            *replied += self.output.len() - shared_before;
            if self.output.len() > high_water || db.has_overrun {
                return Some(number + 1);
            }
        }
        None
    }
}
