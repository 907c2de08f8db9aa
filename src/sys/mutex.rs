//! A mutex for the locks that workers share with background threads.
//!
//! Before it sleeps, `parking_lot`'s mutex yields the processor up to seven times. If the compactor runs on the same
//! core, each yield gives it a whole time slice, and a worker's clients wait for 25 ms. This one spins and then sleeps.
#![allow(unsafe_code)]

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use parking_lot::lock_api::{self, GuardNoSend, RawMutexTimed};
use parking_lot_core::{DEFAULT_PARK_TOKEN, DEFAULT_UNPARK_TOKEN, ParkResult, UnparkResult, UnparkToken};

pub type Mutex<T> = lock_api::Mutex<RawMutex, T>;
pub type MutexGuard<'a, T> = lock_api::MutexGuard<'a, RawMutex, T>;

const LOCKED: u8 = 1;
const HAS_SLEEPERS: u8 = 2;

/// Tells a woken thread that the lock is already its own.
const HANDED_OVER: UnparkToken = UnparkToken(1);
/// This takes a few microseconds, in which most holders finish.
const SPINS: u32 = 200;

pub struct RawMutex(AtomicU8);

impl RawMutex {
    fn queue(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Returns false at the deadline.
    #[cold]
    fn wait(&self, deadline: Option<Instant>) -> bool {
        loop {
            for _ in 0..SPINS {
                if self.0.load(Relaxed) & LOCKED == 0 && lock_api::RawMutex::try_lock(self) {
                    return true;
                }
                std::hint::spin_loop();
            }
            // This runs with the queue locked, so an unlock that sees the flag finds this thread in the queue.
            let announce = || {
                let if_locked = |state| (state & LOCKED != 0).then_some(state | HAS_SLEEPERS);
                self.0.fetch_update(Relaxed, Relaxed, if_locked).is_ok()
            };
            // SAFETY: the queue's key is this mutex's address, and no closure panics or calls into `parking_lot`.
            match unsafe {
                parking_lot_core::park(self.queue(), announce, || (), |_, _| (), DEFAULT_PARK_TOKEN, deadline)
            } {
                ParkResult::Unparked(HANDED_OVER) => return true,
                // The flag stays set, which costs the next unlock a look at the queue.
                ParkResult::TimedOut => return false,
                ParkResult::Unparked(_) | ParkResult::Invalid => {}
            }
        }
    }

    /// About twice a millisecond the lock is handed over, so that a thread which locks again at once starves nobody.
    #[cold]
    fn unlock_and_wake(&self) {
        let release = |woken: UnparkResult| {
            let hands_over = woken.unparked_threads > 0 && woken.be_fair;
            self.0.store(u8::from(hands_over) * LOCKED + u8::from(woken.have_more_threads) * HAS_SLEEPERS, Release);
            if hands_over { HANDED_OVER } else { DEFAULT_UNPARK_TOKEN }
        };
        // SAFETY: as in `wait`.
        unsafe { parking_lot_core::unpark_one(self.queue(), release) };
    }
}

// SAFETY: only the thread that sets `LOCKED`, or is handed the lock with it still set, holds the lock. It acquires what
// the last holder released, through the state or through being woken.
unsafe impl lock_api::RawMutex for RawMutex {
    const INIT: Self = RawMutex(AtomicU8::new(0));
    type GuardMarker = GuardNoSend;

    #[inline]
    fn lock(&self) {
        if !self.try_lock() {
            self.wait(None);
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.0.fetch_or(LOCKED, Acquire) & LOCKED == 0
    }

    #[inline]
    unsafe fn unlock(&self) {
        if self.0.compare_exchange(LOCKED, 0, Release, Relaxed).is_err() {
            self.unlock_and_wake();
        }
    }
}

// SAFETY: these return true only with the lock held, as above.
unsafe impl RawMutexTimed for RawMutex {
    type Duration = Duration;
    type Instant = Instant;

    fn try_lock_for(&self, timeout: Duration) -> bool {
        self.try_lock_until(Instant::now() + timeout)
    }

    fn try_lock_until(&self, deadline: Instant) -> bool {
        self.wait(Some(deadline))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_that_spin_sleep_and_give_up_lose_no_update() {
        let count = Mutex::new(0);
        let add = |thread: usize, round: usize| {
            let timed = || std::iter::repeat_with(|| count.try_lock_for(Duration::from_micros(20))).flatten().next();
            let mut guard = if thread < 2 { count.lock() } else { timed().unwrap() };
            let seen = *guard;
            if round.is_multiple_of(100) {
                std::thread::sleep(Duration::from_micros(200));
            }
            *guard = seen + 1;
        };
        std::thread::scope(|scope| {
            for thread in 0..4 {
                scope.spawn(move || (0..5000).for_each(|round| add(thread, round)));
            }
        });
        let held = count.lock();
        assert_eq!((*held, count.try_lock_for(Duration::from_millis(1)).is_none()), (20_000, true));
    }
}
