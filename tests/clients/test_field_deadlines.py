"""Hashes whose fields have deadlines, as they pass between Larder and each of Redis 8 and Valkey."""

from contextlib import closing
from itertools import product
from random import Random

import pytest
import redis
from conftest import BINARY, eventually
from differential.grammar import expand
from replication.nodes import ON_DISK, starter
from test_differential import Connection, commands
from test_dumps import STRICT
from test_import_export import FAR_FUTURE, larder_on, real_redis

NEWER = pytest.mark.parametrize("peer", ["redis8", "valkey"], indirect=True)
TARGETS = {"redis8": "redis-8.8", "valkey": "valkey-9.1"}

WRITES = """
HSETEX key [FNX|FXX] [PX life|PXAT (1|FAR)|KEEPTTL] FIELDS 2 field 1 field 2
HSET key (field 3)...
HPEXPIRE key life [NX|XX|GT|LT] FIELDS 2 field field
HPEXPIREAT key (1|FAR) FIELDS 1 field
HGETEX key (PX life|PXAT 1|PERSIST) FIELDS 2 field field
(HPERSIST|HGETDEL) key FIELDS 1 field
(HINCRBY|HINCRBYFLOAT) key field 1
COPY key key REPLACE
""".strip().splitlines()
WORDS = {"key": ["hash:3", "hash:700", "new"], "field": range(6), "life": [1, 3, 10**9]}


def fill(client):
    """Stores a packed hash, a large one and one that takes several parts of a snapshot. A third of the fields last."""
    for size in (3, 700, 6000):
        client.hset(f"hash:{size}", mapping=dict.fromkeys(range(size), 1234567890))
        for first in (1, 2):
            fields = range(first, size, 3)
            client.execute_command("HPEXPIREAT", f"hash:{size}", FAR_FUTURE + first, "FIELDS", len(fields), *fields)


def contents(client):
    found = {}
    for key in set(client.scan_iter()):
        if fields := client.hgetall(key):
            deadlines = client.execute_command("HPEXPIRETIME", key, "FIELDS", len(fields), *fields)
            found[key] = sorted(zip(fields.items(), deadlines, strict=True))
    return found


@NEWER
def test_dumps_and_payloads_go_both_ways(tmp_path, run, start_larder, peer):
    dump, data, larder = tmp_path / "dump.rdb", tmp_path / "data", start_larder("--dump-target", TARGETS[peer])
    with real_redis(tmp_path, *STRICT) as connect, redis.Redis(larder.host, larder.port, protocol=2) as own:
        fill(connect())
        expected = contents(connect())
        connect().save()
        for source, target in (connect(), own), (own, connect()):
            for key in expected:
                target.restore(key, 0, source.dump(key), replace=True)
            assert contents(target) == expected
    run(BINARY, "import", dump, "--data-dir", data)
    assert "3 of them are hashes" in run(BINARY, "export", dump, "--data-dir", data, "--dump-target", TARGETS[peer])
    with larder_on(data) as copy, real_redis(tmp_path, *STRICT) as real:
        assert contents(copy()) == contents(real()) == expected


def test_redis_7_is_given_the_fields_without_their_deadlines(tmp_path, run):
    with larder_on(tmp_path / "data") as connect:
        fill(connect())
    flags = "--data-dir", tmp_path / "data", "--dump-target", "redis-7.0"
    assert "the deadlines were left out" in run(BINARY, "export", tmp_path / "dump.rdb", *flags)
    with real_redis(tmp_path, *STRICT) as connect:
        assert connect().hlen("hash:700") == 700


@NEWER
@pytest.mark.parametrize("kinds", [("peer", "larder"), ("larder", "peer")], ids="-to-".join)
def test_a_replica_gets_deadlines_in_the_snapshot_and_in_the_stream(tmp_path, peer, kinds):
    random = Random(f"fields {peer}")
    with starter(tmp_path) as start:
        primary, replica = (start(kind, **(ON_DISK if kind == "larder" else {})) for kind in kinds)
        source, copy = primary.connect(), replica.connect()
        fill(source)
        replica.follow(primary)
        replica.catch_up(primary)
        assert contents(copy) == contents(source)
        source.restore("restored", 0, source.dump("hash:700"))
        for template in random.choices(WRITES, k=600):
            [words] = expand(template.replace("FAR", str(FAR_FUTURE)), lambda rule: random.choice(WORDS[rule]), random)
            # A Redis 8.8 replica that lags past a field's deadline ignores its PERSIST, from a Redis primary too.
            if (kinds[1], peer) == ("peer", "redis8") and ("HPERSIST" in words or "PERSIST" in words):
                primary.call("HPEXPIREAT", words[1], FAR_FUTURE, "XX", *words[words.index("FIELDS") :])
            if words[:2] != ["COPY", words[2]]:
                primary.call(*words)
        source.execute_command("HSETEX", "brief", "PX", 1, "FIELDS", 1, "f", "v")
        eventually(lambda: contents(copy) == contents(source) and copy.dbsize() == len(contents(source)))
        assert primary.full_syncs() == 1


@pytest.mark.parametrize("peer", ["valkey"], indirect=True)
def test_hsetex_tests_the_key_as_valkey_does(tmp_path, larder, peer):
    with real_redis(tmp_path) as connect:
        addresses = connect().get_connection_kwargs()["path"], (larder.host, larder.port)
        with closing(Connection(addresses[0])) as valkey, closing(Connection(addresses[1])) as own:
            for before, of_key, of_fields in product(
                ["PING", "HSET h a 0", "HSET h b 0"], ["NX", "XX"], ["", "FNX", "FXX"]
            ):
                request = commands("DEL h", before, f"HSETEX h {of_key} {of_fields} FIELDS 1 a 1", "HMGET h a b")
                assert own.ask(request) == valkey.ask(request), request
