//! Runs what has arrived on many connections: parse a window of requests, prefetch their keys, then execute them.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::admission::Admission;
use super::{Flow, Frame, Parsed, Progress, Protocol, Request, protocol_for};
use crate::clients::{Client, Dialect};
use crate::commands::SHORT_REPLY;
use crate::error::{Error, Obstacle, Result};
use crate::instance::{Context, Instance};
use crate::keyspace::{Database, Db, Fetch, PREFETCHED_KEYS};
use crate::memory::{Buffer, Key, KeyHash, Loan, borrow_for};
use crate::stats::Counter;
use crate::time::Time;

/// Enough requests to keep memory busy, and few enough that what was prefetched is still in the cache.
const WINDOW: usize = 32;

/// The words that a worker has room for without borrowing.
const WORDS: usize = 1024;

/// What a request's word may cost while it runs: itself, a pin, and what a handler keeps for it.
const WORD_COST: usize = 48;

/// How long one connection may run while others wait.
const TIME_SLICE: Duration = Duration::from_millis(1);

/// How often a request that waits for compaction or a backup asks again.
const DISK_RETRY: Duration = Duration::from_millis(2);

/// Why a connection's requests stopped being run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Halt {
    /// The next request needs at least this many bytes in all.
    Input(usize),
    /// It is others' turn.
    Yield,
    /// The next request needs memory that other clients hold.
    Share,
    /// The next request waits until the client is woken, or until this time.
    Wait(Time),
    /// As `Wait`, but for the disk, so the request is still run if the client has closed its side.
    Disk(Time),
    Close,
    /// Its writes could not be logged, so their replies must never be sent.
    Abort,
}

/// A connection as the protocols see it.
pub struct Conversation {
    pub client: Arc<Client>,
    protocol: Box<dyn Protocol>,
    admission: Admission,
    progress: Progress,
    /// How much of a refused request is yet to come.
    skip: usize,
    /// Whether its next request has had its turn with a reader thread.
    has_fetched: bool,
    /// The outcome of its last run: why it stopped, how much input it used, and how much it put in the shared output.
    pub halt: Halt,
    pub consumed: usize,
    pub replied: usize,
}

impl Conversation {
    pub fn new(client: Arc<Client>) -> Conversation {
        let protocol = protocol_for(client.origin.dialect);
        Conversation {
            admission: Admission::new(client.origin.dialect),
            client,
            protocol,
            progress: Progress::default(),
            skip: 0,
            has_fetched: false,
            halt: Halt::Input(1),
            consumed: 0,
            replied: 0,
        }
    }

    /// Call this once the client will run no more requests, if its connection stays open for the replies so far.
    pub fn leave(&mut self) {
        self.protocol.leave();
    }
}

/// A connection's part in one run.
pub struct Lane<'a> {
    conversation: &'a mut Conversation,
    input: &'a [u8],
    /// Replies that it has yet to take. New ones must follow them instead of going to the shared output.
    backlog: Option<&'a mut Buffer>,
    parsed: usize,
    progress: Progress,
    halt: Option<Halt>,
    has_logged: bool,
}

impl<'a> Lane<'a> {
    pub fn new(conversation: &'a mut Conversation, input: &'a [u8], backlog: Option<&'a mut Buffer>) -> Lane<'a> {
        let skipped = conversation.skip.min(input.len());
        (conversation.consumed, conversation.replied) = (skipped, 0);
        Lane {
            parsed: skipped,
            progress: conversation.progress,
            conversation,
            input,
            backlog,
            halt: None,
            has_logged: false,
        }
    }

    fn conclude(&mut self) {
        let conversation = &mut *self.conversation;
        let is_used_up =
            self.halt.is_none() || self.halt == Some(Halt::Yield) && conversation.consumed >= self.input.len();
        conversation.skip = conversation.skip.max(conversation.consumed).saturating_sub(self.input.len());
        conversation.consumed = conversation.consumed.min(self.input.len());
        conversation.progress = if self.halt.is_none() { self.progress } else { Progress::default() };
        conversation.halt =
            self.halt.filter(|_| !is_used_up).unwrap_or(Halt::Input(conversation.progress.needs.max(1)));
    }
}

/// A request that was parsed and has yet to run.
struct Pending {
    lane: usize,
    start: usize,
    frame: Frame,
    words: Range<usize>,
    first_key: Option<KeyHash>,
}

pub struct Runner<'k> {
    instance: &'k Instance,
    pub db: Db<'k>,
    /// The replies of the last run, lane after lane.
    pub output: Buffer,
    window: Vec<Pending>,
    keys: Vec<(Database, KeyHash)>,
    spare_words: Vec<&'static [u8]>,
    word_loan: Loan,
}

