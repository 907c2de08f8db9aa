"""redis-cli and redis-benchmark."""

import csv
import functools

import pytest
from conftest import eventually


@pytest.fixture
def cli(larder, run):
    return functools.partial(run, "redis-cli", "-h", larder.host, "-p", larder.port)


@pytest.mark.parametrize("version", ["-2", "-3"])
def test_a_session(cli, version):
    replies = cli(version, stdin='SET greeting "hello world" EX 100\nGET greeting\nINCR visits\nSELECT 1\nDBSIZE\n')
    assert replies.splitlines() == ["OK", "hello world", "1", "OK", "0"]


def test_help_comes_from_the_command_table(cli):
    text = cli(stdin="help hget\nhelp client kill\n")
    assert "key argument" in text
    assert "CLIENT KILL" in text
    assert "(null)" not in text


def test_mass_insertion_and_scanning(cli):
    keys = {f"key:{n}" for n in range(5000)}
    assert "errors: 0, replies: 5000" in cli("--pipe", stdin="".join(f"SET {key} v\r\n" for key in keys))
    assert set(cli("--scan").split()) == keys


@pytest.mark.parametrize("report", ["--bigkeys", "--memkeys"])
def test_the_largest_key_is_found(cli, report):
    cli("MSET", "small", "v", "large", "v" * 1000)
    assert "Biggest string found '\"large\"'" in cli(report)


def test_stat_shows_keys_and_clients(larder, cli, spawn):
    cli("MSET", "a", 1, "b", 2, "c", 3)
    stat = spawn("stdbuf", "-oL", "redis-cli", "-h", larder.host, "-p", larder.port, "--stat")
    _, _, row = (stat.stdout.readline() for _ in range(3))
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


def test_redis_cli_shows_the_stream_from_its_first_write(larder, cli, spawn):
    follower = spawn("redis-cli", "-h", larder.host, "-p", larder.port, "--replica")
    eventually(lambda: "state=online" in cli("info", "replication"))
    cli("set", "first", "1")
    cli("set", "second", "2")
    assert "first" in next(line for line in follower.stdout if "set" in line.lower())
