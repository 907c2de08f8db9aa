//! memcached's commands for tuning, and the groups of `stats`.

use super::{Harness, SECOND, lines};

#[test]
fn the_tuning_commands_are_checked_as_in_memcached() {
    let client = Harness::new().memcached();
    let accepted = "lru_crawler enable,lru_crawler disable,lru_crawler crawl all,lru_crawler sleep 1000000,\
        lru_crawler tocrawl 0,lru mode flat,lru temp_ttl -1,lru tune 10 20 0.1 2,slabs automove 2,slabs automove ratio .5";
    for request in accepted.split(',') {
        client.asks(request, "OK");
    }
    for request in
        "lru_crawler,lru_crawler x,lru mode x,lru tune 1 2,lru temp_ttl x,slabs x,slabs automove 3".split(',')
    {
        client.asks(request, "ERROR");
    }
    client.asks("lru_crawler sleep 1000001", "CLIENT_ERROR sleep must be one second or less");
    client.asks("lru_crawler crawl 64", "BADCLASS invalid class id");
    client.asks("lru tune 50 40 0.1 2", "ERROR hot and warm pcts must not exceed 80");
    client.asks("slabs reassign 1 2", "NOSPARE source class has no spare pages");
    client.asks("slabs reassign 1 1|slabs automove 1 noreply", "SAME src and dst class are identical");
}

#[test]
fn cache_memlimit_sets_maxmemory() {
    let larder = Harness::new();
    let client = larder.memcached();
    client.asks("cache_memlimit 32|cache_memlimit 24 noreply", "OK");
    client.asks("cache_memlimit 7", "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m");
    client.asks("cache_memlimit 15", "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 16m");
    client.asks("cache_memlimit 1000000001", "MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes");
    let reply = client.sends(lines("cache_memlimit 1000000000")).reply();
    assert!(reply.starts_with("MEMLIMIT_ADJUST_FAILED ") && reply.contains("out of range"), "{reply}");
    client.asks("cache_memlimit|cache_memlimit -1|cache_memlimit x noreply", "ERROR|ERROR");
    assert_eq!(client.stat("limit_maxbytes"), 24 << 20);
    larder.resp().says("CONFIG GET maxmemory").hears("*2\r\n$9\r\nmaxmemory\r\n$8\r\n25165824\r\n");
}

#[test]
fn the_operators_commands_need_the_password() {
    let client = Harness::with("requirepass secret").memcached();
    for request in ["cache_memlimit 32", "watch", "lru_crawler metadump all", "stats cachedump 1 0", "stats conns"] {
        client.asks(request, "CLIENT_ERROR unauthenticated");
    }
}

#[test]
fn all_items_are_shown_as_one_class() {
    let larder = Harness::new();
    let client = larder.memcached();
    client.asks("stats items|set a 0 0 1|x|set b 0 0 1|x|mg a", "END|STORED|STORED|HD");
    larder.advance(9 * SECOND);
    assert!(client.sends(lines("stats items")).reply().starts_with(&lines("STAT items:1:number 2|STAT items:1:age 9")));
    let slabs = client.sends(lines("stats slabs")).reply();
    for line in ["1:total_pages 1", "1:used_chunks 2", "1:get_hits 1", "1:cmd_set 2", "active_slabs 1"] {
        assert!(slabs.contains(&format!("STAT {line}\r\n")), "{slabs}");
    }
}

#[test]
fn stats_conns_shows_each_connection() {
    let larder = Harness::new();
    let (watcher, client) = (larder.memcached(), larder.memcached());
    watcher.asks("watch", "OK");
    larder.advance(3 * SECOND);
    let ends = "STAT 8:addr tcp:127.0.0.1:50000|STAT 8:listen_addr tcp:127.0.0.1:6379";
    let [first, second] =
        ["watch", "parse_cmd"].map(|state| format!("{ends}|STAT 8:state conn_{state}|STAT 8:secs_since_last_cmd 3"));
    client.asks("stats conns", &format!("{first}|{second}|END"));
}

#[test]
fn stats_detail_counts_by_prefix_while_it_is_on() {
    let client = Harness::new().memcached();
    client.asks("get a:early|stats detail on", "END|OK");
    client.sends(lines("set a:1 0 0 1|x|add a:1 0 0 1|x|get a:2 a:1 plain b:1|delete b:1|mg CiA6 b")).reply();
    let dump =
        "PREFIX %0A%20 get 1 hit 0 set 0 del 0|PREFIX a get 2 hit 1 set 2 del 0|PREFIX b get 1 hit 0 set 0 del 1";
    client.asks("stats detail off|get a:late|stats detail dump", &format!("OK|END|{dump}|END"));
    client.asks("stats reset|stats detail dump", "RESET|END");
    client.says("stats detail\r\n").hears("CLIENT_ERROR usage: stats detail on|off|dump\r\n");
}

#[test]
fn the_table_of_prefixes_is_bounded() {
    let client = Harness::with("memcached-prefix-delimiter /").memcached();
    let keys: String = (0..2000).map(|number| format!(" {number}/k")).collect();
    client.asks(&format!("get{keys} 0/again"), "END");
    let dump = client.sends(lines("stats detail dump")).reply();
    assert!(dump.starts_with("PREFIX 0 get 2 ") && (400..600).contains(&dump.lines().count()), "{dump}");
}
