//! The behaviour of scripts that needs real threads and sockets: `BUSY`, stack depth and the memory limit.

use crate::support::{Connection, Server, encode};

/// Starts `script`, and returns its connection once the server has logged that it is running long.
fn start_endless_script(server: &mut Server, script: &str) -> Connection {
    let mut runner = server.resp();
    runner.send(encode(&["EVAL", script, "1", "k"]));
    assert!(server.process.logs("a script is running long"));
    runner
}

#[test]
fn every_kind_of_endless_script_yields_to_script_kill() {
    for threads in [1, 2] {
        let mut server = Server::start(&format!("--threads {threads} --lua-time-limit 1"));
        let mut others = [server.resp(), server.resp()];
        for script in [
            "while true do pcall(function() while true do end end) end",
            "local function spin() while true do end end while true do xpcall(spin, spin) end",
            "local function f(n) for i = 1, n > 0 and 3 or 0 do coroutine.wrap(f)(n - 1) end end f(40)",
            "string.find(('a'):rep(99), ('a*'):rep(50) .. 'b')",
            "while true do redis.pcall('get', 'k') end",
        ] {
            let mut runner = start_endless_script(&mut server, script);
            for other in &mut others {
                assert!(other.call(&["GET", "k"]).starts_with("-BUSY"), "{script}");
            }
            // This request arrives while the connection's own script is running, and must be served afterwards.
            runner.send(encode(&["PING"]));
            assert_eq!(server.resp().call(&["SCRIPT", "KILL"]), "+OK");
            assert!(runner.reply().starts_with("-ERR Script killed by user"));
            assert_eq!(runner.reply(), "+PONG");
        }
    }
}

#[test]
fn only_shutdown_nosave_ends_a_script_that_has_written() {
    let mut server = Server::start("--threads 1 --busy-reply-threshold 1");
    let mut other = server.resp();
    let _runner = start_endless_script(&mut server, "redis.call('set', 'k', 1) while true do end");
    assert!(other.call(&["SCRIPT", "KILL"]).starts_with("-UNKILLABLE"));
    assert!(other.call(&["SHUTDOWN"]).starts_with("-BUSY"));
    other.send(encode(&["SHUTDOWN", "NOSAVE"]));
    assert!(server.process.wait().0.success());
}

#[test]
fn the_deepest_nesting_fits_a_worker_and_the_hungriest_script_the_limit() {
    const DEEP: &str = r#"local text = ('{"a":'):rep(1000) .. 1 .. ('}'):rep(1000)
        local function f(n)
          if n == 0 then return #cjson.encode(cjson.decode(text)) .. type(cmsgpack.unpack(('\145'):rep(1000) .. '\1')) end
          return (string.gsub('a', 'a', function() return f(n - 1) end))
        end
        return f(tonumber(ARGV[1]))"#;
    let server = Server::start("--threads 1 --maxmemory 40mb");
    let mut client = server.resp();
    assert_eq!(client.call(&["EVAL", DEEP, "0", "0"]), "6001table");
    let deepest = client.call(&["EVAL", DEEP, "0", "190"]);
    assert!(deepest == "6001table" || deepest.starts_with("-ERR stack overflow"), "{deepest}");
    let hungry = "local t = {} while true do t[#t + 1] = {#t .. ''} end";
    assert!(client.call(&["EVAL", hungry, "0"]).starts_with("-ERR not enough memory"));
    server.process.assert_peak_within(40 << 20);
}

#[test]
fn the_request_after_a_slow_script_sees_the_time_that_has_passed() {
    let mut server = Server::start("--threads 1 --busy-reply-threshold 20");
    let mut client = server.resp();
    let digest = client.call(&["SCRIPT", "LOAD", "while true do end"]);
    let requests = [&["SET", "k", "v", "PX", "5"][..], &["EVALSHA", &digest, "0"], &["GET", "k"]];
    client.send(requests.map(encode).concat());
    assert!(server.process.logs("a script is running long"));
    assert_eq!(server.resp().call(&["SCRIPT", "KILL"]), "+OK");
    let [_, _, value] = [(); 3].map(|()| client.reply());
    assert_eq!(value, "$-1");
}

