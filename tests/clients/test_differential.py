"""Sends the same seeded requests to Redis 8 and to Larder, and compares the replies and the keyspace events.
What only Valkey has is compared with Valkey.

SEEDS=500 tries more seeds than the usual few. A failure names its seed, so `-k` repeats it.
"""

import os
import socket
from contextlib import ExitStack, closing
from itertools import chain
from random import Random

import pytest
import redis
from conftest import TIMEOUT, put_first_on_path, redis_socket
from differential import replies
from differential.requests import COUNTERS, KEYS, Requests
from differential.templates import FAMILIES

SEEDS = range(int(os.environ.get("SEEDS", "4")))
REQUESTS_PER_FAMILY = 200
END_OF_EVENTS = b"__key end"


def commands(*lines):
    return [line.encode().split() for line in lines]


class Connection:
    def __init__(self, address):
        self.socket = socket.socket(socket.AF_UNIX if isinstance(address, str) else socket.AF_INET)
        self.socket.settimeout(TIMEOUT)
        self.socket.connect(address)
        self.stream = self.socket.makefile("rb")

    def send(self, request):
        self.socket.sendall(
            b"".join(
                b"*%d\r\n" % len(command) + b"".join(b"$%d\r\n%b\r\n" % (len(word), word) for word in command)
                for command in request
            )
        )

    def ask(self, request):
        self.send(request)
        return [replies.read(self.stream) for _ in request]

    def close(self):
        self.stream.close()
        self.socket.close()


class ServerUnderTest:
    """A client of one server, and a subscriber to that server's keyspace events."""

    def __init__(self, address, version, classes):
        self.client, self.subscriber = Connection(address), Connection(address)
        self.client.ask(commands(f"HELLO {version}"))
        assert self.client.ask(commands(f"CONFIG SET notify-keyspace-events {classes}")) == [("+", b"OK")]
        self.subscriber.ask(commands("PSUBSCRIBE __key*"))

    def answer(self, request):
        *answers, _ = self.client.ask([*request, [b"PUBLISH", END_OF_EVENTS, b""]])
        events = []
        while (event := replies.read(self.subscriber.stream).body)[2].body != END_OF_EVENTS:
            events.append((event[2].body, event[3].body))
        return [*replies.normalised(request, answers), replies.in_comparable_order(events)]

    def close(self):
        self.client.close()
        self.subscriber.close()


@pytest.fixture
def redis_address(request, tmp_path, monkeypatch):
    put_first_on_path(getattr(request, "param", "redis8"), monkeypatch)
    # A high hz ends short timeouts promptly.
    with redis_socket(tmp_path, "--hz", "500") as path:
        yield path


def reading_everything():
    """Yields requests that read every key as every type. Both servers must refuse the wrong types alike."""
    reads = "TYPE @,PEXPIRETIME @,GET @,HGETALL @,LRANGE @ 0 -1,SMEMBERS @,ZRANGE @ 0 -1 WITHSCORES"
    reads += ",XINFO STREAM @ FULL COUNT 0"
    for database in (1, 0):
        yield commands(f"SELECT {database}", "KEYS *", *(f"PFCOUNT {key}" for key in COUNTERS))
        for key in [*KEYS, "NAMES", "PLACES"]:
            yield commands(*reads.replace("@", key).split(","))


def compare(redis_address, larder, version, requests, classes="EAnoc"):
    with ExitStack() as stack:
        addresses = redis_address, (larder.host, larder.port)
        servers = [stack.enter_context(closing(ServerUnderTest(address, version, classes))) for address in addresses]
        for request in [*reading_everything(), *requests, *reading_everything()]:
            expected, got = (server.answer(request) for server in servers)
            for command, of_redis, of_larder in zip([*request, "the events"], expected, got, strict=True):
                assert of_larder == of_redis, f"{command!s:.300} in {request!s:.1000}"


def exchange_values(redis_address, larder):
    """Gives each server the other's DUMP of every key in database 0."""
    with closing(Connection(redis_address)) as one, closing(Connection((larder.host, larder.port))) as other:
        for key in (key.body for key in one.ask(commands("KEYS *"))[0].body):
            payloads = [server.ask([[b"DUMP", key]])[0].body for server in (other, one)]
            for server, payload in zip((one, other), payloads, strict=True):
                assert server.ask([[b"RESTORE", key, b"0", payload, b"REPLACE"]]) == [("+", b"OK")], key


def rounds(seed, peer="redis8"):
    # Valkey words the errors of scripts in its own way.
    source = Requests(seed, FAMILIES[peer], has_scripts=peer != "valkey")
    for family in source.random.sample(source.families, len(source.families)):
        yield [source.next(family) for _ in range(REQUESTS_PER_FAMILY)]


@pytest.mark.parametrize("version", [2, 3], ids="resp{}".format)
@pytest.mark.parametrize("seed", SEEDS, ids="seed{:03}".format)
def test_larder_answers_as_redis_does(redis_address, larder, seed, version):
    for requests in rounds(f"memory {seed} {version}"):
        compare(redis_address, larder, version, requests)
        exchange_values(redis_address, larder)
    compare(redis_address, larder, version, [])


@pytest.mark.parametrize("version", [2, 3], ids="resp{}".format)
@pytest.mark.parametrize("seed", SEEDS, ids="seed{:03}".format)
@pytest.mark.parametrize("redis_address", ["valkey"], indirect=True)
def test_larder_answers_as_valkey_does(redis_address, larder, seed, version):
    for requests in rounds(f"valkey {seed} {version}", "valkey"):
        compare(redis_address, larder, version, requests, classes="EAn")


def test_scores_have_the_digits_that_redis_gives_them(redis_address, larder):
    random = Random("scores")
    scores = [random.choice([1, -1]) * random.random() * 10.0 ** random.randint(-320, 308) for _ in range(10_000)]
    scores += [round(random.random() * 10 ** random.randint(-6, 24), random.randint(0, 20)) for _ in range(10_000)]
    scores += [2.0**exponent for exponent in range(-1074, 1024)]
    requests = [commands(f"ZADD z {score} m", "ZSCORE z m") for score in scores]
    batches = [[*chain(*requests[start : start + 200])] for start in range(0, len(requests), 200)]
    compare(redis_address, larder, 3, batches)


@pytest.mark.parametrize("version", [2, 3], ids="resp{}".format)
@pytest.mark.parametrize("seed", SEEDS, ids="seed{:03}".format)
def test_cold_keys_and_restarts_change_no_answer(redis_address, start_larder, tmp_path, seed, version):
    flags = "--maxmemory", "64mb", "--threads", 2, "--data-dir", tmp_path / "data", "--max-items", 1 + seed % 4
    larder, cold_reads = start_larder(*flags), 0
    for number, requests in enumerate(rounds(f"disk {seed} {version}")):
        compare(redis_address, larder, version, requests)
        with redis.Redis(larder.host, larder.port) as client:
            cold_reads += client.info()["cold_reads"]
        (larder.kill if number % 2 else larder.stop)()
        larder.restart()
    compare(redis_address, larder, version, [])
    assert cold_reads > REQUESTS_PER_FAMILY, "the keys stayed in memory"
