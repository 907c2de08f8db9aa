//! memcached and Redis clients share one keyspace.

use super::Harness;

#[test]
fn each_reads_what_the_other_wrote() {
    let larder = Harness::new();
    let (memcached, redis) = (larder.memcached(), larder.resp());
    memcached.asks("set k 7 60 3|100|decr k 99", "STORED|1");
    redis.says("GET k").hears("$1\r\n1\r\n").says("TTL k").hears(":60\r\n");
    redis.says("SET k new EX 5").hears("+OK\r\n");
    memcached.asks("mg k f t v", "VA 3 f0 t5|new");
}

#[test]
fn any_redis_write_makes_a_token_stale() {
    let larder = Harness::new();
    let (memcached, redis) = (larder.memcached(), larder.resp());
    for write in ["SET k 1", "INCR k", "APPEND k 0", "EXPIRE k 100"] {
        let token = memcached.asks("set k 0 0 1|1", "STORED").token("k");
        redis.says(write);
        memcached.asks(&format!("cas k 0 0 1 {token}|x"), "EXISTS");
    }
}

#[test]
fn a_collection_is_a_miss_that_writes_replace_and_deletes_remove() {
    let larder = Harness::new();
    let (memcached, redis) = (larder.memcached(), larder.resp());
    redis.says("HSET h f v").hears(":1\r\n");
    memcached.asks("get h|gats 9 h|mg h T9|me h|touch h 9|incr h 1", "END|END|EN|EN|NOT_FOUND|NOT_FOUND");
    memcached.asks("replace h 0 0 1|x|append h 0 0 1|x|cas h 0 0 1 1|x", "NOT_STORED|NOT_STORED|NOT_FOUND");
    redis.says("TTL h").hears(":-1\r\n").says("TYPE h").hears("+hash\r\n");
    for (write, reply) in [("set h 0 0 1|x", "STORED"), ("add h 0 0 1|x", "STORED"), ("ma h N0", "HD")] {
        memcached.asks(write, reply);
        redis.says("TYPE h").says("DEL h").says("HSET h f v").hears("+string\r\n:1\r\n:1\r\n");
    }
    memcached.asks("delete h", "DELETED");
    redis.says("EXISTS h").hears(":0\r\n");
}

#[test]
fn only_database_zero_is_seen_and_flushed() {
    let larder = Harness::new();
    let redis = larder.resp();
    redis.says("SELECT 1").says("SET k v").hears("+OK\r\n+OK\r\n");
    larder.memcached().asks("get k|flush_all", "END|OK");
    redis.says("GET k").hears("$1\r\nv\r\n");
}
