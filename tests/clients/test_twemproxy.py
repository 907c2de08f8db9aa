"""The example configuration for twemproxy, over three servers."""

import socket
from pathlib import Path
from types import SimpleNamespace

import pymemcache
import pytest
import redis
from conftest import TIMEOUT, eventually, free_ports

EXAMPLE = Path(__file__).parents[2] / "deploy/twemproxy.yml"
HOST = "127.0.0.1"
ITEMS = {f"user:{n}": b"value %d" % n for n in range(3000)}


@pytest.fixture
def cluster(start_larder, spawn, tmp_path):
    nodes = [start_larder("--maxmemory", "32mb", "--threads", 1, "--data-dir", tmp_path / f"node{n}") for n in range(3)]
    redis_port, memcached_port, stats_port = free_ports(3)
    ports = {22121: redis_port, 22122: memcached_port}
    for number, node in enumerate(nodes):
        ports |= {6381 + number: node.port, 11221 + number: node.memcached_port}
    text = EXAMPLE.read_text()
    for example, free in ports.items():
        assert f"{HOST}:{example}" in text
        text = text.replace(f"{HOST}:{example}", f"{HOST}:{free}")
    (tmp_path / "twemproxy.yml").write_text(text)
    spawn("nutcracker", "--conf-file", tmp_path / "twemproxy.yml", "--stats-addr", HOST, "--stats-port", stats_port)
    for port in redis_port, memcached_port:
        eventually(lambda port=port: socket.create_connection((HOST, port))).close()
    # twemproxy knows neither HELLO nor CLIENT.
    through_resp = redis.Redis(HOST, redis_port, protocol=2, driver_info=None, retry=None)
    through_memcached = pymemcache.Client((HOST, memcached_port), default_noreply=False, timeout=TIMEOUT)
    return SimpleNamespace(nodes=nodes, redis=through_resp, memcached=through_memcached)


@pytest.fixture(params=["redis", "memcached"])
def filled(request, cluster):
    if request.param == "redis":
        assert cluster.redis.mset(ITEMS)
    else:
        assert cluster.memcached.set_many(ITEMS) == []
    return cluster


def assert_every_item_is_read(cluster):
    assert cluster.redis.mget([*ITEMS, "absent"]) == [*ITEMS.values(), None]
    assert cluster.memcached.get_many([*ITEMS, "absent"]) == ITEMS


def test_keys_spread_evenly_and_multi_gets_gather_them(filled):
    counts = [redis.Redis(HOST, node.port).dbsize() for node in filled.nodes]
    assert sum(counts) == len(ITEMS)
    assert counts == pytest.approx([len(ITEMS) / 3] * 3, rel=0.15)
    assert_every_item_is_read(filled)


def test_a_node_that_is_killed_comes_back_with_its_data(filled):
    victim, survivor, _ = filled.nodes
    lost, kept = (redis.Redis(HOST, node.port).randomkey().decode() for node in (victim, survivor))
    victim.kill()
    with pytest.raises(redis.ResponseError):
        filled.redis.get(lost)
    with pytest.raises(pymemcache.MemcacheServerError):
        filled.memcached.get(lost)
    assert filled.redis.get(kept) == filled.memcached.get(kept) == ITEMS[kept]

    victim.restart()
    assert_every_item_is_read(filled)
