//! What the server keeps from one script to the next: its one interpreter, and the fate of a script that overstays.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::Result;
use crate::lua::{Footprint, Interpreter};
use crate::memory::{Budget, Buffer, BufferQuota};

#[derive(Default)]
pub struct Scripts {
    /// Absent until it is first needed. Locked only by the request that has called `lock_interpreter`.
    pub engine: Mutex<Option<Engine>>,
    /// As the last script left it. A report cannot wait for the engine, since a script may run long or ask for it.
    pub footprint: Mutex<Footprint>,
    /// Of the script that has made the server busy, if one has.
    pub runaway: Mutex<Option<Fate>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Killable,
    Unkillable,
    Killed,
}

pub struct Engine {
    pub interpreter: Interpreter,
    pub workspace: Workspace,
}

/// The memory that scripts run in.
pub struct Workspace {
    pub loan: BufferQuota,
    /// Where the commands that a script calls put their replies.
    pub replies: Buffer,
}

impl Workspace {
    /// Enough for an idle interpreter.
    const FIRST_LOAN: usize = 256 << 10;
    const REPLIES: usize = 16 << 10;

    /// Unlike a later loan, the first can make the request wait for memory.
    pub fn new(budget: &Arc<Budget>) -> Result<Workspace> {
        let mut loan = BufferQuota::new(budget);
        loan.grow(Self::FIRST_LOAN)?;
        loan.yield_priority();
        Ok(Workspace { loan, replies: Buffer::new(budget, Self::REPLIES) })
    }
}
