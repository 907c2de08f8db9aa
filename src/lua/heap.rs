//! Keeps the interpreter within the memory quota that the host has granted.
//!
//! Lua's allocator can only refuse an allocation: it can neither collect garbage nor ask the host for more. So the
//! quota is kept at several times what the script holds. The collector runs a whole cycle at once, well before the
//! quota is used up, and each cycle ends by resizing the quota.

use std::ops::Deref;

use mlua::state::{GcIncParams, GcMode};
use mlua::{Lua, LuaString, Result, Value};

use super::state::{self, Abort, HeapAccount};

/// The bytes that a string takes besides its text: its header, its slot in the intern table and its slot in a table.
pub const STRING_OVERHEAD: usize = 64;
/// The headroom per byte in use. `s = s .. s` takes five times the size of `s`, with no chance to grow the quota.
const GROWTH: usize = 4;
/// Allocations up to this size are not reserved, since the slack in the quota covers them.
pub const SMALL: usize = 1024;
const SLACK: std::ops::RangeInclusive<usize> = 192 << 10..=1 << 20;

/// Converts Lua's count to real memory. Lua's objects are small, and the allocator rounds each one up.
fn with_overhead(bytes: usize) -> usize {
    bytes.saturating_add(bytes.div_ceil(4))
}

fn without_overhead(bytes: usize) -> usize {
    bytes / 5 * 4
}

fn slack() -> usize {
    (state::host(|host| host.max_quota()) / 16).clamp(*SLACK.start(), *SLACK.end())
}

impl HeapAccount {
    pub fn used(&self, lua: &Lua) -> usize {
        lua.used_memory() + self.buffered.get()
    }

    /// Grows the quota to cover the usage, `extra` and headroom, and tunes the collector. Call it after a collection.
    fn resize_quota(&self, lua: &Lua, extra: usize) {
        let (used, baseline) = (self.used(lua), self.baseline.get());
        let needed = used.saturating_add(extra);
        let room = needed.saturating_sub(baseline).saturating_mul(GROWTH).saturating_add(slack() + baseline / 4);
        let wanted = needed.saturating_add(room);
        if wanted > self.quota.get() {
            self.quota.set(without_overhead(state::host(|host| host.resize_quota(with_overhead(wanted)))));
        }
        // The minimum keeps a script that has nearly filled its quota from collecting all the time.
        let garbage = (self.quota.get().saturating_sub(needed) / (GROWTH + 1)).max(used / 16);
        self.gc_threshold.set(needed.min(self.quota.get()) + garbage);
        let pause = 100 + garbage * 100 / lua.used_memory();
        let parameters = GcIncParams::default().pause(pause.try_into().unwrap_or(i32::MAX)).step_multiplier(0);
        lua.gc_set_mode(GcMode::Incremental(parameters));
        self.apply_limit(lua);
    }

    fn apply_limit(&self, lua: &Lua) {
        set_limit(lua, self.quota.get().saturating_sub(self.buffered.get()).max(1));
    }
}

/// Sets the limit of Lua's allocator. Zero means no limit.
fn set_limit(lua: &Lua, bytes: usize) {
    let outcome = lua.set_memory_limit(bytes);
    debug_assert!(outcome.is_ok(), "only a state that mlua did not create has no limit");
}

/// Makes sure that `bytes` more can be allocated, or aborts the script.
pub fn reserve(lua: &Lua, bytes: usize) -> Result<()> {
    state::with(|state| {
        let heap = &state.heap;
        if heap.used(lua).saturating_add(bytes) <= heap.gc_threshold.get().min(heap.quota.get()) {
            return Ok(());
        }
        state::check_depth(lua)?;
        lua.gc_collect()?;
        // If the request can never fit, do not grow the quota, which could evict keys for nothing.
        if bytes <= state::host(|host| host.max_quota()) {
            heap.resize_quota(lua, bytes);
        }
        if heap.used(lua).saturating_add(bytes) > heap.quota.get() {
            return Err(Abort::OutOfMemory.raise());
        }
        Ok(())
    })
}

pub fn reserve_if_large(lua: &Lua, bytes: usize) -> Result<()> {
    if bytes > SMALL { reserve(lua, bytes) } else { Ok(()) }
}

/// Runs `build` with the memory limit lifted, which saves mlua a protected call for each allocation. `build` must
/// allocate little and run no Lua code, and Lua's stack must have room for a finalizer.
pub fn without_limit<R>(lua: &Lua, build: impl FnOnce() -> Result<R>) -> Result<R> {
    state::with(|state| {
        state.heap.is_unlimited.set(true);
        set_limit(lua, 0);
        let built = build();
        state.heap.is_unlimited.set(false);
        state.heap.apply_limit(lua);
        built
    })
}

