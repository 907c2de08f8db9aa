//! The latency monitor: the times at which something took `latency-monitor-threshold` or longer.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::time::Clock;

/// How many spikes are kept for each event, as in Redis.
const HISTORY_LEN: usize = 160;

/// The kinds of work that keep a worker from its clients.
#[derive(Clone, Copy, PartialEq)]
pub enum LatencyEvent {
    Command,
    FastCommand,
    ExpireCycle,
    EvictionCycle,
    LogWrite,
    LogSync,
}

impl LatencyEvent {
    pub const ALL: [LatencyEvent; 6] =
        [Self::Command, Self::FastCommand, Self::ExpireCycle, Self::EvictionCycle, Self::LogWrite, Self::LogSync];

    /// The name that Redis has for the same work.
    pub fn name(self) -> &'static str {
        ["command", "fast-command", "expire-cycle", "eviction-cycle", "aof-write", "aof-fsync-always"][self as usize]
    }

    pub fn of_command(is_fast: bool) -> LatencyEvent {
        if is_fast { Self::FastCommand } else { Self::Command }
    }
}

/// The longest that an event took in one second since 1970.
#[derive(Clone, Copy)]
pub struct Spike {
    pub second: u64,
    pub millis: u64,
}

#[derive(Clone, Default)]
pub struct SpikeHistory {
    pub oldest_first: VecDeque<Spike>,
    /// The longest spike, which may have left the list.
    pub record_millis: u64,
}

pub struct LatencyMonitor {
    clock: Clock,
    /// Zero turns the monitor off.
    threshold_millis: AtomicU64,
    histories: Mutex<[SpikeHistory; LatencyEvent::ALL.len()]>,
}

impl LatencyMonitor {
    pub fn new(clock: Clock) -> LatencyMonitor {
        LatencyMonitor { clock, threshold_millis: AtomicU64::new(0), histories: Mutex::default() }
    }

    pub fn set_threshold(&self, millis: u64) {
        self.threshold_millis.store(millis, Relaxed);
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.threshold_millis.load(Relaxed) > 0
    }

    /// Runs `work`, and times it if the monitor is on.
    #[inline]
    pub fn measure<T>(&self, event: LatencyEvent, work: impl FnOnce() -> T) -> T {
        let start = self.is_on().then(|| self.clock.instant());
        let result = work();
        start.inspect(|&start| self.offer(event, self.clock.instant().since(start).as_micros() as u64));
        result
    }

    /// Records a duration if it reaches the threshold.
    pub fn offer(&self, event: LatencyEvent, micros: u64) {
        let millis = micros / 1000;
        if !(1..=millis).contains(&self.threshold_millis.load(Relaxed)) {
            return;
        }
        let history = &mut self.histories.lock()[event as usize];
        let (spikes, second) = (&mut history.oldest_first, self.clock.now().seconds());
        history.record_millis = history.record_millis.max(millis);
        if let Some(last) = spikes.back_mut().filter(|last| last.second == second) {
            last.millis = last.millis.max(millis);
            return;
        }
        if spikes.len() == HISTORY_LEN {
            spikes.pop_front();
        }
        spikes.push_back(Spike { second, millis });
    }

    /// Returns `None` if the event has had no spike.
    pub fn history(&self, event: LatencyEvent) -> Option<SpikeHistory> {
        Some(self.histories.lock()[event as usize].clone()).filter(|history| !history.oldest_first.is_empty())
    }

    pub fn histories(&self) -> Vec<(LatencyEvent, SpikeHistory)> {
        LatencyEvent::ALL.into_iter().filter_map(|event| Some((event, self.history(event)?))).collect()
    }

    /// Forgets an event's spikes, and tells whether it had any.
    pub fn reset(&self, event: LatencyEvent) -> bool {
        !std::mem::take(&mut self.histories.lock()[event as usize]).oldest_first.is_empty()
    }
}
