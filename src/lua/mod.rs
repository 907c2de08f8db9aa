//! A sandboxed Lua 5.1 with Redis's libraries. It reaches the server only through [`Host`].

mod args;
mod bit;
mod cache;
mod call;
mod errors;
mod from_reply;
mod heap;
mod host;
mod json;
mod msgpack;
mod number;
mod random;
mod redis;
mod sandbox;
mod shebang;
mod stack;
mod state;
mod strings;
mod structs;
mod to_reply;

use mlua::Lua;

pub use cache::{Digest, LoadedBy, Script};
pub use host::Host;
pub use shebang::Writes;

use crate::clients::Version;
use crate::error::{Error, Result};
use cache::Cache;
use stack::{Lists, Runner};
use state::{Abort, State};
use to_reply::{FieldNames, Returned};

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
    runner: Runner,
    fields: FieldNames,
    state: State,
    lua: Lua,
}

impl Interpreter {
    pub fn new(host: &mut dyn Host) -> Result<Self> {
        let (lua, runner) = sandbox::build()?;
        let interpreter =
            Self { cache: Cache::default(), runner, fields: FieldNames::new(&lua)?, state: State::new(&lua)?, lua };
        interpreter.state.enter(host, || heap::release_excess(&interpreter.lua));
        Ok(interpreter)
    }

    pub fn footprint(&self) -> Footprint {
        Footprint { heap_bytes: self.lua.used_memory(), script_bytes: self.cache.bytes, scripts: self.cache.count() }
    }

    pub fn contains(&self, digest: &Digest) -> bool {
        self.cache.function(digest).is_some()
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
        let (shebang, body) = shebang::split(source)?;
        let Self { cache, state, lua, .. } = self;
        state.enter(host, || {
            let (script, before) = (Script { digest, shebang }, cache.bytes);
            let loaded = sandbox::compile(lua, body, CHUNK_NAME)
                .and_then(|function| cache.insert(lua, script, function, loaded_by))
                .map_err(|error| state.abort.get().map_or_else(|| error.into(), Abort::failure));
            heap::account_cache_change(before, cache.bytes);
            heap::release_excess(lua);
            loaded.map(|()| script)
        })
    }

    /// Runs a script that `find` or `load` has just returned, and passes its reply to the host.
    pub fn run(&self, script: Script, lists: Lists, host: &mut dyn Host, version: Version) -> Result<()> {
        self.state.enter(host, || {
            let reply = self.call(script, lists, version).map_err(|failure| self.add_location(script, failure));
            // Release the script's memory first, so that the host can use it for the reply.
            heap::release_excess(&self.lua);
            let reply = reply?;
            let outcome = state::host(|host| host.reply(&reply));
            heap::recycle(reply);
            outcome
        })
    }

    /// Runs a script, and returns its result as an encoded reply.
    fn call(&self, script: Script, [keys, arguments]: Lists, version: Version) -> Result<Vec<u8>> {
        let function = self.cache.function(&script.digest).expect("the script was just looked up");
        let size = keys.iter().chain(arguments).map(|text| text.len() + heap::STRING_OVERHEAD).sum();
        heap::reserve_if_large(&self.lua, size)?;
        let returned = match self.runner.run(function, [keys, arguments])? {
            (true, _, Some(status)) => Returned::Status(status),
            (true, value, None) => Returned::Value(value),
            (false, error, _) => return Err(errors::uncaught(&self.lua, &self.fields.err, error)),
        };
        Ok(to_reply::encode(&self.lua, &self.fields, returned, version)?.into_vec())
    }

    /// Appends the script's digest and the failing line to an error. If the script was aborted, it also tells the host.
    fn add_location(&self, script: Script, failure: Error) -> Error {
        let abort = self.state.abort.get().inspect(|_| state::host(|host| host.abort()));
        let failure = abort.map_or(failure, Abort::failure);
        let location = self.state.failed_at.take().map(|location| format!(", on {location}.")).unwrap_or_default();
        format!("{failure} script: {}{location}", script.digest).into()
    }
}