/// Runs in a finalizer at the end of each collection, and so must not fail.
pub fn after_collection(lua: &Lua) {
    if !state::is_active() || state::with(|state| state.heap.is_unlimited.get()) {
        return;
    }
    match state::tick() {
        Ok(()) => state::with(|state| state.heap.resize_quota(lua, 0)),
        // The script must end. One that allocates much may take long to reach the hook, so make its allocations fail.
        Err(_) => set_limit(lua, 1),
    }
}

pub fn account_cache_change(before: usize, after: usize) {
    state::with(|state| state.heap.baseline.update(|baseline| (baseline + after).saturating_sub(before)));
}

/// Sets how many bytes outside Lua's heap count against the quota. No `Buffer` may exist.
pub fn set_outside(lua: &Lua, bytes: usize) {
    state::with(|state| {
        state.heap.buffered.set(bytes);
        state.heap.apply_limit(lua);
    });
}

/// Adds to what `set_outside` has set, or aborts the script.
pub fn charge(lua: &Lua, bytes: usize) -> Result<()> {
    reserve(lua, bytes).map(|()| set_outside(lua, state::with(|state| state.heap.buffered.get()) + bytes))
}

/// Frees the registry's slots whose keys have been dropped. That can resize the registry outside any protected call,
/// where Lua would end the process if the allocation were refused.
pub fn free_dropped_keys(lua: &Lua) {
    set_limit(lua, 0);
    lua.expire_registry_values();
    state::with(|state| state.heap.apply_limit(lua));
}

/// Collects all garbage, and shrinks the quota to fit what is left.
pub fn collect(lua: &Lua) {
    free_dropped_keys(lua);
    state::with(|state| state.heap.release_above.set(0));
    release_excess(lua);
}

/// After a script that grew the quota or was aborted, collects the garbage and shrinks the quota again.
pub fn release_excess(lua: &Lua) {
    state::with(|state| {
        let heap = &state.heap;
        if heap.quota.get() < heap.release_above.get() && state.abort.get().is_none() {
            return;
        }
        heap.is_unlimited.set(true);
        set_limit(lua, 0);
        // One cycle only halves Lua's stacks, string table and buffer, so repeat until little more is freed.
        let mut before = usize::MAX;
        while lua.used_memory() < before - before / 16 {
            before = lua.used_memory();
            if lua.gc_collect().is_err() {
                break;
            }
        }
        heap.is_unlimited.set(false);
        heap.baseline.set(heap.used(lua));
        heap.quota.set(0);
        heap.resize_quota(lua, 0);
        heap.release_above.set(heap.quota.get() + slack());
    });
}

pub fn string(lua: &Lua, bytes: &[u8]) -> Result<LuaString> {
    reserve_if_large(lua, bytes.len())?;
    lua.create_string(bytes)
}

/// Creates a table such as `{ok = "OK"}`, which stands for a kind of reply that Lua has no type for.
pub fn single_field(lua: &Lua, name: &str, text: &[u8]) -> Result<Value> {
    reserve_if_large(lua, text.len())?;
    lua.create_table_from([(name, LuaString::wrap(text))]).map(Value::Table)
}

/// A byte vector outside Lua's heap that counts against the same quota.
pub struct Buffer<'a> {
    lua: &'a Lua,
    bytes: Vec<u8>,
    charged: usize,
}

impl<'a> Buffer<'a> {
    pub fn new(lua: &'a Lua) -> Self {
        Self { lua, bytes: take_spare(), charged: 0 }
    }

    /// Takes over a vector that was filled under some other limit, and charges it to the quota.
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
            state.heap.apply_limit(self.lua);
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

    /// Lets `write` append directly, and charges afterwards. `write` must be bounded, or `make_room` be called first.
    pub fn fill<R>(&mut self, write: impl FnOnce(&mut Vec<u8>) -> R) -> Result<R> {
        let outcome = write(&mut self.bytes);
        self.make_room(0).map(|()| outcome)
    }

    /// Returns the bytes and stops charging for them. Pass the vector to [`recycle`] when done.
    pub fn into_vec(mut self) -> Vec<u8> {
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

/// Returns an empty vector, reusing the one that [`recycle`] kept if there is one.
pub fn take_spare() -> Vec<u8> {
    state::with(|state| state.heap.spare.take())
}

/// Keeps a small vector for the next [`Buffer`].
pub fn recycle(mut bytes: Vec<u8>) {
    if (1..=2 * SMALL).contains(&bytes.capacity()) {
        bytes.clear();
        state::with(|state| state.heap.spare.set(bytes));
    }
}
