"""MIGRATE between Larder and real servers, and DEBUG beside Redis 8's."""

import random
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
from conftest import TIMEOUT, eventually, free_ports, put_first_on_path, redis_socket

DEBUG = ("--enable-debug-command", "yes")


def connect(**address):
    client = redis.Redis(**address, socket_timeout=TIMEOUT, retry=redis.retry.Retry(redis.backoff.NoBackoff(), 0))
    client.response_callbacks.clear()
    return client


def outcome(client, *command):
    try:
        return client.execute_command(*command)
    except redis.ResponseError as error:
        return str(error)


def fill(client, rng):
    def words():
        count = 2 * rng.choice([1, 5, 300])
        return [rng.choice([rng.randrange(-999, 999), rng.randbytes(rng.randrange(90))]) for _ in range(count)]

    for n in range(4):
        client.set(f"string{n}", words()[0], ex=rng.choice([None, 1000]))
        client.rpush(f"list{n}", *words())
        client.sadd(f"set{n}", *words())
        client.hset(f"hash{n}", items=words())
        client.zadd(f"zset{n}", {word: rng.randrange(-99, 99) / 8 for word in words()})
        client.execute_command("XADD", f"stream{n}", "5-1", *words())
    return sorted(client.keys())


@pytest.fixture
def real(tmp_path, request, monkeypatch):
    """Redis 8, or the peer that the test asks for, with the port that it listens on."""
    if "peer" in request.fixturenames:
        request.getfixturevalue("peer")
    else:
        put_first_on_path("redis8", monkeypatch)
    (port,) = free_ports(1)
    with redis_socket(tmp_path, "--bind", "127.0.0.1", "--port", str(port), *DEBUG) as path:
        yield connect(unix_socket_path=path), port


def test_every_type_goes_to_a_real_server_and_comes_back(start_larder, real, peer):
    server, (theirs, port) = start_larder("--maxmemory", "64mb", "--requirepass", "ours", *DEBUG), real
    ours = connect(port=server.port, password="ours")
    keys = fill(ours, random.Random(1))
    digest = ours.execute_command("DEBUG", "DIGEST")
    theirs.config_set("requirepass", "theirs")
    assert "WRONGPASS" in outcome(ours, "MIGRATE", server.host, port, keys[0], 0, 60000, "AUTH", "wrong")
    ours.migrate(server.host, port, keys, 0, 60000, auth="theirs")
    assert (ours.dbsize(), theirs.execute_command("DEBUG", "DIGEST")) == (0, digest)
    theirs.execute_command("MIGRATE", server.host, server.port, "", 0, 60000, "AUTH2", "default", "ours", "KEYS", *keys)
    assert (theirs.dbsize(), ours.execute_command("DEBUG", "DIGEST")) == (0, digest)


def test_the_deadlines_of_fields_go_to_redis_8(start_larder, real):
    server, (theirs, port) = start_larder("--maxmemory", "64mb", *DEBUG), real
    ours = connect(port=server.port)
    ours.hset("h", mapping={"a": 1, "b": 2})
    ours.hexpireat("h", 4_000_000_000, "a")
    ours.migrate(server.host, port, "h", 0, 60000, copy=True)
    assert theirs.hexpiretime("h", "a", "b") == [4_000_000_000, -1]
    assert ours.execute_command("DEBUG", "DIGEST") == theirs.execute_command("DEBUG", "DIGEST")


