//! One simulated client: when it sends, and how it checks and times replies. It has no socket and no clock.

use std::collections::VecDeque;
use std::time::Duration;

use super::dataset::Dataset;
use super::stats::Stats;
use super::target::Target;
use super::wire::{DecodeError, Reply, quoted};
use super::workload::{Operation, ReplyKind, Request, Source};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RunLength {
    Time(Duration),
    /// This many requests from each client.
    Requests(u64),
    /// Until the source has no more requests.
    WholeTrace,
}

/// What the clients of one run have in common.
pub struct Plan<'a> {
    pub target: Target,
    pub dataset: &'a Dataset,
    pub clients: usize,
    pub pipeline: usize,
    pub length: RunLength,
    /// Requests a second from all clients together. With `None`, each client sends as soon as it has its replies.
    pub rate: Option<u64>,
}

/// All times here are durations since the start of the run.
pub struct Client<'a, S> {
    plan: &'a Plan<'a>,
    source: &'a mut S,
    index: usize,
    sent: u64,
    /// Each unanswered request, with the time from which its latency is measured.
    in_flight: VecDeque<(Request, Duration)>,
    exhausted: bool,
    key: Vec<u8>,
}

impl<'a, S: Source> Client<'a, S> {
    pub fn new(plan: &'a Plan, source: &'a mut S, index: usize) -> Self {
        let in_flight = VecDeque::with_capacity(plan.pipeline);
        Self { plan, source, index, sent: 0, in_flight, exhausted: false, key: Vec::new() }
    }

    pub fn is_waiting(&self) -> bool {
        !self.in_flight.is_empty()
    }

    pub fn is_finished(&self) -> bool {
        self.exhausted && !self.is_waiting()
    }

    /// Appends the requests that are due. Returns when the next one is due, or `None` if it is waiting for a reply.
    pub fn send(&mut self, now: Duration, out: &mut Vec<u8>, stats: &mut Stats) -> Option<Duration> {
        // Without a rate, a pipeline is sent as one batch, as client libraries do.
        if self.plan.rate.is_none() && self.is_waiting() {
            return None;
        }
        while !self.exhausted && self.in_flight.len() < self.plan.pipeline {
            let due = self.plan.rate.map_or(now, |rate| self.due(rate));
            self.exhausted = self.is_past_end(due, now, stats);
            if self.exhausted {
                break;
            }
            if due > now {
                return Some(due);
            }
            let Some(request) = self.source.next() else {
                self.exhausted = !self.is_waiting();
                break;
            };
            let Plan { target, dataset, .. } = self.plan;
            let value = if request.operation == Operation::Put { dataset.value(request.key) } else { &[] };
            target.protocol.encode(request.operation, dataset.key(request.key, &mut self.key), value, out);
            self.in_flight.push_back((request, due));
            self.sent += 1;
        }
        None
    }

    /// Returns when the next request is due. The clients take turns on a fixed schedule, so a backlog needs no queue.
    fn due(&self, rate: u64) -> Duration {
        let tick = self.sent * self.plan.clients as u64 + self.index as u64;
        Duration::from_secs_f64(tick as f64 / rate as f64)
    }

    fn is_past_end(&self, due: Duration, now: Duration, stats: &mut Stats) -> bool {
        match (self.plan.length, self.plan.rate) {
            (RunLength::WholeTrace, _) => false,
            (RunLength::Requests(count), _) => self.sent >= count,
            // Allow a backlog as long again as the run to clear, so that a stall at the very end is measured too.
            (RunLength::Time(end), Some(rate)) if due < end && now > 2 * end => {
                stats.unsent += ((end - due).as_secs_f64() * rate as f64 / self.plan.clients as f64).ceil() as u64;
                true
            }
            (RunLength::Time(end), _) => due >= end,
        }
    }

