//! What other clients can do while a long request is suspended, that is, while it holds key locks instead of shards.

use std::time::Duration;

use super::harness::{ManualClient, OK, bulk, instance};
use crate::instance::Instance;
use crate::keyspace::with_yield_handler;

/// Lua code that runs enough commands for its script to be suspended.
const BUSY_LOOP: &str = "for n = 1, 40 do redis.call('PING') end";

fn server(flags: &str) -> Instance {
    let mut instance = instance(flags);
    instance.keyspace.suspend_eagerly();
    instance
}

/// Runs `request`, and calls `meanwhile` the first time that the request lets other clients be served.
fn during(client: &mut ManualClient, request: &str, meanwhile: impl FnOnce()) -> String {
    let mut meanwhile = Some(meanwhile);
    let reply = with_yield_handler(&mut |_| meanwhile.take().map_or((), |act| act()), || client.ask(request));
    assert!(meanwhile.is_none(), "{request:.80} let nobody in");
    reply
}

fn numbers(count: usize) -> String {
    (0..count).map(|number| number.to_string()).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_script_keeps_out_only_those_who_want_its_keys() {
    for threads in [1, 2] {
        let larder = server(&format!("threads {threads}"));
        let [mut scripter, mut bystander, mut rival, mut counter] = [(); 4].map(|()| ManualClient::to(&larder));
        let script = format!("EVAL \"redis.call('SET', 'k', 'half'); {BUSY_LOOP}; redis.call('SET', 'k', 'whole')\" 0");
        during(&mut scripter, &script, || {
            (0..100).for_each(|number| assert_eq!(bystander.ask(&format!("SET other{number} v")), OK));
            assert!(bystander.ask("INFO keyspace").contains("db0:keys="));
            assert_eq!((rival.ask("GET k"), counter.ask("DBSIZE")), Default::default());
        });
        assert_eq!((rival.hear(), counter.hear()), (bulk("whole"), ":101\r\n".into()));
    }
}

#[test]
fn a_pause_begins_only_once_a_long_request_has_written() {
    for requests in [&["CLIENT PAUSE 1000 WRITE"][..], &["MULTI", "CLIENT PAUSE 1000 WRITE", "EXEC"]] {
        let larder = server("");
        let [mut scripter, mut operator] = [(); 2].map(|()| ManualClient::to(&larder));
        let (last, earlier) = requests.split_last().unwrap();
        earlier.iter().for_each(|request| _ = operator.ask(request));
        let script = format!("EVAL \"{BUSY_LOOP}; return redis.call('INCR', 'k')\" 0");
        assert_eq!(during(&mut scripter, &script, || assert_eq!(operator.ask(last), "")), ":1\r\n");
        assert!(operator.hear().ends_with(OK));
        assert_eq!((operator.ask("GET k"), scripter.ask("INCR k")), (bulk("1"), String::new()));
    }
}

#[test]
fn a_client_that_waited_goes_before_the_next_long_request() {
    let larder = server("");
    let [mut scripter, mut rival] = [(); 2].map(|()| ManualClient::to(&larder));
    let script = format!("EVAL \"local n = redis.call('INCR', 'k'); {BUSY_LOOP}; return n\" 0");
    during(&mut scripter, &script, || assert_eq!(rival.ask("INCR k"), ""));
    assert_eq!(scripter.ask(&script), "");
    assert_eq!((rival.hear(), scripter.hear()), (":2\r\n".into(), ":3\r\n".into()));
}

#[test]
fn a_transaction_that_meets_a_locked_key_starts_again() {
    let larder = server("");
    let [mut sorter, mut scripter] = [(); 2].map(|()| ManualClient::to(&larder));
    sorter.ask(&format!("RPUSH list {}", numbers(3000)));
    let script = "EVAL \"redis.call('INCR', 'runs'); return redis.call('LPOP', 'list')\" 0";
    let reply = during(&mut sorter, "SORT list LIMIT 0 1", || assert_eq!(scripter.ask(script), ""));
    assert_eq!(reply, "*1\r\n$1\r\n0\r\n");
    assert_eq!((scripter.hear(), scripter.ask("GET runs")), (bulk("0"), bulk("1")));
}

#[test]
fn every_long_command_lets_others_in_and_answers_as_if_it_had_not() {
    let (larder, reference) = (server(""), instance(""));
    let [mut client, mut bystander, mut rival] = [(); 3].map(|()| ManualClient::to(&larder));
    let mut expected = ManualClient::to(&reference);
    let (members, text) = (numbers(3000), "abcde".repeat(1000));
    let setup = [format!("SADD a {members}"), format!("SADD b x {members}"), format!("MSET s {text} t e{text}")];
    for request in setup.iter().chain([&format!("MSET {members}")]) {
        assert_eq!(client.ask(request), expected.ask(request));
    }
    for (request, involved) in [
        ("SUNIONSTORE c a b a", "EXISTS c"),
        ("SINTERCARD 2 a b", "SREM a y"),
        ("SDIFF b a", "SREM b y"),
        ("ZUNION 2 a b", "SREM a y"),
        ("ZINTERSTORE d 2 a b", "TYPE b"),
        ("GEOSEARCH d BYPOLYGON 3 -180 -85.0511287 -180 0 0 -85.0511287", "TYPE d"),
        ("GEOSEARCHSTORE g d FROMMEMBER 1 BYRADIUS 1 km", "EXISTS g"),
        ("LCS s t", "APPEND s ''"),
        ("SORT a BY * GET * LIMIT 0 9", "SET 2 3"),
        ("SORT a DESC STORE e", "EXISTS e"),
        ("KEYS 299?", "DEL 2998"),
    ] {
        let reply = during(&mut client, request, || {
            assert_eq!(bystander.ask("GET 0"), bulk("1"), "{request}");
            assert_eq!(rival.ask(involved), "", "{request}");
        });
        assert_eq!(reply, expected.ask(request), "{request}");
        assert_eq!(rival.hear(), expected.ask(involved), "{request}");
    }
}

#[test]
fn keys_holds_up_only_writes_that_would_change_its_answer() {
    let larder = server("");
    let [mut client, mut bystander, mut rival] = [(); 3].map(|()| ManualClient::to(&larder));
    client.ask(&format!("MSET {} user:1 v", numbers(200)));
    let reply = during(&mut client, "KEYS user:*", || {
        assert_eq!([bystander.ask("SET user:1 w"), bystander.ask("SET new v")], [OK; 2]);
        assert_eq!(rival.ask("SET user:2 v"), "");
    });
    assert_eq!((reply, rival.hear()), (format!("*1\r\n{}", bulk("user:1")), OK.into()));
}

#[test]
fn a_locked_key_neither_expires_nor_is_evicted() {
    let larder = server("max-items 2");
    let [mut scripter, mut bystander] = [(); 2].map(|()| ManualClient::to(&larder));
    scripter.ask("SET k v PX 5");
    let reply = during(&mut scripter, &format!("EVAL \"{BUSY_LOOP}; return redis.call('GET', KEYS[1])\" 1 k"), || {
        larder.clock.advance(Duration::from_millis(10));
        bystander.run_active_expiry();
        (0..20).for_each(|number| assert_eq!(bystander.ask(&format!("SET other{number} v")), OK));
    });
    assert_eq!(reply, bulk("v"));
    larder.clock.advance(Duration::from_secs(2));
    bystander.run_active_expiry();
    assert!(bystander.ask("INFO stats").contains("expired_keys:1\r\n"));
}

#[test]
fn a_scan_never_sees_a_write_that_is_rolled_back() {
    let larder = server("");
    let [mut scripter, mut scanner] = [(); 2].map(|()| ManualClient::to(&larder));
    let script = format!("EVAL \"redis.call('SET', 'k', 'v'); {BUSY_LOOP}; string.rep('x', 1e8)\" 0");
    assert!(during(&mut scripter, &script, || assert_eq!(scanner.ask("SCAN 0"), "")).contains("not enough memory"));
    assert_eq!(scanner.hear(), "*2\r\n$1\r\n0\r\n*0\r\n");
}

#[test]
fn a_deadline_counts_from_the_end_of_the_wait() {
    let larder = server("");
    let [mut scripter, mut first, mut second] = [(); 3].map(|()| ManualClient::to(&larder));
    during(&mut scripter, &format!("EVAL \"{BUSY_LOOP}\" 1 lock"), || {
        assert_eq!((first.ask("SET lock a NX PX 500"), second.ask("SET lock b NX PX 500")), Default::default());
        larder.clock.advance(Duration::from_secs(2));
    });
    assert_eq!((first.hear(), second.hear(), first.ask("PTTL lock")), (OK.into(), "$-1\r\n".into(), ":500\r\n".into()));
}
