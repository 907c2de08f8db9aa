//! What the functions that Lua calls can see of the running script and of its host.

use std::cell::Cell;

use mlua::{Error, Function, Lua, Result};
use scoped_tls_hkt::scoped_thread_local;

use super::call::Answer;
use super::heap::Heap;
use super::{Host, Protocol, json, random};
use crate::error::Error as Failure;

// A scoped Lua function would do the same, at the price of a closure and a finalizer for each run.
scoped_thread_local!(static STATE: State);
scoped_thread_local!(static mut HOST: for<'a> &'a mut (dyn Host + 'a));

/// A depth of calls that is far from any of Lua's limits.
const SHALLOW: usize = 64;

/// How much native stack a script has without asking, and how much more it asks for at a time.
const STACK_STEP: usize = 32 << 10;

/// Why a script must end. No `pcall` catches these.
#[derive(Clone, Copy, Debug)]
pub enum Abort {
    Killed,
    OutOfMemory,
}

impl Abort {
    pub fn failure(self) -> Failure {
        Failure::fixed(match self {
            Self::Killed => "ERR Script killed by user with SCRIPT KILL...",
            Self::OutOfMemory => "ERR not enough memory: scripts must fit in the clients' share of maxmemory",
        })
    }

    /// Dooms the running script, and returns an error with which to leave it.
    pub fn raise(self) -> Error {
        with(|state| state.abort.set(state.abort.get().or(Some(self))));
        Error::runtime("script aborted")
    }
}

pub struct State {
    pub heap: Heap,
    pub random: Cell<random::Generator>,
    pub abort: Cell<Option<Abort>>,
    /// The source and line of the error that ended the script.
    pub failed_at: Cell<Option<String>>,
    /// How a command ended, on its way to the script.
    pub answer: Cell<Option<Answer>>,
    /// What `redis.setresp` chose.
    pub protocol: Cell<Protocol>,
    pub json: Cell<json::Settings>,
    /// A coroutine does not see how deep the stacks of those that resumed it are.
    pub uses_coroutines: Cell<bool>,
    stack_start: Cell<usize>,
    stack_allowed: Cell<usize>,
    /// Nests as many calls as a finalizer does.
    probe: Function,
}

impl State {
    pub fn new(lua: &Lua) -> Result<Self> {
        Ok(Self {
            heap: Heap::default(),
            random: Cell::default(),
            abort: Cell::default(),
            failed_at: Cell::default(),
            answer: Cell::default(),
            protocol: Cell::default(),
            json: Cell::default(),
            uses_coroutines: Cell::default(),
            stack_start: Cell::default(),
            stack_allowed: Cell::default(),
            probe: lua.load("local function a() end local function b() a() end return function() b() end").eval()?,
        })
    }

    /// Runs `work` with nothing left over from the script before.
    pub fn enter<R>(&self, host: &mut dyn Host, work: impl FnOnce() -> R) -> R {
        self.abort.take();
        self.failed_at.take();
        self.protocol.take();
        self.json.take();
        self.uses_coroutines.take();
        self.stack_start.set(stack_position());
        self.stack_allowed.set(STACK_STEP);
        let result = STATE.set(self, || HOST.set(host, work));
        // A call that overflowed Lua's stack never fetched its answer, which may be large.
        self.answer.take();
        result
    }
}

pub fn is_entered() -> bool {
    STATE.is_set()
}

pub fn with<R>(read: impl FnOnce(&State) -> R) -> R {
    STATE.with(read)
}

/// `ask` must not touch Lua, whose collector may want the host too.
pub fn host<R>(ask: impl FnOnce(&mut dyn Host) -> R) -> R {
    HOST.with(|host| ask(host))
}

/// Fails if the script must end. Whatever can run long calls this now and then.
pub fn tick() -> Result<()> {
    match with(|state| state.abort.get()) {
        Some(abort) => Err(abort.raise()),
        None if host(|host| host.may_continue()) => Ok(()),
        None => Err(Abort::Killed.raise()),
    }
}

#[inline(always)]
fn stack_position() -> usize {
    let marker = 0u8;
    std::ptr::from_ref(std::hint::black_box(&marker)).addr()
}

/// Fails if the native stack may not grow. The limits on each kind of nesting do not bound all kinds together.
pub fn check_stack() -> Result<()> {
    with(|state| {
        let used = state.stack_start.get().abs_diff(stack_position());
        if used > state.stack_allowed.get() {
            if !host(|host| host.may_use_stack(used + STACK_STEP)) {
                return Err(Error::runtime("stack overflow"));
            }
            state.stack_allowed.set(used + STACK_STEP);
        }
        Ok(())
    })
}

/// Fails if the native stack may not grow, or Lua's is too deep to run a finalizer.
///
/// Any call into mlua that allocates may start the collector outside a protected call. A stack overflow in a
/// finalizer would then jump over Rust frames and leave the interpreter locked, so it is provoked here instead.
pub fn check_depth(lua: &Lua) -> Result<()> {
    check_stack()?;
    if !with(|state| state.uses_coroutines.get()) && lua.inspect_stack(SHALLOW, |_| ()).is_none() {
        return Ok(());
    }
    with(|state| state.probe.call(())).map_err(|error| match error {
        Error::RuntimeError(_) => Error::runtime("stack overflow"),
        other => other,
    })
}
