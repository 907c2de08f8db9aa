//! memcached's `watch`. `tests/clients/test_memcached_tools.py` has the events of connections.

use super::{Harness, MAX_VALUE, Peer, SECOND, lines};

fn watcher(larder: &Harness, feeds: &str) -> Peer {
    let watcher = larder.memcached();
    watcher.asks(&format!("watch {feeds}"), "OK");
    watcher
}

impl Peer {
    /// The lines that this watcher has received, from their type on.
    fn watched(&self) -> Vec<String> {
        let fields = |line: &str| line.split_once(" type=").map_or(line, |(_, fields)| fields).to_owned();
        self.reply().lines().map(fields).collect()
    }
}

#[test]
fn a_watcher_sees_fetches_by_default_and_its_input_is_ignored() {
    let larder = Harness::new();
    let (watcher, client) = (larder.memcached(), larder.memcached());
    watcher.asks("watch nothing|watch|version", "ERROR|OK");
    client.asks("set a:b 0 0 2|hi|mg a:b", "STORED|HD");
    watcher.hears("ts=1800000000.000000 gid=1 type=item_get key=a%3Ab status=found clsid=1 cfd=8 size=2\n");
    client.says(lines("get x a:b y")).reply();
    let expected = [
        "item_get key=x status=not_found clsid=0 cfd=8 size=0",
        "item_get key=a%3Ab status=found clsid=1 cfd=8 size=2",
        "item_get key=y status=not_found clsid=0 cfd=8 size=0",
    ];
    assert_eq!(watcher.watched(), expected);
}

#[test]
fn stores_are_shown_with_their_outcome() {
    let larder = Harness::new();
    let (watcher, client) = (watcher(&larder, "mutations"), larder.memcached());
    client.says(lines("set k 0 100 2|hi|add k 0 0 1|x|prepend k 0 0 1|x|cas k 0 0 1 9|x|cas j 0 0 1 9|x|touch k 5"));
    client.says(lines(&format!("set j 0 -1 1|x|set k 0 0 {}", MAX_VALUE + 1)));
    let expected = [
        "item_store key=k status=stored cmd=set ttl=100 clsid=1 cfd=8 size=2",
        "item_store key=k status=not_stored cmd=add ttl=0 clsid=1 cfd=8 size=1",
        "item_store key=k status=stored cmd=prepend ttl=100 clsid=1 cfd=8 size=3",
        "item_store key=k status=exists cmd=cas ttl=0 clsid=1 cfd=8 size=1",
        "item_store key=j status=not_found cmd=cas ttl=0 clsid=1 cfd=8 size=1",
        "item_store key=j status=stored cmd=set ttl=0 clsid=1 cfd=8 size=1",
        "item_store key=k status=too_large cmd=set ttl=0 clsid=1 cfd=8 size=0",
    ];
    assert_eq!(watcher.watched(), expected);
}

#[test]
fn changes_by_redis_clients_are_shown_if_they_are_to_items() {
    let larder = Harness::new();
    let (watcher, redis) = (watcher(&larder, "mutations deletions"), larder.resp());
    redis.says(r#"SET "a\nb" 12 EX 9"#).says("SADD s 1").says("DEL s").says("MSET j 1 k 22").says("DEL j");
    redis.says("SELECT 1").says("SET elsewhere 1");
    larder.memcached().asks("md k|delete k", "HD|NOT_FOUND");
    let expected = [
        "item_store key=a%0Ab status=stored cmd=set ttl=9 clsid=1 cfd=8 size=2",
        "item_store key=j status=stored cmd=set ttl=0 clsid=1 cfd=8 size=1",
        "item_store key=k status=stored cmd=set ttl=0 clsid=1 cfd=8 size=2",
        "deleted key=j cmd=delete clsid=1 size=1",
        "deleted key=k cmd=md clsid=1 size=2",
    ];
    assert_eq!(watcher.watched(), expected);
}

#[test]
fn a_transaction_that_is_rolled_back_shows_nothing() {
    let larder = Harness::with("maxmemory-policy noeviction max-items 2");
    let (watcher, redis) = (watcher(&larder, "mutations"), larder.resp());
    assert!(redis.transact(&["SET a 1", "SET b 1", "SET c 1"]).contains("OOM"));
    redis.says("DBSIZE").hears(":0\r\n");
    watcher.hears("");
}

#[test]
fn evictions_are_shown_and_expiries_are_not() {
    let larder = Harness::with("max-items 1");
    let (watcher, client) = (watcher(&larder, "evictions deletions"), larder.memcached());
    client.asks("set old 0 100 1|x|mg old", "STORED|HD");
    larder.advance(4 * SECOND);
    client.asks("set new 0 1 1|x", "STORED");
    larder.advance(4 * SECOND);
    client.asks("mg new", "EN");
    assert_eq!(watcher.watched(), ["eviction key=old fetch=yes ttl=96 la=4 clsid=1"]);
}

#[test]
fn a_full_cache_shows_each_store_and_eviction_once() {
    let (larder, value) = (Harness::new(), "x".repeat(200_000));
    let (watcher, client) = (watcher(&larder, "mutations evictions"), larder.memcached());
    for key in 0..100 {
        client.asks(&format!("set {key} 0 0 {}|{value}", value.len()), "STORED");
    }
    let (lines, evictions) = (watcher.watched(), client.stat("evictions") as usize);
    assert!(evictions > 0);
    assert_eq!(
        ["item_store", "eviction"].map(|kind| lines.iter().filter(|it| it.starts_with(kind)).count()),
        [100, evictions]
    );
}

#[test]
fn a_watcher_that_falls_behind_is_told_how_many_lines_it_lost() {
    let larder = Harness::new();
    let (watcher, client) = (watcher(&larder, ""), larder.memcached());
    client.asks(&format!("get{}", " k".repeat(5000)), "END");
    let lost = 5000 - watcher.watched().len() as u64;
    assert!((3000..4500).contains(&lost) && !watcher.is_closed(), "{lost}");
    client.asks("mg last", "EN");
    assert_eq!(
        watcher.watched(),
        [&format!("skipped={lost}"), "item_get key=last status=not_found clsid=0 cfd=8 size=0"]
    );
    assert_eq!(["log_watcher_skipped", "log_watcher_sent"].map(|name| client.stat(name)), [lost, 5001 - lost]);
}

#[test]
fn watchers_are_limited_and_can_be_forbidden() {
    let larder = Harness::new();
    let mut watchers: Vec<_> = (0..20).map(|_| watcher(&larder, "fetchers sysevents")).collect();
    let client = larder.memcached();
    client.asks("watch", "WATCHER_TOO_MANY log watcher limit reached");
    watchers.pop();
    assert_eq!(client.stat("log_watchers"), 19);
    client.asks("watch", "OK");
    Harness::with("memcached-watch no").memcached().asks("watch", "CLIENT_ERROR watch commands not allowed");
}
