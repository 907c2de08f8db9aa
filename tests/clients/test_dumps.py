"""Boundary cases of the dump format, against the redis-server on PATH, which may be Redis 7.0, Redis 8 or Valkey."""

import socket
import subprocess

import pytest
import redis
from conftest import BINARY, TIMEOUT, Larder, eventually, free_ports
from test_import_export import FAR_FUTURE, READERS, contents, fill, larder_on, real_redis, refusal

# Lengths at which an encoding changes: in RDB's length prefixes, and in a listpack element's header and trailing size.
LENGTHS = sorted({max(0, edge + step) for edge in (0, 20, 64, 128, 4096, 8192, 16384) for step in range(-7, 2)})
LENGTHS += [(1 << 21) - 7, (1 << 21) - 6, (1 << 21) - 5]
NUMBERS = [sign * (1 << bits) + step for bits in (7, 12, 15, 23, 31, 63) for sign in (1, -1) for step in (-1, 0, 1)]
COUNTS = [edge + step for edge in (64, 100, 128, 512, 16384) for step in (-1, 0, 1)]


def fill_edges(client):
    pipeline = client.pipeline(transaction=False)
    texts = {f"len:{length}": b"x" * length for length in LENGTHS} | {f"int:{n}": str(n) for n in NUMBERS}
    for name, text in texts.items():
        pipeline.set(f"string:{name}", text).rpush(f"list:{name}", "a", text, "b").sadd(f"set:{name}", text, 1)
        pipeline.hset(f"hash:{name}", mapping={text: "v", "f": text}).zadd(f"zset:{name}", {text: 1, "m": 2})
        for number, fields in enumerate([{"f": text}, {"f": "v"}, {text: "v"}], 1):
            pipeline.xadd(f"stream:{name}", fields, id=f"{number}-1")
    for count in COUNTS:
        members = dict.fromkeys(range(count), 1)
        pipeline.rpush(f"list:{count}", *members).sadd(f"set:{count}", *members).zadd(f"zset:{count}", members)
        pipeline.hset(f"hash:{count}", mapping=members)
        for number in range(count if count < 1000 else 0):
            pipeline.xadd(f"stream:{count}", {"f": number}, id=f"1-{number}")
    # A listpack stops counting its elements at 65,535. Each such entry has nine besides its names and values.
    for count in (32762, 32763, 32764):
        pipeline.xadd(f"stream:fields:{count}", dict.fromkeys(range(count), 1), id="1-1")
    pipeline.execute()


def target_for(client):
    """Picks the --dump-target for this server, by how it encodes the size of a listpack element of 16,383 bytes."""
    client.config_set("rdbcompression", "no")
    client.xadd("probe", {"f": "x" * 16378})
    dump = client.dump("probe")
    client.delete("probe")
    client.config_set("rdbcompression", "yes")
    return "redis-8.8" if b"x\x7f\xff" in dump else "redis-7.0"


def copy_all(source, target):
    for key in source.scan_iter():
        target.restore(key, 0, source.dump(key), replace=True)
        read = READERS[source.type(key)]
        assert read(target, key) == read(source, key), key


STRICT = ("--sanitize-dump-payload", "yes")
# These flags make Redis keep long elements in listpacks too.
PACKED = ("--hash-max-listpack-value", "4000000", "--zset-max-listpack-value", "4000000")


@pytest.mark.parametrize("flags", [STRICT, STRICT + PACKED])
def test_payloads_at_every_edge_go_both_ways(tmp_path, start_larder, flags):
    with real_redis(tmp_path, *flags) as connect:
        real = connect()
        server = start_larder("--dump-target", target_for(real))
        larder = redis.Redis(server.host, server.port, protocol=2)
        fill_edges(real)
        copy_all(real, larder)
        real.flushall()
        copy_all(larder, real)


def test_files_at_every_edge_go_both_ways(tmp_path, run):
    dump, data = tmp_path / "dump.rdb", tmp_path / "data"
    with real_redis(tmp_path, *PACKED) as connect:
        target = target_for(connect())
        fill_edges(connect())
        expected = contents(connect)
        connect().save()
    run(BINARY, "import", dump, "--data-dir", data)
    with larder_on(data) as connect:
        assert contents(connect) == expected
    assert "2 of them are streams" in run(BINARY, "export", dump, "--data-dir", data, "--dump-target", target)
    with real_redis(tmp_path, *STRICT) as connect:
        assert contents(connect) == expected


@pytest.mark.parametrize("diskless", ["yes", "no"])
def test_what_redis_cli_writes_to_standard_output_is_imported(tmp_path, run, diskless):
    with real_redis(tmp_path, "--repl-diskless-sync", diskless, "--repl-diskless-sync-delay", "0") as connect:
        fill(connect)
        expected = contents(connect)
        command = ["redis-cli", "-s", tmp_path / "redis.sock", "--rdb", "-"]
        dump = subprocess.run(command, stdout=subprocess.PIPE, timeout=TIMEOUT, check=True).stdout
    (tmp_path / "saved").write_bytes(dump)
    run(BINARY, "import", tmp_path / "saved", "--data-dir", tmp_path / "file")
    subprocess.run([BINARY, "import", "-", "--data-dir", tmp_path / "pipe"], input=dump, timeout=TIMEOUT, check=True)
    for directory in ("file", "pipe"):
        with larder_on(tmp_path / directory) as connect:
            assert contents(connect) == expected


