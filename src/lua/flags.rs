//! The flags with which a function, or a script's shebang line, declares what it needs.

bitflags::bitflags! {
    #[derive(Clone, Copy, Default, PartialEq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        /// It may start, and store a little more, when memory is full.
        const ALLOW_OOM = 1 << 1;
        /// It may start on a replica that refuses to serve stale data.
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        /// This changes nothing, because a cluster's one shard has all slots.
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

const NAMES: [(&str, ScriptFlags); 5] = [
    ("no-writes", ScriptFlags::NO_WRITES),
    ("allow-oom", ScriptFlags::ALLOW_OOM),
    ("allow-stale", ScriptFlags::ALLOW_STALE),
    ("no-cluster", ScriptFlags::NO_CLUSTER),
    ("allow-cross-slot-keys", ScriptFlags::ALLOW_CROSS_SLOT_KEYS),
];

impl ScriptFlags {
    pub(super) fn named(name: &[u8]) -> Option<ScriptFlags> {
        NAMES.into_iter().find(|(known, _)| known.as_bytes() == name).map(|(_, flag)| flag)
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        NAMES.into_iter().filter(move |&(_, flag)| self.contains(flag)).map(|(name, _)| name)
    }
}
