//! `FUNCTION` and `FCALL`. `tests/clients/test_functions.py` compares their error texts with Redis's.

use super::harness::{Harness, Peer, bulk};
use super::memory_usage::fill;
use super::server::info;
use super::shorthand::resp;
use crate::keyspace::Conditions;

/// The command that loads or replaces a library. `code` must have no double quotes.
fn load(library: &str, code: &str) -> String {
    format!("FUNCTION LOAD REPLACE \"#!lua name={library}\\n{}\"", code.replace('\n', " "))
}

/// The code that registers a function with this `body` and these `flags`, such as `'no-writes'`.
fn function(name: &str, flags: &str, body: &str) -> String {
    format!("redis.register_function{{function_name='{name}', flags={{{flags}}}, callback=function(k, a) {body} end}}")
}

/// A function that returns how often it has been called since its library was last compiled.
fn counter(name: &str) -> String {
    format!("local calls = 0 {}", function(name, "", "calls = calls + 1 return calls"))
}

#[track_caller]
fn refuses(client: &Peer, command: impl AsRef<[u8]>, reason: &str) {
    let reply = client.says(command).reply();
    assert!(reply.starts_with('-') && reply.contains(reason), "{reply}");
}

fn counts(client: &Peer) -> [String; 2] {
    ["number_of_libraries", "number_of_functions"].map(|field| info(client, field))
}

/// The command that restores the present libraries, without its policy.
fn dump(client: &Peer) -> String {
    let reply = client.says("FUNCTION DUMP").reply_bytes();
    let payload = &reply[reply.iter().position(|&byte| byte == b'\n').unwrap() + 1..reply.len() - 2];
    format!("FUNCTION RESTORE \"{}\"", String::from_iter(payload.iter().map(|byte| format!("\\x{byte:02x}"))))
}

#[test]
fn a_function_gets_its_keys_and_arguments_and_outlives_every_flush_but_its_own() {
    let client = Harness::new().resp();
    let code = "redis.register_function('add', function(keys, args) return redis.call('incrby', keys[1], args[1]) end)";
    client.says(load("sums", code)).hears(bulk("sums")).says("FCALL add 1 k 5").hears(":5\r\n");
    client.says("FLUSHALL").says("SCRIPT FLUSH").says("FCALL ADD 1 k 2").hears("+OK\r\n+OK\r\n:2\r\n");
    client.says("FCALL add 1 k x");
    client.hears("-ERR value is not an integer or out of range script: add, on @user_function:2.\r\n");
    client.says("FUNCTION FLUSH").says("FCALL add 1 k 2").hears("+OK\r\n-ERR Function not found\r\n");
    assert_eq!([info(&client, "used_memory_vm_functions"), info(&client, "used_memory_functions")], ["0", "0"]);
}

#[test]
fn libraries_are_listed_and_counted() {
    let client = Harness::new().resp();
    let described = "server.register_function{function_name='g', callback=function() end, description='why'}";
    client.says(load("one", &function("f", "'allow-oom', 'no-writes'", ""))).says(load("two", described)).reply();
    client.says("FUNCTION LIST LIBRARYNAME T*");
    client.hears(resp("[[library_name two engine LUA functions [[name g description why flags []]]]]"));
    client.says("FUNCTION STATS");
    client.hears(resp("[running_script nil engines [LUA [libraries_count :2 functions_count :2]]]"));
    client.says("FUNCTION DELETE two").says("HELLO 3").reply();
    assert!(client.says("FUNCTION LIST").reply().ends_with("$5\r\nflags\r\n~2\r\n+no-writes\r\n+allow-oom\r\n"));
    assert_eq!(counts(&client), ["1", "1"]);
}

