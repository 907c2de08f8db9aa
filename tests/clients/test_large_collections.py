"""Collections that are several times the memory limit, through real clients and the offline tools."""

import re
import subprocess
from pathlib import Path

import pytest
import redis
from conftest import BINARY, TIMEOUT, eventually

LIMIT = 16 << 20
FLAGS = ("--maxmemory", LIMIT, "--threads", 2)
# Each of the five keys is then larger than the limit.
COUNT, SIZE = 45_000, 400


def member(number):
    return b"%0*d" % (SIZE, number)


def connect(server):
    return redis.Redis(server.host, server.port, socket_timeout=TIMEOUT)


def assert_within_limit(server):
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    assert 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1]) <= LIMIT


def fill(client):
    for first in range(0, COUNT, 100):
        numbers, batch = range(first, first + 100), client.pipeline(transaction=False)
        batch.rpush("list", *map(member, numbers))
        batch.sadd("set", *map(member, numbers))
        batch.hset("hash", mapping={number: member(number) for number in numbers})
        batch.zadd("zset", {member(number): number % 1000 for number in numbers})
        for number in numbers:
            batch.xadd("stream", {"field": member(number)}, id=f"1-{number + 1}")
        batch.execute()
    client.hexpire("hash", 100_000, *range(0, COUNT, 100))
    client.xgroup_create("stream", "group", 0)
    client.xreadgroup("group", "consumer", {"stream": ">"}, count=1000)
    client.set("small", "value")


def assert_whole(client):
    members = list(map(member, range(COUNT)))
    firsts = range(0, COUNT, 1000)
    assert [element for first in firsts for element in client.lrange("list", first, first + 999)] == members
    assert sorted(client.sscan_iter("set", count=500)) == members
    assert dict(client.hscan_iter("hash", count=500)) == {b"%d" % number: member(number) for number in range(COUNT)}
    assert [ttl > 0 for ttl in client.httl("hash", 100, 101)] == [True, False]
    in_order = [member(number) for number in sorted(range(COUNT), key=lambda number: (number % 1000, number))]
    assert [name for first in firsts for name in client.zrange("zset", first, first + 999)] == in_order
    entries = [entry for first in firsts for entry in client.xrange("stream", f"1-{first + 1}", count=1000)]
    assert [fields[b"field"] for _, fields in entries] == members
    assert client.xpending("stream", "group")["pending"] == 1000
    assert client.get("small") == b"value"


def test_they_survive_a_kill_a_backup_a_dump_and_a_full_sync(start_larder, run, tmp_path):
    primary = start_larder(*FLAGS, "--data-dir", tmp_path / "primary")
    fill(connect(primary))
    assert_within_limit(primary)
    primary.kill()
    primary.restart()
    client = connect(primary)
    assert_whole(client)
    with pytest.raises(redis.ResponseError, match="maxmemory"):
        client.sintercard(1, ["set"])

    replica = start_larder(*FLAGS, "--data-dir", tmp_path / "replica", "--replicaof", f"{primary.host}:{primary.port}")
    eventually(lambda: connect(replica).info("replication")["master_link_status"] == "up")
    assert_whole(connect(replica))

    client.save()
    backup = tmp_path / "primary/backup"
    assert "sound keys: 6, lost keys: 0" in run(BINARY, "check", backup)
    run(BINARY, "export", tmp_path / "dump.rdb", "--data-dir", backup, "--maxmemory", LIMIT)
    run(BINARY, "import", tmp_path / "dump.rdb", "--data-dir", tmp_path / "imported", "--maxmemory", LIMIT)
    imported = start_larder(*FLAGS, "--data-dir", tmp_path / "imported")
    assert_whole(connect(imported))
    for server in primary, replica, imported:
        assert_within_limit(server)


@pytest.mark.parametrize("long_value", [b"", b"x" * 400_000], ids=["short values", "a long value"])
def test_steps_that_need_more_blocks_than_fit_in_memory_are_replayed(start_larder, tmp_path, long_value):
    server = start_larder(*FLAGS, "--data-dir", tmp_path)
    client = connect(server)
    client.hset("hash", "long", long_value)
    for first in range(0, COUNT, 100):
        client.hset("hash", mapping={number: member(number) for number in range(first, first + 100)})
    # Each step reads a block of fields, and changes only the index of deadlines.
    batches = [[*range(first, first + 300), "long"] for first in range(0, 3000, 300)]
    for fields in batches:
        assert client.hexpire("hash", 100_000 + fields[0], *fields) == [1] * len(fields)
    server.kill()
    server.restart()
    client = connect(server)
    assert all(ttl > 0 for fields in batches for ttl in client.httl("hash", *fields[::10]))
    with pytest.raises(redis.ResponseError, match="needs more of a collection in memory at once than maxmemory"):
        client.httl("hash", *range(0, COUNT, 5))
    assert client.hget("hash", "long") == long_value
    assert_within_limit(server)


