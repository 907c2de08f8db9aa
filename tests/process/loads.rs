//! Loads that try to push the process past its memory limit, or to starve a polite client. See `load_test.rs`.

use std::thread;

use crate::load_test::{LoadTest, MB, first_refusal, sets, store};
use crate::support::{Connection, allow_open_files, encode};

/// A command that starts with `head`, followed by `count` numbers from `first` on, each with `suffix` appended.
fn numbered(head: &[&str], first: usize, count: usize, suffix: &str) -> String {
    let elements: Vec<_> = (first..first + count).map(|n| format!("{n:x}{suffix}")).collect();
    encode(&head.iter().copied().chain(elements.iter().map(String::as_str)).collect::<Vec<_>>())
}

#[track_caller]
fn assert_refused_for_memory(reply: &str) {
    assert!(reply.starts_with('-') && reply.contains("memory"), "{reply:.200}");
}

#[track_caller]
fn assert_done_or_refused_for_memory(client: &mut Connection, command: &[&str]) {
    let reply = client.call(command);
    if reply.starts_with('-') {
        assert_refused_for_memory(&reply);
    }
}

#[test]
fn value_sizes_that_keep_shifting() {
    LoadTest::run(|test| {
        for size in [700, 3000, 40_000, test.limit / 8, 20_000, 1000] {
            store(&mut test.client(), sets(&format!("{size}:"), size, test.scaled(test.limit).max(8 * MB)));
        }
    });
}

#[test]
fn the_smallest_items() {
    LoadTest::run(|test| {
        let mut client = test.client();
        // Start empty, so that eviction first allocates its own structures when memory is full of tiny items.
        assert_eq!(client.call(&["FLUSHALL"]), "+OK");
        let batches = (0..test.scaled(test.limit / 40) / 200).map(|n| numbered(&["MSET"], n * 400, 400, ""));
        // A refusal is allowed: with a data directory, there are more keys than the index has memory for.
        first_refusal(&mut client, batches.chain(sets("more", 10_000, test.limit / 2)));
    });
}

#[test]
fn one_collection_that_grows_for_ever() {
    LoadTest::run(|test| {
        let (mut client, padding) = (test.client(), "v".repeat(test.limit / test.scaled(100_000)));
        for head in ["RPUSH growing", "HSET growing f", "SADD growing", "ZADD growing 0", "XADD growing * f"] {
            let grow =
                |n| numbered(&head.replace(" f", &format!(" {n}")).split(' ').collect::<Vec<_>>(), n, 1, &padding);
            // There is no refusal if a write by the polite client evicts the collection first.
            let refusal = first_refusal(&mut client, (0..test.limit / padding.len()).map(grow));
            refusal.inspect(|refusal| assert_refused_for_memory(refusal));
            client.call(&["DEL", "growing"]);
        }
    });
}

#[test]
fn a_million_short_deadlines() {
    LoadTest::run(|test| {
        let set = |n: usize| encode(&["SET", &n.to_string(), "value", "PX", &(1 + n % 500).to_string()]);
        store(&mut test.client(), (0..test.scaled(1_000_000)).map(set));
    });
}

#[test]
fn a_bulk_load_from_several_clients() {
    LoadTest::run(|test| {
        thread::scope(|scope| {
            for (prefix, size) in [("a", 2000), ("b", 30_000), ("c", 300_000), ("d", test.limit / 8)] {
                let (mut client, commands) = (test.client(), sets(prefix, size, test.limit));
                scope.spawn(move || store(&mut client, commands));
            }
        });
    });
}

#[test]
fn clients_that_ask_for_large_replies_and_never_read() {
    LoadTest::run(|test| {
        let sizes = [20_000, test.limit / 64, test.limit / 8];
        store(&mut test.client(), sizes.iter().map(|&size| encode(&["SET", &size.to_string(), &"v".repeat(size)])));
        let gets = |size: usize| encode(&["GET", &size.to_string()]).repeat(500);
        let _stalled = sizes.map(|size| test.stalled_clients(test.scaled(100), &gets(size)));
        test.make_round_trips();
        test.assert_serves_a_value_of(test.limit / 16);
    });
}

