//! Each eviction policy picks the keys that its name says, both at `maxmemory` and at `max-items`.

use std::ops::Range;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::instance::Instance;
use crate::keyspace::{Attributes, Event, Executor};
use crate::stats::Counter;
use crate::tests::harness::settings;
use crate::time::{Clock, Deadline};

/// A keyspace that holds about 1100 keys, whether `maxmemory` or `max-items` is the limit.
struct Cache<'k> {
    instance: &'k Instance,
    executor: Executor<'k>,
    value: Vec<u8>,
}

fn at_both_limits(policy: &str, test: impl Fn(&mut Cache)) {
    // A policy that cannot always evict keeps more memory in reserve, so it gets smaller values to fit as many.
    let value_len = if policy.starts_with("all") || policy == "auto" { 9000 } else { 7000 };
    for (limit, value_len) in [("maxmemory 16mb", value_len), ("max-items 1100", 10)] {
        let instance = Instance::new(settings(&format!("{limit} maxmemory-policy {policy}")), Clock::manual(), [1; 4]);
        let executor = Executor::new(&instance.keyspace, instance.stats.of_thread(0), 1);
        println!("{policy} at {limit}");
        test(&mut Cache { instance: &instance, executor, value: vec![0; value_len] });
    }
}

impl Cache<'_> {
    fn advance(&mut self, time: Duration) {
        self.instance.clock.advance(time);
        self.executor.read_clock();
    }

    fn store(&mut self, mut keys: Range<u32>, seconds: impl Fn(u32) -> Option<u32>) -> Result<()> {
        keys.try_for_each(|key| {
            self.advance(Duration::from_micros(100));
            let deadline =
                seconds(key).map(|seconds| Deadline(self.executor.now().millis() + u64::from(seconds) * 1000));
            self.executor
                .run(|txn| txn.set(&key.to_be_bytes(), &self.value, Attributes::with_deadline(deadline), Event::SET))
        })
    }

    /// Stores new keys, numbered from `first`, until `count` keys have been evicted.
    fn store_until_evicted(&mut self, count: u64, first: u32, seconds: fn(u32) -> Option<u32>) {
        for key in (first..).take_while(|_| self.instance.stats.total(Counter::Evictions) < count) {
            self.store(key..key + 1, seconds).unwrap();
        }
    }

    fn read(&mut self, keys: Range<u32>) {
        for key in keys {
            self.advance(Duration::from_micros(100));
            self.executor.run(|txn| txn.get(&key.to_be_bytes()).map(drop)).unwrap();
        }
    }

    fn percent_kept(&mut self, keys: Range<u32>) -> usize {
        let exists = |key: &u32| self.executor.run(|txn| Ok(txn.peek(&key.to_be_bytes())?.is_some())).unwrap();
        let percent = keys.clone().filter(exists).count() * 100 / keys.len();
        println!("{percent}% of {keys:?}");
        percent
    }
}

const FOREVER: fn(u32) -> Option<u32> = |_| None;
const AN_HOUR: fn(u32) -> Option<u32> = |_| Some(3600);

#[test]
fn auto_keeps_what_is_reused_through_a_scan() {
    at_both_limits("auto", |cache| {
        cache.store(0..400, FOREVER).unwrap();
        cache.read(0..400);
        cache.store(400..5000, FOREVER).unwrap();
        assert!(cache.percent_kept(0..400) >= 98);
        assert_eq!(cache.percent_kept(400..3000), 0);
    });
}

#[test]
fn auto_gives_up_what_was_only_overwritten_and_later_what_was_once_hot() {
    let instance = Instance::new(settings(""), Clock::manual(), [1; 4]);
    let executor = Executor::new(&instance.keyspace, instance.stats.of_thread(0), 1);
    let mut cache = Cache { instance: &instance, executor, value: vec![0; 9000] };
    cache.store(0..600, FOREVER).unwrap();
    cache.read(0..400);
    cache.store(400..4000, FOREVER).unwrap();
    assert_eq!([0..400, 400..600].map(|keys| cache.percent_kept(keys)), [100, 0]);
    cache.store(4000..12_000, FOREVER).unwrap();
    assert_eq!(cache.percent_kept(0..400), 0);
}

