"""redis-cli in each of its modes and versions, and redis-benchmark."""

import csv
import functools
import re

import pytest
from conftest import eventually, redis_socket


@pytest.fixture
def command_line(larder, peer):
    return ["valkey-cli" if peer == "valkey" else "redis-cli", "-h", larder.host, "-p", larder.port]


@pytest.fixture
def cli(command_line, run):
    return functools.partial(run, *command_line)


@pytest.fixture
def endless_cli(command_line, spawn):
    """Starts a mode that runs until it is stopped, and returns its lines."""
    return lambda *flags: spawn("stdbuf", "-oL", *command_line, *flags).stdout


@pytest.mark.parametrize("version", ["-2", "-3"])
def test_a_session(cli, version):
    replies = cli(version, stdin='SET greeting "hello world" EX 100\nGET greeting\nINCR visits\nSELECT 1\nDBSIZE\n')
    assert replies.splitlines() == ["OK", "hello world", "1", "OK", "0"]


def test_help_comes_from_the_command_table(cli):
    text = cli(stdin="help hget\nhelp client kill\nhelp sort\nhelp zadd\n")
    assert "key field" in text
    assert "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC]" in text
    assert "[CH] [INCR] score member [score member ...]" in text
    assert "CLIENT KILL" in text
    assert "(null)" not in text


def test_hints_follow_what_has_been_typed(cli, peer):
    if peer == "on-path":
        pytest.skip("Redis 7.0 cannot print a hint")
    assert cli("--test_hint", "zrange k 0 1 LIMIT 5 ").strip() == "count [BYSCORE|BYLEX] [REV] [WITHSCORES]"


def test_mass_insertion_and_scanning(cli):
    keys = {f"key:{n}" for n in range(5000)}
    assert "errors: 0, replies: 5000" in cli("--pipe", stdin="".join(f"SET {key} v\r\n" for key in keys))
    assert set(cli("--scan").split()) == keys


@pytest.mark.parametrize("report", ["--bigkeys", "--memkeys"])
def test_the_largest_key_is_found(cli, report):
    cli("MSET", "small", "v", "large", "v" * 1000)
    assert re.search('Biggest +string found \'?"large"', cli(report))


def test_keystats_lists_sizes_and_lengths(cli, peer):
    if peer != "redis8":
        pytest.skip("only Redis 8 has this mode")
    cli(stdin=f"SET large {'v' * 1000}\nRPUSH list a b c\nXADD stream * a b\n")
    report = cli("--keystats")
    assert re.search(r'1 .*string +"large"', report)
    assert '"list" has 3 items' in report


def test_hot_keys_are_ranked_under_the_default_policy(cli):
    uses = {"hot": 20_000, "warm": 2000, **{f"cold:{n}": 4 for n in range(100)}}
    cli("--pipe", stdin="".join(f"INCR {key}\r\n" * count for key, count in reversed(uses.items())))
    assert re.findall(r'hot key found with counter: \d+\s+keyname: "(.*)"', cli("--hotkeys"))[:2] == ["hot", "warm"]


def test_latency_is_sampled(cli, endless_cli):
    assert int(cli("--latency", "--raw", "-i", 0.1).split()[3]) > 0
    assert len(next(endless_cli("--latency-history", "--raw", "-i", 0.1)).split()) == 4
    assert any("Legend" in line or "From 0 to 100%" in line for line in endless_cli("--latency-dist", "-i", 0.1))


def test_the_lru_test_gets_hits(endless_cli):
    assert re.search(r"Hits: [1-9]", next(endless_cli("--lru-test", 100)))


def test_a_dump_is_fetched_that_the_real_server_loads(cli, run, tmp_path):
    cli("SET", "k", "v")
    assert "finished with success" in cli("--rdb", tmp_path / "dump.rdb")
    with redis_socket(tmp_path) as path:
        assert run("redis-cli", "-s", path, "GET", "k") == "v\n"


@pytest.mark.parametrize("mode", ["--ldb", "--ldb-sync-mode"])
def test_the_debugger_is_refused_and_the_script_is_not_run(cli, tmp_path, mode):
    (tmp_path / "add.lua").write_text("return redis.call('INCR', 'n')")
    assert "was not run" in cli(mode, "--eval", tmp_path / "add.lua", stdin="quit\n")
    assert cli("EXISTS", "n") == "0\n"


def test_a_script_runs_from_a_file(cli, tmp_path):
    (tmp_path / "add.lua").write_text("return redis.call('INCRBY', KEYS[1], ARGV[1])")
    assert cli("--eval", tmp_path / "add.lua", "n", ",", 5) == "5\n"


def test_invalidations_are_shown(cli):
    assert "invalidate" in cli("-3", "--show-pushes", "yes", stdin="CLIENT TRACKING on\nGET k\nSET k v\nPING\n")


def test_stat_shows_keys_and_clients(cli, endless_cli):
    cli("MSET", "a", 1, "b", 2, "c", 3)
    stat = endless_cli("--stat")
    _, _, row = (stat.readline() for _ in range(3))
    keys, memory, clients, blocked, *_ = row.split()
    assert (keys, blocked) == ("3", "0")
    assert 1 < float(memory.removesuffix("M")) < 64
    assert clients in ("1", "2")


@pytest.mark.parametrize("pipeline", [1, 32])
def test_benchmark_runs_without_a_warning(larder, run, cli, pipeline):
    load = ["-n", 3200, "-c", 10, "-P", pipeline, "-t", "ping,set,get,incr,hset,mset", "--csv"]
    output = run("redis-benchmark", "-h", larder.host, "-p", larder.port, *load)
    tests = [row[0] for row in csv.reader(output.splitlines())]
    assert tests == ["test", "PING_INLINE", "PING_MBULK", "SET", "GET", "INCR", "HSET", "MSET (10 keys)"]
    assert int(cli("GET", "counter:__rand_int__")) >= 3200


def test_redis_cli_shows_the_stream_from_its_first_write(cli, endless_cli):
    follower = endless_cli("--replica")
    eventually(lambda: "state=online" in cli("info", "replication"))
    cli("set", "first", "1")
    cli("set", "second", "2")
    assert "first" in next(line for line in follower if "set" in line.lower())
