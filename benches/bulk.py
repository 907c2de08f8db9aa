"""Benchmarks of requests that move much data at once: many keys, or a large value."""

import random
import time
from contextlib import ExitStack
from itertools import cycle, product
from urllib.parse import urlsplit

import resp
from load import GET, KEY_BYTES, PREFIX, SET, per_cpu_second, sweep
from measure import Options, Table
from servers import MB, Server, all_running

KEYS, WIDTH, VALUE_BYTES, CLIENTS = 500_000, 100, 64, 16
LARGE_SIZES = {"16 kB": 16 << 10, "1 MB": MB}


def bulk(options: Options) -> Table:
    """Multi-gets and large values, per second of server CPU.

    16 clients with no pipeline. A multi-get asks for 100 of 500,000 keys with 64-byte values. There are 64 MB of
    values in each large size, and memcached has `-I 2m`. A turn lasts a quarter of --seconds.
    """
    table, seconds = Table("Thousand requests per second of server CPU"), options.seconds / 4
    draw = random.Random(1)
    wanted = [[f"{PREFIX}{key:010}" for key in draw.choices(range(KEYS), k=WIDTH)] for _ in range(KEYS // WIDTH)]
    multi_gets = {"redis": as_mget(wanted), "memcached": as_get(wanted)}
    with all_running(options.names, flags=lambda name: ["-I", "2m"] if name == "memcached" else []) as servers:
        turns = [(server, *each) for _ in range(options.rounds) for server in servers for each in server.urls.items()]
        for server in servers:
            sweep(server.url, SET, KEYS, value_size=VALUE_BYTES)
        for server, column, url in turns:
            rate = exchange(server, url, *multi_gets[urlsplit(url).scheme], seconds)
            table.add(f"Multi-get of {WIDTH} keys", column, rate / 1000)
        for label, size in LARGE_SIZES.items():
            keys, shape = 64 * MB // size, {"value_size": size, "prefix": f"{size}:"}
            for server in servers:
                sweep(server.url, SET, keys, may_refuse=False, pipeline=1, **shape)
            for (verb, mix), (server, column, url) in product({"GET": GET, "SET": SET}.items(), turns):
                rate = per_cpu_second(server, url, mix, keys, 1, seconds, clients=CLIENTS, **shape)
                table.add(f"{verb} of {label}", column, rate / 1000)
    return table


def as_mget(wanted: list[list[str]]) -> tuple[list[bytes], int]:
    """Returns the MGET requests, and the length of a reply in which every key is a hit."""
    hit = len(f"${VALUE_BYTES}\r\n\r\n") + VALUE_BYTES
    return [resp.encode("MGET", *keys) for keys in wanted], len(f"*{WIDTH}\r\n") + WIDTH * hit


def as_get(wanted: list[list[str]]) -> tuple[list[bytes], int]:
    hit = len(f"VALUE  0 {VALUE_BYTES}\r\n\r\n") + KEY_BYTES + VALUE_BYTES
    return [f"get {' '.join(keys)}\r\n".encode() for keys in wanted], WIDTH * hit + len("END\r\n")


def exchange(server: Server, url: str, requests: list[bytes], reply_bytes: int, seconds: float) -> float:
    """Returns requests served per second of server CPU. Replies are not parsed, so that Python keeps up."""
    upcoming, served = cycle(requests), 0
    with ExitStack() as stack:
        connections = [stack.enter_context(resp.connect(server, urlsplit(url).port)) for _ in range(CLIENTS)]
        readers = [stack.enter_context(each.makefile("rb")) for each in connections]
        before, end = server.cpu_seconds(), time.monotonic() + seconds
        while not served or time.monotonic() < end:
            for connection in connections:
                connection.sendall(next(upcoming))
            if not all(reader.read(reply_bytes).endswith(b"\r\n") for reader in readers):
                raise SystemExit(f"{server.title} gave a wrong reply to a multi-get")
            served += CLIENTS
        return served / (server.cpu_seconds() - before)
