//! The settings `sync-replicas` and `sync-replicas-timeout`, in a form that workers can read without a lock.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crate::config::Settings;

#[derive(Default)]
pub struct SyncPolicy {
    replicas: AtomicUsize,
    timeout_millis: AtomicU64,
}

impl SyncPolicy {
    pub fn configure(&self, settings: &Settings) {
        self.timeout_millis.store(settings.sync_replicas_timeout as u64, Relaxed);
        self.replicas.store(settings.sync_replicas, Relaxed);
    }

    /// How many replicas must have a write before its reply is sent.
    #[inline]
    pub fn replicas(&self) -> usize {
        self.replicas.load(Relaxed)
    }

    pub fn timeout(&self) -> Duration {
        Duration::from_millis(self.timeout_millis.load(Relaxed))
    }
}
