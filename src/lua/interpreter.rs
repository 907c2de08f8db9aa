//! The interpreter of `EVAL`: a Lua state and its cache of compiled scripts.

use mlua::BorrowedBytes;

use super::cache::{Cache, Digest, LoadedBy, Script};
use super::stack::{Input, Lists};
use super::state::{self, Abort};
use super::vm::Vm;
use super::{Host, heap, sandbox, shebang};
use crate::clients::Version;
use crate::error::Result;

/// The chunk name of every script, which error messages show.
const CHUNK_NAME: &str = "@user_script";

/// The memory that an interpreter holds between scripts.
#[derive(Clone, Copy, Default)]
pub struct Footprint {
    /// All of Lua's heap, with the cached scripts and any garbage.
    pub heap_bytes: usize,
    pub script_bytes: usize,
    pub scripts: usize,
}

pub struct Interpreter {
    cache: Cache,
    vm: Vm,
}

impl Interpreter {
    pub fn new(host: &mut dyn Host) -> Result<Self> {
        Ok(Self { cache: Cache::default(), vm: Vm::new(sandbox::for_scripts()?, host)? })
    }

    pub fn footprint(&self) -> Footprint {
        Footprint { heap_bytes: self.vm.heap_bytes(), script_bytes: self.cache.bytes, scripts: self.cache.count() }
    }

    /// How many scripts the cache has dropped since the last call.
    pub fn take_evictions(&mut self) -> usize {
        std::mem::take(&mut self.cache.evictions)
    }

    pub fn contains(&self, digest: &Digest) -> bool {
        self.cache.function(digest).is_some()
    }

    /// The text of a cached script.
    pub fn source(&self, digest: &Digest) -> Option<BorrowedBytes> {
        self.vm.text(self.cache.source(digest)?)
    }

    /// Looks up a cached script, and marks it as recently used.
    pub fn find(&mut self, digest: &Digest) -> Option<Script> {
        self.cache.find(digest, LoadedBy::Eval)
    }

    /// Compiles `source` unless it is cached.
    pub fn load(&mut self, source: &[u8], loaded_by: LoadedBy, host: &mut dyn Host) -> Result<Script> {
        let digest = Digest::of(source);
        if let Some(script) = self.cache.find(&digest, loaded_by) {
            return Ok(script);
        }
        let (flags, body) = shebang::split(source)?;
        let Self { cache, vm } = self;
        vm.enter(host, |lua| {
            let (script, before) = (Script { digest, flags }, cache.bytes);
            let loaded = sandbox::compile(lua, body, CHUNK_NAME)
                .and_then(|function| cache.insert(lua, script, (function, source), loaded_by))
                .map_err(|error| state::abort().map_or_else(|| error.into(), Abort::failure));
            heap::account_cache_change(before, cache.bytes);
            heap::release_excess(lua);
            loaded.map(|()| script)
        })
    }

    /// Runs a script that `find` or `load` has just returned, and passes its reply to the host.
    pub fn run(&self, script: Script, lists: Lists, host: &mut dyn Host, version: Version) -> Result<()> {
        let function = self.cache.function(&script.digest).expect("the script was just looked up");
        self.vm.run((function, &script.digest), Input::Globals(lists), host, version)
    }
}
