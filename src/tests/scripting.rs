//! EVAL and SCRIPT: conversions, errors, the sandbox, memory and the cache.

use super::harness::{Harness, Peer, bulk};
use super::server::info;
use crate::lua::Digest;

pub fn eval(script: &str) -> String {
    format!("EVAL \"{}\" 0", script.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

#[track_caller]
pub fn fails(client: &Peer, script: &str, reason: &str) {
    let reply = client.says(eval(script)).reply();
    assert!(reply.starts_with('-') && reply.contains(reason), "{script} gave {reply}");
}

#[test]
fn a_script_reads_its_arguments_and_keys_that_it_did_not_declare() {
    let client = Harness::new().resp();
    let script = "redis.call('set', KEYS[1], ARGV[1]) return redis.call('set', 'job:' .. 101, ARGV[2] / 4)";
    client.says(format!("EVAL \"{script}\" 1 k \"\\xff\" 1")).hears("+OK\r\n");
    client.says("GET k").says("GET job:101").hears(b"$1\r\n\xff\r\n$4\r\n0.25\r\n");
    client.says("EVAL x -1").hears("-ERR Number of keys can't be negative\r\n");
    client.says("EVAL x 2 k").hears("-ERR Number of keys can't be greater than number of args\r\n");
}

#[test]
fn results_become_replies_in_either_version() {
    let [old, new] = Harness::new().resp_clients();
    new.says("HELLO 3").reply();
    for (script, resp2, resp3) in [
        ("return {-2.7, true, false, nil, 1}", "*3|:-2|:1|$-1|", "*3|:-2|:1|_|"),
        ("redis.setresp(3) return {true, false}", "*2|:1|:0|", "*2|#t|#f|"),
        ("return {double = 2.5}", "$3|2.5|", ",2.5|"),
        ("return {map = {a = {set = {b = 1}}}}", "*2|$1|a|*1|$1|b|", "%1|$1|a|~1|$1|b|"),
        ("return {big_number = '12'}", "$2|12|", "(12|"),
        ("return {verbatim_string = {format = 'md', string = 'x'}}", "$1|x|", "=5|md :x|"),
        ("return {{ok = 'a\\r\\nb'}, redis.error_reply('no')}", "*2|+a  b|-ERR no|", "*2|+a  b|-ERR no|"),
        ("return type(redis.call('get', 'none'))", "$7|boolean|", "$7|boolean|"),
        ("redis.setresp(3) return type(redis.call('get', 'none'))", "$3|nil|", "$3|nil|"),
    ] {
        old.says(eval(script)).hears(resp2.replace('|', "\r\n"));
        new.says(eval(script)).hears(resp3.replace('|', "\r\n"));
    }
}

#[test]
fn select_and_setresp_end_with_the_script() {
    let client = Harness::new().resp();
    client.says(eval("redis.setresp(3) redis.call('select', 1) redis.call('set', 'k', 1)")).hears("$-1\r\n");
    client.says("GET k").says("SELECT 1").says("GET k").hears("$-1\r\n+OK\r\n$1\r\n1\r\n");
}

#[test]
fn an_error_names_the_script_and_the_line() {
    let client = Harness::new().resp();
    for (line, error) in [
        ("error('no')", "ERR user_script:2: no"),
        ("error({err = 'MINE no'})", "MINE no"),
        ("error({})", "ERR unknown error"),
        ("return redis.call('get')", "ERR Wrong number of args calling Redis command from script"),
        ("redis.call('nope')", "ERR Unknown Redis command called from script"),
        ("redis.call('eval', '', 0)", "ERR This Redis command is not allowed from script"),
        ("redis.call('get', nil)", "ERR Lua redis lib command arguments must be strings or integers"),
        ("table.insert(nil, 1)", "ERR user_script:2: bad argument #1 to 'insert' (table expected, got nil)"),
    ] {
        let script = format!("\n{line}");
        let digest = Digest::of(script.as_bytes());
        client.says(eval(&script)).hears(format!("-{error} script: {digest}, on @user_script:2.\r\n"));
    }
    fails(&client, "return +", "Error compiling script (new function): user_script:1: unexpected symbol near '+'");
    client.says(eval("return redis.pcall('nope')")).hears("-ERR Unknown Redis command called from script\r\n");
    client.says(eval("return type(select(2, pcall(redis.call)))")).hears("$6\r\nstring\r\n");
    client.says(eval("return select(2, xpcall(redis.call, type))")).hears("$5\r\ntable\r\n");
}

#[test]
fn a_script_that_was_meant_for_the_debugger_is_not_run() {
    let (client, script) = (Harness::new().resp(), eval("return redis.call('incr', 'n')"));
    let no_debugger = "-ERR Larder has no Lua debugger\r\n";
    let not_run = "-ERR Larder has no Lua debugger, so the script after SCRIPT DEBUG was not run\r\n";
    client.says("SCRIPT DEBUG yes").hears(no_debugger).says("PING").hears("+PONG\r\n");
    client.says(&script).hears(not_run).says(&script).hears(":1\r\n");
    client.says("SCRIPT DEBUG yes js").hears("-ERR wrong number of arguments for 'script|debug' command\r\n");
    client.says("SCRIPT DEBUG sync lua").hears(no_debugger).says("MULTI").says(&script).says("EXEC");
    client.hears(format!("+OK\r\n+QUEUED\r\n*1\r\n{not_run}"));
    client.says("SCRIPT DEBUG no").hears("+OK\r\n").says(&script).hears(":2\r\n");
    client.says("SCRIPT DEBUG yes").hears(no_debugger).says("RESET").says(&script).hears("+RESET\r\n:3\r\n");
}

#[test]
fn read_only_scripts_cannot_write() {
    let client = Harness::new().resp();
    let refusal = "Write commands are not allowed from read-only scripts.";
    assert!(client.says("EVAL_RO \"redis.call('set', 'k', 1)\" 0").reply().contains(refusal));
    fails(&client, "#!lua flags=allow-oom,no-writes\nredis.call('set', 'k', 1)", refusal);
    fails(&client, "#!lua flags=no-writes\nredis.call('publish', 'news', 1)", refusal);
    fails(&client, "#!lua flags=no-writes\nredis.call('pfcount', 'k')", refusal);
    fails(&client, "#!lua flags=fast\n", "Unexpected flag in script shebang: fast");
    client.says("EVAL_RO \"#!lua\\n\" 0");
    client.hears("-ERR Can not execute a script with write flag using *_ro command.\r\n");
}

#[test]
fn scripts_are_cached_by_digest_until_flushed() {
    let client = Harness::new().resp();
    let digest = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";
    client.says("SCRIPT LOAD 'return 1'").hears(format!("$40\r\n{digest}\r\n"));
    client.says(format!("EVALSHA {} 0", digest.to_uppercase())).hears(":1\r\n");
    client.says(format!("SCRIPT EXISTS {digest} other")).hears("*2\r\n:1\r\n:0\r\n");
    client.says("SCRIPT FLUSH ASYNC").says(format!("EVALSHA_RO {digest} 0"));
    client.hears("+OK\r\n-NOSCRIPT No matching script. Please use EVAL.\r\n");
    client.says("SCRIPT KILL").hears("-NOTBUSY No scripts in execution right now.\r\n");
}

#[test]
fn a_full_cache_drops_evaluated_scripts_before_loaded_ones() {
    let client = Harness::new().resp();
    let source = |number: usize| format!("return #'{}' + {number}", "x".repeat(20_000));
    client.says(format!("SCRIPT LOAD \"{}\"", source(0))).reply();
    for number in 1..=40 {
        client.says(eval(&source(number))).hears(format!(":{}\r\n", 20_000 + number));
    }
    let [loaded, oldest, newest] = [0, 1, 40].map(|number| Digest::of(source(number).as_bytes()));
    client.says(format!("SCRIPT EXISTS {loaded} {oldest} {newest}")).hears("*3\r\n:1\r\n:0\r\n:1\r\n");
    let [kept, dropped] = ["number_of_cached_scripts", "evicted_scripts"].map(|field| info(&client, field));
    assert_eq!(kept.parse::<usize>().unwrap() + dropped.parse::<usize>().unwrap(), 41);
}

#[test]
fn nothing_global_can_be_changed() {
    let client = Harness::new().resp();
    for script in [
        "x = 1",
        "redis = nil",
        "cjson.encode = nil",
        "rawset(_G, 'x', 1)",
        "setmetatable(redis, nil)",
        "table.insert(math, 1)",
        "getmetatable(_G).__index = nil",
        "getmetatable('').__index.rep = nil",
        "select(2, pairs(string)).rep = nil",
        "coroutine.wrap(loadstring('x = 1'))()",
    ] {
        fails(&client, script, "Attempt to modify a readonly table");
    }
    for name in ["io", "debug", "dofile", "loadfile", "require", "getfenv", "setfenv", "newproxy", "print"] {
        fails(&client, &format!("return {name}"), "nonexistent global variable");
    }
    fails(&client, "os.exit()", "attempt to call field 'exit'");
    fails(&client, "assert(loadstring(string.dump(function() end)))", "binary chunk");
    client.says(eval("cjson.encode_number_precision(1) return cjson.encode(1.26)")).hears("$1\r\n1\r\n");
    client.says(eval("return cjson.encode(1.26)")).hears("$4\r\n1.26\r\n");
}

#[test]
fn running_out_of_memory_cannot_be_caught_and_harms_no_later_script() {
    let client = Harness::new().resp();
    for body in [
        "local s = 'x' while true do s = s .. s end",
        "local t = {} while true do t[#t + 1] = {} end",
        "return string.rep('x', 2 ^ 40)",
        "local t = {('x'):rep(999)} for i = 1, 60 do t = {t, t} end return cjson.encode(t)",
    ] {
        for catcher in ["pcall(f)", "xpcall(f, type)", "coroutine.resume(coroutine.create(f))", "load(f)"] {
            fails(&client, &format!("local function f() {body} end {catcher}"), "not enough memory");
        }
    }
    client.says(eval("local s = 'x' for i = 1, 18 do s = s .. s end return #s")).hears(":262144\r\n");
    client.says(eval("local s = ('x'):rep(1e5) for i = 1, 99 do local t = s .. i end return 1")).hears(":1\r\n");
}

#[test]
fn extreme_arguments_and_depths_are_errors() {
    let client = Harness::new().resp();
    for (script, reason) in [
        ("unpack({}, -2 ^ 31, 2 ^ 31 - 1)", "too many results"),
        ("table.insert({}, -2 ^ 29, 1)", "out of bounds"),
        ("string.find(('a'):rep(9999), ('a?'):rep(9999))", "pattern too complex"),
        ("local function f() table.sort({1, 2}, f) end f()", "stack overflow"),
        ("local function f() return coroutine.wrap(f)() end f()", "stack overflow"),
        ("cmsgpack.unpack('\\221\\255\\255\\255\\255')", "Missing bytes"),
    ] {
        fails(&client, script, reason);
    }
    assert!(client.says(eval("local t = {} t[1] = t return t")).reply().ends_with("-ERR reached lua stack limit\r\n"));
}

#[test]
fn a_script_that_asks_to_block_on_a_stream_times_out_at_once() {
    let client = Harness::new().resp();
    client.says(r#"EVAL "return redis.call('xread', 'block', 0, 'streams', 's', '$')" 0"#).hears("$-1\r\n");
    client.says("MULTI").says("XREAD BLOCK 0 STREAMS s $").says("EXEC").hears("+OK\r\n+QUEUED\r\n*1\r\n*-1\r\n");
}

#[test]
fn unpack_gives_as_many_values_as_in_redis() {
    let client = Harness::new().resp();
    for (expression, most) in [
        ("redis.call('del', 'l') and redis.call('lpush', 'l', unpack(t))", 7999),
        ("#redis.pcall('mget', unpack(t))", 7999),
        ("#select(2, pcall(redis.call, 'mget', unpack(t)))", 7999),
        ("#{unpack(t, 1)}", 7998),
        ("#{unpack(t, 1, #t)}", 7997),
    ] {
        let script = |len| format!("local t = {{}} for i = 1, {len} do t[i] = i end return {expression}");
        client.says(eval(&script(most))).hears(format!(":{most}\r\n"));
        fails(&client, &script(most + 1), "user_script:1: too many results to unpack");
    }
}

#[test]
fn pcall_passes_on_any_number_of_results() {
    let client = Harness::new().resp();
    client.says(eval("return select('#', pcall(unpack, {}, 1, 7997))")).hears(":7998\r\n");
    client.says(eval("return select('#', pcall(function() end))")).hears(":1\r\n");
    fails(&client, "pcall()", "bad argument #1 to 'pcall' (value expected)");
}

#[test]
fn what_valkey_and_later_versions_of_redis_have_added() {
    let client = Harness::new().resp();
    client.says(eval("return server == redis and server.VALKEY_VERSION_NUM > 0 and os.clock() > 0")).hears(":1\r\n");
    let round_trip = "return cjson.encode(cjson.decode('[[],{}]'))";
    client.says(eval(&format!("cjson.decode_array_with_array_mt(true) {round_trip}"))).hears("$7\r\n[[],{}]\r\n");
    client.says(eval(round_trip)).hears("$7\r\n[{},{}]\r\n");
    let show = format!("SCRIPT SHOW {}", Digest::of(round_trip.as_bytes()));
    client.says(&show).hears(bulk(round_trip));
    client.says("SCRIPT FLUSH").says(show).hears("+OK\r\n-NOSCRIPT No matching script.\r\n");
}
