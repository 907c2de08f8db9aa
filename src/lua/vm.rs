//! One Lua state, and running compiled code in it. Scripts have one state, and libraries another.

use std::fmt::Display;

use mlua::{BorrowedBytes, Lua, LuaString, RegistryKey};

use super::sandbox::Sandbox;
use super::stack::{Input, Runner};
use super::state::{self, Abort, State};
use super::to_reply::{self, FieldNames, Returned};
use super::{Host, errors, heap};
use crate::clients::Version;
use crate::error::{Error, Result};

pub struct Vm {
    runner: Runner,
    fields: FieldNames,
    state: State,
    lua: Lua,
}

impl Vm {
    pub fn new(Sandbox { lua, runner }: Sandbox, host: &mut dyn Host) -> Result<Vm> {
        let vm = Vm { runner, fields: FieldNames::new(&lua)?, state: State::new(&lua)?, lua };
        vm.enter(host, heap::release_excess);
        Ok(vm)
    }

    /// The bytes of Lua's heap, garbage included, and of what is charged to its quota besides.
    pub fn heap_bytes(&self) -> usize {
        self.state.heap.used(&self.lua)
    }

    /// As `heap_bytes`, when the garbage was last collected between two runs.
    pub fn idle_bytes(&self) -> usize {
        self.state.heap.baseline.get()
    }

    /// The bytes of a string that was put in the registry.
    pub fn text(&self, key: &RegistryKey) -> Option<BorrowedBytes> {
        self.lua.registry_value(key).ok().map(|text: LuaString| text.as_bytes())
    }

    /// Runs `work`, which may use Lua, with `host` answering for memory and time.
    pub fn enter<R>(&self, host: &mut dyn Host, work: impl FnOnce(&Lua) -> R) -> R {
        self.state.enter(host, || work(&self.lua))
    }

    /// Runs `code`, and passes its reply to the host. An error has `name` and the failing line appended.
    pub fn run(
        &self,
        (code, name): (&RegistryKey, &dyn Display),
        input: Input,
        host: &mut dyn Host,
        version: Version,
    ) -> Result<()> {
        self.enter(host, |lua| {
            let encode = |returned| Ok(to_reply::encode(lua, &self.fields, returned, version)?.into_vec());
            let reply = self.call(code, input).and_then(encode).map_err(|failure| self.add_location(name, failure));
            // Release the script's memory first, so that the host can use it for the reply.
            heap::release_excess(lua);
            let reply = reply?;
            let outcome = state::host(|host| host.reply(&reply));
            heap::recycle(reply);
            outcome
        })
    }

    /// Runs `code` and returns its result. Call this inside `enter`.
    #[inline]
    pub fn call(&self, code: &RegistryKey, input: Input) -> Result<Returned> {
        let texts = input.lists().iter().copied().flatten();
        heap::reserve_if_large(&self.lua, texts.map(|text| text.len() + heap::STRING_OVERHEAD).sum())?;
        match self.runner.run(code, input)? {
            (true, _, Some(status)) => Ok(Returned::Status(status)),
            (true, value, None) => Ok(Returned::Value(value)),
            (false, error, _) => Err(errors::uncaught(&self.lua, &self.fields.err, error)),
        }
    }

    /// If the script was aborted, this also tells the host.
    fn add_location(&self, name: &dyn Display, failure: Error) -> Error {
        let abort = self.state.abort.get().inspect(|_| state::host(|host| host.abort()));
        let failure = abort.map_or(failure, Abort::failure);
        let location = self.state.failed_at.take().map(|location| format!(", on {location}.")).unwrap_or_default();
        format!("{failure} script: {name:.128}{location}").into()
    }
}
