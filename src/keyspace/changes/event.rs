//! The names and classes of Redis's keyspace events.

use crate::config::EventClasses;
use crate::values::Kind;

/// What happened to a key, by the name that Redis's keyspace notifications give it.
#[derive(Clone, Copy, PartialEq)]
pub struct Event(pub &'static str);

impl Event {
    pub const SET: Event = Event("set");
    pub const DEL: Event = Event("del");
    pub const EXPIRE: Event = Event("expire");
    pub const PERSIST: Event = Event("persist");
    pub const NEW: Event = Event("new");
    pub const EXPIRED: Event = Event("expired");
    pub const FIELDS_EXPIRED: Event = Event("hexpired");
    pub const EVICTED: Event = Event("evicted");
    /// A change for which Redis sends no notification.
    pub const UNNAMED: Event = Event("");

    /// Whether Redis counts a value that is stored with this event as an update of the old one, and no overwrite.
    pub fn is_update(self) -> bool {
        matches!(self.0, "" | "incrby" | "incrbyfloat" | "pfadd")
    }

    /// Whether Redis reports the key as new after this event, even if it existed.
    pub fn recreates_key(self) -> bool {
        matches!(self.0, "rename_to" | "copy_to" | "restore")
    }

    /// The class that `notify-keyspace-events` must include for this event on a `kind` of value.
    pub fn class(self, kind: Kind) -> EventClasses {
        match (self.0, kind) {
            ("", _) => EventClasses::empty(),
            ("expired", _) => EventClasses::EXPIRED,
            ("evicted", _) => EventClasses::EVICTED,
            ("del" | "expire" | "persist" | "restore", _) => EventClasses::GENERIC,
            ("rename_from" | "rename_to" | "move_from" | "move_to" | "copy_to", _) => EventClasses::GENERIC,
            (_, Kind::String) => EventClasses::STRING,
            (_, Kind::Hash) => EventClasses::HASH,
            (_, Kind::List) => EventClasses::LIST,
            (_, Kind::Set) => EventClasses::SET,
            (_, Kind::SortedSet) => EventClasses::SORTED_SET,
            (_, Kind::Stream) => EventClasses::STREAM,
        }
    }
}
