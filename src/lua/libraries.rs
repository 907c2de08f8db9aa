//! The interpreter of `FCALL`: a Lua state and the libraries that are loaded in it.
//!
//! A new library is first *staged*. Its functions can be called only once it is installed, so it can still be refused.

use std::collections::BTreeMap;
use std::sync::Arc;

use mlua::{BorrowedBytes, Lua};

use super::library::{Function, Library, LibrarySet};
use super::sandbox::{self, GlobalsSwitch};
use super::stack::{Input, Lists};
use super::state::{self, Abort};
use super::vm::Vm;
use super::{Host, heap, shebang};
use crate::clients::Version;
use crate::error::{Error, Result};

/// The chunk name of every library, which error messages show.
const CHUNK_NAME: &str = "@user_function";

const TIMEOUT: Error = Error::fixed("ERR Error registering functions: ERR FUNCTION LOAD timeout");

pub struct Libraries {
    installed: LibrarySet,
    staged: LibrarySet,
    globals: GlobalsSwitch,
    vm: Vm,
}

impl Libraries {
    pub fn new(host: &mut dyn Host) -> Result<Libraries> {
        let (sandbox, globals) = sandbox::for_libraries()?;
        let (installed, staged) = Default::default();
        Ok(Libraries { installed, staged, globals, vm: Vm::new(sandbox, host)? })
    }

    pub fn installed(&self) -> &LibrarySet {
        &self.installed
    }

    pub fn staged(&self) -> &LibrarySet {
        &self.staged
    }

    /// The memory of all compiled libraries and their variables, with any garbage.
    pub fn heap_bytes(&self) -> usize {
        self.vm.heap_bytes()
    }

    /// As `heap_bytes`, when the garbage was last collected between two calls.
    pub fn idle_bytes(&self) -> usize {
        self.vm.idle_bytes()
    }

    pub fn description(&self, function: &Function) -> Option<BorrowedBytes> {
        self.vm.text(function.description.as_ref()?)
    }

    /// Compiles a library and runs its code. If the host stops that, the error is a timeout. After any error, call
    /// `discard_staged`.
    pub fn stage(&mut self, source: &Arc<[u8]>, host: &mut dyn Host) -> Result<()> {
        let (name, code) = shebang::split_library(source)?;
        if self.staged.get(&name).is_some() {
            return Err(format!("ERR Library '{name:.128}' already exists").into());
        }
        let library = self.vm.enter(host, |lua| {
            state::with(|state| state.registered.replace(Some(BTreeMap::new())));
            let outcome = self.run_library(lua, code);
            let functions = state::with(|state| state.registered.take()).unwrap_or_default();
            heap::release_excess(lua);
            match (outcome, state::abort()) {
                (_, Some(Abort::Killed)) => Err(TIMEOUT),
                (_, Some(Abort::OutOfMemory)) => Err(Error::OutOfMemory),
                (Ok(()), None) if functions.is_empty() => Err(Error::fixed("ERR No functions registered")),
                (outcome, None) => outcome.map(|()| Library::new(&name, Arc::clone(source), functions.into_values())),
            }
        })?;
        self.staged.check_names(&library, |_| false)?;
        self.staged.insert(library);
        self.vm.enter(host, |lua| heap::set_outside(lua, self.outside_bytes()));
        Ok(())
    }

    fn run_library(&self, lua: &Lua, code: &[u8]) -> Result<()> {
        let chunk = sandbox::compile(lua, code, CHUNK_NAME).map_err(|error| match error {
            mlua::Error::SyntaxError { message, .. } => format!("ERR Error compiling function: {message:.1024}").into(),
            other => Error::from(other),
        })?;
        self.globals.set_loading(true)?;
        let outcome = self.vm.call(&lua.create_registry_value(chunk)?, Input::Nothing).map(drop);
        heap::free_dropped_keys(lua);
        outcome.map_err(|error| format!("ERR Error registering functions: {error}").into())
    }

    /// The staged libraries must not share a name, or the name of a function, with an installed one.
    pub fn install_staged(&mut self) {
        self.installed.append(&mut self.staged);
    }

    pub fn discard_staged(&mut self, host: &mut dyn Host) {
        self.staged = LibrarySet::default();
        self.collect_garbage(host);
    }

    /// Removes those of the named libraries that are installed, and frees their memory.
    pub fn remove(&mut self, names: &[Arc<str>], host: &mut dyn Host) {
        names.iter().for_each(|name| self.installed.remove(name));
        if !names.is_empty() {
            self.collect_garbage(host);
        }
    }

    pub fn collect_garbage(&self, host: &mut dyn Host) {
        self.vm.enter(host, |lua| {
            heap::set_outside(lua, self.outside_bytes());
            heap::collect(lua);
        });
    }

    fn outside_bytes(&self) -> usize {
        self.installed.outside_bytes() + self.staged.outside_bytes()
    }

    /// Calls an installed function, and passes its reply to the host.
    pub fn run(&self, function: &Function, lists: Lists, host: &mut dyn Host, version: Version) -> Result<()> {
        self.globals.set_loading(false)?;
        self.vm.run((&function.callback, &function.name), Input::Arguments(lists), host, version)
    }
}