impl<'k> Runner<'k> {
    pub fn new(instance: &'k Instance, worker: usize, seed: u64) -> Runner<'k> {
        let budget = instance.keyspace.budget();
        Runner {
            instance,
            db: Db::new(&instance.keyspace, instance.stats.of_thread(worker), seed),
            output: Buffer::new(budget, budget.limits().worker_buffer()),
            window: Vec::with_capacity(WINDOW),
            keys: Vec::with_capacity(PREFETCHED_KEYS),
            spare_words: Vec::new(),
            word_loan: Loan::new(budget),
        }
    }

    /// Runs lanes in order until the output should be sent, and returns how many are done: at least one.
    /// The others are as they were.
    pub fn run(&mut self, lanes: &mut [Lane]) -> usize {
        let mut words = recycle(std::mem::take(&mut self.spare_words));
        words.reserve_exact(WORDS);
        // A lane's messages go ahead of its replies and may fill the output, so it has a run to itself.
        let with_mail = lanes.iter().position(|lane| lane.conversation.client.has_mail());
        let lanes = match with_mail {
            Some(0) => {
                self.deliver_mail(&mut lanes[0]);
                &mut lanes[..1]
            }
            Some(first) => &mut lanes[..first],
            None => lanes,
        };
        let (mut parsing, mut done) = (0, lanes.len());
        let mut slice = (usize::MAX, Time::default());
        self.db.begin_run();
        while parsing < done {
            self.db.set_now(self.instance.clock.now());
            if slice.0 != parsing {
                slice = (parsing, self.db.now());
            } else if self.db.now().since(slice.1) > TIME_SLICE {
                lanes[parsing].halt.get_or_insert(Halt::Yield);
            }
            self.fill_window(&mut lanes[..done], &mut parsing, &mut words);
            self.db.prefetch(&self.keys);
            self.keys.clear();
            done = self.execute_window(lanes, &words).unwrap_or(done);
            words.clear();
            if self.word_loan.bytes() > 0 {
                words.shrink_to(WORDS);
                self.word_loan.shrink_to(0);
            }
        }
        self.db.end_run();
        self.spare_words = recycle(words);
        self.output.trim();
        if self.instance.keyspace.tier().is_some_and(|tier| tier.secure().is_err()) {
            lanes[..done].iter_mut().filter(|lane| lane.has_logged).for_each(|lane| lane.halt = Some(Halt::Abort));
        }
        lanes[..done].iter_mut().for_each(Lane::conclude);
        done
    }

    /// All of it if a request follows, and otherwise as much as is worth one write.
    #[cold]
    fn deliver_mail(&mut self, lane: &mut Lane) {
        let is_idle = lane.input.len() < lane.progress.needs.max(1);
        let enough = if is_idle { self.output.owned() / 2 } else { usize::MAX };
        let Conversation { protocol, client, replied, .. } = &mut *lane.conversation;
        borrow_for(client.id, 0);
        let out = lane.backlog.as_deref_mut().unwrap_or(&mut self.output);
        client.mailbox.deliver(|letter| {
            let mark = out.len();
            let write = || protocol.write_letter(letter, out).inspect_err(|_| out.truncate(mark));
            if mark < enough && persist(&mut self.db, write).is_err() {
                lane.halt = Some(Halt::Share);
            }
            out.len() > mark
        });
        *replied = self.output.len();
    }

    fn fill_window<'a>(&mut self, lanes: &mut [Lane<'a>], parsing: &mut usize, words: &mut Vec<&'a [u8]>) {
        let limits = self.db.limits();
        while let Some(lane) = lanes.get_mut(*parsing).filter(|_| self.window.len() < WINDOW) {
            let (input, first_word) = (lane.input.get(lane.parsed..).unwrap_or_default(), words.len());
            if lane.halt.is_some() || input.len() < lane.progress.needs.max(1) {
                *parsing += 1;
                continue;
            }
            let Conversation { protocol, client, admission, .. } = &mut *lane.conversation;
            let parsed = if admission.is_complete(client) {
                protocol.parse(input, words, lane.progress, limits)
            } else if let Some(parsed) =
                admission.parse((self.instance, client, &**protocol), input, words, lane.progress)
            {
                parsed
            } else {
                lane.halt = Some(Halt::Close);
                continue;
            };
            match parsed {
                Parsed::Whole(frame) => {
                    let first_key = self.note_keys(lane.conversation.protocol.database(), &frame, &words[first_word..]);
                    let (start, is_barrier) = (lane.parsed, frame.is_barrier);
                    (lane.parsed, lane.progress) = (start.saturating_add(frame.len), Progress::default());
                    self.window.push(Pending {
                        lane: *parsing,
                        start,
                        frame,
                        words: first_word..words.len(),
                        first_key,
                    });
                    if is_barrier || self.word_loan.bytes() > 0 {
                        return;
                    }
                }
                Parsed::Partial(progress) => {
                    words.truncate(first_word);
                    lane.progress = progress;
                    *parsing += 1;
                }
                Parsed::Wide(_) if !self.window.is_empty() => return,
                Parsed::Wide(count) => {
                    words.clear();
                    borrow_for(client.id, 0);
                    let loan = &mut self.word_loan;
                    if persist(&mut self.db, || {
                        loan.grow(count * WORD_COST).map(|_reserved| words.reserve_exact(count))
                    })
                    .is_err()
                    {
                        lane.halt = Some(Halt::Share);
                    }
                }
            }
        }
    }

    /// Returns the hash of the first.
    #[inline]
    fn note_keys(&mut self, database: Database, frame: &Frame, words: &[&[u8]]) -> Option<KeyHash> {
        let (first, mut at) = (self.keys.len(), frame.keys.start);
        while at < frame.keys.end && self.keys.len() < PREFETCHED_KEYS {
            self.keys.push((database, self.instance.keyspace.key(words[at]).hash));
            at += frame.key_step.max(1);
        }
        self.keys.get(first).map(|&(_, hash)| hash)
    }

    /// If the shared output fills up or a request overruns, returns how many lanes are done.
    fn execute_window(&mut self, lanes: &mut [Lane], words: &[&[u8]]) -> Option<usize> {
        let (instance, db, high_water) = (self.instance, &mut self.db, self.output.owned() / 2);
        for Pending { lane: number, start, frame, words: own_words, first_key } in self.window.drain(..) {
            let lane = &mut lanes[number];
            if lane.halt.is_some() {
                continue;
            }
            let end = start.saturating_add(frame.len);
            let (words, bytes) = (&words[own_words], &lane.input[start..end.min(lane.input.len())]);
            if let Some(hash) = first_key {
                db.hint(Key { bytes: words[frame.keys.start], hash });
            }
            let Conversation { protocol, client, admission, consumed, replied, has_fetched, .. } =
                &mut *lane.conversation;
            // A client that has replies to take can still make room by taking them.
            borrow_for(client.id, if lane.backlog.is_some() { 0 } else { lane.input.len() });
            db.set_patient(std::mem::take(has_fetched));
            let (shared_before, logged_before) = (self.output.len(), db.logged_requests());
            let out = lane.backlog.as_deref_mut().unwrap_or(&mut self.output);
            let request = Request { code: frame.code, detail: frame.detail, words, bytes };
            let context = &mut Context { instance, db, client, out };
            lane.halt = if client.is_authenticated() {
                execute(&mut **protocol, &request, context)
            } else {
                execute_on_allowance(admission, frame.len, &mut **protocol, &request, context)
            };
            lane.has_logged |= db.logged_requests() != logged_before;
            *has_fetched = lane.halt == Some(Halt::Disk(Time::NEVER));
            if matches!(lane.halt, None | Some(Halt::Close)) {
                *consumed = end;
                db.counters().add(Counter::Requests, 1);
            }
            *replied += self.output.len() - shared_before;
            if client.has_mail() {
                lane.halt.get_or_insert(Halt::Yield);
            }
            if self.output.len() > high_water || db.has_overrun {
                lane.halt.get_or_insert(Halt::Yield);
                return Some(number + 1);
            }
            if lane.backlog.is_some() && !instance.keyspace.budget().lends_freely() {
                let backlog = lane.backlog.as_ref().map_or(0, |backlog| backlog.len());
                lane.halt = lane.halt.or((backlog + end >= lane.input.len()).then_some(Halt::Yield));
            }
        }
        None
    }
}

