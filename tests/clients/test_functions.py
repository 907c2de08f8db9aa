"""Libraries of functions against the real servers: replies, payloads, dump files and replication."""

import os
import random

import pytest
import redis
from conftest import BINARY
from replication.nodes import HOST, ON_DISK, starter

SEEDS = range(int(os.environ.get("SEEDS", "2")))
DIRECTIONS = pytest.mark.parametrize("kinds", [("peer", "larder"), ("larder", "peer")], ids="-to-".join)

FIRST_LINES = ["", "#!lua", "#!js name=a", "#!lua name=a-b", "#!lua name=a name=b", "#!LUA NAME='a'", "#!lua x=1"]
FLAGS = ["no-writes", "Allow-OOM", "allow-stale", "no-cluster", "allow-cross-slot-keys"]
BODIES = [
    "return {keys, args}",
    "calls = calls + 1 return calls",
    "return redis.call('incrby', keys[1], args[1])",
    "redis.setresp(3) return redis.pcall('hgetall', keys[1])",
    "return {map = {a = 1.5}}",
    "error('failed')",
    "return KEYS",
    "at_load.register_function('late', function() end)",
    "cjson.decode_array_with_array_mt(true) return cjson.encode(cjson.decode('[[],{}]'))",
]
BAD_REGISTRATIONS = [
    *("()", "('f')", "({}, 1)", "('f', 1)", "('f-', redis.log)", "{}", "{1}", "{[true] = 1}", "{function_name = {}}"),
    *("{function_name = 'f'}", "{callback = 1}", "{description = {}}", "{flags = 1}", "{flags = {'fast'}}"),
]
BAD_CODE = ["return +", "x = 1", "local _ = math", "redis.call('ping')"]


@pytest.fixture
def start_node(tmp_path):
    with starter(tmp_path) as start:
        yield start


def library(name, result=1, function=None):
    return f"#!lua name={name}\nredis.register_function('{function or name}', function() return {result} end)"


def sources(node):
    return sorted(fields[-1] for fields in node.call("FUNCTION", "LIST", "WITHCODE"))


def random_library(rng):
    lines = [f"#!lua name={rng.choice('abC')}" if rng.random() < 0.9 else rng.choice(FIRST_LINES)]
    lines.append("local calls, at_load = 0, redis")
    # With two names that are taken, it would be a matter of chance which of them the error names.
    for name in [rng.choice("fgh")] * rng.choice([0, *[1] * 12, 2]):
        callback = f"function(keys, args) {rng.choice(BODIES)} end"
        flags = ", ".join(map(repr, rng.sample(FLAGS, rng.randrange(3))))
        named = f"{{function_name = '{name}', callback = {callback}, flags = {{{flags}}}, description = 'why'}}"
        lines.append("redis.register_function" + rng.choice([named, f"('{name}', {callback})"]))
    if rng.random() < 0.25:
        lines.append(rng.choice([*BAD_CODE, *(f"redis.register_function{it}" for it in BAD_REGISTRATIONS)]))
    return "\n".join(lines)


def random_command(rng, payloads):
    def maybe(*words):
        return rng.choice([[], *([word] for word in words)])

    call = [rng.choice(["FCALL", "FCALL_RO"]), rng.choice("fgHx"), rng.choice([1] * 9 + [0, 3, -1, "x"]), "k", 2]
    subcommands = [
        *[["LOAD", *maybe("REPLACE", "replace", "REPLACE", "x"), random_library(rng)]] * 8,
        ["DELETE", rng.choice("abcC")],
        ["RESTORE", rng.choice(payloads), *maybe("APPEND", "REPLACE", "FLUSH", "x")],
        ["LIST", *maybe("WITHCODE", "x"), *rng.choice([[], ["LIBRARYNAME"], ["LIBRARYNAME", "[ac]"]])],
        rng.choice([["STATS"], ["KILL"], ["FLUSH", *maybe("SYNC", "x"), *maybe("x")]]),
    ]
    return call if rng.random() < 0.4 else ["FUNCTION", *rng.choice(subcommands)]


