//! Keeps the compiled libraries in step with their sources in the catalog.
//!
//! Only the sources are logged, dumped and rolled back. The compiled form is a cache: whenever it differs from the
//! catalog, the next request that needs it compiles what is missing.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::Instance;
use super::library_host::{ACCEPTED_LIBRARY_TIME, LibraryHost, NEW_LIBRARY_TIME};
use super::script_memory::ScriptMemory;
use super::scripts::{CompiledLibraries, LibraryCounts, LibraryEngine};
use crate::error::{Error, Result};
use crate::keyspace::{CATALOG_FULL, CatalogEdit, CatalogKind, CatalogVersion, Executor, Transaction};
use crate::lua::{Libraries, Library, LibrarySet};

const LIBRARY: CatalogKind = CatalogKind::Library;

/// What becomes of the present libraries when others are added.
#[derive(Clone, Copy, PartialEq)]
pub enum AddPolicy {
    /// All stay, and a name that is taken is an error.
    Append,
    /// Those with the names of new ones go.
    Replace,
    /// All go.
    Flush,
}

/// The right to use and change the libraries.
pub struct LibraryGuard<'k> {
    instance: &'k Instance,
    compiled: MutexGuard<'k, CompiledLibraries>,
}

impl Instance {
    /// The request must have called `lock_interpreter`.
    pub fn lock_libraries(&self) -> LibraryGuard<'_> {
        LibraryGuard { instance: self, compiled: self.scripts.libraries.lock() }
    }

    /// Compiles the libraries that a dump or the log has brought, and fails if one is not valid or does not fit.
    pub fn compile_libraries(&self, executor: &mut Executor) -> Result<()> {
        executor.run_waiting(&|| self.is_stopping(), |txn| {
            txn.lock_interpreter()?;
            self.lock_libraries().engine(txn).map(drop)
        })
    }

    /// Fails if the present libraries could not be loaded under a limit for the catalog of `max_catalog`.
    pub(super) fn check_libraries_fit(&self, txn: &Transaction, max_catalog: usize) -> Result<()> {
        let bytes = txn.catalog_summary().bytes.max(self.scripts.library_report.lock().idle_bytes);
        if bytes > max_catalog { Err(CATALOG_FULL) } else { Ok(()) }
    }
}

impl LibraryGuard<'_> {
    /// The libraries that the request sees in the catalog, or `None` if there are none.
    #[inline]
    pub fn engine(&mut self, txn: &mut Transaction) -> Result<Option<&mut LibraryEngine>> {
        if !self.is_current(txn) {
            self.catch_up(txn)?;
        }
        Ok(self.compiled.engine.as_mut())
    }

    #[inline]
    fn is_current(&self, txn: &Transaction) -> bool {
        self.compiled.version == Some(txn.catalog_summary().version)
    }

    #[cold]
    fn catch_up(&mut self, txn: &mut Transaction) -> Result<()> {
        let (version, sources) = (txn.catalog_summary().version, txn.catalog_entries(LIBRARY));
        if sources.is_empty() {
            self.compiled.engine = None;
        } else {
            self.change(txn, |libraries, host| {
                let is_outdated = |it: &&Library| {
                    sources.get(it.name().as_bytes()).is_none_or(|source| !Arc::ptr_eq(source, it.source()))
                };
                libraries.remove(&names_of(libraries.installed().iter().filter(is_outdated)), host);
                sources.iter().try_for_each(|(name, source)| {
                    let name = String::from_utf8_lossy(name);
                    match libraries.installed().get(&name) {
                        Some(_) => Ok(()),
                        None => reload(libraries, source, host).map_err(|error| naming(&name, error)),
                    }
                })
            })?;
        }
        self.mark_current(version);
        Ok(())
    }

    /// Adds all of the libraries with these `sources`, or none.
    pub fn add(&mut self, txn: &mut Transaction, sources: &[Arc<[u8]>], policy: AddPolicy) -> Result<()> {
        if policy != AddPolicy::Flush {
            self.engine(txn)?;
        }
        let time = if txn.is_from_primary() { ACCEPTED_LIBRARY_TIME } else { NEW_LIBRARY_TIME };
        let limit = txn.limits().max_catalog();
        self.change(txn, |libraries, host| {
            for source in sources {
                // What is about to be replaced still counts, so this only keeps a long list from filling the memory.
                host.check_size(libraries, 2 * limit)?;
                host.stage(libraries, source, time)?;
            }
            libraries.remove(&replaced_by_staged(libraries, policy)?, host);
            host.check_size(libraries, limit)?;
            let added = libraries.staged().iter().map(|it| (it.name().as_bytes(), Arc::clone(it.source()))).collect();
            let removes_all = policy == AddPolicy::Flush;
            host.txn.edit_catalog(CatalogEdit { removes_all, added, ..CatalogEdit::of(LIBRARY) })?;
            libraries.install_staged();
            Ok(())
        })?;
        self.mark_current(txn.catalog_summary().version);
        Ok(())
    }

    /// Removes a library that exists. This works even if the others cannot be compiled.
    pub fn delete(&mut self, txn: &mut Transaction, name: &[u8]) -> Result<()> {
        let was_current = match self.engine(txn) {
            Err(error) if error.needs_restart() => return Err(error),
            outcome => outcome.is_ok(),
        };
        if self.compiled.engine.is_some() {
            self.change(txn, |libraries, host| {
                libraries.remove(&[String::from_utf8_lossy(name).into()], host);
                Ok(())
            })?;
        }
        txn.edit_catalog(CatalogEdit { removed: vec![name], ..CatalogEdit::of(LIBRARY) })?;
        self.mark_current(txn.catalog_summary().version);
        self.compiled.version.take_if(|_| !was_current);
        Ok(())
    }

    pub fn flush(&mut self, txn: &mut Transaction) -> Result<()> {
        txn.edit_catalog(CatalogEdit { removes_all: true, ..CatalogEdit::of(LIBRARY) })?;
        self.compiled.engine = None;
        self.mark_current(txn.catalog_summary().version);
        Ok(())
    }

    /// Lets `act` change the compiled libraries, which then count as different from the catalog.
    fn change(
        &mut self,
        txn: &mut Transaction,
        act: impl FnOnce(&mut Libraries, &mut LibraryHost) -> Result<()>,
    ) -> Result<()> {
        self.compiled.version = None;
        let LibraryEngine { libraries, memory } = match &mut self.compiled.engine {
            Some(engine) => engine,
            none => {
                let mut memory = ScriptMemory::new(txn.budget())?;
                let libraries = Libraries::new(&mut LibraryHost::new(self.instance, txn, &mut memory))?;
                none.insert(LibraryEngine { libraries, memory })
            }
        };
        let host = &mut LibraryHost::new(self.instance, txn, memory);
        act(libraries, host).inspect_err(|_| libraries.discard_staged(host))
    }

    fn mark_current(&mut self, version: CatalogVersion) {
        let installed = self.compiled.engine.as_ref().map(|engine| engine.libraries.installed());
        let count = |set: &LibrarySet| LibraryCounts { libraries: set.count(), functions: set.function_count() };
        let (latest, committed) =
            ((version, installed.map(count).unwrap_or_default()), self.instance.keyspace.catalog_summary().version);
        self.instance.scripts.library_report.lock().set_counts(latest, committed);
        self.compiled.version = Some(version);
    }
}

