"""Cluster clients against a primary and a replica, and the shapes of the replies against a real cluster's."""

from pathlib import Path

import pytest
import redis
from conftest import eventually, free_ports
from redis.cluster import LoadBalancingStrategy, RedisCluster

FLAGS = ("--maxmemory", "64mb", "--threads", 2, "--cluster-enabled", "yes")


def ask(port, *command, protocol=2):
    """The reply as it was sent, without the client's parsing."""
    connection = redis.Connection(host="127.0.0.1", port=port, protocol=protocol, decode_responses=True)
    try:
        connection.send_command(*command)
        return connection.read_response()
    finally:
        connection.disconnect()


def serving(port):
    """The ports and ids in CLUSTER SLOTS, the primary's first."""
    return [(node[1], node[2]) for node in ask(port, "CLUSTER", "SLOTS")[0][2:]]


@pytest.fixture
def ports(start_larder):
    primary = start_larder(*FLAGS)
    replica = start_larder(*FLAGS, "--replicaof", f"localhost:{primary.port}")
    eventually(lambda: len(serving(primary.port)) == 2)
    return primary.port, replica.port


def test_redis_cli_follows_a_redirection(ports, run):
    assert run("redis-cli", "-p", ports[1], "set", "foo", "1").strip() == f"MOVED 12182 127.0.0.1:{ports[0]}"
    assert run("redis-cli", "-c", "-p", ports[1], "incr", "foo").strip() == "1"
    assert "All 16384 slots covered" in run("redis-cli", "--cluster", "check", f"127.0.0.1:{ports[0]}")


@pytest.mark.parametrize("protocol", [2, 3])
def test_redis_py_reads_from_the_replica_and_follows_a_failover(ports, protocol):
    strategy = LoadBalancingStrategy.ROUND_ROBIN_REPLICAS
    with RedisCluster("127.0.0.1", ports[1], protocol=protocol, load_balancing_strategy=strategy) as client:
        pipeline = client.pipeline()
        for n in range(100):
            pipeline.set(f"key:{n}", n)
        assert all(pipeline.execute())
        assert client.eval("return redis.call('incr', KEYS[1])", 1, "count") == 1
        assert client.zunionstore("{a}all", ["{a}1", "{a}2"]) == 0
        eventually(lambda: client.get("count") == b"1")
        assert "cmdstat_get:" in ask(ports[1], "INFO", "commandstats")
        before = serving(ports[0])
        assert serving(ports[1]) == before
        assert ask(ports[0], "FAILOVER") == "OK"
        eventually(lambda: serving(ports[0]) == serving(ports[1]) == before[::-1])
        assert client.incr("count") == 2
        assert client.get_primaries()[0].port == ports[1]
        assert client.pipeline(transaction=True).incr("count").incr("count").execute() == [3, 4]
        assert len(list(client.scan_iter())) == 101


def test_ioredis_finds_the_primary_from_the_replica(ports, run):
    assert run("node", Path(__file__).parent / "applications/cluster_app.js", ports[1]) == "one two\n"
    assert "cmdstat_mget:calls=1," in ask(ports[1], "INFO", "commandstats")


def shape(reply):
    if isinstance(reply, dict):
        return {name: shape(value) for name, value in reply.items() if name != "hostname"}
    return [shape(part) for part in reply] if isinstance(reply, list) else type(reply)


def test_the_replies_have_the_shapes_of_a_real_cluster(start_larder, spawn, tmp_path):
    ours, (theirs, bus) = start_larder(*FLAGS).port, free_ports(2)
    flags = ["--bind", "127.0.0.1", "--port", theirs, "--cluster-port", bus, "--dir", tmp_path]
    server = spawn("redis-server", *flags, "--cluster-enabled", "yes", "--cluster-announce-ip", "127.0.0.1")
    assert any("ready to accept connections" in line.lower() for line in server.stdout)
    ask(theirs, "CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    for command, protocol in [("SLOTS", 2), ("SLOTS", 3), ("SHARDS", 3), ("NODES", 3), ("INFO", 3), ("MYID", 2)]:
        replies = [shape(ask(port, "CLUSTER", command, protocol=protocol)) for port in (ours, theirs)]
        assert replies[0] == replies[1], command
    for key in ["", "foo", "{}", "{}{a}", "{a}{b}", "{{a}}", "a{", "}a{b}", "é"]:
        assert ask(ours, "CLUSTER", "KEYSLOT", key) == ask(theirs, "CLUSTER", "KEYSLOT", key)
