//! Takes the samples for the history: amounts as they are now, and rates since the sample before.

use std::array;
use std::collections::VecDeque;

use super::history::{Name, Sample};
use super::metrics;
use crate::instance::Instance;
use crate::keyspace::Db;
use crate::stats::{Counter, LATENCY_BOUNDS, Work};
use crate::sys::host;
use crate::time::Instant;

const RATES: [(Name, Counter); 9] = [
    (("requests", "all"), Counter::Requests),
    (("requests", "errors"), Counter::ErrorReplies),
    (("reads", "hits"), Counter::Hits),
    (("reads", "misses"), Counter::Misses),
    (("dropped", "evicted"), Counter::Evictions),
    (("dropped", "expired"), Counter::Expirations),
    (("traffic", "received"), Counter::BytesReceived),
    (("traffic", "sent"), Counter::BytesSent),
    (("disk_reads", "reads"), Counter::ColdReads),
];
const PROCESSOR: [Name; 2] = [("processor_us", "program"), ("processor_us", "kernel")];
const PERCENTILES: [(Name, u64); 2] = [(("latency_us", "99th percentile"), 99), (("latency_us", "median"), 50)];
/// Only some commands are timed, so percentiles reach this many samples back to have enough of them.
const PERCENTILE_SAMPLES: usize = 10;

/// What has been counted since the start. `CONFIG RESETSTAT` does not change these, so it makes no false rate.
#[derive(PartialEq)]
struct Totals {
    counts: [u64; RATES.len()],
    /// The commands in each bucket of durations.
    durations: [u64; LATENCY_BOUNDS.len() + 1],
    command_microseconds: u64,
}

impl Totals {
    fn read(instance: &Instance) -> Totals {
        let stats = &instance.stats;
        Totals {
            counts: RATES.map(|(_, counter)| stats.since_start(counter)),
            durations: array::from_fn(|bucket| {
                Work::ALL.map(|work| stats.since_start(work.bucket(bucket))).iter().sum()
            }),
            command_microseconds: Work::ALL.map(|work| stats.since_start(work.microseconds())).iter().sum(),
        }
    }

    /// The microseconds within which this share of the commands since `before` ran. `None` if there were none.
    fn percentile_since(&self, before: &Totals, percent: u64) -> Option<u64> {
        let counts = self.durations.iter().zip(before.durations).map(|(now, before)| now.saturating_sub(before));
        let (all, mut within) = (counts.clone().sum::<u64>(), 0);
        let bucket = counts.into_iter().position(|count| {
            within += count;
            within > 0 && within * 100 >= all * percent
        })?;
        // The last bucket has no bound, but no command took longer than all of them together.
        let together = self.command_microseconds.saturating_sub(before.command_microseconds);
        Some(LATENCY_BOUNDS.get(bucket).copied().unwrap_or(together))
    }
}

struct Reading {
    time: Instant,
    totals: Totals,
    processor_microseconds: [u64; 2],
    clients: usize,
    /// The figures that take a visit to every shard and every client.
    census: Sample,
}

#[derive(Default)]
pub struct Sampler {
    /// Oldest first.
    recent: VecDeque<Reading>,
}

impl Sampler {
    pub fn take(&mut self, instance: &Instance) -> (Instant, Sample) {
        let (time, totals, clients) = (instance.clock.instant(), Totals::read(instance), instance.clients.count());
        let processor = host::processor_time();
        let processor_microseconds = [processor.user, processor.system].map(|time| time.as_micros() as u64);
        let census = match self.recent.back() {
            Some(last) if instance.lull.is_long() && last.totals == totals && last.clients == clients => {
                last.census.clone()
            }
            _ => census(instance),
        };
        let now = Reading { time, totals, processor_microseconds, clients, census };
        let mut sample = [amounts(instance), now.census.clone()].concat();
        if let Some((oldest, last)) = self.recent.front().zip(self.recent.back()) {
            let percentile = |(name, percent)| Some((name, now.totals.percentile_since(&oldest.totals, percent)?));
            sample.extend(rates(last, &now).into_iter().chain(PERCENTILES.into_iter().filter_map(percentile)));
        }
        if self.recent.len() == PERCENTILE_SAMPLES {
            self.recent.pop_front();
        }
        self.recent.push_back(now);
        (time, sample)
    }
}