#[test]
fn stalled_uploads() {
    LoadTest::run(|test| {
        let upload = |sent| format!("*3\r\n$3\r\nSET\r\n$1\r\nu\r\n${}\r\n{}", test.limit / 8, "x".repeat(sent));
        let _stalled = [10, 30_000, MB].map(|sent| test.stalled_clients(test.scaled(100), &upload(sent)));
        test.make_round_trips();
        test.assert_serves_a_value_of(test.limit / 16);
    });
}

#[test]
fn subscribers_that_never_read() {
    LoadTest::run(|test| {
        let mut subscribers = ["SUBSCRIBE", "PSUBSCRIBE"].map(|command| (test.server.resp(), command));
        subscribers.iter_mut().for_each(|(client, command)| drop(client.call(&[command, "news"])));
        let publish = encode(&["PUBLISH", "news", &"m".repeat(5000)]);
        store(&mut test.client(), std::iter::repeat_n(publish, test.limit / 5000));
    });
}

#[test]
fn transactions_that_never_end() {
    LoadTest::run(|test| {
        let mut clients = [test.client(), test.client()];
        for client in &mut clients {
            client.call(&["MULTI"]);
            assert_refused_for_memory(&first_refusal(client, sets("queued", 300, test.limit)).unwrap());
        }
        store(&mut test.client(), sets("wanted", 100_000, MB));
    });
}

#[test]
fn crowds_that_queue_watch_block_and_subscribe() {
    LoadTest::run(|test| {
        let heads = [&["MULTI"][..], &["WATCH"], &["SUBSCRIBE"], &["BLPOP", "nothing"]];
        let requests = heads.map(|head| match head[0] {
            "MULTI" => encode(head) + &sets("queued", 300, test.limit / 100).collect::<String>(),
            "BLPOP" => numbered(head, 0, 1, "") + &"PING\r\n".repeat(test.limit / 600),
            _ => numbered(head, 0, test.limit / 20_000, ""),
        });
        let _stalled = requests.map(|request| test.stalled_clients(test.scaled(20), &request));
        test.make_round_trips();
        test.assert_serves_a_value_of(test.limit / 16);
    });
}

#[test]
fn keys_sort_sunion_and_lcs_on_large_inputs() {
    LoadTest::run(|test| {
        let (mut client, batches) = (test.client(), test.scaled(test.limit / 40_000));
        for (key, first) in [("a", 0), ("b", batches)] {
            let members = (first..first + batches).map(|n| numbered(&["SADD", key], n * 100, 100, &"m".repeat(50)));
            store(&mut client, members);
        }
        for command in ["SORT a ALPHA", "SORT a ALPHA STORE c", "SUNION a b", "SUNIONSTORE c a b", "ZUNION 2 a b"] {
            assert_done_or_refused_for_memory(&mut client, &command.split(' ').collect::<Vec<_>>());
        }
        for len in [3000, 11_000, test.limit / 8] {
            store(&mut client, sets("text", len, 2 * len));
            assert_done_or_refused_for_memory(&mut client, &["LCS", "text0", "text1", "IDX"]);
        }
        store(&mut client, sets(&"k".repeat(2000), 2000, test.limit / 3));
        assert_done_or_refused_for_memory(&mut client, &["KEYS", "*"]);
    });
}

#[test]
fn strings_that_grow_by_leaps() {
    LoadTest::run(|test| {
        let (mut client, most) = (test.client(), test.limit / 8);
        assert_refused_for_memory(&client.call(&["SETRANGE", "s", "536870000", "x"]));
        let offsets = [most / 2, most - 2, most - 1].map(|offset| offset.to_string());
        let leaps = |n: usize| offsets.iter().map(move |offset| encode(&["SETRANGE", &format!("s{n}"), offset, "x"]));
        store(&mut client, (0..16).flat_map(leaps));
    });
}

#[test]
fn random_members_without_end() {
    LoadTest::run(|test| {
        let mut client = test.client();
        client.call(&["SADD", "short", "m"]);
        assert_refused_for_memory(&client.call(&["SRANDMEMBER", "short", "-9000000000000"]));
        client.call(&["SADD", "long", &"m".repeat(1000)]);
        let requests = std::iter::repeat_n(encode(&["SRANDMEMBER", "long", "-100000"]), test.scaled(32));
        assert_refused_for_memory(&first_refusal(&mut client, requests).unwrap());
    });
}