/// As `execute`, for a request of `len` bytes from a client that has yet to give the password.
#[cold]
fn execute_on_allowance(
    admission: &mut Admission,
    len: usize,
    protocol: &mut dyn Protocol,
    request: &Request,
    context: &mut Context,
) -> Option<Halt> {
    if let Some(objection) = admission.objection(context.client, request, len) {
        context.out.rescue(objection);
        context.db.finish();
        return Some(Halt::Close);
    }
    let halt = execute(protocol, request, context);
    if halt.is_none() {
        admission.charge(context.client, len);
    }
    halt
}

/// Runs one request to its end, or to a reason to stop that leaves it for later.
#[inline(always)]
fn execute(protocol: &mut dyn Protocol, request: &Request, context: &mut Context) -> Option<Halt> {
    // Only Redis's commands say beforehand whether they write, so any pause holds back all of the other protocols.
    let (pause, now) = (&context.instance.pause, context.db.now());
    if pause.is_on(now) && context.client.origin.dialect != Dialect::Resp {
        context.db.finish();
        return Some(pause.holds(true, now).map_or(Halt::Yield, Halt::Wait));
    }
    let out = &mut *context.out;
    if persist(context.db, || out.reserve(SHORT_REPLY)).is_err() {
        context.db.finish();
        return Some(Halt::Share);
    }
    let (mark, mut attempt) = (context.out.len(), 0);
    let flow = loop {
        let error = match protocol.execute(request, context) {
            Ok(flow) => {
                context.db.finish();
                break flow;
            }
            Err(error) => error,
        };
        context.out.truncate(mark);
        match context.db.recover(error, attempt) {
            Ok(()) => attempt += 1,
            Err(Error::Retry(Obstacle::Wait(until))) => return Some(Halt::Wait(until)),
            Err(Error::Retry(Obstacle::Company)) => return Some(Halt::Yield),
            Err(Error::Retry(Obstacle::Disk)) => return Some(wait_for_disk(context)),
            Err(Error::Retry(_)) => return Some(Halt::Share),
            Err(error) => {
                context.db.counters().add(Counter::ErrorReplies, 1);
                let flow = protocol.refuse(request, &error, context).unwrap_or(Flow::Close);
                context.db.finish();
                break flow;
            }
        }
    };
    (flow == Flow::Close).then_some(Halt::Close)
}

#[cold]
fn wait_for_disk(context: &mut Context) -> Halt {
    let wants = context.db.take_wants();
    match context.instance.keyspace.tier().filter(|_| !wants.is_empty()) {
        Some(tier) => tier.submit(Fetch { wants, client: Arc::clone(context.client) }),
        None => return Halt::Disk(context.db.now() + DISK_RETRY),
    }
    Halt::Disk(Time::NEVER)
}

/// Tries to get memory, outside any request, and makes room for it if that is what stands in the way.
#[inline]
pub fn persist(db: &mut Db, mut borrow: impl FnMut() -> Result<()>) -> Result<()> {
    let mut attempt = 0;
    while let Err(error) = borrow() {
        db.recover(error, attempt)?;
        attempt += 1;
    }
    Ok(())
}

/// Empties a vector and keeps its memory for elements of the same size, which may borrow from something else.
pub fn recycle<T, U>(mut vector: Vec<T>) -> Vec<U> {
    vector.clear();
    vector.into_iter().filter_map(|_| None).collect()
}
