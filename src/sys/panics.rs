//! Makes a panic on any thread abort the whole process, without unwinding.
//!
//! A thread that unwound would unlock shards that it had half changed, and leave its clients waiting.
#![allow(unsafe_code)]

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// How long printing the panic message may take.
const GRACE_SECONDS: u32 = 2;

pub fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        // Printing could block forever, since standard error may be a pipe that nobody reads.
        end_soon();
        report(panic);
        std::process::abort();
    }));
}

/// Sets an alarm that ends the process shortly, even if all its threads are blocked. It neither allocates nor locks.
#[cold]
pub fn end_soon() {
    static IS_SET: AtomicBool = AtomicBool::new(false);
    // Setting the alarm a second time would postpone it.
    if !IS_SET.swap(true, Relaxed) {
        // SAFETY: the argument is a plain number.
        unsafe { libc::alarm(GRACE_SECONDS) };
    }
}

/// Fault injection for tests: a build with debug assertions panics here if `LARDER_PANIC_AT` equals `place`.
#[inline(always)]
pub fn inject(place: &str) {
    debug_assert!(std::env::var_os("LARDER_PANIC_AT").is_none_or(|at| at != place), "injected at {place}");
}
