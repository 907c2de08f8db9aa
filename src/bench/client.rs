//! One simulated client: when it sends, and how it judges and times replies. It has no socket and no clock.

use std::collections::VecDeque;
use std::time::Duration;

use super::dataset::Dataset;
use super::tally::Tally;
use super::wire::{Protocol, Reply, Unreadable, quoted};
use super::workload::{Operation, Outcome, Request, Source};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Length {
    Time(Duration),
    /// For each client.
    Requests(u64),
    /// Until the source has no more.
    Whole,
}

/// What the clients of one run have in common.
pub struct Plan<'a> {
    pub protocol: Protocol,
    pub dataset: &'a Dataset,
    pub clients: usize,
    pub pipeline: usize,
    pub length: Length,
    /// Requests a second from all clients together. Without it, each sends as soon as it is answered.
    pub rate: Option<u64>,
}

/// Every moment here is the time since the run began.
pub struct Client<'a, S> {
    plan: &'a Plan<'a>,
    source: &'a mut S,
    index: usize,
    sent: u64,
    /// Each request with the moment that its response time counts from.
    awaited: VecDeque<(Request, Duration)>,
    exhausted: bool,
    key: Vec<u8>,
}

impl<'a, S: Source> Client<'a, S> {
    pub fn new(plan: &'a Plan, source: &'a mut S, index: usize) -> Self {
        let awaited = VecDeque::with_capacity(plan.pipeline);
        Self { plan, source, index, sent: 0, awaited, exhausted: false, key: Vec::new() }
    }

    pub fn is_waiting(&self) -> bool {
        !self.awaited.is_empty()
    }

    pub fn is_finished(&self) -> bool {
        self.exhausted && !self.is_waiting()
    }

    /// Appends the requests that may go now. Returns when to call again, unless that is after the next reply.
    pub fn send(&mut self, now: Duration, out: &mut Vec<u8>, tally: &mut Tally) -> Option<Duration> {
        // Without a rate, a pipeline goes as one batch, as client libraries send it.
        if self.plan.rate.is_none() && self.is_waiting() {
            return None;
        }
        while !self.exhausted && self.awaited.len() < self.plan.pipeline {
            let due = self.plan.rate.map_or(now, |rate| self.due(rate));
            self.exhausted = self.has_reached_the_end(due, now, tally);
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
            let Plan { protocol, dataset, .. } = self.plan;
            let value = if request.operation == Operation::Put { dataset.value(request.key) } else { &[] };
            protocol.encode(request.operation, dataset.key(request.key, &mut self.key), value, out);
            self.awaited.push_back((request, due));
            self.sent += 1;
        }
        None
    }

    /// The clients take the ticks of the rate in turn. The schedule never slips, so a backlog needs no queue.
    fn due(&self, rate: u64) -> Duration {
        let tick = self.sent * self.plan.clients as u64 + self.index as u64;
        Duration::from_secs_f64(tick as f64 / rate as f64)
    }

    fn has_reached_the_end(&self, due: Duration, now: Duration, tally: &mut Tally) -> bool {
        match (self.plan.length, self.plan.rate) {
            (Length::Whole, _) => false,
            (Length::Requests(count), _) => self.sent >= count,
            // A backlog gets as long again to clear, so that a stall at the very end is timed too.
            (Length::Time(end), Some(rate)) if due < end && now > 2 * end => {
                tally.unsent += ((end - due).as_secs_f64() * rate as f64 / self.plan.clients as f64).ceil() as u64;
                true
            }
            (Length::Time(end), _) => due >= end,
        }
    }

