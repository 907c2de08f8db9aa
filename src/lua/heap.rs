//! Keeps the interpreter inside the memory that the host lent it.
//!
//! Lua's allocator can only refuse: it can neither collect garbage nor ask for more. So the loan is kept several
//! times ahead of what the script holds. The collector does a whole cycle at once, well before the loan is used up,
//! and each cycle ends by renewing the loan.

use std::cell::Cell;
use std::ops::Deref;

use mlua::state::{GcIncParams, GcMode};
use mlua::{Lua, LuaString, Result};

use super::state::{self, Abort};

/// A string's header, its place among the interned strings and its slot in a table.
pub const STRING_OVERHEAD: usize = 64;
/// `s = s .. s` takes five times the size of `s`, counting Lua's buffer, with no chance to borrow in between.
const GROWTH: usize = 4;
/// Smaller allocations are left to the slack in the loan.
pub const SMALL: usize = 1024;
const SLACK: std::ops::RangeInclusive<usize> = 192 << 10..=1 << 20;
const LARGEST_CACHE: usize = 32 << 20;

/// All sizes are as Lua counts them, without the allocator's overhead.
#[derive(Default)]
pub struct Heap {
    granted: Cell<usize>,
    /// Use past this calls for a collection.
    threshold: Cell<usize>,
    /// What the libraries and the cached scripts hold.
    resting: Cell<usize>,
    /// A grant past this is given back when the script ends.
    kept: Cell<usize>,
    /// What the live [`Buffer`]s hold.
    buffered: Cell<usize>,
    prepaid: Cell<bool>,
    spare: Cell<Vec<u8>>,
}

/// Lua's objects are small, and the allocator rounds each up.
fn with_overhead(bytes: usize) -> usize {
    bytes.saturating_add(bytes.div_ceil(4))
}

fn without_overhead(bytes: usize) -> usize {
    bytes / 5 * 4
}

pub fn cache_room(largest_loan: usize) -> usize {
    (largest_loan / 6).min(LARGEST_CACHE)
}

fn slack() -> usize {
    (state::host(|host| host.largest_loan()) / 16).clamp(*SLACK.start(), *SLACK.end())
}

impl Heap {
    fn used(&self, lua: &Lua) -> usize {
        lua.used_memory() + self.buffered.get()
    }

    /// Borrows for what is in use, `extra` and room to grow. Call it when there is no garbage.
    fn renew(&self, lua: &Lua, extra: usize) {
        let (used, resting) = (self.used(lua), self.resting.get());
        let needed = used.saturating_add(extra);
        let room = needed.saturating_sub(resting).saturating_mul(GROWTH).saturating_add(slack() + resting / 4);
        let wanted = needed.saturating_add(room);
        if wanted > self.granted.get() {
            self.granted.set(without_overhead(state::host(|host| host.borrow(with_overhead(wanted)))));
        }
        // The floor keeps a script that has nearly filled its loan from collecting all the time.
        let garbage = (self.granted.get().saturating_sub(needed) / (GROWTH + 1)).max(used / 16);
        self.threshold.set(needed.min(self.granted.get()) + garbage);
        let pause = 100 + garbage * 100 / lua.used_memory();
        let pace = GcIncParams::default().pause(pause.try_into().unwrap_or(i32::MAX)).step_multiplier(0);
        lua.gc_set_mode(GcMode::Incremental(pace));
        self.enforce(lua);
    }

    fn enforce(&self, lua: &Lua) {
        set_limit(lua, self.granted.get().saturating_sub(self.buffered.get()).max(1));
    }
}

/// Zero lifts the limit.
fn set_limit(lua: &Lua, bytes: usize) {
    let outcome = lua.set_memory_limit(bytes);
    debug_assert!(outcome.is_ok(), "only a state that mlua did not create has no limit");
}

/// Makes sure that `bytes` more can be allocated, or aborts the script.
pub fn reserve(lua: &Lua, bytes: usize) -> Result<()> {
    state::with(|state| {
        let heap = &state.heap;
        if heap.used(lua).saturating_add(bytes) <= heap.threshold.get().min(heap.granted.get()) {
            return Ok(());
        }
        state::check_depth(lua)?;
        lua.gc_collect()?;
        // A hopeless request should not take memory from others first.
        if bytes <= state::host(|host| host.largest_loan()) {
            heap.renew(lua, bytes);
        }
        if heap.used(lua).saturating_add(bytes) > heap.granted.get() {
            return Err(Abort::OutOfMemory.raise());
        }
        Ok(())
    })
}

pub fn reserve_if_large(lua: &Lua, bytes: usize) -> Result<()> {
    if bytes > SMALL { reserve(lua, bytes) } else { Ok(()) }
}

