//! Wakes a thread from its poll, and tells a worker which of its clients need attention.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;

/// The default wakes nobody, for a client that has no worker.
#[derive(Default)]
pub struct Notifier {
    woken: Mutex<Vec<usize>>,
    notify: Option<Box<dyn Fn() + Send + Sync>>,
    /// How many rounds the worker has finished. In a round it serves every connection that was ready.
    rounds: AtomicU32,
    /// The value of `rounds` when `ask_for_round` last woke the worker.
    asked_at: AtomicU32,
}

impl Notifier {
    pub fn new(notify: impl Fn() + Send + Sync + 'static) -> Notifier {
        Notifier { notify: Some(Box::new(notify)), asked_at: u32::MAX.into(), ..Notifier::default() }
    }

    pub fn notify(&self) {
        self.notify.as_ref().inspect(|notify| notify());
    }

    #[inline]
    pub fn end_round(&self) {
        self.rounds.store(self.rounds.load(Relaxed).wrapping_add(1), Relaxed);
    }

    /// Makes sure that the worker will finish another round, and returns how many it has finished.
    pub(super) fn ask_for_round(&self) -> u32 {
        let rounds = self.rounds.load(Relaxed);
        if self.asked_at.swap(rounds, Relaxed) != rounds {
            self.notify();
        }
        rounds
    }

    /// Only the first client in the list notifies the worker, which then takes the whole list.
    pub(super) fn wake_client(&self, slot: usize) {
        let mut woken = self.woken.lock();
        woken.push(slot);
        let is_first = woken.len() == 1;
        drop(woken);
        if is_first {
            self.notify();
        }
    }

    /// Takes the reactor slots of the clients that were woken.
    pub fn take_woken(&self) -> Vec<usize> {
        std::mem::take(&mut self.woken.lock())
    }
}