    /// Judges the whole replies in `input` and returns what is left of it.
    pub fn receive<'i>(&mut self, mut input: &'i [u8], now: Duration, tally: &mut Tally) -> Result<&'i [u8], String> {
        while !input.is_empty() {
            let Some(&(request, since)) = self.awaited.front() else {
                return Err(format!("sent {} unasked", quoted(input)));
            };
            let (reply, rest) = match self.plan.protocol.decode(request.operation, input) {
                Ok(decoded) => decoded,
                Err(Unreadable::Incomplete) => break,
                Err(Unreadable::Garbled) => {
                    return Err(format!("answered a {} with {}", request.operation.name(), quoted(input)));
                }
            };
            let outcome = self.judge(request, &reply);
            if outcome == Outcome::Error && tally.first_error.is_none() {
                tally.first_error = Some(self.describe_error(request, &reply));
            }
            tally.record(request.operation, outcome, now.saturating_sub(since));
            self.source.answered(request, outcome);
            self.awaited.pop_front();
            input = rest;
        }
        Ok(input)
    }

    fn judge(&mut self, request: Request, reply: &Reply) -> Outcome {
        let dataset = self.plan.dataset;
        match *reply {
            Reply::Done => Outcome::Success,
            Reply::Miss => Outcome::Miss,
            Reply::Value(key, value)
                if value == dataset.value(request.key)
                    && key.is_none_or(|key| key == dataset.key(request.key, &mut self.key)) =>
            {
                Outcome::Success
            }
            Reply::Value(..) | Reply::Refused(_) => Outcome::Error,
        }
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

    fn with_client(
        (length, rate, pipeline): (Length, Option<u64>, usize),
        test: impl FnOnce(&mut Client<Generator>, &mut Tally),
    ) -> Tally {
        let dataset = Dataset::new("k".into(), 8..=8);
        let plan = Plan { protocol: Protocol::Text, dataset: &dataset, clients: 1, pipeline, length, rate };
        let workload = Workload { mix: Mix::parse("get=1").unwrap(), keys: 100, order: KeyOrder::Sequential, seed: 1 };
        let mut tally = Tally::default();
        test(&mut Client::new(&plan, &mut workload.sources(1)[0], 0), &mut tally);
        tally
    }

    /// One second against a server that answers in 100 µs, except during a pause given in milliseconds.
    fn against_a_pausing_server(rate: Option<u64>, pause: Range<u64>) -> Tally {
        let pause = Duration::from_millis(pause.start)..Duration::from_millis(pause.end);
        with_client((Length::Time(Duration::from_secs(1)), rate, 1), |client, tally| {
            let mut now = Duration::ZERO;
            while !client.is_finished() {
                let wake = client.send(now, &mut Vec::new(), tally);
                if client.is_waiting() {
                    now = if pause.contains(&now) { pause.end } else { now } + Duration::from_micros(100);
                    client.receive(b"ENOTFOUND\n", now, tally).unwrap();
                }
                now = wake.unwrap_or(now);
            }
        })
    }

    fn millis_at(tally: &Tally, quantile: f64) -> u64 {
        tally.all_operations().latency.value_at_quantile(quantile) / 1_000_000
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
        let tally = against_a_pausing_server(Some(1000), 900..1200);
        assert_eq!((tally.replies(), tally.unsent, millis_at(&tally, 0.95)), (1000, 0, 255));
    }

    #[test]
    fn a_backlog_that_never_clears_is_counted() {
        let tally = against_a_pausing_server(Some(1000), 500..5000);
        assert_eq!((tally.replies(), tally.unsent), (501, 499));
    }

    #[test]
    fn successes_misses_and_errors_are_counted_apart() {
        let tally = with_client((Length::Requests(4), None, 8), |client, tally| {
            let mut requests = Vec::new();
            client.send(Duration::ZERO, &mut requests, tally);
            assert_eq!(requests, b"GET k0000000000\nGET k0000000001\nGET k0000000002\nGET k0000000003\n");
            let first = client.plan.dataset.value(KeyId(0)).escape_ascii();
            let replies = format!("OK {first}\nOK {first}\nENOTFOUND\nEUNK\n");
            assert_eq!(client.receive(replies.as_bytes(), Duration::ZERO, tally), Ok(&b""[..]));
            assert!(client.is_finished());
            assert_eq!(client.receive(b"OK\n", Duration::ZERO, tally).unwrap_err(), "sent \"OK\" unasked");
        });
        let all = tally.all_operations();
        assert_eq!((all.successes, all.misses, all.errors, all.latency.len()), (1, 1, 2, 2));
        assert_eq!(tally.first_error.unwrap(), "GET k0000000001 got a wrong value");
    }
}