/// Runs `build`, which allocates little, with the limit lifted: mlua then spares a protected call for each
/// allocation. The stack must have room for a finalizer, and `build` must run no Lua code.
pub fn prepaid<R>(lua: &Lua, build: impl FnOnce() -> Result<R>) -> Result<R> {
    state::with(|state| {
        state.heap.prepaid.set(true);
        set_limit(lua, 0);
        let built = build();
        state.heap.prepaid.set(false);
        state.heap.enforce(lua);
        built
    })
}

/// Runs in a finalizer at the end of each collection, and so must not fail.
pub fn after_collection(lua: &Lua) {
    if !state::is_entered() || state::with(|state| state.heap.prepaid.get()) {
        return;
    }
    match state::tick() {
        Ok(()) => state::with(|state| state.heap.renew(lua, 0)),
        // A script that allocates much runs few instructions, and this ends it sooner than the hook would.
        Err(_) => set_limit(lua, 1),
    }
}

pub fn note_cache_change(before: usize, after: usize) {
    state::with(|state| state.heap.resting.update(|resting| (resting + after).saturating_sub(before)));
}

/// Gives back what a script borrowed.
pub fn settle(lua: &Lua) {
    state::with(|state| {
        let heap = &state.heap;
        if heap.granted.get() < heap.kept.get() && state.abort.get().is_none() {
            return;
        }
        heap.prepaid.set(true);
        set_limit(lua, 0);
        // A cycle only halves Lua's stacks, string table and buffer.
        let mut before = usize::MAX;
        while lua.used_memory() < before - before / 16 {
            before = lua.used_memory();
            if lua.gc_collect().is_err() {
                break;
            }
        }
        heap.prepaid.set(false);
        heap.resting.set(lua.used_memory());
        heap.granted.set(0);
        heap.renew(lua, 0);
        heap.kept.set(heap.granted.get() + slack());
    });
}

pub fn string(lua: &Lua, bytes: &[u8]) -> Result<LuaString> {
    reserve_if_large(lua, bytes.len())?;
    lua.create_string(bytes)
}

/// Bytes outside Lua's heap that count against the same loan.
pub struct Buffer<'a> {
    lua: &'a Lua,
    bytes: Vec<u8>,
    charged: usize,
}

impl<'a> Buffer<'a> {
    pub fn new(lua: &'a Lua) -> Self {
        Self { lua, bytes: spare(), charged: 0 }
    }

    /// Counts bytes that were written by something with limits of its own.
    pub fn adopt(lua: &'a Lua, bytes: Vec<u8>) -> Result<Self> {
        let mut buffer = Self { lua, bytes, charged: 0 };
        buffer.make_room(0).map(|()| buffer)
    }

    #[inline]
    pub fn make_room(&mut self, extra: usize) -> Result<()> {
        let needed = self.bytes.len().saturating_add(extra);
        if needed <= self.charged.max(SMALL) { Ok(()) } else { self.grow_to(needed) }
    }

    #[cold]
    fn grow_to(&mut self, needed: usize) -> Result<()> {
        let capacity = needed.max(self.charged + self.charged / 2).saturating_add(SMALL);
        reserve(self.lua, capacity - self.charged)?;
        self.bytes.reserve_exact(capacity - self.bytes.len());
        self.charge(capacity);
        Ok(())
    }

    fn charge(&mut self, bytes: usize) {
        state::with(|state| {
            state.heap.buffered.update(|buffered| buffered + bytes - self.charged);
            state.heap.enforce(self.lua);
        });
        self.charged = bytes;
    }

    pub fn extend(&mut self, bytes: &[u8]) -> Result<()> {
        self.make_room(bytes.len())?;
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    pub fn push(&mut self, byte: u8) -> Result<()> {
        self.extend(&[byte])
    }

    /// For a writer that has limits of its own, or for which room was made.
    pub fn fill<R>(&mut self, write: impl FnOnce(&mut Vec<u8>) -> R) -> Result<R> {
        let outcome = write(&mut self.bytes);
        self.make_room(0).map(|()| outcome)
    }

    /// Stops counting the bytes. Hand the vector to [`recycle`] when done.
    pub fn release(mut self) -> Vec<u8> {
        std::mem::take(&mut self.bytes)
    }

    pub fn to_lua(&self) -> Result<LuaString> {
        string(self.lua, &self.bytes)
    }
}

impl Deref for Buffer<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer<'_> {
    fn drop(&mut self) {
        if self.charged > 0 {
            self.charge(0);
        }
        recycle(std::mem::take(&mut self.bytes));
    }
}

/// An empty vector, which may have some room already.
pub fn spare() -> Vec<u8> {
    state::with(|state| state.heap.spare.take())
}

/// Keeps a small vector for the next [`Buffer`].
pub fn recycle(mut bytes: Vec<u8>) {
    if (1..=2 * SMALL).contains(&bytes.capacity()) {
        bytes.clear();
        state::with(|state| state.heap.spare.set(bytes));
    }
}
