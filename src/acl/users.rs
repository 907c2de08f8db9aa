//! All the users of a server, within their share of the memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::catalog::Catalog;
use super::error::{UserError, shown};
use super::user::{DEFAULT_USER, User};
use crate::config::{ChannelDefault, Settings, UserChange, UserLine};

/// The users take at most `maxmemory` divided by this.
const MEMORY_DIVISOR: usize = 32;

/// A list of faults in a file ends after this many.
const MAX_FAULTS: usize = 16;

/// What decides how rules are read, besides the rules.
pub struct Policy<'a> {
    catalog: &'a dyn Catalog,
    channels: ChannelDefault,
    requirepass: Option<Vec<u8>>,
    max_footprint: usize,
}

impl<'a> Policy<'a> {
    pub fn new(settings: &Settings, catalog: &'a dyn Catalog) -> Policy<'a> {
        Policy {
            catalog,
            channels: settings.acl_pubsub_default,
            requirepass: settings.requirepass.bytes().map(Vec::from),
            max_footprint: settings.maxmemory.0 / MEMORY_DIVISOR,
        }
    }

    pub fn max_footprint(&self) -> usize {
        self.max_footprint
    }
}

/// The default user is always among them.
#[derive(Clone)]
pub struct Users {
    by_name: BTreeMap<Box<[u8]>, Arc<User>>,
    footprint: usize,
}

impl Users {
    /// Only the default user, which may do everything.
    pub fn new(requirepass: Option<&[u8]>) -> Users {
        let mut users = Users { by_name: BTreeMap::new(), footprint: 0 };
        users.insert(User::unrestricted_default().with_only_password(requirepass));
        users
    }

    /// The users that `lines` declare. The error has a sentence for each wrong line.
    pub fn declared_by(lines: impl Iterator<Item = UserLine>, policy: &Policy) -> Result<Users, String> {
        let (mut users, mut has_default) = (Users::new(None), false);
        let faults = lines.filter_map(|UserLine { place, words }| {
            let Some((name, rules)) = words.split_first() else {
                return Some(format!("{place} should start with user keyword followed by the username."));
            };
            let is_known = if name == DEFAULT_USER {
                std::mem::replace(&mut has_default, true)
            } else {
                users.get(name).is_some()
            };
            if is_known {
                return Some(format!("{place}: Duplicate user '{}' found.", shown(name)));
            }
            let user = users.changed(User::new(name, policy.channels), rules, policy);
            user.map(|user| users.insert(user)).err().map(|error| format!("{place}: {}.", error.for_file()))
        });
        let faults = Vec::from_iter(faults.take(MAX_FAULTS));
        users.apply_requirepass(policy);
        if faults.is_empty() { Ok(users) } else { Err(faults.join(" ")) }
    }

    pub fn get(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.by_name.get(name)
    }

    pub fn default_user(&self) -> &Arc<User> {
        &self.by_name[DEFAULT_USER]
    }

    /// In the order of their names.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.by_name.values()
    }

    pub fn footprint(&self) -> usize {
        self.footprint
    }

    /// What `rules` would make of the user `name`, which is new if there is none.
    pub fn with_rules(&self, name: &[u8], rules: &[&[u8]], policy: &Policy) -> Result<User, UserError> {
        let user = self.get(name).map_or_else(|| User::new(name, policy.channels), |user| User::clone(user));
        self.changed(user, rules, policy)
    }

    /// A user may always shrink, even if `maxmemory` has been lowered too far for the users that there are.
    fn changed(&self, user: User, rules: &[impl AsRef<[u8]>], policy: &Policy) -> Result<User, UserError> {
        let user = user.with_rules(rules, policy.channels, policy.catalog)?;
        let growth = user.footprint().saturating_sub(self.get(user.name()).map_or(0, |old| old.footprint()));
        if growth > 0 && self.footprint + growth > policy.max_footprint { Err(UserError::TooMany) } else { Ok(user) }
    }

    pub fn insert(&mut self, user: User) {
        self.footprint += user.footprint();
        let old = self.by_name.insert(user.name().into(), Arc::new(user));
        self.footprint -= old.map_or(0, |old| old.footprint());
    }

    /// Returns whether there was such a user. The default user is never removed.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let old = if name == DEFAULT_USER { None } else { self.by_name.remove(name) };
        old.inspect(|old| self.footprint -= old.footprint()).is_some()
    }

    pub fn set_default_password(&mut self, password: Option<&[u8]>) {
        self.insert(self.default_user().with_only_password(password));
    }

    /// A file that gives the default user no password does not cancel `requirepass`, as it silently would in Redis.
    pub fn apply_requirepass(&mut self, policy: &Policy) {
        if self.default_user().accepts_any_password() {
            self.set_default_password(policy.requirepass.as_deref());
        }
    }

    /// What a file that gives these users needs, to give the `wanted` ones.
    pub fn changes_to(&self, wanted: &Users) -> Vec<UserChange> {
        let removed = self.iter().filter(|user| wanted.get(user.name()).is_none());
        let changed =
            wanted.iter().filter(|user| self.get(user.name()).is_none_or(|own| own.describe() != user.describe()));
        let changed = changed.map(|user| UserChange { name: user.name().into(), line: Some(user.describe()) });
        removed.map(|user| UserChange { name: user.name().into(), line: None }).chain(changed).collect()
    }
}
