//! Memory that clients borrow, out of a share of the budget that is theirs.
//!
//! The share has three tiers. Anyone may borrow from the first. One borrower at a time may go on into the second, which
//! fits the largest request, so large transfers finish in turn instead of all stopping halfway. The last is for bytes
//! that already exist and have nowhere else to go.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::budget::{Budget, Limits, Reservation};
use crate::error::{Error, Obstacle, Purpose, Result};

impl Limits {
    fn open_tier(self) -> usize {
        self.share() / 4
    }

    /// The most that one borrower can have.
    pub fn loan(self) -> usize {
        self.share() / 8 * 7
    }
}

impl Budget {
    /// Whether so little is lent that even a client that does not read may have more.
    pub fn lends_freely(&self) -> bool {
        self.lent() < self.limits().open_tier() / 2
    }

    /// By how much the loans reach into the last tier.
    pub fn overdrawn(&self) -> usize {
        self.lent().saturating_sub(self.limits().loan())
    }
}

pub struct Loan {
    budget: Arc<Budget>,
    bytes: usize,
    has_priority: bool,
}

impl Loan {
    pub fn new(budget: &Arc<Budget>) -> Loan {
        Loan { budget: Arc::clone(budget), bytes: 0, has_priority: false }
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
    pub fn grow(&mut self, more: usize) -> Result<Reservation<'_>> {
        let (limits, counts) = (self.budget.limits(), self.budget.counts());
        if self.bytes.saturating_add(more) > limits.loan() {
            return Err(Error::ReplyTooLarge);
        }
        let lent = counts.lent.fetch_add(more, Relaxed) + more;
        let takes_priority =
            lent > limits.open_tier() && !self.has_priority && !counts.priority_taken.swap(true, Relaxed);
        let tier = if self.has_priority || takes_priority { limits.loan() } else { limits.open_tier() };
        let granted = if lent <= tier { self.budget.reserve(more, Purpose::Serving) } else { Err(Obstacle::Share) };
        if granted.is_ok() {
            self.bytes += more;
            self.has_priority |= takes_priority;
        } else {
            counts.lent.fetch_sub(more, Relaxed);
            counts.priority_taken.fetch_and(!takes_priority, Relaxed);
        }
        Ok(granted?)
    }

    /// Borrows a little that cannot wait, from the last tier and the budget's margin.
    pub fn overdraw(&mut self, more: usize) -> bool {
        let fits = self.budget.lent() + more <= self.limits().share() && self.budget.can_overdraw(more);
        if fits {
            self.budget.counts().lent.fetch_add(more, Relaxed);
            self.bytes += more;
        }
        fits
    }

    /// Gives back all but `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        if bytes < self.bytes {
            self.budget.counts().lent.fetch_sub(self.bytes - bytes, Relaxed);
            self.bytes = bytes;
            self.yield_priority();
        }
    }

    /// Lets another borrower into the second tier. For a loan that is kept, once it has stopped growing.
    pub fn yield_priority(&mut self) {
        if std::mem::take(&mut self.has_priority) {
            self.budget.counts().priority_taken.store(false, Relaxed);
        }
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}
