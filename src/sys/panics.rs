//! A panic on any thread ends the whole process, at once and without unwinding.
//!
//! A thread that unwound would let go of shards that it had half changed, and leave its clients waiting.
#![allow(unsafe_code)]

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// How long telling of a panic may take.
const GRACE_SECONDS: u32 = 2;

pub fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        // Standard error may be a pipe that nobody reads.
        end_soon();
        report(panic);
        std::process::abort();
    }));
}

/// Has the system end the process shortly, whatever its threads are waiting for. It neither allocates nor locks.
#[cold]
pub fn end_soon() {
    static IS_SET: AtomicBool = AtomicBool::new(false);
    // Setting the alarm again would put it off.
    if !IS_SET.swap(true, Relaxed) {
        // SAFETY: the argument is a plain number.
        unsafe { libc::alarm(GRACE_SECONDS) };
    }
}

/// For the tests: a build with debug assertions panics here if it was started with `LARDER_PANIC_AT=place`.
#[inline(always)]
pub fn inject(place: &str) {
    debug_assert!(std::env::var_os("LARDER_PANIC_AT").is_none_or(|at| at != place), "a drill at {place}");
}
