//! Moments, deadlines and the clock. Tests use a clock that moves only when they move it.

use std::ops::Add;
#[cfg(any(test, fuzzing))]
use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};
use std::time::Duration;

use rustix::time::{ClockId, Timespec, clock_gettime};

/// Microseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    pub const NEVER: Time = Time(u64::MAX);

    pub fn millis(self) -> u64 {
        self.0 / 1000
    }

    pub fn seconds(self) -> u64 {
        self.0 / 1_000_000
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Time) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Time {
    type Output = Time;

    fn add(self, wait: Duration) -> Time {
        Time(self.0.saturating_add(u64::try_from(wait.as_micros()).unwrap_or(u64::MAX)))
    }
}

/// The last millisecond since 1970 in which a key exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(pub u64);

impl Deadline {
    pub const NEVER: Deadline = Deadline(u64::MAX);

    #[inline]
    pub fn has_passed(self, now: Time) -> bool {
        now.millis() > self.0
    }
}

#[derive(Clone)]
pub enum Clock {
    System,
    #[cfg(any(test, fuzzing))]
    Manual(Arc<AtomicU64>),
}

impl Clock {
    #[inline]
    pub fn now(&self) -> Time {
        match self {
            Clock::System => {
                let Timespec { tv_sec, tv_nsec } = clock_gettime(ClockId::Realtime);
                Time(tv_sec.max(0) as u64 * 1_000_000 + tv_nsec as u64 / 1000)
            }
            #[cfg(any(test, fuzzing))]
            Clock::Manual(micros) => Time(micros.load(Relaxed)),
        }
    }

    /// A clock that stands at 1,800,000,000 seconds.
    #[cfg(any(test, fuzzing))]
    pub fn manual() -> Clock {
        Clock::Manual(Arc::new(AtomicU64::new(1_800_000_000_000_000)))
    }

    #[cfg(any(test, fuzzing))]
    pub fn advance(&self, by: Duration) {
        let Clock::Manual(micros) = self else { panic!("the system's clock cannot be moved") };
        micros.fetch_add(by.as_micros() as u64, Relaxed);
    }
}
