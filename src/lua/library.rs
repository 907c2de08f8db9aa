//! A compiled library and its functions, and a set of libraries in which no two functions have the same name.

use std::collections::BTreeMap;
use std::sync::Arc;

use ahash::HashMap;
use mlua::RegistryKey;
use smallvec::SmallVec;

use super::flags::ScriptFlags;
use crate::error::Result;

/// The most that a function or a library takes outside Lua's heap, besides its name.
const OVERHEAD: usize = 256;

pub struct Function {
    pub(super) name: Arc<str>,
    pub(super) flags: ScriptFlags,
    /// This stays a Lua string, so that one long text which many functions share is not copied for each.
    pub(super) description: Option<RegistryKey>,
    pub(super) callback: RegistryKey,
}

impl Function {
    pub fn name(&self) -> &Arc<str> {
        &self.name
    }

    pub fn flags(&self) -> ScriptFlags {
        self.flags
    }
}

/// The bytes outside Lua's heap for a function or a library with this name, which is also kept as a key.
pub(super) fn outside_bytes(name: &str) -> usize {
    OVERHEAD + 2 * name.len()
}

pub struct Library {
    name: Arc<str>,
    source: Arc<[u8]>,
    functions: Vec<Arc<Function>>,
}

impl Library {
    pub(super) fn new(name: &str, source: Arc<[u8]>, functions: impl Iterator<Item = Function>) -> Library {
        Library { name: name.into(), source, functions: functions.map(Arc::new).collect() }
    }

    pub fn name(&self) -> &Arc<str> {
        &self.name
    }

    pub fn source(&self) -> &Arc<[u8]> {
        &self.source
    }

    pub fn functions(&self) -> impl ExactSizeIterator<Item = &Function> {
        self.functions.iter().map(|function| &**function)
    }

    fn outside_bytes(&self) -> usize {
        self.functions().map(|function| outside_bytes(&function.name)).sum::<usize>() + outside_bytes(&self.name)
    }
}

struct IndexEntry {
    function: Arc<Function>,
    library: Arc<str>,
}

#[derive(Default)]
pub struct LibrarySet {
    libraries: BTreeMap<Arc<str>, Library>,
    /// The functions by their names in lower case, since `FCALL` ignores the case.
    functions: HashMap<Box<[u8]>, IndexEntry>,
    outside_bytes: usize,
}

fn lower_case(name: &[u8]) -> SmallVec<[u8; 64]> {
    name.iter().map(u8::to_ascii_lowercase).collect()
}

impl LibrarySet {
    pub fn iter(&self) -> impl Iterator<Item = &Library> {
        self.libraries.values()
    }

    pub fn get(&self, name: &str) -> Option<&Library> {
        self.libraries.get(name)
    }

    pub fn function(&self, name: &[u8]) -> Option<&Function> {
        // A longer name belongs to no function, and is not worth a copy.
        let key = (name.len() < self.outside_bytes).then(|| lower_case(name))?;
        self.functions.get(&key[..]).map(|entry| &*entry.function)
    }

    pub fn count(&self) -> usize {
        self.libraries.len()
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub(super) fn outside_bytes(&self) -> usize {
        self.outside_bytes
    }

    /// Fails if a function of `library` has the name of one in this set, unless that one's library `is_leaving`.
    pub fn check_names(&self, library: &Library, is_leaving: impl Fn(&str) -> bool) -> Result<()> {
        let entry = |function: &Function| self.functions.get(&lower_case(function.name.as_bytes())[..]);
        match library.functions().find(|function| entry(function).is_some_and(|it| !is_leaving(&it.library))) {
            Some(function) => Err(format!("ERR Function {:.128} already exists", function.name).into()),
            None => Ok(()),
        }
    }

    /// Neither its name nor those of its functions may be taken.
    pub(super) fn insert(&mut self, library: Library) {
        for function in &library.functions {
            let entry = IndexEntry { function: Arc::clone(function), library: Arc::clone(&library.name) };
            self.functions.insert(lower_case(function.name.as_bytes()).into_boxed_slice(), entry);
        }
        self.outside_bytes += library.outside_bytes();
        self.libraries.insert(Arc::clone(&library.name), library);
    }

    pub(super) fn remove(&mut self, name: &str) {
        let Some(library) = self.libraries.remove(name) else { return };
        for function in library.functions() {
            self.functions.remove(&lower_case(function.name.as_bytes())[..]);
        }
        self.functions.shrink_to(2 * self.functions.len());
        self.outside_bytes -= library.outside_bytes();
    }

    /// Moves all libraries of `other` into this set.
    pub(super) fn append(&mut self, other: &mut LibrarySet) {
        std::mem::take(other).libraries.into_values().for_each(|library| self.insert(library));
    }
}
