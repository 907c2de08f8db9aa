"""larder import and larder export, against the real redis-server."""

import subprocess
from contextlib import contextmanager

import pytest
import redis
from conftest import BINARY, TIMEOUT, Larder, redis_socket

FAR_FUTURE = 4102444800123


@contextmanager
def real_redis(directory, *flags):
    with redis_socket(directory, *flags) as path:
        yield lambda db=0: redis.Redis(unix_socket_path=path, db=db, protocol=2)


@contextmanager
def larder_on(directory):
    server = Larder("--data-dir", directory)
    try:
        yield lambda db=0: redis.Redis(server.host, server.port, db=db, protocol=2)
    finally:
        server.stop()


def fill(connect):
    """Stores every type in each of Redis's encodings."""
    client = connect()
    client.mset({"text": "v", "number": -70000, "empty": "", b"\xff\x00": b"\x00\xff", "compressible": "ab" * 50_000})
    client.set("volatile", "v", pxat=FAR_FUTURE)
    for size in (3, 700):
        client.rpush(f"list:{size}", *range(size), "text", "x" * 10_000)
        client.sadd(f"integers:{size}", *range(-1, size))
        client.sadd(f"set:{size}", *(f"m{n}" for n in range(size)))
        client.hset(f"hash:{size}", mapping={f"f{n}": n for n in range(size)})
        client.zadd(f"zset:{size}", {f"m{n}": n / 3 for n in range(size)} | {"top": float("inf")})
        for n in range(1, size + 1):
            client.xadd(f"stream:{size}", {"a": n, f"b{n % 2}": "v"}, id=f"{n}-1")
        client.xgroup_create(f"stream:{size}", "group", 0)
        client.xreadgroup("group", "consumer", {f"stream:{size}": ">"}, count=2)
        client.xdel(f"stream:{size}", "3-1")
        client.pexpireat(f"hash:{size}", FAR_FUTURE)
    client.xgroup_create("stream:empty", "group", "$", mkstream=True)
    connect(15).set("text", "elsewhere")


def stream(client, key):
    facts = client.xinfo_stream(key)
    groups = client.xinfo_groups(key)
    pending = [client.xpending(key, group["name"]) for group in groups]
    history = [facts[name] for name in ("last-generated-id", "entries-added", "max-deleted-entry-id")]
    return client.xrange(key), history, groups, pending


READERS = {
    b"string": redis.Redis.get,
    b"list": lambda client, key: client.lrange(key, 0, -1),
    b"set": redis.Redis.smembers,
    b"hash": redis.Redis.hgetall,
    b"zset": lambda client, key: client.zrange(key, 0, -1, withscores=True),
    b"stream": stream,
}


def contents(connect):
    return {
        (db, key): (READERS[client.type(key)](client, key), client.pexpiretime(key))
        for db, client in ((db, connect(db)) for db in range(16))
        for key in client.scan_iter()
    }


def refusal(*words):
    result = subprocess.run([BINARY, *words], capture_output=True, text=True, timeout=TIMEOUT, check=False)
    assert result.returncode == 1, result.stderr
    return result.stderr


@pytest.mark.parametrize(
    "flags",
    [[], ["--rdbchecksum", "no", "--maxmemory-policy", "allkeys-lru"], ["--maxmemory-policy", "allkeys-lfu"]],
)
def test_a_dump_of_redis_is_imported(tmp_path, run, flags):
    with real_redis(tmp_path, *flags) as connect:
        fill(connect)
        expected = contents(connect)
        connect().save()
    report = run(BINARY, "import", tmp_path / "dump.rdb", "--data-dir", tmp_path / "data")
    assert f"Imported {len(expected)} keys" in report
    run(BINARY, "check", tmp_path / "data")
    with larder_on(tmp_path / "data") as connect:
        assert contents(connect) == expected


def test_redis_loads_an_export(tmp_path, run):
    with larder_on(tmp_path / "data") as connect:
        fill(connect)
        expected = contents(connect)
    assert f"Exported {len(expected)} keys" in run(
        BINARY, "export", "--data-dir", tmp_path / "data", tmp_path / "dump.rdb"
    )
    with real_redis(tmp_path, "--sanitize-dump-payload", "yes") as connect:
        assert contents(connect) == expected


def test_more_than_the_memory_limit_goes_in_and_comes_out(tmp_path, run):
    dump, flags = tmp_path / "dump.rdb", ["--data-dir", tmp_path / "data", "--maxmemory", "48mb"]
    with real_redis(tmp_path, "--enable-debug-command", "yes") as connect:
        client = connect()
        client.execute_command("DEBUG", "POPULATE", 1000, "key", 50_000)
        for key in range(4):
            client.hset(f"hash:{key}", mapping={field: "v" * 2000 for field in range(1500)})
        digest = client.execute_command("DEBUG", "DIGEST")
        client.save()
    run(BINARY, "import", dump, *flags)
    dump.unlink()
    run(BINARY, "export", dump, *flags)
    with real_redis(tmp_path, "--enable-debug-command", "yes") as connect:
        assert connect().execute_command("DEBUG", "DIGEST") == digest


def test_what_cannot_be_imported_is_named_and_changes_nothing(tmp_path):
    dump, new, empty = tmp_path / "dump.rdb", tmp_path / "new", tmp_path / "empty"
    with real_redis(tmp_path) as connect:

        def saved():
            connect().save()
            return dump.read_bytes()

        connect().set("key", "the value")
        intact = saved()
        connect().config_set("rdbcompression", "no")
        connect().function_load("#!lua name=library\nredis.register_function('f', function() return 1 end)")
        # A checksum of zero is not checked.
        bad_library = saved().replace(b"return 1", b"return +")[:-8] + bytes(8)
    empty.mkdir()
    for damaged, cause in [
        (intact.replace(b"the value", b"the vAlue"), "its checksum is wrong"),
        (intact[:-12], 'at the key "key", it ends in the middle'),
        (intact + b"*1\r\n", "it goes on after its end"),
        (b"REDIS0099" + intact[9:], "RDB version 99"),
        (intact.replace(b"\x00\x03key", b"\x07\x03key"), 'at the key "key", it holds a module'),
        (intact.replace(b"\x00\x03key", b"\x63\x03key"), "the unknown encoding 99"),
        (b"port 6379\n", "not an RDB file"),
        (bad_library, 'the library "library" cannot be loaded: Error compiling function'),
    ]:
        dump.write_bytes(damaged)
        assert cause in refusal("import", dump, "--data-dir", new)
        assert cause in refusal("import", dump, "--data-dir", empty)
        assert not new.exists()
        assert not list(empty.iterdir())


def test_import_spares_a_directory_with_a_log_and_export_needs_one(tmp_path, run):
    dump, data = tmp_path / "dump.rdb", tmp_path / "data"
    assert "has no log files" in refusal("export", dump, "--data-dir", tmp_path)
    with larder_on(data) as connect:
        connect().set("key", "v")
        assert "in use" in refusal("export", dump, "--data-dir", data)
    run(BINARY, "export", dump, "--data-dir", data)
    before = {file: file.read_bytes() for file in data.iterdir()}
    assert "has a log already" in refusal("import", dump, "--data-dir", data)
    assert {file: file.read_bytes() for file in data.iterdir()} == before
