//! Buffer quotas: the memory that clients acquire from the clients' share of the budget.
//!
//! The share has three tiers. Any client may use the first. Only the client with priority may go on into the second,
//! which fits the largest request, so large transfers finish in turn instead of all stopping halfway. The third is for
//! bytes that already exist and have nowhere else to go.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::budget::{Budget, Limits, Reservation};
use crate::error::{Error, Obstacle, Purpose, Result};

thread_local! {
    /// The id of the client that this thread is serving, and the bytes of its input, which it keeps even if it waits.
    static OWNER: Cell<(u64, usize)> = const { Cell::new((u64::MAX, 0)) };
}

/// Sets the client that this thread acquires quota for. A request has several quotas, for its input, its arguments and
/// its reply, and none of them may wait for the priority that another of them holds. `input` is how much it holds as input.
#[inline]
pub fn set_quota_owner(client: u64, input: usize) {
    OWNER.set((client, input));
}

/// Runs `act`, which may serve other clients, and then restores this thread's quota owner.
pub fn keeping_quota_owner(act: impl FnOnce()) {
    let owner = OWNER.get();
    act();
    OWNER.set(owner);
}

impl Limits {
    /// How much all clients together may acquire without priority.
    pub fn first_tier(self) -> usize {
        self.clients_share() / 4
    }

    /// The end of the second tier, which is the most that one quota can have.
    pub fn max_quota(self) -> usize {
        self.clients_share() / 8 * 7
    }
}

impl Budget {
    /// Whether so little of the share is in use that even a client that does not read its replies may have more.
    pub fn has_spare_quota(&self) -> bool {
        self.client_bytes() < self.limits().first_tier() / 2
    }

    /// The id of the client that may use the second tier.
    pub fn priority_client(&self) -> Option<u64> {
        Some(self.counts.priority.load(Relaxed)).filter(|&client| client != 0)
    }

    /// How far the quotas reach into the third tier, not counting the worker buffer that a longest reply takes along.
    pub fn quota_overrun(&self) -> usize {
        self.client_bytes().saturating_sub(self.limits().max_quota() + self.limits().worker_buffer())
    }

    /// Adds `more` to the quotas' total unless that would pass `most`. The total must not pass it even for a moment,
    /// since other threads would drop clients if they saw that.
    fn try_acquire(&self, more: usize, most: usize) -> bool {
        let add = |total| Some(total + more).filter(|&total| total <= most);
        self.counts.client_bytes.fetch_update(Relaxed, Relaxed, add).is_ok()
    }
}

pub struct BufferQuota {
    budget: Arc<Budget>,
    bytes: usize,
    has_priority: bool,
}

impl BufferQuota {
    pub fn new(budget: &Arc<Budget>) -> BufferQuota {
        BufferQuota { budget: Arc::clone(budget), bytes: 0, has_priority: false }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    pub fn limits(&self) -> Limits {
        self.budget.limits()
    }

    /// Grows the quota by `more` bytes. Allocate them, and then drop the reservation.
    pub fn acquire(&mut self, more: usize) -> Result<Reservation<'_>> {
        let (limits, counts) = (self.budget.limits(), &self.budget.counts);
        if self.bytes.saturating_add(more) > limits.max_quota() {
            return Err(Error::ReplyTooLarge);
        }
        // Reserve before adding to the quotas' total, or the bytes would count twice against the budget.
        let reservation = self.budget.reserve(more, Purpose::Serving);
        let (total, (client, input)) = (self.budget.client_bytes() + more, OWNER.get());
        let takes_priority =
            total > limits.first_tier() && counts.priority.compare_exchange(0, client, Relaxed, Relaxed).is_ok();
        let has_priority = self.has_priority || counts.priority.load(Relaxed) == client;
        let tier = if has_priority { limits.max_quota() } else { limits.first_tier() };
        let granted = if total <= tier {
            let add = |reserved| self.budget.try_acquire(more, tier).then_some(reserved).ok_or(Obstacle::ClientsShare);
            reservation.and_then(add).map_err(Error::from)
        } else if has_priority && input + self.bytes + more > limits.max_quota() - limits.first_tier() {
            // Waiting would not help, since other clients may keep the first tier full.
            Err(Error::ReplyTooLarge)
        } else {
            Err(Obstacle::ClientsShare.into())
        };
        if granted.is_ok() {
            self.bytes += more;
            self.has_priority |= takes_priority;
        } else if takes_priority {
            counts.priority.store(0, Relaxed);
        }
        granted
    }

    /// Acquires a few bytes that cannot wait, if need be from the third tier and the budget's margin.
    pub fn force_acquire(&mut self, more: usize) -> bool {
        self.budget.fits_in_margin(more) && self.grow_within(more, self.limits().clients_share())
    }

    /// As `force_acquire`, for a connection's buffers. One short request may use the whole margin, so that its client
    /// is not dropped because of what other clients hold.
    pub fn force_acquire_for_connection(&mut self, more: usize) -> bool {
        const SHORT_REQUEST: usize = 256;
        let budget = &self.budget;
        if self.bytes + more > SHORT_REQUEST {
            return self.force_acquire(more);
        }
        budget.used() + more <= budget.capacity(Purpose::Serving) + budget.margin()
            && self.grow_within(more, budget.limits().clients_share() + budget.margin())
    }

    fn grow_within(&mut self, more: usize, most: usize) -> bool {
        let fits = self.budget.try_acquire(more, most);
        self.bytes += if fits { more } else { 0 };
        fits
    }

    pub fn release_to(&mut self, bytes: usize) {
        if bytes < self.bytes {
            self.budget.counts.client_bytes.fetch_sub(self.bytes - bytes, Relaxed);
            self.bytes = bytes;
            self.yield_priority();
        }
    }

    /// Lets another client into the second tier. Call this when a quota has stopped growing but is still held.
    pub fn yield_priority(&mut self) {
        if std::mem::take(&mut self.has_priority) {
            self.budget.counts.priority.store(0, Relaxed);
        }
    }
}

impl Drop for BufferQuota {
    fn drop(&mut self) {
        self.release_to(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_request_can_be_kept_when_others_have_the_whole_share() {
        let budget = Budget::with_limit(256 << 20);
        let [mut others, mut own] = [(); 2].map(|()| BufferQuota::new(&budget));
        assert!(others.force_acquire(budget.limits().clients_share()));
        assert!(own.force_acquire_for_connection(200) && !own.force_acquire_for_connection(200));
    }

    #[test]
    fn a_refused_quota_never_shows_in_the_total() {
        let budget = Budget::with_limit(64 << 20);
        let limits = budget.limits();
        let mut held = BufferQuota::new(&budget);
        held.acquire(limits.first_tier()).unwrap();
        std::thread::scope(|scope| {
            let asking =
                scope.spawn(|| (0..100_000).all(|_| BufferQuota::new(&budget).acquire(limits.max_quota()).is_err()));
            while !asking.is_finished() {
                assert_eq!(budget.client_bytes(), held.bytes());
            }
            assert!(asking.join().unwrap());
        });
    }
}