#[test]
fn a_script_on_one_key_leaves_every_worker_free_for_other_keys_and_for_expiry() {
    for threads in [1, 2] {
        let mut server = Server::start(&format!("--threads {threads}"));
        let (mut runner, mut rival, mut others) = (server.resp(), server.resp(), [(); 4].map(|()| server.resp()));
        let script = "redis.log(redis.LOG_WARNING, 'begun') \
                      while redis.call('PUBSUB', 'NUMSUB', 'go')[2] == 0 do end \
                      return redis.call('GET', KEYS[1])";
        runner.send(encode(&["EVAL", script, "1", "k"]));
        assert!(server.process.logs("begun"));
        rival.send("SET k v\r\n");
        for number in 0..400 {
            assert_eq!(others[number % 4].ask(&format!("SET other:{number} v PX 1")), "+OK");
        }
        others[0].await_info("expired_keys", 400);
        others[0].ask("SUBSCRIBE go");
        assert_eq!([runner.reply(), rival.reply()], ["$-1", "+OK"]);
    }
}

#[test]
fn an_endless_function_shows_in_the_stats_and_yields_only_to_function_kill() {
    let mut server = Server::start("--threads 1 --busy-reply-threshold 1");
    let (mut runner, mut other) = (server.resp(), server.resp());
    let library = "#!lua name=l\nredis.register_function('spin', function() while true do end end)";
    assert_eq!(runner.call(&["FUNCTION", "LOAD", library]), "l");
    runner.send(encode(&["FCALL", "spin", "1", "k"]));
    assert!(server.process.logs("a script is running long"));
    for refused in ["GET k", "SCRIPT KILL"] {
        assert!(other.ask(refused).ends_with("You can only call FUNCTION KILL or SHUTDOWN NOSAVE."));
    }
    assert!(other.ask("FUNCTION STATS").starts_with("running_script name spin command FCALL spin 1 k duration_ms"));
    assert_eq!(other.ask("FUNCTION KILL"), "+OK");
    assert!(runner.reply().starts_with("-ERR Script killed by user"));

    let _runner = start_endless_script(&mut server, "while true do end");
    for refused in ["FUNCTION KILL", "FUNCTION STATS"] {
        assert!(other.ask(refused).ends_with("You can only call SCRIPT KILL or SHUTDOWN NOSAVE."));
    }
}

#[test]
fn a_library_may_take_neither_long_nor_much_memory_to_load() {
    let server = Server::start("--threads 1 --maxmemory 40mb");
    let mut client = server.resp();
    let mut load = |name: usize, code: &str| client.call(&["FUNCTION", "LOAD", &format!("#!lua name={name}\n{code}")]);
    assert_eq!(load(0, "while true do end"), "-ERR Error registering functions: ERR FUNCTION LOAD timeout");
    // On a busy machine the time runs out before the memory does.
    let is_refusal = |reply: String| reply.starts_with("-OOM") || reply.ends_with("timeout");
    assert!(is_refusal(load(0, "local t = {} while true do t[#t + 1] = {#t .. ''} end")));
    let code =
        |n| format!("local text = ('x'):rep(9000) .. {n} redis.register_function({n}, function() return text end)");
    assert!((50..150).contains(&(1..).find(|&n| is_refusal(load(n, &code(n)))).unwrap()));
    server.process.assert_peak_within(40 << 20);
}

#[test]
fn a_script_that_waits_for_the_time_to_change_ends() {
    let waiting = "local start = redis.call('time')[2] while redis.call('time')[2] == start do end return 'later'";
    assert_eq!(Server::start("--busy-reply-threshold 10").resp().call(&["EVAL", waiting, "0"]), "later");
}
