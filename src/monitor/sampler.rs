//! Takes the samples for the history: gauges as they are now, and rates since the previous sample.

use std::array;
use std::collections::VecDeque;

use super::history::{Sample, SeriesName};
use super::{metrics, replication};
use crate::instance::Instance;
use crate::keyspace::Executor;
use crate::stats::{CommandClass, Counter, LATENCY_BOUNDS};
use crate::sys::host;
use crate::time::Instant;

const RATES: [(SeriesName, Counter); 9] = [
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
const PERCENTILES: [(SeriesName, u64); 2] = [(("latency_us", "99th percentile"), 99), (("latency_us", "median"), 50)];
/// Only some commands are timed, so percentiles reach this many samples back to have enough of them.
const PERCENTILE_SAMPLES: usize = 10;

/// The counts since start-up. `CONFIG RESETSTAT` does not change these, so it cannot cause a false rate.
struct Totals {
    time: Instant,
    /// The totals from which rates are computed.
    counts: Sample,
    /// The number of commands in each latency bucket.
    durations: [u64; LATENCY_BOUNDS.len() + 1],
    command_microseconds: u64,
}

impl Totals {
    fn read(instance: &Instance) -> Totals {
        let (stats, processor) = (&instance.stats, host::processor_time());
        let mut counts = Vec::from(RATES.map(|(name, counter)| (name, stats.since_start(counter))));
        counts.push((("processor_us", "program"), processor.user.as_micros() as u64));
        counts.push((("processor_us", "kernel"), processor.system.as_micros() as u64));
        let sum = |counters: &[_]| counters.iter().map(|&counter| stats.since_start(counter)).sum();
        let durations = array::from_fn(|bucket| sum(&CommandClass::ALL.map(|class| class.bucket(bucket))));
        let command_microseconds = sum(&CommandClass::ALL.map(|class| class.microseconds()));
        Totals { time: instance.clock.instant(), counts, durations, command_microseconds }
    }

    fn rates_since(&self, before: &Totals) -> Sample {
        let seconds = self.time.since(before.time).as_secs_f64().max(1e-6);
        let rate = |now: u64, before: u64| (now.saturating_sub(before) as f64 / seconds).round() as u64;
        self.counts.iter().zip(&before.counts).map(|(&(name, now), &(_, before))| (name, rate(now, before))).collect()
    }

    /// The latency percentile, in microseconds, of the commands since `before`. `None` if there were none.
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

#[derive(Default)]
pub struct Sampler {
    /// The totals at the latest samples, oldest first.
    recent: VecDeque<Totals>,
    connections: Sample,
    /// How many connections had been accepted, and how many were open, when they were last counted.
    connections_counted_at: Option<(u64, usize)>,
}

impl Sampler {
    pub fn take(&mut self, instance: &Instance) -> (Instant, Sample) {
        // The keys come first: counting them may wait for a shard, and the other figures would be old by then.
        let mut sample = [keys(instance), gauges(instance), self.connections(instance)].concat();
        let now = Totals::read(instance);
        if let Some((oldest, last)) = self.recent.front().zip(self.recent.back()) {
            let percentile = |(name, percent)| Some((name, now.percentile_since(oldest, percent)?));
            sample.extend(now.rates_since(last).into_iter().chain(PERCENTILES.into_iter().filter_map(percentile)));
        }
        if self.recent.len() == PERCENTILE_SAMPLES {
            self.recent.pop_front();
        }
        let time = now.time;
        self.recent.push_back(now);
        (time, sample)
    }

    /// Counting visits every client, so it is repeated only after one has connected or disconnected.
    fn connections(&mut self, instance: &Instance) -> Sample {
        let now = Some((instance.stats.since_start(Counter::ConnectionsReceived), instance.clients.count()));
        if self.connections_counted_at != now {
            self.connections = in_group("connections", metrics::connection_counts(instance));
            self.connections_counted_at = now;
        }
        self.connections.clone()
    }
}

fn gauges(instance: &Instance) -> Sample {
    let limits = [("memory", instance.keyspace.budget().limits().memory), ("connections", instance.max_clients())];
    let mut sample = in_group("limits", limits);
    sample.extend(in_group("memory", metrics::memory_parts(instance.measure_memory())));
    if let Some(tier) = instance.keyspace.tier() {
        let (size, live) = (tier.log.size(), tier.log.space.live());
        sample.extend([(("disk", "live"), live.min(size)), (("disk", "to be compacted"), size.saturating_sub(live))]);
    }
    let online = replication::replicas(instance).into_values().filter(|replica| replica.is_online);
    sample.extend(online.map(|replica| replica.lag_bytes).max().map(|lag| (("lag", "the furthest behind"), lag)));
    sample
}

fn keys(instance: &Instance) -> Sample {
    // Sampling changes no counter, so any thread's counters will do.
    let size = Executor::new(&instance.keyspace, instance.stats.of_thread(0), 0).begin().total_size();
    let keys = [("all", size.keys), ("with a deadline", size.deadlines.count()), ("only on disk", size.cold)];
    let known = if instance.keyspace.tier().is_some() { &keys[..] } else { &keys[..2] };
    in_group("keys", known.iter().copied())
}

fn in_group(group: &'static str, values: impl IntoIterator<Item = (&'static str, usize)>) -> Sample {
    values.into_iter().map(|(name, value)| ((group, name), value as u64)).collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::tests::harness::{ManualClient, settings};
    use crate::time::Clock;

    fn server() -> (Instance, Sampler) {
        let (instance, mut sampler) = (Instance::new(settings(""), Clock::manual(), [0; 4]), Sampler::default());
        sampler.take(&instance);
        (instance, sampler)
    }

    /// A group's values, two seconds after the last sample.
    fn later(instance: &Instance, sampler: &mut Sampler, group: &str) -> Vec<u64> {
        instance.clock.advance(Duration::from_secs(2));
        sampler.take(instance).1.into_iter().filter(|(name, _)| name.0 == group).map(|(_, value)| value).collect()
    }

    #[test]
    fn resetting_the_statistics_does_not_disturb_a_rate() {
        let (instance, mut sampler) = server();
        let mut client = ManualClient::to(&instance);
        instance.stats.of_thread(0).add(Counter::Hits, 1000);
        assert_eq!(later(&instance, &mut sampler, "reads"), [500, 0]);
        let replies = ["GET k", "CONFIG RESETSTAT", "GET k"].map(|line| client.ask(line));
        assert_eq!(replies, ["$-1\r\n", "+OK\r\n", "$-1\r\n"]);
        assert_eq!(later(&instance, &mut sampler, "reads"), [0, 1]);
    }

    #[test]
    fn percentiles_cover_only_the_commands_of_the_last_ten_samples() {
        let (instance, mut sampler) = server();
        let mut after = |commands: &[(CommandClass, u64, u64)]| {
            let counters = instance.stats.of_thread(0);
            for &(class, microseconds, count) in commands {
                counters.add(class.bucket(LATENCY_BOUNDS.partition_point(|&bound| bound < microseconds)), count);
                counters.add(class.microseconds(), count * microseconds);
            }
            later(&instance, &mut sampler, "latency_us")
        };
        let mixed = [(CommandClass::Read, 4, 98), (CommandClass::Write, 90, 1), (CommandClass::Other, 9000, 1)];
        assert_eq!(after(&mixed), [100, 5]);
        assert_eq!([(); 9].map(|()| after(&[])), [[100, 5]; 9]);
        assert_eq!(after(&[]), [0; 0]);
        assert_eq!(after(&[(CommandClass::Other, 30_000_000, 1)]), [30_000_000; 2]);
    }

    #[test]
    fn keys_and_connections_are_those_of_the_moment() {
        let (instance, mut sampler) = server();
        let mut client = ManualClient::to(&instance);
        assert_eq!(["SET k v EX 1000", "SELECT 3", "SET k v"].map(|line| client.ask(line)), ["+OK\r\n"; 3]);
        assert_eq!(later(&instance, &mut sampler, "keys"), [2, 1]);
        assert_eq!([(); 2].map(|()| later(&instance, &mut sampler, "connections").iter().sum::<u64>()), [1, 1]);
        let _second = ManualClient::memcached(&instance);
        assert_eq!(later(&instance, &mut sampler, "connections").iter().sum::<u64>(), 2);
    }

    #[test]
    fn sampling_leaves_an_idle_server_asleep() {
        let (instance, mut sampler) = server();
        while !instance.idle_tracker.is_idle() {
            instance.idle_tracker.tick();
        }
        assert_eq!(later(&instance, &mut sampler, "requests"), [0, 0]);
        assert!(instance.idle_tracker.is_idle());
    }
}
