//! Which user a connection acts as. A change of rules replaces the user here, from any thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::acl::User;

const UNAUTHENTICATED: u8 = 0;
const RESTRICTED: u8 = 1;
const UNRESTRICTED: u8 = 2;

#[derive(Default)]
pub struct Login {
    /// Sums up the rest, so that most requests need only this. It changes only while `user` is locked.
    state: AtomicU8,
    /// `None` for the link to the primary, to which no rules apply.
    user: Mutex<Option<Arc<User>>>,
}

impl Login {
    /// Whether the client has given a password, or needs none.
    #[inline]
    pub fn is_authenticated(&self) -> bool {
        self.state.load(Relaxed) != UNAUTHENTICATED
    }

    /// Whether the client is authenticated, and no rule can refuse it anything.
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.state.load(Relaxed) == UNRESTRICTED
    }

    /// Lets `act` see the user, if there is one. It must not use this `Login` again.
    pub fn with_user<T>(&self, act: impl FnOnce(&User) -> T) -> Option<T> {
        self.user.lock().as_deref().map(act)
    }

    pub fn user_name(&self) -> Vec<u8> {
        self.with_user(|user| user.name().into()).unwrap_or_else(|| b"(superuser)".into())
    }

    pub fn set_user(&self, user: &Arc<User>, is_authenticated: bool) {
        self.store(&mut self.user.lock(), Some(Arc::clone(user)), is_authenticated);
    }

    pub fn exempt_from_rules(&self) {
        self.store(&mut self.user.lock(), None, true);
    }

    /// Replaces the user by the `latest` of its name. Returns whether that is another one.
    pub fn refresh(&self, latest: impl FnOnce(&[u8]) -> Arc<User>) -> bool {
        let mut slot = self.user.lock();
        let new = slot.as_ref().and_then(|old| Some(latest(old.name())).filter(|new| !Arc::ptr_eq(old, new)));
        new.map(|new| self.store(&mut slot, Some(new), self.is_authenticated())).is_some()
    }

    fn store(&self, slot: &mut Option<Arc<User>>, user: Option<Arc<User>>, is_authenticated: bool) {
        let state = if user.as_ref().is_none_or(|user| user.is_unrestricted()) { UNRESTRICTED } else { RESTRICTED };
        self.state.store(if is_authenticated { state } else { UNAUTHENTICATED }, Relaxed);
        *slot = user;
    }
}
