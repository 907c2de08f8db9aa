//! Handles the signals that arrive while no event loop waits for them: during start-up, and in the tools.
//!
//! The handlers are needed from the first moment. Without them, SIGHUP would kill a server that is recovering, and the
//! kernel would drop a SIGTERM that is sent to the first process of a container.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag;

const STOP_SIGNALS: [i32; 2] = [SIGINT, SIGTERM];

static STOPS_AT_ONCE: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);
static STOP_REQUESTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);
static RELOAD_REQUESTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Records SIGHUP for later. Until [`defer_stop`] is called, SIGINT and SIGTERM exit at once with status 0.
pub fn catch_during_start_up() -> io::Result<()> {
    STOPS_AT_ONCE.store(true, SeqCst);
    for signal in STOP_SIGNALS {
        flag::register_conditional_shutdown(signal, 0, Arc::clone(&STOPS_AT_ONCE))?;
        flag::register(signal, Arc::clone(&STOP_REQUESTED))?;
    }
    flag::register(SIGHUP, Arc::clone(&RELOAD_REQUESTED)).map(drop)
}

/// Call this once there are files to clean up. SIGINT and SIGTERM then only set [`is_stop_requested`].
pub fn defer_stop() {
    STOPS_AT_ONCE.store(false, SeqCst);
}

pub fn is_stop_requested() -> bool {
    STOP_REQUESTED.load(SeqCst)
}

pub fn was_reload_requested() -> bool {
    RELOAD_REQUESTED.load(SeqCst)
}

/// Makes SIGINT and SIGTERM exit with 128 plus the signal's number, for work that has failed if it is interrupted.
pub fn fail_when_stopped() -> io::Result<()> {
    for signal in STOP_SIGNALS {
        flag::register_conditional_shutdown(signal, 128 + signal, Arc::new(AtomicBool::new(true)))?;
    }
    defer_stop();
    Ok(())
}