impl Drop for LibraryGuard<'_> {
    fn drop(&mut self) {
        let (compiled, limit) = (&mut *self.compiled, self.instance.keyspace.budget().limits().max_catalog());
        compiled.engine.take_if(|engine| engine.libraries.installed().count() == 0);
        if compiled.engine.take_if(|engine| engine.libraries.idle_bytes() > limit).is_some() {
            tracing::warn!("the variables of libraries were reset: they had grown past 1/32 of maxmemory");
            compiled.version = None;
        }
        let mut report = self.instance.scripts.library_report.lock();
        (report.heap_bytes, report.idle_bytes) = compiled.engine.as_mut().map_or((0, 0), |engine| {
            engine.memory.retain();
            (engine.libraries.heap_bytes(), engine.libraries.idle_bytes())
        });
    }
}

fn names_of<'a>(libraries: impl Iterator<Item = &'a Library>) -> Vec<Arc<str>> {
    libraries.map(|library| Arc::clone(library.name())).collect()
}

/// Installs a library that is in the catalog already.
fn reload(libraries: &mut Libraries, source: &Arc<[u8]>, host: &mut LibraryHost) -> Result<()> {
    host.stage(libraries, source, ACCEPTED_LIBRARY_TIME)?;
    replaced_by_staged(libraries, AddPolicy::Append)?;
    host.check_size(libraries, host.txn.limits().max_catalog())?;
    libraries.install_staged();
    Ok(())
}

/// Whoever needs all libraries has not asked for this one, so the error has to say which it is about.
fn naming(library: &str, error: Error) -> Error {
    match error {
        Error::Message(_) => format!("ERR the library \"{library:.128}\" cannot be loaded: {}", error.cause()).into(),
        error => error,
    }
}

/// The installed libraries that must make way for the staged ones. It fails if a name is still taken after that.
fn replaced_by_staged(libraries: &Libraries, policy: AddPolicy) -> Result<Vec<Arc<str>>> {
    let (installed, staged) = (libraries.installed(), libraries.staged());
    if policy == AddPolicy::Flush {
        return Ok(names_of(installed.iter()));
    }
    let replaced = names_of(staged.iter().filter(|library| installed.get(library.name()).is_some()));
    if let Some(name) = replaced.first().filter(|_| policy == AddPolicy::Append) {
        return Err(format!("ERR Library {name:.128} already exists").into());
    }
    staged.iter().try_for_each(|library| installed.check_names(library, |owner| staged.get(owner).is_some()))?;
    Ok(replaced)
}