def reply_to(connection, command):
    connection.send_command(*command)
    try:
        reply = connection.read_response()
    except redis.ResponseError as error:
        return repr(error)
    return sorted(reply, key=repr) if command[1] == "LIST" else reply


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("peer", ["redis8"], indirect=True)
def test_replies_are_redis_s(peer, start_node, protocol, seed):
    nodes, rng, payloads = [start_node("peer"), start_node("larder")], random.Random(f"{protocol} {seed}"), [b"damaged"]
    for name, function in ["af", "bf", "Cg"]:
        nodes[0].call("FUNCTION", "LOAD", library(name, function=function))
        payloads.append(nodes[0].call("FUNCTION", "DUMP"))
        nodes[0].call("FUNCTION", "FLUSH")
    connections = [redis.Connection(HOST, node.port, protocol=protocol, driver_info=None) for node in nodes]
    for _ in range(800):
        command = random_command(rng, payloads)
        expected, found = (reply_to(connection, command) for connection in connections)
        assert found == expected, command
    for connection in connections:
        connection.disconnect()


@DIRECTIONS
def test_a_payload_goes_both_ways(peer, start_node, kinds):
    source, target = map(start_node, kinds)
    for code in library("short"), library("compressible", repr("ab" * 50_000)):
        source.call("FUNCTION", "LOAD", code)
    target.call("FUNCTION", "RESTORE", source.call("FUNCTION", "DUMP"))
    assert sources(target) == sources(source)
    assert target.call("FCALL", "compressible", 0) == b"ab" * 50_000


@DIRECTIONS
def test_a_replica_gets_libraries_in_the_full_sync_and_in_the_stream(peer, start_node, kinds):
    primary, replica = map(start_node, kinds)
    replica.call("FUNCTION", "LOAD", library("stale"))
    for code in library("a", function="f"), library("b", function="g"):
        primary.call("FUNCTION", "LOAD", code)
    payload = primary.call("FUNCTION", "DUMP")
    replica.follow(primary)
    for command in [
        ["STATS"],
        ["DELETE", "b"],
        ["LOAD", "REPLACE", library("a", function="g")],
        ["LOAD", library("b", function="f")],
        # Each of the two libraries now takes a function's name from the other.
        ["RESTORE", payload, "REPLACE"],
        ["FLUSH", "ASYNC"],
        ["LOAD", library("c")],
        ["RESTORE", payload, "FLUSH"],
    ]:
        primary.call("FUNCTION", *command)
        replica.catch_up(primary)
        assert sources(replica) == sources(primary), command
        assert replica.info("memory")["number_of_functions"] == primary.info("memory")["number_of_functions"]
    assert primary.full_syncs() == 1
    with pytest.raises(redis.ReadOnlyError):
        replica.call("FUNCTION", "FLUSH")


def test_a_confirmed_library_is_on_the_replica_and_survives_kills(start_node):
    primary, replica = (
        start_node("larder", sync_replicas=1, sync_replicas_timeout=600_000, **ON_DISK),
        start_node("larder", **ON_DISK),
    )
    replica.follow(primary)
    replica.catch_up(primary)
    primary.call("FUNCTION", "LOAD", library("f"))
    assert sources(replica) == [library("f").encode()]
    for node in replica, primary:
        node.kill()
        node.start()
        assert node.info("memory")["number_of_functions"] == "1"
        assert node.call("FCALL", "f", 0) == 1


def test_dump_files_carry_libraries_both_ways(peer, start_node, run, tmp_path):
    larder, real = start_node("larder"), start_node("peer")
    larder.call("FUNCTION", "LOAD", library("f", 7))
    larder.client.set("key", 1)
    larder.client.save()
    larder.kill()
    larder.start()
    assert larder.call("FCALL", "f", 0) == 7

    def assert_loaded_by_peer(make_dump):
        real.kill()
        (real.directory / "dump.rdb").unlink(missing_ok=True)
        make_dump(real.directory / "dump.rdb")
        real.start()
        assert (real.call("FCALL", "f", 0), real.client.dbsize()) == (7, 0)

    assert_loaded_by_peer(lambda dump: run("redis-cli", "-p", larder.port, "--functions-rdb", dump))
    real.client.save()
    run(BINARY, "import", real.directory / "dump.rdb", "--data-dir", tmp_path / "data")
    assert "sound libraries: 1," in run(BINARY, "check", tmp_path / "data")
    assert_loaded_by_peer(lambda dump: run(BINARY, "export", dump, "--data-dir", tmp_path / "data"))