#[test]
fn scripts_that_allocate() {
    LoadTest::run(|test| {
        for script in [
            "local t = {} for i = 1, 1e9 do t[i] = string.rep('x', 1000) .. i end",
            "local s = 'x' while true do s = s .. s end",
            "local t, s = {}, ('x'):rep(9999) for i = 1, 1e9 do t[i] = cmsgpack.pack(cjson.encode({i, s})) end",
        ] {
            assert_refused_for_memory(&test.client().call(&["EVAL", script, "0"]));
        }
    });
}

#[test]
fn endless_distinct_scripts() {
    LoadTest::run(|test| {
        let script = |n| encode(&["EVAL", &format!("return #'{n}{}'", "x".repeat(4000)), "0"]);
        store(&mut test.client(), (0..test.scaled(test.limit / 4000)).map(script));
        test.assert_serves_a_value_of(test.limit / 8);
    });
}

#[test]
fn as_many_idle_connections_as_are_admitted() {
    LoadTest::run(|test| {
        let most = test.client().info("maxclients").min(allow_open_files() / 2);
        let mut idle: Vec<_> = (0..test.scaled(most - 5)).map(|_| test.server.resp()).collect();
        idle.iter_mut().for_each(|client| assert_eq!(client.call(&["PING"]), "+PONG"));
    });
}

#[test]
fn deleting_many_keys_in_one_request() {
    LoadTest::run(|test| {
        let (mut client, prefix) = (test.client(), "k".repeat(2000));
        let (many, most) = (test.limit / 20_000, test.scaled(test.limit / 4000));
        store(&mut client, sets(&prefix, 1, many + most).chain(sets("filler", 10_000, test.limit)));
        let keys: Vec<_> = (most..most + many).map(|n| format!("{prefix}{n}")).collect();
        let command: Vec<_> = ["DEL"].into_iter().chain(keys.iter().map(String::as_str)).collect();
        assert!(client.call(&command).starts_with(':'));
        let script = "for n = 0, ARGV[2] do redis.call('DEL', ARGV[1] .. n) end";
        assert_done_or_refused_for_memory(&mut client, &["EVAL", script, "0", &prefix, &most.to_string()]);
    });
}

#[test]
fn a_long_pipeline() {
    LoadTest::run(|test| store(&mut test.client(), (0..test.scaled(500_000)).map(|_| "INCR n\r\n".into())));
}

#[test]
fn patterns_built_to_backtrack() {
    LoadTest::run(|test| {
        let (mut client, mut subscriber, name) = (test.client(), test.client(), "a".repeat(MB));
        store(&mut client, [encode(&["SET", &name, "v"]), encode(&["SADD", "set", &name])].into_iter());
        let pattern = format!("*{}b*", "a".repeat(1000));
        for command in [&["KEYS", &pattern][..], &["SSCAN", "set", "0", "MATCH", &pattern]] {
            assert!(client.call(command).len() < 200);
        }
        let patterns = (0..test.scaled(500)).map(|n| encode(&["PSUBSCRIBE", &format!("{pattern}{n}")]));
        store(&mut subscriber, patterns);
        assert_eq!(client.call(&["PUBLISH", &name, "m"]), ":0");
    });
}

#[test]
fn large_requests_that_need_more_memory_to_run() {
    LoadTest::run(|test| {
        let (mut client, large) = (test.client(), "x".repeat(test.limit / 12));
        assert!(client.call(&["ECHO", &large]) == large);
        let wide = numbered(&["MSET"], 0, 2000, &"x".repeat(test.limit / 12 / 2000));
        assert_eq!(client.send(wide).reply(), "+OK");
        let keys = test.limit / 600;
        assert_eq!(client.send(numbered(&["MGET"], 0, keys, "absent")).reply().split(' ').count(), keys);
        assert_refused_for_memory(&client.call(&["ECHO", &"x".repeat(test.limit / 8)]));
        client.call(&["MULTI"]);
        assert_eq!(client.call(&["SET", "k", &large]), "+QUEUED");
        assert_eq!(client.call(&["EXEC"]), "+OK");
    });
}
