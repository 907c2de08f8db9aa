//! Times, deadlines and the clock. Tests use a manual clock, which moves only when they move it.

use std::ops::Add;
#[cfg(any(test, fuzzing))]
use std::sync::Arc;
#[cfg(any(test, fuzzing))]
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rustix::time::{ClockId, Timespec, clock_gettime};

/// Wall-clock time in microseconds since 1970. Key deadlines use it, and an operator may set it back or forward.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

/// Monotonic time in microseconds. Timeouts and durations use it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(pub u64);

macro_rules! moment {
    ($name:ident) => {
        impl $name {
            pub const NEVER: $name = $name(u64::MAX);

            /// Returns zero if `earlier` is in fact later.
            pub fn since(self, earlier: $name) -> Duration {
                Duration::from_micros(self.0.saturating_sub(earlier.0))
            }
        }

        impl Add<Duration> for $name {
            type Output = $name;

            fn add(self, wait: Duration) -> $name {
                $name(self.0.saturating_add(u64::try_from(wait.as_micros()).unwrap_or(u64::MAX)))
            }
        }
    };
}

moment!(Time);
moment!(Instant);

impl Time {
    pub fn millis(self) -> u64 {
        self.0 / 1000
    }

    pub fn seconds(self) -> u64 {
        self.0 / 1_000_000
    }
}

/// The last millisecond since 1970 in which a key exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(pub u64);

impl Deadline {
    /// The whole seconds that are left, rounded up.
    pub fn seconds_left(self, now: Time) -> u64 {
        self.0.saturating_sub(now.millis()).div_ceil(1000)
    }

    pub const NEVER: Deadline = Deadline(u64::MAX);

    #[inline]
    pub fn has_passed(self, now: Time) -> bool {
        now.millis() > self.0
    }
}

#[derive(Clone)]
pub enum Clock {
    System,
    /// Holds the current `Time` and the current `Instant`.
    #[cfg(any(test, fuzzing))]
    Manual(Arc<[AtomicU64; 2]>),
}

impl Clock {
    #[inline]
    pub fn now(&self) -> Time {
        Time(self.read(ClockId::Realtime))
    }

    /// This is up to a few milliseconds behind `now`, and several times as quick to read.
    #[inline]
    pub fn coarse_now(&self) -> Time {
        Time(self.read(ClockId::RealtimeCoarse))
    }

    #[inline]
    pub fn instant(&self) -> Instant {
        Instant(self.read(ClockId::Monotonic))
    }

    #[inline]
    fn read(&self, id: ClockId) -> u64 {
        match self {
            Clock::System => {
                let Timespec { tv_sec, tv_nsec } = clock_gettime(id);
                tv_sec.max(0) as u64 * 1_000_000 + tv_nsec as u64 / 1000
            }
            #[cfg(any(test, fuzzing))]
            Clock::Manual(micros) => micros[usize::from(id == ClockId::Monotonic)].load(Relaxed),
        }
    }

    /// Blocks the thread. A manual clock moves on instead.
    pub fn sleep(&self, length: Duration) {
        match self {
            Clock::System => std::thread::sleep(length),
            #[cfg(any(test, fuzzing))]
            Clock::Manual(_) => self.advance(length),
        }
    }

    /// A manual clock that starts at 1,800,000,000 seconds after 1970.
    #[cfg(any(test, fuzzing))]
    pub fn manual() -> Clock {
        Clock::Manual(Arc::new([1_800_000_000_000_000, 1_000_000].map(AtomicU64::new)))
    }

    #[cfg(any(test, fuzzing))]
    pub fn advance(&self, by: Duration) {
        let Clock::Manual(micros) = self else { panic!("the system's clock cannot be moved") };
        micros.iter().for_each(|micros| _ = micros.fetch_add(by.as_micros() as u64, Relaxed));
    }

    /// Sets the wall clock as an operator would, and leaves the monotonic clock alone.
    #[cfg(test)]
    pub fn set(&self, time: Time) {
        let Clock::Manual(micros) = self else { panic!("the system's clock cannot be moved") };
        micros[0].store(time.0, Relaxed);
    }
}
