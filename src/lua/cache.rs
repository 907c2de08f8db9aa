//! The cache of compiled scripts, keyed by SHA-1. When it is full, the least recently used scripts are evicted.

use std::fmt;

use ahash::HashMap;
use mlua::{Function, Lua, RegistryKey, Result};

use super::flags::ScriptFlags;
use super::{heap, state};

/// The bytes that even an empty script takes for its closure, prototype and cache entry.
const ENTRY_OVERHEAD: usize = 384;
const MAX_BYTES: usize = 32 << 20;

/// A SHA-1 in lower-case hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest([u8; 40]);

impl Digest {
    pub fn of(source: &[u8]) -> Self {
        let bytes = sha1_smol::Sha1::from(source).digest().bytes();
        Self(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(bytes[at / 2] >> (4 - at % 2 * 4) & 15)]))
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        <[u8; 40]>::try_from(text).ok().map(|digits| Self(digits.map(|digit| digit.to_ascii_lowercase())))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.escape_ascii().fmt(formatter)
    }
}

/// The command that loaded a script. Scripts from EVAL are evicted first, since their clients send the source anyway.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum LoadedBy {
    Eval,
    ScriptLoad,
}

#[derive(Clone, Copy)]
pub struct Script {
    pub digest: Digest,
    /// What the shebang line declares, if there is one.
    pub flags: Option<ScriptFlags>,
}

struct Entry {
    script: Script,
    /// A registry key rather than a `Function`, because mlua has only a few thousand handles for those.
    function: RegistryKey,
    /// The script's text, for `SCRIPT SHOW`. As a Lua string it counts against the interpreter's quota.
    source: RegistryKey,
    loaded_by: LoadedBy,
    last_use: u64,
    bytes: usize,
}

#[derive(Default)]
pub struct Cache {
    entries: HashMap<Digest, Entry>,
    pub bytes: usize,
    pub evictions: usize,
    uses: u64,
}

impl Cache {
    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn function(&self, digest: &Digest) -> Option<&RegistryKey> {
        self.entries.get(digest).map(|entry| &entry.function)
    }

    pub fn source(&self, digest: &Digest) -> Option<&RegistryKey> {
        self.entries.get(digest).map(|entry| &entry.source)
    }

    pub fn find(&mut self, digest: &Digest, loaded_by: LoadedBy) -> Option<Script> {
        let entry = self.entries.get_mut(digest)?;
        self.uses += 1;
        entry.last_use = self.uses;
        entry.loaded_by = entry.loaded_by.max(loaded_by);
        Some(entry.script)
    }

    pub fn insert(
        &mut self,
        lua: &Lua,
        script: Script,
        (function, source): (Function, &[u8]),
        loaded_by: LoadedBy,
    ) -> Result<()> {
        let capacity = (state::host(|host| host.max_quota()) / 6).min(MAX_BYTES);
        let bytes = function.dump(false).len() + source.len() + ENTRY_OVERHEAD;
        if self.bytes + bytes > capacity {
            // Free a quarter of the cache at once, so that the sort in `shrink_to` is rare.
            self.shrink_to((capacity - capacity / 4).saturating_sub(bytes));
            heap::free_dropped_keys(lua);
        }
        let function = lua.create_registry_value(function)?;
        let source = lua.create_registry_value(heap::string(lua, source)?)?;
        self.uses += 1;
        self.bytes += bytes;
        self.entries.insert(script.digest, Entry { script, function, source, loaded_by, last_use: self.uses, bytes });
        Ok(())
    }

    fn shrink_to(&mut self, target: usize) {
        let mut ranks: Vec<_> =
            self.entries.values().map(|entry| ((entry.loaded_by, entry.last_use), entry.bytes)).collect();
        ranks.sort_unstable();
        let mut last_dropped = None;
        for (rank, bytes) in ranks {
            if self.bytes <= target {
                break;
            }
            self.bytes -= bytes;
            self.evictions += 1;
            last_dropped = Some(rank);
        }
        self.entries.retain(|_, entry| Some((entry.loaded_by, entry.last_use)) > last_dropped);
    }
}
