//! What the server keeps from one script to the next: its one interpreter, and the fate of a script that overstays.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::Result;
use crate::lua::{Footprint, Interpreter};
use crate::memory::{Budget, Buffer, BufferQuota};

#[derive(Default)]
pub struct Scripts {
    /// Absent until it is first needed. Locked only by the request that has called `lock_interpreter`.
    pub engine: Mutex<Option<ScriptEngine>>,
    /// As the last script left it. A report cannot wait for the engine, since a script may run long or ask for it.
    pub footprint: Mutex<Footprint>,
    /// Of the script that has made the server busy, if one has.
    pub busy_script: Mutex<Option<BusyScript>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum BusyScript {
    Killable,
    Unkillable,
    Killed,
}

pub struct ScriptEngine {
    pub interpreter: Interpreter,
    pub memory: ScriptMemory,
}

/// The memory that scripts run in.
pub struct ScriptMemory {
    pub quota: BufferQuota,
    /// Where the commands that a script calls put their replies.
    pub replies: Buffer,
}

impl ScriptMemory {
    /// Enough for an idle interpreter.
    const INITIAL_QUOTA: usize = 256 << 10;
    const REPLIES: usize = 16 << 10;

    /// Unlike a later loan, the first can make the request wait for memory.
    pub fn new(budget: &Arc<Budget>) -> Result<ScriptMemory> {
        let mut quota = BufferQuota::new(budget);
        quota.acquire(Self::INITIAL_QUOTA)?;
        quota.yield_priority();
        Ok(ScriptMemory { quota, replies: Buffer::new(budget, Self::REPLIES) })
    }
}
