"""redis-py, under both versions of RESP."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
from conftest import eventually
from redis.cache import CacheConfig
from redis.utils import str_if_bytes


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def client(request, larder):
    options = {"protocol": request.param, "db": 3, "client_name": "tests", "socket_timeout": 60}
    with redis.Redis(larder.host, larder.port, **options) as client:
        yield client


def test_strings_and_deadlines(client):
    every_byte = bytes(range(256)) * 4096
    assert client.set("k", every_byte, ex=1000)
    assert client.set("k", "other", nx=True) is None
    assert client.mget("k", "absent") == [every_byte, None]
    assert 0 < client.ttl("k") <= 1000
    assert client.persist("k")
    assert client.incrbyfloat("n", 1.5) == 1.5
    assert client.delete("k", "n", "absent") == 2


def test_hashes_and_scans(client):
    fields = {b"field:%d" % n: b"%d" % n for n in range(2000)}
    assert client.hset("h", mapping=fields) == len(fields)
    assert client.hgetall("h") == dict(client.hscan_iter("h")) == fields
    client.mset(fields)
    assert set(client.scan_iter("field:*")) == set(fields)


def test_a_long_pipeline_with_an_error_in_it(client):
    pipeline = client.pipeline(transaction=False)
    for _ in range(10_000):
        pipeline.incr("n")
    *counts, error, last = pipeline.hget("n", "field").get("n").execute(raise_on_error=False)
    assert counts == list(range(1, 10_001))
    assert "WRONGTYPE" in str(error)
    assert last == b"10000"


def test_a_pool_of_connections_loses_no_increment(client):
    with ThreadPoolExecutor(8) as threads:
        assert sorted(threads.map(client.incr, ["n"] * 1000)) == list(range(1, 1001))


def test_a_full_server_raises_the_out_of_memory_error(client):
    assert client.config_set("maxmemory-policy", "noeviction")
    assert client.config_get("maxmemory-*")["maxmemory-policy"] == "noeviction"
    with pytest.raises(redis.exceptions.OutOfMemoryError):
        for n in range(100):
            client.set(n, bytes(1 << 20))
    assert client.flushdb()
    assert client.set("k", "v")


def test_the_connection_describes_itself(client):
    about = client.client_info()
    assert (about["id"], about["name"], about["db"]) == (client.client_id(), "tests", 3)
    assert about["lib-ver"] == redis.__version__
    assert [entry["name"] for entry in client.client_list()] == ["tests"]


def test_info_parses(client):
    client.set("k", "v", ex=1000)
    info = client.info("everything")
    assert info["redis_version"].startswith("7.4.")
    assert 0 < info["used_memory"] <= info["maxmemory"] == 64 << 20
    assert (info["db3"]["keys"], info["db3"]["expires"], info["cmdstat_set"]["calls"]) == (1, 1, 1)


def test_the_command_table_parses(client):
    commands = client.command()
    assert len(commands) == client.command_count()
    assert [commands["mset"][field] for field in ("arity", "first_key_pos", "step_count")] == [-3, 1, 2]
    assert [str_if_bytes(key) for key in client.command_getkeys("MSET", "a", 1, "b", 2)] == ["a", "b"]


def test_the_clients_own_cache_follows_changes(client, larder):
    with redis.Redis(larder.host, larder.port, db=3, protocol=3, cache_config=CacheConfig()) as caching:
        client.set("k", "old")
        assert [caching.get("k") for _ in range(5)] == [b"old"] * 5
        assert client.info("commandstats")["cmdstat_get"]["calls"] == 1
        client.set("k", "new")
        eventually(lambda: caching.get("k") == b"new")
        client.flushdb()
        eventually(lambda: caching.get("k") is None)


def test_the_reports_on_memory_parse(client):
    client.set("k", "v")
    stats = client.memory_stats()
    assert stats["keys.count"] == 1
    assert stats["db.3"]["overhead.hashtable.main"] > 0


def test_shutdown(client, larder):
    client.shutdown()
    assert larder.process.wait(60) == 0
