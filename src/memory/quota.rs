//! Memory that clients borrow, out of a share of the budget that is theirs.
//!
//! The share has three tiers. Anyone may borrow from the first. One client at a time may go on into the second, which
//! fits the largest request, so large transfers finish in turn instead of all stopping halfway. The last is for bytes
//! that already exist and have nowhere else to go.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::budget::{Budget, Limits, Reservation};
use crate::error::{Error, Obstacle, Purpose, Result};

thread_local! {
    /// A client's id, and the bytes of its requests that stay borrowed for as long as it waits.
    static OWNER: Cell<(u64, usize)> = const { Cell::new((u64::MAX, 0)) };
}

/// Says which client this thread borrows for from now on. A request may have several loans, for its bytes, its words and
/// its reply, and none of them must wait for the turn that another has.
#[inline]
pub fn set_quota_owner(client: u64, input: usize) {
    OWNER.set((client, input));
}

/// Runs `act`, which may serve other clients, and then goes on borrowing for the same one.
pub fn keeping_quota_owner(act: impl FnOnce()) {
    let owner = OWNER.get();
    act();
    OWNER.set(owner);
}

impl Limits {
    /// What clients may borrow without taking turns.
    pub fn first_tier(self) -> usize {
        self.clients_share() / 4
    }

    /// The most that one borrower can have.
    pub fn max_quota(self) -> usize {
        self.clients_share() / 8 * 7
    }
}

impl Budget {
    /// Whether so little is lent that even a client that does not read may have more.
    pub fn has_spare_quota(&self) -> bool {
        self.client_bytes() < self.limits().first_tier() / 2
    }

    /// The client whose turn it is to borrow from the second tier.
    pub fn priority_client(&self) -> Option<u64> {
        Some(self.counts().priority.load(Relaxed)).filter(|&client| client != 0)
    }

    /// By how much the loans reach into the last tier, beyond the worker's buffer that the longest reply takes with it.
    pub fn quota_overrun(&self) -> usize {
        self.client_bytes().saturating_sub(self.limits().max_quota() + self.limits().worker_buffer())
    }

    /// Lends `more` unless the total would pass `most`. Other threads must never see it do so, even for a moment, since
    /// they would drop clients for it.
    fn try_acquire(&self, more: usize, most: usize) -> bool {
        self.counts()
            .client_bytes
            .fetch_update(Relaxed, Relaxed, |client_bytes| Some(client_bytes + more).filter(|&all| all <= most))
            .is_ok()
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

    /// Borrows `more`. Allocate it, then drop the reservation.
    pub fn acquire(&mut self, more: usize) -> Result<Reservation<'_>> {
        let (limits, counts) = (self.budget.limits(), self.budget.counts());
        if self.bytes.saturating_add(more) > limits.max_quota() {
            return Err(Error::ReplyTooLarge);
        }
        // Before it is lent, or it would have to fit twice.
        let reservation = self.budget.reserve(more, Purpose::Serving);
        let (client_bytes, (client, input)) = (self.budget.client_bytes() + more, OWNER.get());
        let takes_priority =
            client_bytes > limits.first_tier() && counts.priority.compare_exchange(0, client, Relaxed, Relaxed).is_ok();
        let is_priority_client = self.has_priority || counts.priority.load(Relaxed) == client;
        let tier = if is_priority_client { limits.max_quota() } else { limits.first_tier() };
        let granted = if client_bytes <= tier {
            let add =
                |reserved| if self.budget.try_acquire(more, tier) { Ok(reserved) } else { Err(Obstacle::ClientsShare) };
            reservation.and_then(add).map_err(Error::from)
        } else if is_priority_client && input + self.bytes + more > limits.max_quota() - limits.first_tier() {
            // Waiting would not help, since the others may keep the first tier.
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

    /// Borrows a little that cannot wait, from the last tier and the budget's margin.
    pub fn force_acquire(&mut self, more: usize) -> bool {
        let fits = self.budget.fits_in_margin(more) && self.budget.try_acquire(more, self.limits().clients_share());
        if fits {
            self.bytes += more;
        }
        fits
    }

    /// As `force_acquire`, for a connection's own bytes. One short request may use all of the margin, so that its client is
    /// not dropped for what others have taken.
    pub fn force_acquire_for_connection(&mut self, more: usize) -> bool {
        const SHORT_REQUEST: usize = 256;
        let budget = &self.budget;
        if self.bytes + more > SHORT_REQUEST {
            return self.force_acquire(more);
        }
        let fits = budget.used() + more <= budget.capacity(Purpose::Serving) + budget.margin()
            && budget.try_acquire(more, budget.limits().clients_share() + budget.margin());
        if fits {
            self.bytes += more;
        }
        fits
    }

    /// Gives back all but `bytes`.
    pub fn release_to(&mut self, bytes: usize) {
        if bytes < self.bytes {
            self.budget.counts().client_bytes.fetch_sub(self.bytes - bytes, Relaxed);
            self.bytes = bytes;
            self.yield_priority();
        }
    }

    /// Lets another borrower into the second tier. For a loan that is kept, once it has stopped growing.
    pub fn yield_priority(&mut self) {
        if std::mem::take(&mut self.has_priority) {
            self.budget.counts().priority.store(0, Relaxed);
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
    use crate::config::Settings;

    #[test]
    fn a_short_request_can_be_kept_when_others_have_the_whole_share() {
        let (budget, mut limits) = (Arc::new(Budget::new(1, 1)), Limits::of(&Settings::default()));
        limits.memory = 256 << 20;
        budget.set_limit(limits, true);
        let [mut others, mut set_base_capacity] = [(); 2].map(|()| BufferQuota::new(&budget));
        assert!(others.force_acquire(limits.clients_share()));
        assert!(
            set_base_capacity.force_acquire_for_connection(200) && !set_base_capacity.force_acquire_for_connection(200)
        );
    }

    #[test]
    fn a_loan_that_is_refused_never_shows_as_lent() {
        let (budget, mut limits) = (Arc::new(Budget::new(1, 1)), Limits::of(&Settings::default()));
        limits.memory = 64 << 20;
        budget.set_limit(limits, true);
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
