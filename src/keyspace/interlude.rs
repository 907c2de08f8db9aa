//! Lets a request that runs long have its worker answer the other connections meanwhile.

use std::cell::Cell;

use scoped_tls_hkt::scoped_thread_local;

scoped_thread_local!(static mut SERVE_OTHERS: for<'a> &'a mut (dyn FnMut() + 'a));
thread_local!(static IS_RUNNING: Cell<bool> = const { Cell::new(false) });

/// Runs `requests`, any of which may call for `serve_others`.
pub fn offer<R>(serve_others: &mut dyn FnMut(), requests: impl FnOnce() -> R) -> R {
    SERVE_OTHERS.set(serve_others, requests)
}

/// Serves the connections that are ready, without waiting for any.
pub(super) fn take() {
    if SERVE_OTHERS.is_set() {
        IS_RUNNING.set(true);
        SERVE_OTHERS.with(|serve_others| serve_others());
        IS_RUNNING.set(false);
    }
}

pub(super) fn is_running() -> bool {
    IS_RUNNING.get()
}
