-- Makes Lua's own libraries safe, makes everything global read-only, and returns the upvalues that `stack.rs` needs.
-- A wrapped function is kept in a local of its original name, because Lua's messages name a function by its variable.

local native = ...
local caught, raise, before_resume = native.caught, native.raise, native.before_resume
local G, error, next, select, tonumber, type = _G, error, next, select, tonumber, type
local pcall, getmetatable, setmetatable, rawget, rawset = native.pcall, getmetatable, setmetatable, rawget, rawset
local pairs, unpack, collectgarbage, newproxy = pairs, unpack, collectgarbage, newproxy
local concat, insert, sort = table.concat, table.insert, table.sort
local create, resume = coroutine.create, coroutine.resume

for _, name in ipairs { "dofile", "loadfile", "print", "getfenv", "setfenv", "newproxy", "module", "require" } do
  G[name] = nil
end

-- Catching errors. Every error passes through `caught`, which rethrows a kill or an out-of-memory error.

local function filter_error(ok, ...)
  if ok then return ok, ... end
  return false, caught((...))
end

local function filter_error_as_text(ok, ...)
  if ok then return ok, ... end
  local err = caught((...))
  if type(err) == "table" and type(rawget(err, "err")) == "string" then err = err.err end
  return false, err
end

function G.pcall(...)
  return filter_error_as_text(pcall(...))
end

-- The handler runs after the stack has unwound, because the instruction hook may be off where the error was raised.
local function handle(handler, ok, ...)
  if ok then return ok, ... end
  local _, result = filter_error(pcall(handler, caught((...))))
  return false, result
end

function G.xpcall(body, ...)
  if select("#", ...) == 0 then raise("bad argument #2 to 'xpcall' (value expected)") end
  return handle((...), pcall(body))
end

-- Each coroutine counts its own instructions, so many short ones would never reach the hook.
function coroutine.resume(...)
  before_resume()
  return filter_error(resume(...))
end

local function rethrow(ok, ...)
  if ok then return ... end
  error(caught((...)), 3)
end

function coroutine.wrap(body)
  local thread = create(body)
  return function(...)
    before_resume()
    return rethrow(resume(thread, ...))
  end
end

-- Loading code. `load` reads all pieces first, because a reader that ran during parsing could corrupt the parser.

local loadstring = native.loadstring
G.loadstring = loadstring

