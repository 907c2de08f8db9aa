//! What the server keeps between scripts: its one interpreter, and the state of a script that runs too long.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::Result;
use crate::lua::{Footprint, Interpreter};
use crate::memory::{Budget, Buffer, BufferQuota};

#[derive(Default)]
pub struct Scripts {
    /// Created on first use. Only the request that has called `lock_interpreter` may lock this.
    pub engine: Mutex<Option<ScriptEngine>>,
    /// The engine's size after the last script. A report cannot lock the engine, since a script may be holding it.
    pub footprint: Mutex<Footprint>,
    /// Set while a script has run past `busy-reply-threshold`.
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
    /// This is enough for an idle interpreter.
    const INITIAL_QUOTA: usize = 256 << 10;
    const REPLY_BUFFER: usize = 16 << 10;

    /// Unlike later growth, acquiring the initial quota can make the request wait for memory.
    pub fn new(budget: &Arc<Budget>) -> Result<ScriptMemory> {
        let mut quota = BufferQuota::new(budget);
        quota.acquire(Self::INITIAL_QUOTA)?;
        quota.yield_priority();
        Ok(ScriptMemory { quota, replies: Buffer::new(budget, Self::REPLY_BUFFER) })
    }
}