#[test]
fn lru_drops_what_was_used_longest_ago_however_often() {
    for policy in ["allkeys-lru", "volatile-lru"] {
        at_both_limits(policy, |cache| {
            cache.store(0..800, AN_HOUR).unwrap();
            (0..5).for_each(|_| cache.read(400..800));
            cache.read(0..400);
            cache.store_until_evicted(360, 800, AN_HOUR);
            assert!(cache.percent_kept(0..400) >= 80 && cache.percent_kept(400..600) <= 10);
        });
    }
}

#[test]
fn lfu_drops_what_was_used_least_however_lately() {
    for policy in ["allkeys-lfu", "volatile-lfu"] {
        at_both_limits(policy, |cache| {
            cache.store(0..400, AN_HOUR).unwrap();
            (0..8).for_each(|_| cache.read(0..400));
            for key in 400..2400 {
                cache.store(key..key + 1, AN_HOUR).unwrap();
                (0..4).for_each(|_| cache.read(key..key + 1));
            }
            assert!(cache.percent_kept(0..400) >= 98 && cache.percent_kept(400..1000) <= 10);
        });
    }
}

#[test]
fn random_spares_neither_the_used_nor_the_new() {
    for policy in ["allkeys-random", "volatile-random"] {
        at_both_limits(policy, |cache| {
            cache.store(0..800, AN_HOUR).unwrap();
            cache.read(0..400);
            cache.store(800..1900, AN_HOUR).unwrap();
            for keys in [0..400, 400..800, 800..1200] {
                assert!((25..70).contains(&cache.percent_kept(keys)));
            }
        });
    }
}

#[test]
fn volatile_ttl_drops_the_nearest_deadlines() {
    at_both_limits("volatile-ttl", |cache| {
        cache.store(0..800, |key| Some(5000 - key)).unwrap();
        cache.store_until_evicted(360, 800, |_| Some(9000));
        assert!(cache.percent_kept(0..300) >= 85 && cache.percent_kept(600..800) <= 10);
    });
}

#[test]
fn volatile_policies_refuse_rather_than_drop_a_key_with_no_deadline() {
    for policy in ["volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl"] {
        at_both_limits(policy, |cache| {
            cache.store(0..300, AN_HOUR).unwrap();
            assert_eq!(cache.store(300..2000, FOREVER), Err(Error::OutOfMemory));
            assert_eq!((cache.percent_kept(0..300), cache.percent_kept(300..1200)), (0, 100));
        });
    }
}

#[test]
fn noeviction_refuses_until_something_is_deleted() {
    at_both_limits("noeviction", |cache| {
        assert_eq!(cache.store(0..2000, AN_HOUR), Err(Error::OutOfMemory));
        assert_eq!(cache.percent_kept(0..900), 100);
        for key in (0..900u32).step_by(5) {
            cache.executor.run(|txn| txn.remove(&key.to_be_bytes(), Event::DEL)).unwrap();
        }
        assert_eq!(cache.store(2000..2100, FOREVER), Ok(()));
    });
}

#[test]
fn expired_keys_go_before_live_ones() {
    for policy in ["auto", "allkeys-lru", "noeviction"] {
        at_both_limits(policy, |cache| {
            cache.store(0..900, |key| (key % 2 == 1).then_some(1)).unwrap();
            cache.advance(Duration::from_secs(2));
            cache.store(900..1300, FOREVER).unwrap();
            assert_eq!(cache.instance.stats.total(Counter::Evictions), 0);
        });
    }
}

#[test]
fn expired_keys_go_without_being_asked_for() {
    at_both_limits("auto", |cache| {
        cache.store(0..900, |key| (key % 3 > 0).then_some(1)).unwrap();
        cache.advance(Duration::from_secs(2));
        while cache.executor.expire_keys(0) {}
        assert_eq!(cache.executor.begin().database_size(Default::default()).keys, 300);
    });
}