local function read_all(reader)
  local pieces = {}
  for piece in reader do
    if piece == "" then break end
    pieces[#pieces + 1] = piece
  end
  return concat(pieces)
end

function G.load(reader, name)
  if type(reader) ~= "function" then
    raise("bad argument #1 to 'load' (function expected, got " .. type(reader) .. ")")
  end
  local ok, source = filter_error(pcall(read_all, reader))
  if not ok then return nil, source end
  return loadstring(source, name or "=(load)")
end

-- Wrappers for C functions that could run long without reaching the hook, or overflow an index.

local MAX_INDEX, LONG_LOOP = 2 ^ 30, 1024

local function check_index(index, position, name)
  index = tonumber(index) or 0
  if not (-MAX_INDEX < index and index < MAX_INDEX) then
    raise("bad argument #" .. position .. " to '" .. name .. "' (position out of bounds)")
  end
  return index
end

-- Arguments and results share 8,000 slots of the stack, so only the arguments that were given are passed on.
function G.unpack(...)
  local _, first, last = ...
  if first or last then
    if (tonumber(last) or 0) - (tonumber(first) or 1) >= MAX_INDEX then raise("too many results to unpack") end
    check_index(first, 2, "unpack")
    check_index(last, 3, "unpack")
  end
  return unpack(...)
end

local function ascending(a, b) return a < b end

function table.sort(list, before)
  if type(list) == "table" and #list > LONG_LOOP then
    local given = before
    before = type(given) == "function" and function(a, b) return given(a, b) end or given or ascending
  end
  sort(list, before)
end

local gmatch = native.next_match

function string.gmatch(text, pattern)
  gmatch(text, pattern)
  local position = 0
  local function advance(after, ...)
    if not after then return end
    position = after
    return ...
  end
  return function() return advance(gmatch(text, pattern, position)) end
end
string.gfind = string.gmatch

-- A script may not stop or tune the collector, whose settings keep it within its memory quota.
function G.collectgarbage(option, ...)
  if option == "stop" or option == "restart" or option == "setpause" or option == "setstepmul" then return 0 end
  return collectgarbage(option, ...)
end

-- Read-only tables. Scripts get an empty proxy, and `proxied` maps each proxy to the real table.

local READ_ONLY = "Attempt to modify a readonly table"
local proxied = {}

local function refuse_write() raise(READ_ONLY) end

local function read_only(real, shown_metatable)
  local proxy = setmetatable({}, { __index = real, __newindex = refuse_write, __metatable = shown_metatable or false })
  proxied[proxy] = real
  return proxy
end

function G.rawset(target, ...)
  if proxied[target] then raise(READ_ONLY, true) end
  return rawset(target, ...)
end

function G.setmetatable(target, ...)
  if proxied[target] then raise(READ_ONLY, true) end
  return setmetatable(target, ...)
end

function G.rawget(target, ...)
  return rawget(proxied[target] or target, ...)
end

local function next_in_proxy(proxy, key) return next(proxied[proxy], key) end

function G.pairs(target)
  if proxied[target] then return next_in_proxy, target, nil end
  return pairs(target)
end

function table.insert(list, ...)
  if proxied[list] then raise(READ_ONLY, true) end
  if select("#", ...) == 2 and check_index((...), 2, "insert") < -LONG_LOOP then
    raise("bad argument #2 to 'insert' (position out of bounds)")
  end
  insert(list, ...)
end

local string_metatable = getmetatable("")
for _, name in ipairs { "bit", "cjson", "cmsgpack", "coroutine", "math", "os", "redis", "string", "struct", "table" } do
  G[name] = read_only(G[name])
end
G.server = G.redis
string_metatable.__metatable = read_only { __index = G.string }

local cjson = G.cjson
proxied[cjson].new = function() return cjson end

local globals = {}
for name, value in next, G do globals[name] = value end
local refuses_unknown_names = {
  __index = function(_, name)
    if type(name) ~= "string" and type(name) ~= "number" then
      raise("Second argument to luaProtectedTableError must be a string or number")
    end
    raise("Script attempted to access nonexistent global variable '" .. name .. "'")
  end,
}
setmetatable(globals, refuses_unknown_names)
globals._G = read_only(globals, read_only {})

-- While a library loads, it can only register functions, log, and read the server's version.

if native.register_function then
  local for_running, for_loading = proxied[G.redis], { register_function = native.register_function }
  for_running.breakpoint, for_running.debug, for_running.replicate_commands = nil, nil, nil
  for name, value in next, for_running do
    if name == "log" or type(value) ~= "function" and name:sub(1, 5) ~= "REPL_" then for_loading[name] = value end
  end
  local redis = read_only(setmetatable(for_loading, refuses_unknown_names))
  native.loading_globals = setmetatable({ redis = redis, server = redis }, refuses_unknown_names)
end

-- The sentinel is an unreachable object. Its finalizer reports each garbage collection and creates the next sentinel.

local after_collection = native.after_collection
local gc_sentinel, template = setmetatable({}, { __mode = "v" }), newproxy(true)

getmetatable(template).__gc = function()
  gc_sentinel[1] = newproxy(template)
  after_collection()
end

-- Called before a script if there is no sentinel, as happens when the finalizer hit a stack overflow.
local function renew_gc_sentinel()
  gc_sentinel[1] = newproxy(template)
end

local SHORT_STATUS = 64

-- Reading a status reply out of its table is several times cheaper here than through an mlua handle.
local function extract_status(ok, result)
  if ok and getmetatable(result) == nil and result.err == nil then
    local status = result.ok
    if type(status) == "string" and #status <= SHORT_STATUS then return ok, nil, status end
  end
  return ok, result
end

return globals._G, globals, "KEYS", "ARGV", native.record_error_location, extract_status, gc_sentinel, renew_gc_sentinel
