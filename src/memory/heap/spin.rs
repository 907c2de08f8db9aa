//! A lock that never allocates. The locks of the standard library and of `parking_lot` do not promise that.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::lock_api::{GuardSend, Mutex, RawMutex};

pub type SpinLock<T> = Mutex<RawSpinLock, T>;

pub struct RawSpinLock(AtomicBool);

const SPINS_BEFORE_YIELDING: u32 = 100;

// SAFETY: only one caller can swap the flag from false to true, and it acquires what the last holder released.
unsafe impl RawMutex for RawSpinLock {
    const INIT: Self = RawSpinLock(AtomicBool::new(false));
    type GuardMarker = GuardSend;

    #[inline]
    fn lock(&self) {
        let mut spins = 0;
        while !self.try_lock() {
            if spins < SPINS_BEFORE_YIELDING {
                spins += 1;
                std::hint::spin_loop();
            } else {
                // If the allocator itself has panicked, formatting the message waits for a lock that this thread holds.
                if cfg!(not(test)) && std::thread::panicking() {
                    crate::sys::panics::end_soon();
                }
                std::thread::yield_now();
            }
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        !self.0.swap(true, Ordering::Acquire)
    }

    #[inline]
    unsafe fn unlock(&self) {
        self.0.store(false, Ordering::Release);
    }
}
