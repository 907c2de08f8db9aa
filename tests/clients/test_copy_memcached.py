"""`larder copy-memcached`, from the real memcached. A scripted source stands in for what that does only by chance."""

import re
import socket
import subprocess
import threading
import time
from base64 import b64encode

import pytest
import redis
from conftest import BINARY, TIMEOUT, free_ports

DAY = 24 * 60 * 60


def copy(source, target, *flags, status=0):
    source, target = (it if isinstance(it, str) else f"127.0.0.1:{it.memcached_port}" for it in (source, target))
    command = [BINARY, "copy-memcached", source, target, *map(str, flags)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT, check=False)
    assert result.returncode == status, result.stderr
    return result.stderr


def store(key, value, flags=""):
    return f"ms {b64encode(key).decode()} {len(value)} b q {flags}\r\n{value}\r\n"


@pytest.fixture
def scripted_source():
    """Serves one connection. A request's first two words name a list of replies, and an empty list hangs up."""
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def serve(replies):
            with listener.accept()[0] as connection, connection.makefile("rb") as requests:
                for request in requests:
                    if not (remaining := replies[" ".join(request.decode().split()[:2])]):
                        connection.shutdown(socket.SHUT_WR)
                        requests.read()
                        return
                    connection.sendall(remaining.pop(0).encode())

        def start(replies):
            replies = {"mn": ["MN\r\n"], "stats": ["STAT curr_items 3\r\nEND\r\n"]} | replies
            threading.Thread(target=serve, args=[replies], daemon=True).start()
            return f"127.0.0.1:{listener.getsockname()[1]}"

        yield start


def test_values_flags_and_deadlines_arrive(start_memcached, larder, connect):
    source = start_memcached()
    values = {b"key:%d" % n: "v" * (n % 300) for n in range(5000)}
    values |= {b"a b\r\n\0\xff": "two\r\nlines", "é".encode(): "", b"large": "x" * 1_000_000}
    far = int(time.time()) + 90 * DAY
    timed = store(b"soon", "1", "T5000 F4294967295") + store(b"far", "2", f"T{far}")
    connect(source).ask("".join(store(*item) for item in values.items()) + timed + f"ms {'k' * 250} 1\r\n3\r\n")
    assert copy(source, larder) == "Copied 5006 of 5006 keys.\n"
    with redis.Redis(larder.host, larder.port) as target:
        assert target.mget([*values, "k" * 250]) == [*map(str.encode, values.values()), b"3"]
        assert (target.ttl("large"), target.dbsize()) == (-1, 5006)
        assert 5000 - TIMEOUT < target.ttl("soon") <= 5000
        assert abs(target.expiretime("far") - far) < TIMEOUT
    assert connect(larder.memcached_port).ask("mg soon f\r\n") == "HD f4294967295\r\n"


def test_the_source_is_left_as_it_was(start_memcached, larder, connect):
    source = start_memcached()
    client = connect(source)
    client.ask(store(b"unread", "1") + store(b"stale", "2") + "md stale I\r\nmg awaited N1000\r\n")
    assert copy(source, larder) == "Copied 1 of 3 keys.\n  2 marked stale, or waiting for their first value\n"
    assert client.ask("mg unread h\r\nmg stale\r\n") == "HD h0\r\nHD X W\r\n"


def test_what_clients_wrote_stays_unless_asked(start_memcached, start_larder, connect):
    source, larder = start_memcached(), start_larder("--maxmemory", "64mb", "--max-item-size", "1kb")
    connect(source).ask("".join(store(key, "old") for key in (b"string", b"set", b"new")) + store(b"big", "x" * 2000))
    with redis.Redis(larder.host, larder.port) as target:
        target.mset({"string": "mine", "big": "mine"})
        target.sadd("set", "mine")
        assert copy(source, larder) == "Copied 1 of 4 keys.\n  2 already in the target\n  1 too large for the target\n"
        assert (target.mget("string", "big", "new"), target.scard("set")) == ([b"mine", b"mine", b"old"], 1)
        assert copy(source, larder, "--overwrite").startswith("Copied 3 of 4 keys.")
        assert target.mget("string", "big", "set") == [b"old", b"mine", b"old"]