def test_an_export_looks_through_a_whole_stream_in_little_memory(start_larder, tmp_path):
    server = start_larder(*FLAGS, "--data-dir", tmp_path / "data")
    client = connect(server)
    for _ in range(LIMIT // 8000):
        client.xadd("stream", {"field": "x" * 8000})
    # Servers disagree on the encoding of this length, so the export has to find it and say so.
    client.xadd("stream", {"field": "x" * 16_378})
    server.stop()
    export = [BINARY, "export", tmp_path / "dump.rdb", "--data-dir", tmp_path / "data", "--maxmemory", str(LIMIT)]
    result = subprocess.run(export, capture_output=True, text=True, check=True)
    assert "--dump-target" in result.stdout + result.stderr


def test_a_group_may_leave_more_entries_pending_than_fit_in_memory(start_larder, tmp_path):
    primary, batches = start_larder(*FLAGS, "--data-dir", tmp_path / "primary"), 300
    client = connect(primary)
    client.xgroup_create("s", "g", 0, mkstream=True)
    for batch in range(batches):
        client.eval(
            "for seq = 1, 1000 do redis.call('XADD', KEYS[1], ARGV[1] .. '-' .. seq, 'a', 1) end", 1, "s", batch
        )
        client.xreadgroup("g", f"c{batch % 3}", {"s": ">"}, count=1000)
    assert client.xack("s", "g", "0-1", "150-500") == 2
    assert client.xpending_range("s", "g", "-", "+", 10, idle=10**9) == []
    client.execute_command("XREADGROUP", "GROUP", "g", "late", "COUNT", 1, "CLAIM", 0, "STREAMS", "s", ">")
    assert [entry["message_id"] for entry in client.xpending_range("s", "g", "-", "+", 10, "late")] == [b"0-2"]
    assert client.xgroup_delconsumer("s", "g", "c1") == batches // 3 * 1000
    summary = client.xpending("s", "g")
    assert summary["pending"] == batches // 3 * 2000 - 2
    assert_within_limit(primary)
    primary.kill()
    primary.restart()

    replica = start_larder(*FLAGS, "--data-dir", tmp_path / "replica", "--replicaof", f"{primary.host}:{primary.port}")
    eventually(lambda: connect(replica).info("replication")["master_link_status"] == "up")
    for server in primary, replica:
        assert connect(server).xpending("s", "g") == summary
        assert_within_limit(server)
    assert connect(primary).xgroup_destroy("s", "g")


def test_a_damaged_block_costs_only_its_own_key(start_larder, run, tmp_path):
    server = start_larder(*FLAGS, "--data-dir", tmp_path)
    client = connect(server)
    for first in range(0, COUNT, 500):
        for key in "sound", "harmed":
            client.rpush(key, *(key.encode() + member(number) for number in range(first, first + 500)))
    client.close()
    server.stop()
    # The element is in a step too, which is garbage by now. A block has it right before its neighbour.
    element = b"harmed" + member(20_000)
    neighbours = re.compile(re.escape(element) + b"..\x00..harmed", re.DOTALL)
    for path in tmp_path.glob("log-*"):
        path.write_bytes(neighbours.sub(lambda found: b"H" + found[0][1:], path.read_bytes()))

    server.restart()
    client = connect(server)
    with pytest.raises(redis.ResponseError, match='cannot read a block of the key "harmed"'):
        client.lindex("harmed", 20_000)
    assert client.lindex("harmed", 30_000) == b"harmed" + member(30_000)
    server.stop()

    check = subprocess.run([BINARY, "check", tmp_path], capture_output=True, text=True, check=False)
    assert check.returncode != 0
    assert re.findall("lost: .*", check.stdout) == ['lost: "harmed" in database 0']
    run(BINARY, "check", "--repair", tmp_path)
    server.restart()
    client = connect(server)
    assert client.keys() == [b"sound"]
    for first in range(0, COUNT, 1000):
        assert client.lrange("sound", first, first + 999) == [b"sound" + member(first + n) for n in range(1000)]


def test_sidekiq_runs_each_job_of_a_backlog_once(start_larder, run, spawn, tmp_path, monkeypatch):
    server, jobs = start_larder(*FLAGS, "--data-dir", tmp_path), 10 * LIMIT // 4000
    script = Path(__file__).parent / "applications/sidekiq_backlog.rb"
    monkeypatch.setenv("REDIS_URL", f"redis://{server.host}:{server.port}/0")
    run("ruby", script, jobs)
    assert_within_limit(server)
    server.kill()
    server.restart()
    client = connect(server)
    assert client.llen("queue:default") == jobs
    spawn("sidekiq", "-r", script)
    eventually(lambda: client.hlen("runs") == jobs)
    assert dict(client.hscan_iter("runs", count=1000)) == {b"%d" % number: b"1" for number in range(jobs)}
    assert not client.exists("queue:default")
    assert_within_limit(server)
