//! Lets a request that runs long have its worker answer the other connections meanwhile.

use scoped_tls_hkt::scoped_thread_local;

scoped_thread_local!(static mut SERVE_OTHERS: for<'a> &'a mut (dyn FnMut() + 'a));

/// Runs `requests`, any of which may call for `serve_others`.
pub fn offer<R>(serve_others: &mut dyn FnMut(), requests: impl FnOnce() -> R) -> R {
    SERVE_OTHERS.set(serve_others, requests)
}

/// Serves the connections that are ready, without waiting for any.
pub fn take() {
    if SERVE_OTHERS.is_set() {
        SERVE_OTHERS.with(|serve_others| serve_others());
    }
}
