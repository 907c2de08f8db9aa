//! Active expiry: how much one pass does, and how long an idle server may sleep before the next.

use std::time::Duration;

use super::harness::instance;
use crate::keyspace::{Attributes, Event, Executor};
use crate::stats::Counter;
use crate::time::{Deadline, Time};

#[test]
fn a_pass_finds_the_next_deadline_or_delayed_flush() {
    let instance = instance("");
    let (mut executor, now) = (Executor::new(&instance.keyspace, instance.stats.of_thread(0), 1), instance.clock.now());
    executor.read_clock();
    executor.expire_keys(0);
    assert!(instance.keyspace.next_expiry() == Time::NEVER);
    for (key, seconds) in [(b"a", 30), (b"b", 20), (b"c", 40)] {
        let deadline = Deadline(now.millis() + 1000 * seconds);
        executor.begin().set(key, b"v", Attributes::with_deadline(Some(deadline)), Event::SET).unwrap();
    }
    executor.expire_keys(0);
    assert_eq!(instance.keyspace.next_expiry().millis(), now.millis() + 20_000);
    executor.begin().schedule_flush(Some(now + Duration::from_secs(10))).unwrap();
    assert_eq!(instance.keyspace.next_expiry().millis(), now.millis() + 10_000);
}

#[test]
fn a_pass_is_short_unless_requests_came_fast() {
    let instance = instance("");
    let (mut executor, now) = (Executor::new(&instance.keyspace, instance.stats.of_thread(0), 1), instance.clock.now());
    executor.read_clock();
    let attributes = Attributes::with_deadline(Some(Deadline(now.millis() + 1)));
    for key in 0..20_000_u32 {
        executor.begin().set(&key.to_le_bytes(), b"v", attributes, Event::SET).unwrap();
    }
    instance.clock.advance(Duration::from_secs(1));
    executor.read_clock();
    let expired = || instance.stats.total(Counter::Expirations);
    assert!(executor.expire_keys(0));
    assert_eq!(expired(), 512);
    assert!(executor.expire_keys(1000));
    assert!(expired() >= 512 + 1000);
    while executor.expire_keys(0) {}
    assert_eq!(expired(), 20_000);
}

#[test]
fn a_paused_server_is_not_idle() {
    let instance = instance("");
    instance.keyspace.pause.extend(instance.clock.instant() + Duration::from_secs(60), true);
    for _ in 0..100 {
        instance.tick();
        assert!(!instance.idle_tracker.is_idle());
    }
}