#[test]
fn a_bad_library_changes_nothing() {
    let client = Harness::with("maxmemory 32mb").resp();
    client.says(load("mine", &counter("f"))).says(load("other", &counter("g"))).says("FCALL f 0").reply();
    let new = function("h", "", "");
    for (code, reason) in [
        ("return +".into(), "Error compiling function"),
        ("".into(), "No functions registered"),
        (format!("{new} redis.call('set', 'k', 1)"), "nonexistent global variable 'call'"),
        (format!("{new} local _ = math.random()"), "nonexistent global variable 'math'"),
        (format!("{new} x = 1"), "Attempt to modify a readonly table"),
        (format!("{new} {new}"), "Function already exists in the library"),
        (format!("{new} {}", function("G", "", "")), "Function G already exists"),
        (function("h", "'fast'", ""), "unknown flag given"),
        (format!("{new} local text = 'x' while true do text = text .. text end"), "OOM"),
    ] {
        refuses(&client, load("mine", &code), reason);
    }
    assert_eq!(counts(&client), ["2", "2"]);
    client.says("FUNCTION DELETE other").hears("+OK\r\n");
    assert_eq!(counts(&client), ["1", "1"]);
    client.says("FCALL f 0").says("FCALL h 0").hears(":2\r\n-ERR Function not found\r\n");
}

#[test]
fn a_restore_adds_all_of_its_libraries_or_none() {
    let client = Harness::new().resp();
    client.says(load("a", &function("f", "", "return 1"))).says(load("b", &function("g", "", "return 2"))).reply();
    let restore = dump(&client);
    client.says("FUNCTION FLUSH").says(load("b", &counter("h"))).says(load("c", &counter("f"))).reply();
    refuses(&client, &restore, "Library b already exists");
    refuses(&client, format!("{restore} REPLACE"), "Function f already exists");
    client.says("FCALL h 0").says("FCALL g 0").hears(":1\r\n-ERR Function not found\r\n");
    client.says(load("c", &counter("i"))).reply();
    client.says(format!("{restore} REPLACE")).says("FCALL g 0").says("FCALL i 0").hears("+OK\r\n:2\r\n:1\r\n");
    client.says(format!("{restore} FLUSH")).says("FCALL i 0").hears("+OK\r\n-ERR Function not found\r\n");
    assert_eq!(dump(&client), restore);
}

#[test]
fn a_transaction_sees_its_own_libraries_and_a_rollback_removes_them() {
    let client = Harness::with("maxmemory 16mb").resp();
    let (old, new) = (load("l", &function("f", "", "return 1")), load("l", &function("f", "", "return 2")));
    assert_eq!(client.transact(&[&old, "FCALL f 0"]), resp("[l :1]"));
    client.says(format!("SADD wide {}", "w".repeat(3000))).hears(":1\r\n");
    let failing = [&new, &load("m", &counter("g")), "FCALL f 0", "SRANDMEMBER wide -9000"];
    assert!(client.transact(&failing).starts_with("-EXECABORT"));
    assert_eq!(counts(&client), ["1", "1"]);
    assert!(client.transact(&["FUNCTION FLUSH", "SRANDMEMBER wide -9000"]).starts_with("-EXECABORT"));
    client.says("FCALL f 0").says("FCALL g 0").hears(":1\r\n-ERR Function not found\r\n");
}

