//! The state of the running script and its host, in thread-locals that the Rust functions called from Lua can reach.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;

use mlua::{Error, Function, Lua, Result};
use scoped_tls_hkt::scoped_thread_local;

use super::Host;
use super::library::Function as Registered;
use crate::clients::Version;
use crate::error::Error as Failure;

// mlua's scoped functions could pass these too, but would cost a closure and a finalizer for each run.
scoped_thread_local!(static STATE: State);
scoped_thread_local!(static mut HOST: for<'a> &'a mut (dyn Host + 'a));

/// A Lua call stack shallower than this is far from all of Lua's limits.
const SAFE_CALL_DEPTH: usize = 64;

/// How much native stack a script may use without asking the host, and how much more it asks for at a time.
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

    /// Marks the running script as aborted, and returns the error with which to unwind it.
    pub fn raise(self) -> Error {
        with(|state| state.abort.set(state.abort.get().or(Some(self))));
        Error::runtime("script aborted")
    }
}

/// The result of a `redis.call` that is not a small reply.
pub enum CallResult {
    Reply(Vec<u8>),
    ErrorReply(String),
    /// An error that is raised even by `redis.pcall`, such as an abort or a stack overflow.
    Failure(Error),
}

/// The numbers that `heap.rs` keeps. All sizes are as Lua counts them, without the allocator's overhead.
#[derive(Default)]
pub struct HeapAccount {
    pub quota: Cell<usize>,
    /// A reservation that would take the usage past this triggers a garbage collection.
    pub gc_threshold: Cell<usize>,
    /// The usage between scripts: the libraries and the cached scripts.
    pub baseline: Cell<usize>,
    /// If the quota has reached this size when a script ends, the excess is released.
    pub release_above: Cell<usize>,
    /// The bytes outside Lua's heap that count against the quota: live `heap::Buffer`s, and the lists of functions.
    pub buffered: Cell<usize>,
    /// Whether Lua's memory limit is lifted for the moment.
    pub is_unlimited: Cell<bool>,
    pub spare: Cell<Vec<u8>>,
}

#[derive(Default)]
pub struct State {
    pub heap: HeapAccount,
    /// The state of `math.random`, or `None` before its first use.
    pub random: Cell<Option<u64>>,
    pub abort: Cell<Option<Abort>>,
    /// The source and line of the error that ended the script.
    pub failed_at: Cell<Option<String>>,
    /// Passes a command's result from `call::begin` to the function that converts it to a Lua value.
    pub call_result: Cell<Option<CallResult>>,
    /// The RESP version of command replies, as set by `redis.setresp`.
    pub version: Cell<Version>,
    /// The settings of `cjson`, if the script has changed any.
    pub json: Cell<Option<[i32; 10]>>,
    /// If set, the call depth cannot be measured: a coroutine does not see the stacks of those that resumed it.
    pub uses_coroutines: Cell<bool>,
    /// The functions that a library has registered so far. This is `None` unless one is being loaded.
    pub registered: RefCell<Option<BTreeMap<Arc<str>, Registered>>>,
    stack_start: Cell<usize>,
    stack_allowed: Cell<usize>,
    /// A function that nests as many calls as a finalizer does, for `check_depth`. `new` always sets it.
    probe: Option<Function>,
}

impl State {
    pub fn new(lua: &Lua) -> Result<Self> {
        let probe = lua.load("local function a() end local function b() a() end return function() b() end").eval()?;
        Ok(Self { probe: Some(probe), ..Self::default() })
    }

    /// Resets the per-script state, and runs `work` with this state and `host` in the thread-locals.
    pub fn enter<R>(&self, host: &mut dyn Host, work: impl FnOnce() -> R) -> R {
        self.abort.take();
        self.failed_at.take();
        self.version.take();
        self.json.take();
        self.uses_coroutines.take();
        self.stack_start.set(stack_position());
        self.stack_allowed.set(STACK_STEP);
        let result = STATE.set(self, || HOST.set(host, work));
        // A call that overflowed Lua's stack never took its result, which may be large.
        self.call_result.take();
        result
    }
}

pub fn is_active() -> bool {
    STATE.is_set()
}

pub fn with<R>(read: impl FnOnce(&State) -> R) -> R {
    STATE.with(read)
}

/// Why the running script must end, if it must.
pub fn abort() -> Option<Abort> {
    with(|state| state.abort.get())
}

/// Calls `ask` with the host. `ask` must not touch Lua, because the garbage collector may need the host too.
pub fn host<R>(ask: impl FnOnce(&mut dyn Host) -> R) -> R {
    HOST.with(|host| ask(host))
}

/// Fails if the script has been aborted or killed. All code that can run long must call this regularly.
pub fn tick() -> Result<()> {
    match abort() {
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

/// Fails if the native stack may not grow. Each kind of nesting has a limit, but a script can combine several kinds.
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

/// Fails if the native stack may not grow, or if Lua's stack is too deep to run a finalizer.
///
/// Any call into mlua that allocates may start the collector outside a protected call. A stack overflow in a finalizer
/// would then jump over Rust frames and leave the interpreter locked, so the probe triggers that overflow safely first.
pub fn check_depth(lua: &Lua) -> Result<()> {
    check_stack()?;
    if !with(|state| state.uses_coroutines.get()) && lua.inspect_stack(SAFE_CALL_DEPTH, |_| ()).is_none() {
        return Ok(());
    }
    with(|state| state.probe.as_ref().map_or(Ok(()), |probe| probe.call(()))).map_err(|error| match error {
        Error::RuntimeError(_) => Error::runtime("stack overflow"),
        other => other,
    })
}
