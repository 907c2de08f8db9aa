"""The memcached protocols, through pymemcache and libmemcached's memccapable."""

from contextlib import closing

import pytest
import redis
from pymemcache import serde
from pymemcache.client.base import Client


@pytest.fixture
def client(larder):
    options = {"serde": serde.pickle_serde, "default_noreply": False, "timeout": 60}
    with closing(Client((larder.host, larder.memcached_port), **options)) as client:
        yield client


@pytest.mark.parametrize("protocol", ["-a", "-b"], ids=["text", "binary"])
def test_memccapable(larder, run, protocol):
    assert "All tests passed" in run("memccapable", "-h", larder.host, "-p", larder.memcached_port, "-t", 60, protocol)


def test_flags_bring_each_type_back(client):
    values = {"bytes": bytes(range(256)) * 1000, "text": "é", "number": 7, "object": {"a": [1, 2]}}
    assert client.set_many(values, expire=1000) == []
    assert client.get_many([*values, "absent"]) == values


def test_conditional_writes(client):
    assert not client.replace("k", b"1")
    assert client.add("k", b"1")
    assert not client.add("k", b"2")
    assert client.append("k", b"0")
    assert client.incr("k", 5) == 15
    assert client.decr("k", 100) == 0
    assert client.touch("k", -1)
    assert not client.delete("k")


def test_noreply_stays_in_step(client):
    for n in range(1000):
        client.set(f"key:{n}", n, noreply=True)
    assert client.get("key:999") == 999
    assert client.stats()[b"curr_items"] == 1000
    assert client.flush_all()
    assert client.get("key:999") is None


def test_a_write_by_a_redis_client_is_seen_and_makes_a_token_stale(client, larder):
    client.set("k", b"first")
    _, token = client.gets("k")
    with redis.Redis(larder.host, larder.port) as other:
        assert other.getset("k", "second") == b"first"
    assert not client.cas("k", b"third", token)
    value, token = client.gets("k")
    assert value == b"second"
    assert client.cas("k", b"third", token)