fn amounts(instance: &Instance) -> Sample {
    let limits = [("memory", instance.keyspace.budget().limits().memory), ("connections", instance.max_clients())];
    let mut sample = in_group("limits", limits);
    sample.extend(in_group("memory", metrics::memory_parts(instance)));
    if let Some(tier) = instance.keyspace.tier() {
        let (size, live) = (tier.log.size(), tier.log.space.live());
        sample.extend([(("disk", "live"), live.min(size)), (("disk", "to be compacted"), size.saturating_sub(live))]);
    }
    sample
}

fn census(instance: &Instance) -> Sample {
    // Looking counts nothing, so any thread's counters will do.
    let populations = Db::new(&instance.keyspace, instance.stats.of_thread(0), 0).populations();
    let mut keys = [("all", 0), ("with a deadline", 0), ("only on disk", 0)];
    for population in populations {
        let counts = [population.keys, population.volatile, population.cold];
        keys.iter_mut().zip(counts).for_each(|((_, sum), count)| *sum += count);
    }
    let known = if instance.keyspace.tier().is_some() { &keys[..] } else { &keys[..2] };
    [in_group("keys", known.iter().copied()), in_group("connections", metrics::connection_counts(instance))].concat()
}

fn in_group(group: &'static str, figures: impl IntoIterator<Item = (&'static str, usize)>) -> Sample {
    figures.into_iter().map(|(name, value)| ((group, name), value as u64)).collect()
}

fn rates(before: &Reading, now: &Reading) -> Sample {
    let seconds = now.time.since(before.time).as_secs_f64().max(1e-6);
    let rate = |name, before: u64, now: u64| (name, (now.saturating_sub(before) as f64 / seconds).round() as u64);
    let counts = (0..RATES.len()).map(|at| rate(RATES[at].0, before.totals.counts[at], now.totals.counts[at]));
    let processor =
        [0, 1].map(|at| rate(PROCESSOR[at], before.processor_microseconds[at], now.processor_microseconds[at]));
    counts.chain(processor).collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::stats::Counters;
    use crate::tests::harness::{Solo, settings};
    use crate::time::Clock;

    fn server() -> (Instance, Sampler) {
        let (instance, mut sampler) = (Instance::new(settings(""), Clock::manual(), [0; 4]), Sampler::default());
        sampler.take(&instance);
        (instance, sampler)
    }

    /// A group's figures, two seconds after the last sample.
    fn later(instance: &Instance, sampler: &mut Sampler, group: &str) -> Vec<u64> {
        instance.clock.advance(Duration::from_secs(2));
        sampler.take(instance).1.into_iter().filter(|(name, _)| name.0 == group).map(|(_, value)| value).collect()
    }

    #[test]
    fn resetting_the_statistics_does_not_disturb_a_rate() {
        let (instance, mut sampler) = server();
        let mut client = Solo::to(&instance);
        instance.stats.of_thread(0).add(Counter::Hits, 1000);
        assert_eq!(later(&instance, &mut sampler, "reads"), [500, 0]);
        assert_eq!(
            ["GET k", "CONFIG RESETSTAT", "GET k"].map(|line| client.ask(line)),
            ["$-1\r\n", "+OK\r\n", "$-1\r\n"]
        );
        assert_eq!(later(&instance, &mut sampler, "reads"), [0, 1]);
    }

    #[test]
    fn percentiles_cover_only_the_commands_of_the_last_ten_samples() {
        let (instance, mut sampler) = server();
        let mut after = |work: fn(&Counters)| {
            work(instance.stats.of_thread(0));
            later(&instance, &mut sampler, "latency_us")
        };
        let mixed = |counters: &Counters| {
            counters.add_timing(0, Work::Read, 4, 98);
            counters.add_timing(0, Work::Write, 90, 1);
            counters.add_timing(0, Work::Other, 9000, 1);
        };
        assert_eq!(after(mixed), [100, 5]);
        assert_eq!([(); 9].map(|()| after(|_| {})), [[100, 5]; 9]);
        assert_eq!(after(|_| {}), [0; 0]);
        assert_eq!(after(|counters| counters.add_timing(0, Work::Other, 30_000_000, 1)), [30_000_000; 2]);
    }

    #[test]
    fn an_idle_server_counts_its_keys_again_once_something_happens() {
        let (instance, mut sampler) = server();
        let mut client = Solo::to(&instance);
        assert_eq!(client.ask("SET k v EX 1000"), "+OK\r\n");
        while !instance.lull.is_long() {
            instance.lull.tick();
        }
        assert_eq!([(); 2].map(|()| later(&instance, &mut sampler, "keys")), [[1, 1]; 2]);
        assert_eq!(client.ask("SET other v"), "+OK\r\n");
        assert_eq!(later(&instance, &mut sampler, "keys"), [2, 1]);
    }
}