def test_random_migrations_end_as_in_redis(start_larder, real):
    sources = [connect(port=start_larder("--maxmemory", "64mb").port), real[0]]
    targets = [start_larder("--maxmemory", "64mb") for _ in sources]
    clients, rng = [connect(port=target.port) for target in targets], random.Random(1)
    for _ in range(400):
        key, other = rng.sample("abcd", 2)
        options = rng.sample([["COPY"], ["REPLACE"], ["REPLACE"], ["KEYS", key, other]], rng.randrange(3))
        options += rng.choices([[], ["AUTH"], ["AUTH2", "x"], ["odd"]], [20, 1, 1, 1])
        rest = [
            rng.choice([key, ""]),
            rng.choices([0, "x"], [20, 1])[0],
            60000,
            *(it for words in options for it in words),
        ]
        value, results = rng.randrange(99), []
        for source, target, client in zip(sources, targets, clients, strict=True):
            source.set(other, value)
            results.append([outcome(source, "MIGRATE", target.host, target.port, *rest)])
            results[-1] += [source.mget(*"abcd"), client.mget(*"abcd"), client.delete(other)]
        assert results[0] == results[1], rest


def test_a_silent_target_holds_up_only_its_own_keys(start_larder):
    server = start_larder("--maxmemory", "64mb", "--threads", 1)
    mover, other = (connect(port=server.port, single_connection_client=True) for _ in range(2))
    mover_id = mover.client_id()
    mover.set("k", "v")
    with socket.create_server((server.host, 0)) as target, ThreadPoolExecutor(1) as threads:
        migrate = ["MIGRATE", *target.getsockname(), "k", 0]
        moving = threads.submit(outcome, mover, *migrate, 1000 * TIMEOUT)
        with target.accept()[0]:
            assert other.incr("n") == 1
            other.client_kill_filter(_id=mover_id)
            assert moving.result().startswith("IOERR")
        assert outcome(other, *migrate, 10).startswith("IOERR error or timeout")
    assert outcome(other, *migrate, 10) == "IOERR error or timeout writing to target instance"
    assert other.get("k") == b"v"


def test_the_removal_is_logged_and_replicated(start_larder, larder, tmp_path):
    server = start_larder("--maxmemory", "64mb", "--data-dir", tmp_path / "data", "--max-items", 2)
    replica = connect(port=start_larder("--maxmemory", "64mb", "--replicaof", f"{server.host}:{server.port}").port)
    source, target = connect(port=server.port), connect(port=larder.port)
    source.mset(dict.fromkeys("abcdef", "v"))
    eventually(lambda: outcome(replica, "INFO", "keyspace").count(b"keys=6"))
    source.migrate(larder.host, larder.port, ["a", "b"], 0, 60000)
    target.client_kill_filter(_type="normal", skipme=True)
    source.pipeline().migrate(larder.host, larder.port, "c", 0, 60000).delete("d").execute()
    source.eval("return redis.call('MIGRATE', ARGV[1], ARGV[2], 'e', 0, 60000)", 0, larder.host, larder.port)
    eventually(lambda: replica.keys() == [b"f"])
    server.kill()
    server.restart()
    assert (connect(port=server.port).keys(), sorted(target.keys())) == ([b"f"], [b"a", b"b", b"c", b"e"])


@pytest.mark.parametrize("version", [2, 3])
def test_debug_replies_as_redis_does(start_larder, real, version):
    kinds = "string integer double bignum null array set map attrib push verbatim true false odd"
    requests = [f"PROTOCOL {kind}" for kind in kinds.split()]
    requests += ["POPULATE 5", "POPULATE 9 p 3", "POPULATE 3 q 20", "POPULATE x", "POPULATE 1 a -1", "POPULATE 1 a 1 1"]
    requests += [
        "DIGEST",
        "DIGEST-VALUE p:1 absent",
        "DIGEST x",
        "OBJECT absent",
        "ERROR ODD",
        "LOG x",
        "SLEEP x",
        "JMAP",
    ]
    session = f"HELLO {version}\r\nECHO start\r\n" + "".join(f"DEBUG {it}\r\n" for it in requests) + "QUIT\r\n"
    replies = []
    for port in (start_larder("--maxmemory", "64mb", *DEBUG).port, real[1]):
        with socket.create_connection(("127.0.0.1", port), TIMEOUT) as connection:
            connection.sendall(session.encode())
            replies.append(connection.makefile("rb").read().partition(b"start")[2].splitlines())
    assert replies[0] == replies[1]
    assert len(replies[0]) > len(requests)
