//! What the server keeps between scripts: its two interpreters, and the state of a script that runs too long.

use std::sync::Arc;

use parking_lot::Mutex;

use super::script_memory::ScriptMemory;
use crate::error::ScriptKind;
use crate::keyspace::CatalogVersion;
use crate::lua::{Footprint, Interpreter, Libraries};
use crate::time::Instant;

#[derive(Default)]
pub struct Scripts {
    /// Created on first use. Only the request that has called `lock_interpreter` may lock this, or `libraries`.
    pub engine: Mutex<Option<ScriptEngine>>,
    /// The engine's size after the last script. A report cannot lock the engine, since a script may be holding it.
    pub footprint: Mutex<Footprint>,
    pub(super) libraries: Mutex<CompiledLibraries>,
    pub library_report: Mutex<LibraryReport>,
    /// Set while a script has run past `busy-reply-threshold`.
    pub busy_script: Mutex<Option<BusyScript>>,
}

pub struct BusyScript {
    pub state: BusyState,
    /// `None` if `EVAL` started the script.
    pub function: Option<RunningFunction>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum BusyState {
    Killable,
    Unkillable,
    Killed,
}

impl BusyScript {
    pub fn kind(&self) -> ScriptKind {
        if self.function.is_some() { ScriptKind::Function } else { ScriptKind::Eval }
    }
}

/// What `FUNCTION STATS` shows of a call.
pub struct RunningFunction {
    pub name: Arc<str>,
    pub command: Vec<Vec<u8>>,
    pub started_at: Instant,
}

pub struct ScriptEngine {
    pub interpreter: Interpreter,
    pub memory: ScriptMemory,
}

pub struct LibraryEngine {
    pub libraries: Libraries,
    pub memory: ScriptMemory,
}

#[derive(Default)]
pub(super) struct CompiledLibraries {
    /// `None` while no library is compiled.
    pub engine: Option<LibraryEngine>,
    /// The version of the catalog whose libraries the engine has, if it has exactly those of any.
    pub version: Option<CatalogVersion>,
}

#[derive(Clone, Copy, Default)]
pub struct LibraryCounts {
    pub libraries: usize,
    pub functions: usize,
}

/// What a report can know of the compiled libraries without locking them.
#[derive(Clone, Copy, Default)]
pub struct LibraryReport {
    pub heap_bytes: usize,
    pub(super) idle_bytes: usize,
    /// The counts for the version that was compiled last. Its request may still be running, or have been rolled back.
    latest: (CatalogVersion, LibraryCounts),
    /// The counts for the last version before that which was committed.
    earlier: LibraryCounts,
}

impl LibraryReport {
    pub fn counts(&self, version: CatalogVersion) -> LibraryCounts {
        if self.latest.0 == version { self.latest.1 } else { self.earlier }
    }

    pub(super) fn set_counts(&mut self, latest: (CatalogVersion, LibraryCounts), committed: CatalogVersion) {
        (self.earlier, self.latest) = (self.counts(committed), latest);
    }
}