#[test]
fn flags_decide_where_a_function_may_start() {
    let larder = Harness::new();
    let (client, set) = (larder.resp(), "return redis.call('set', 'k', 1)");
    let code = [
        function("writer", "", "return 1"),
        function("liar", "'no-writes'", set),
        function("stale", "'no-writes', 'allow-stale'", "return a[1] and redis.call(a[1], 'k') or 1"),
    ];
    client.says(load("l", &code.join(" "))).hears(bulk("l"));
    refuses(&client, "FCALL_RO writer 0", "Can not execute a script with write flag");
    refuses(&client, "FCALL liar 0", "Write commands are not allowed from read-only scripts");
    larder.set_conditions(Conditions::READ_ONLY, true);
    for command in ["FCALL writer 0", "FUNCTION FLUSH", "FUNCTION DELETE l", &load("l", &counter("f"))] {
        refuses(&client, command, "READONLY");
    }
    larder.set_conditions(Conditions::PRIMARY_DOWN, true);
    refuses(&client, "FCALL_RO liar 0", "MASTERDOWN");
    client.says("FCALL stale 0").says("FCALL_RO stale 0").hears(":1\r\n:1\r\n");
    refuses(&client, "FCALL stale 0 get", "Can not execute the command on a stale replica");

    let client = Harness::with("cluster-enabled yes").resp();
    client.says(load("l", &function("f", "'no-cluster'", ""))).hears(bulk("l"));
    refuses(&client, "FCALL f 0", "'no-cluster' flag is set");
}

#[test]
fn a_full_server_starts_only_what_allows_that() {
    let client = Harness::with("maxmemory 16mb maxmemory-policy noeviction").resp();
    let store = "return redis.call('setrange', k[1], 999, 'v')";
    let code = [
        function("plain", "", ""),
        function("reader", "'no-writes'", "return 1"),
        function("bold", "'allow-oom'", store),
    ];
    client.says(load("l", &code.join(" "))).hears(bulk("l"));
    fill(&client, 1000);
    refuses(&client, "FCALL plain 0", "OOM");
    refuses(&client, "EVAL \"#!lua\\nreturn 1\" 0", "OOM");
    refuses(&client, load("m", &counter("f")), "OOM");
    client.says("FCALL reader 0").hears(":1\r\n");
    let stored = (0..2000).take_while(|n| client.says(format!("FCALL bold 1 more:{n}")).reply() == ":1000\r\n");
    assert!((100..1000).contains(&stored.count()));
    client.says("FUNCTION DELETE l").hears("+OK\r\n");
}

#[test]
fn libraries_and_their_variables_stay_within_their_limit() {
    const FULL: &str = "Libraries of functions may take at most 1/32 of maxmemory";
    let client = Harness::with("maxmemory 32mb").resp();
    let hoard = "kept[#kept + 1] = ('x'):rep(100000) .. #kept return #kept";
    client.says(load("hoarder", &format!("local kept = {{}} {}", function("hoard", "", hoard)))).hears(bulk("hoarder"));
    let lengths = (0..100).map(|_| client.says("FCALL hoard 0").reply().trim_matches([':', '\r', '\n']).parse());
    assert!((9..40).contains(&lengths.map(Result::unwrap).max().unwrap_or(0)));

    client.says("FUNCTION FLUSH").hears("+OK\r\n");
    let commented = |name: &str| load(name, &format!("{} --{}", counter(name), "x".repeat(600_000)));
    client.says(commented("a")).says(commented("a")).hears(resp("a a"));
    refuses(&client, commented("b"), FULL);
    refuses(&client, load("b", &format!("local big = ('x'):rep(1100000) {}", function("b", "", "return big"))), FULL);
    refuses(&client, load("b", "for n = 1, 1e9 do redis.register_function('f' .. n, redis.log) end"), "OOM");
    refuses(&client, "CONFIG SET maxmemory 16mb", "1/32 of maxmemory");
    client.says("FCALL a 0").hears(":1\r\n");
    assert_eq!(counts(&client), ["1", "1"]);
}

#[test]
fn a_function_cannot_register_another_or_see_what_scripts_see() {
    let client = Harness::new().resp();
    let late = function("late", "", "at_load.register_function('g', function() end)");
    client.says(load("l", &format!("local at_load = redis {late} {}", function("keys", "", "return KEYS")))).reply();
    refuses(&client, "FCALL late 0", "can only be called on FUNCTION LOAD command");
    refuses(&client, "FCALL keys 0", "nonexistent global variable 'KEYS'");
    refuses(&client, "EVAL \"redis.register_function('g', function() end)\" 0", "a nil value");
}