def test_empty_collections_are_skipped_as_redis_skips_them(tmp_path, run):
    listpack, ziplist = b"\x07\x07\0\0\0\0\0\xff", b"\x0b\x0b\0\0\0\x0a\0\0\0\0\0\xff"
    values = [(encoding, b"\0") for encoding in (1, 2, 3, 4, 5, 14, 18)]
    values += [(10, ziplist), (12, ziplist), (13, ziplist), (14, b"\x01" + ziplist)]
    values += [(16, listpack), (17, listpack), (18, b"\x01\x02" + listpack)]
    # Each empty collection has a deadline, which must not carry over to the key after it.
    deadline = b"\xfc" + (1 << 42).to_bytes(8, "little")
    empty = b"".join(deadline + bytes([encoding, 1, 65 + n]) + value for n, (encoding, value) in enumerate(values))
    (tmp_path / "dump.rdb").write_bytes(b"REDIS0010" + empty + b"\0\x04kept\x01v\xff" + bytes(8))
    report = run(BINARY, "import", tmp_path / "dump.rdb", "--data-dir", tmp_path / "data")
    assert f"left out {len(values)} empty collections" in report
    with real_redis(tmp_path) as real, larder_on(tmp_path / "data") as larder:
        assert contents(larder) == contents(real) == {(0, b"kept"): (b"v", -1)}


def fill_newer(client, peer):
    """Stores what only newer servers can, as far as Larder keeps it."""
    if peer != "on-path":
        for key, value in [("persisted:packed", "v"), ("persisted:table", "v" * 100)]:
            client.hset(key, mapping={"f": value, "g": 1})
            client.execute_command("HPEXPIREAT", key, FAR_FUTURE, "FIELDS", 1, "f")
            client.execute_command("HPERSIST", key, "FIELDS", 1, "f")
    if peer == "redis8":
        client.execute_command("XADD", "stream:3", "IDMP", "producer", "message", "*", "f", "v")


@pytest.mark.parametrize(
    "flags", [("--maxmemory-policy", "allkeys-lru"), ("--maxmemory-policy", "allkeys-lfu", "--rdbcompression", "no")]
)
def test_each_server_gives_and_takes_every_type(tmp_path, run, larder, peer, flags):
    dump, data = tmp_path / "dump.rdb", tmp_path / "data"
    with real_redis(tmp_path, *STRICT, *flags) as connect:
        fill(connect)
        fill_newer(connect(), peer)
        expected = contents(connect)
        connect().save()
        client = redis.Redis(larder.host, larder.port, protocol=2)
        copy_all(connect(), client)
        copy_all(client, connect())
    run(BINARY, "import", dump, "--data-dir", data)
    run(BINARY, "export", dump, "--data-dir", data)
    with larder_on(data) as copy, real_redis(tmp_path, *STRICT) as real:
        assert contents(copy) == contents(real) == expected


def test_a_dump_of_a_cluster_node_is_imported(tmp_path, run, peer):
    # With no port of its own, the node needs one for its bus.
    flags = ["--cluster-enabled", "yes", "--bind", "127.0.0.1", "--cluster-port", str(free_ports(1)[0])]
    with real_redis(tmp_path, *flags) as connect:
        client = connect()
        client.execute_command("CLUSTER ADDSLOTSRANGE", 0, 16383)
        eventually(lambda: client.execute_command("CLUSTER INFO")["cluster_state"] == "ok")
        for key in range(100):
            client.set(key, "v", pxat=FAR_FUTURE)
        client.save()
    assert "Imported 100 keys" in run(BINARY, "import", tmp_path / "dump.rdb", "--data-dir", tmp_path / "data")


def ask_memcached(directory, request):
    server = Larder("--data-dir", directory)
    try:
        with socket.create_connection((server.host, server.memcached_port), TIMEOUT) as connection:
            connection.sendall(request)
            return connection.makefile("rb").readline()
    finally:
        server.stop()


def test_flags_survive_an_export_that_each_server_loads(tmp_path, run, peer):
    dump, first, second = tmp_path / "dump.rdb", tmp_path / "first", tmp_path / "second"
    assert ask_memcached(first, b"set k 4294967295 0 1\r\nv\r\n") == b"STORED\r\n"
    run(BINARY, "export", dump, "--data-dir", first)
    run(BINARY, "import", dump, "--data-dir", second)
    assert ask_memcached(second, b"get k\r\n") == b"VALUE k 4294967295 1\r\n"
    with real_redis(tmp_path) as connect:
        assert contents(connect) == {(0, b"k"): (b"v", -1)}


@pytest.mark.parametrize(
    ("peer", "command", "name"),
    [
        ("redis8", "VADD k VALUES 2 1 2 element", "a vector set"),
        ("redis8", "ARSET k 0 v", "an array"),
    ],
    indirect=["peer"],
)
def test_a_type_that_larder_lacks_is_named_with_its_key(tmp_path, larder, peer, command, name):
    with real_redis(tmp_path) as connect:
        connect().execute_command(*command.split())
        payload = connect().dump("k")
        connect().save()
    message = f'at the key "k", it holds {name}'
    assert message in refusal("import", tmp_path / "dump.rdb", "--data-dir", tmp_path / "data")
    with pytest.raises(redis.ResponseError, match=message):
        redis.Redis(larder.host, larder.port, protocol=2).restore("k", 0, payload)
