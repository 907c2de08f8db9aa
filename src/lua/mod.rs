//! A sandboxed Lua 5.1 with Redis's libraries. It reaches the server only through [`Host`].

mod args;
mod bit;
mod cache;
mod call;
mod errors;
mod from_reply;
mod heap;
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

pub use cache::{Digest, Origin, Script};
pub use shebang::Writes;

use crate::error::{Error, Result};
use cache::Cache;
use stack::Driver;
use state::{Abort, State};
use to_reply::{Fields, Returned};

/// The name under which errors speak of a script.
const CHUNK_NAME: &str = "@user_script";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// What a script needs from the server.
pub trait Host {
    /// Runs a command and appends its reply.
    fn call(&mut self, command: &[&[u8]], protocol: Protocol, reply: &mut Vec<u8>) -> Result<()>;

    /// Takes the script's own reply.
    fn reply(&mut self, reply: &[u8]) -> Result<()>;

    /// The script ran out of memory or was cut short, so its writes must not stay.
    fn abort(&mut self);

    fn has_command(&self, name: &[u8]) -> bool;

    /// Sets the interpreter's loan of memory as near to `bytes` as can be, and returns the loan.
    fn borrow(&mut self, bytes: usize) -> usize;

    /// The largest loan that [`Host::borrow`] would make on an idle server.
    fn largest_loan(&self) -> usize;

    /// Whether the script may use `bytes` of this thread's stack.
    fn may_use_stack(&mut self, bytes: usize) -> bool;

    /// Called every few microseconds while a script runs. `false` kills it.
    fn may_continue(&mut self) -> bool;
}

/// What an interpreter holds between scripts.
#[derive(Clone, Copy, Default)]
pub struct Footprint {
    /// All of Lua's heap, with the cached scripts and any garbage.
    pub heap_bytes: usize,
    pub script_bytes: usize,
    pub scripts: usize,
}

pub struct Interpreter {
    cache: Cache,
    driver: Driver,
    fields: Fields,
    state: State,
    lua: Lua,
}

impl Interpreter {
    pub fn new(host: &mut dyn Host) -> Result<Self> {
        let (lua, driver) = sandbox::build()?;
        let interpreter =
            Self { cache: Cache::default(), driver, fields: Fields::new(&lua)?, state: State::new(&lua)?, lua };
        interpreter.state.enter(host, || heap::settle(&interpreter.lua));
        Ok(interpreter)
    }

    pub fn footprint(&self) -> Footprint {
        Footprint { heap_bytes: self.lua.used_memory(), script_bytes: self.cache.bytes(), scripts: self.cache.count() }
    }

    pub fn contains(&self, digest: &Digest) -> bool {
        self.cache.contains(digest)
    }

    /// Finds a cached script and counts it as used.
    pub fn find(&mut self, digest: &Digest) -> Option<Script> {
        self.cache.find(digest, Origin::Eval)
    }

    /// Compiles `source` unless it is cached.
    pub fn load(&mut self, source: &[u8], origin: Origin, host: &mut dyn Host) -> Result<Script> {
        let digest = Digest::of(source);
        if let Some(script) = self.cache.find(&digest, origin) {
            return Ok(script);
        }
        let (writes, body) = shebang::split(source)?;
        let room = heap::cache_room(host.largest_loan());
        let Self { cache, state, lua, .. } = self;
        state.enter(host, || {
            let (script, before) = (Script { digest, writes }, cache.bytes());
            let loaded = sandbox::compile(lua, body, CHUNK_NAME)
                .and_then(|function| cache.insert(lua, script, function, origin, room))
                .map_err(|error| state.abort.get().map_or_else(|| error.into(), Abort::failure));
            heap::note_cache_change(before, cache.bytes());
            heap::settle(lua);
            loaded.map(|()| script)
        })
    }

    /// Runs a script that was just found or loaded, and hands the host its reply.
    pub fn run(
        &self,
        script: Script,
        keys: &[&[u8]],
        arguments: &[&[u8]],
        host: &mut dyn Host,
        protocol: Protocol,
    ) -> Result<()> {
        self.state.enter(host, || {
            let result = self.call(script, keys, arguments);
            let reply =
                result.and_then(|value| Ok(to_reply::encode(&self.lua, &self.fields, value, protocol)?.release()));
            let reply = reply.map_err(|failure| self.blame(script, failure));
            // First, so that the memory which the script held is there for its reply.
            heap::settle(&self.lua);
            let reply = reply?;
            let outcome = state::host(|host| host.reply(&reply));
            heap::recycle(reply);
            outcome
        })
    }

    fn call(&self, script: Script, keys: &[&[u8]], arguments: &[&[u8]]) -> Result<Returned> {
        let function = self.cache.function(&script.digest).expect("the script was just looked up");
        let size = keys.iter().chain(arguments).map(|text| text.len() + heap::STRING_OVERHEAD).sum();
        heap::reserve_if_large(&self.lua, size)?;
        match self.driver.run(function, [keys, arguments])? {
            (true, _, Some(status)) => Ok(Returned::Status(status)),
            (true, value, None) => Ok(Returned::Value(value)),
            (false, error, _) => Err(errors::uncaught(&self.lua, &self.fields, error)),
        }
    }

    /// Says which script failed, and where.
    fn blame(&self, script: Script, failure: Error) -> Error {
        let abort = self.state.abort.get().inspect(|_| state::host(|host| host.abort()));
        let failure = abort.map_or(failure, Abort::failure);
        let place = self.state.failed_at.take().map(|place| format!(", on {place}.")).unwrap_or_default();
        format!("{failure} script: {}{place}", script.digest).into()
    }
}