def test_both_servers_may_ask_for_a_password(start_memcached, start_larder, tmp_path):
    for name, login in [("source", "ann:s3cret"), ("target", "default:with: space"), ("wrong", "ann:guess")]:
        (tmp_path / name).write_text(login + "\n")
    source, larder = start_memcached("-Y", tmp_path / "source"), start_larder("--requirepass", "with: space")
    assert "asks for a password. Give --source-auth-file" in copy(source, larder, status=1)
    assert "refused the user and password" in copy(source, larder, "--source-auth-file", tmp_path / "wrong", status=1)
    flags = ["--source-auth-file", tmp_path / "source", "--target-auth-file", tmp_path / "target"]
    assert copy(source, larder, *flags) == "Copied 0 of 0 keys.\n"


@pytest.mark.parametrize("policy, status", [("noeviction", 1), ("auto", 0)])
def test_a_full_target_is_reported(start_memcached, start_larder, connect, policy, status):
    source, larder = start_memcached(), start_larder("--max-items", 700, "--maxmemory-policy", policy)
    connect(source).ask("".join(store(b"%d" % n, "v") for n in range(3000)))
    report = copy(source, larder, status=status)
    if status == 0:
        assert report.startswith("Copied 3000 of 3000 keys.\nThe target is full, and evicted 2300 keys")
    else:
        assert report.startswith("Copied 700 of 3000 keys.")
        assert sum(map(int, re.findall(r"^  (\d+) ", report, re.MULTILINE))) == 2300
        assert 'answered "SERVER_ERROR out of memory storing object"' in report


def test_wrong_servers_are_named(start_memcached, larder):
    source = start_memcached("-X")
    assert 'answered "ERROR metadump not allowed". It must allow' in copy(source, larder, status=1)
    assert "is not a Larder" in copy(larder, source, status=1)
    assert "speaks memcached's text protocol" in copy(source, f"127.0.0.1:{larder.port}", status=1)
    assert "cannot connect to the source" in copy(f"127.0.0.1:{free_ports(1)[0]}", larder, status=1)


def test_a_source_that_stays_busy(scripted_source, larder):
    source = scripted_source({"lru_crawler metadump": ["BUSY currently processing crawler request\r\n"]})
    assert "is busy with another crawl. Try again" in copy(source, larder, "--wait", 0, status=1)


def test_a_busy_source_is_awaited_and_keys_may_vanish(scripted_source, larder):
    dump = f"key=gone exp=-1\nkey={'%20' * 200} exp=-1\nkey=kept exp=-1\nEND\r\n"
    replies = {"lru_crawler metadump": ["BUSY currently processing\r\n", "BADCLASS invalid class id\r\n", dump]}
    source = scripted_source(replies | {"mg gone": ["EN\r\n"], "mg kept": ["VA 1 f0 t-1 c1\r\nv\r\n"]})
    waiting, *counts = copy(source, larder).splitlines()
    assert waiting.startswith("Waiting, because the source")
    assert [line.split()[:2] for line in counts] == [["Copied", "1"], ["1", "expired,"], ["1", "with"]]


def test_a_value_that_is_cut_short_is_not_stored(scripted_source, larder):
    replies = {"mg a": ["VA 1 f0 t-1 c1\r\nv\r\n"], "mg b": ["VA 9 f0 t-1 c2\r\nhalf"], "mg c": []}
    source = scripted_source(replies | {"lru_crawler metadump": ["key=a\nkey=b\nkey=c\nEND\r\n"]})
    report = copy(source, larder, status=1)
    assert report.startswith("Copied 1 of 3 keys.\n  2 not reached")
    assert "closed the connection" in report
    with redis.Redis(larder.host, larder.port) as target:
        assert target.keys() == [b"a"]