    /// Checks and records the complete replies in `input`, and returns the incomplete rest.
    pub fn receive<'i>(&mut self, mut input: &'i [u8], now: Duration, stats: &mut Stats) -> Result<&'i [u8], String> {
        while !input.is_empty() {
            let Some(&(request, since)) = self.in_flight.front() else {
                return Err(format!("sent {} unasked", quoted(input)));
            };
            let (reply, rest) = match self.plan.target.protocol.decode(request.operation, input) {
                Ok(decoded) => decoded,
                Err(DecodeError::Incomplete) => break,
                Err(DecodeError::Malformed) => {
                    return Err(format!("answered a {} with {}", request.operation.name(), quoted(input)));
                }
            };
            let kind = match reply {
                Reply::Miss => ReplyKind::Miss,
                _ if self.is_error(request, &reply) => ReplyKind::Error,
                _ => ReplyKind::Success,
            };
            if kind == ReplyKind::Error {
                stats.first_error.get_or_insert_with(|| self.describe_error(request, &reply));
            }
            stats.record(request.operation, kind, now.saturating_sub(since));
            self.source.answered(request, kind);
            self.in_flight.pop_front();
            input = rest;
        }
        Ok(input)
    }

    /// Whether `reply` is a refusal, or has a key or a value other than that of `request`.
    fn is_error(&mut self, request: Request, reply: &Reply) -> bool {
        let Reply::Value(key, value) = *reply else { return matches!(reply, Reply::Refused(_)) };
        let dataset = self.plan.dataset;
        value != dataset.value(request.key) || key.is_some_and(|key| key != dataset.key(request.key, &mut self.key))
    }

    fn describe_error(&mut self, request: Request, reply: &Reply) -> String {
        let key = self.plan.dataset.key(request.key, &mut self.key).escape_ascii();
        let answer = if let Reply::Refused(cause) = reply { quoted(cause) } else { "a wrong value".to_owned() };
        format!("{} {key} got {answer}", request.operation.name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::dataset::KeyId;
    use crate::bench::workload::{Generator, KeyOrder, Mix, Workload};
    use std::ops::Range;

    type TestClient<'a> = Client<'a, Generator>;

    fn run(length: RunLength, rate: Option<u64>, pipeline: usize, test: impl Fn(&mut TestClient, &mut Stats)) -> Stats {
        let (target, dataset) = (Target::parse("text://unused").unwrap(), Dataset::new("k".into(), 8..=8));
        let plan = Plan { target, dataset: &dataset, clients: 1, pipeline, length, rate };
        let workload = Workload { mix: Mix::parse("get=1").unwrap(), keys: 100, order: KeyOrder::Sequential, seed: 1 };
        let mut stats = Stats::default();
        test(&mut Client::new(&plan, &mut workload.sources(1)[0], 0), &mut stats);
        stats
    }

    /// Runs for one second against a server that answers in 100 µs, except during `pause`, which is in milliseconds.
    fn against_a_pausing_server(rate: Option<u64>, pause: Range<u64>) -> Stats {
        let pause = Duration::from_millis(pause.start)..Duration::from_millis(pause.end);
        run(RunLength::Time(Duration::from_secs(1)), rate, 1, |client, stats| {
            let mut now = Duration::ZERO;
            while !client.is_finished() {
                let wake = client.send(now, &mut Vec::new(), stats);
                if client.is_waiting() {
                    now = if pause.contains(&now) { pause.end } else { now } + Duration::from_micros(100);
                    client.receive(b"ENOTFOUND\n", now, stats).unwrap();
                }
                now = wake.unwrap_or(now);
            }
        })
    }

    fn millis_at(stats: &Stats, quantile: f64) -> u64 {
        stats.all_operations().latency.value_at_quantile(quantile) / 1_000_000
    }

    #[test]
    fn a_pause_in_the_server_shows_in_the_percentiles_at_a_fixed_rate() {
        let paced = against_a_pausing_server(Some(1000), 400..600);
        assert_eq!(paced.replies(), 1000);
        assert_eq!([0.5, 0.9, 0.99].map(|quantile| millis_at(&paced, quantile)), [0, 110, 191]);

        // Without a rate the client pauses with the server, and only one request sees it.
        let unpaced = against_a_pausing_server(None, 400..600);
        assert_eq!([0.99, 1.0].map(|quantile| millis_at(&unpaced, quantile)), [0, 200]);
    }

    #[test]
    fn a_pause_across_the_end_is_timed_too() {
        let stats = against_a_pausing_server(Some(1000), 900..1200);
        assert_eq!((stats.replies(), stats.unsent, millis_at(&stats, 0.95)), (1000, 0, 255));
    }

    #[test]
    fn a_backlog_that_never_clears_is_counted() {
        let stats = against_a_pausing_server(Some(1000), 500..5000);
        assert_eq!((stats.replies(), stats.unsent), (501, 499));
    }

    #[test]
    fn successes_misses_and_errors_are_counted_apart() {
        let stats = run(RunLength::Requests(4), None, 8, |client, stats| {
            let mut requests = Vec::new();
            client.send(Duration::ZERO, &mut requests, stats);
            assert_eq!(requests, b"GET k0000000000\nGET k0000000001\nGET k0000000002\nGET k0000000003\n");
            let first = client.plan.dataset.value(KeyId(0)).escape_ascii();
            let replies = format!("OK {first}\nOK {first}\nENOTFOUND\nEUNK\n");
            assert_eq!(client.receive(replies.as_bytes(), Duration::ZERO, stats), Ok(&b""[..]));
            assert!(client.is_finished());
            assert_eq!(client.receive(b"OK\n", Duration::ZERO, stats).unwrap_err(), "sent \"OK\" unasked");
        });
        let all = stats.all_operations();
        assert_eq!((all.successes, all.misses, all.errors, all.latency.len()), (1, 1, 2, 2));
        assert_eq!(stats.first_error.unwrap(), "GET k0000000001 got a wrong value");
    }
}
