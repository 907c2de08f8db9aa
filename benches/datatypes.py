"""Benchmarks of lists, hashes, sets, sorted sets and streams, and of transactions and scripts."""

import hashlib
import random
import time
from collections.abc import Iterator
from itertools import product

import resp
from measure import Options, Table
from servers import RESP_SERVERS, Server, all_running, running

PIPELINE, CLIENTS = 32, 16
SCRIPT = "local n = redis.call('INCR', KEYS[1]) if n == 1 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end return n"

# The operations run in this order, so that each read finds what the write before it stored.
OPERATIONS = {
    "LPUSH": ["LPUSH list:{key} element:{n}"],
    "LPOP": ["LPOP list:{key}"],
    "HSET": ["HSET hash:{key} field:{n} value:{n}"],
    "HGET": ["HGET hash:{key} field:{n}"],
    "SADD": ["SADD set:{key} member:{n}"],
    "ZADD": ["ZADD zset:{key} {n} member:{n}"],
    "ZRANGE of 10": ["ZRANGE zset:{key} 0 9"],
    "XADD": ["XADD stream:{key} * field value:{n}"],
    "MULTI, INCR, EXPIRE, EXEC": ["MULTI", "INCR count:{key}", "EXPIRE count:{key} 600", "EXEC"],
    "A script of INCR and EXPIRE": [f"EVALSHA {hashlib.sha1(SCRIPT.encode()).hexdigest()} 1 limit:{{key}} 600"],
}

# For each type, the command that adds element n, and one whose cost should hardly depend on the collection's size.
TYPES = {
    "List": ("RPUSH {key} element:{n}", "LMOVE {key} {key} LEFT RIGHT"),
    "Hash": ("HSET {key} field:{n} value:{n}", "HGET {key} field:{n}"),
    "Set": ("SADD {key} member:{n}", "SISMEMBER {key} member:{n}"),
    "Sorted set": ("ZADD {key} {n} member:{n}", "ZRANK {key} member:{n}"),
    "Stream": ("XADD {key} {n}-1 field value:{n}", "XRANGE {key} {n} + COUNT 1"),
}


def type_speed(options: Options) -> Table:
    """Operations on each type per second of server CPU, at pipeline 32.

    16 clients spread 200,000 operations over 2,000 keys, so a collection grows to about 100 elements. A PING follows
    each batch, and is not counted.
    """
    table, count, draw = Table("Thousand operations per second of server CPU"), 200_000, random.Random(1)
    choices = [(draw.randrange(2000), draw.randrange(1_000_000)) for _ in range(count)]
    loads = {
        figure: list(resp.batches((step.format(key=key, n=n) for key, n in choices for step in steps), PIPELINE))
        for figure, steps in OPERATIONS.items()
    }
    with all_running(options.among(*RESP_SERVERS)) as servers:
        for _ in range(options.rounds):
            for server in servers:
                resp.call(server, "FLUSHALL")
                resp.call(server, "SCRIPT", "LOAD", SCRIPT)
            for (figure, load), server in product(loads.items(), servers):
                table.add(figure, server.title, count / resp.run(server, load, CLIENTS) / 1000)
    return table


def fill_batches(add: str, collections: int, elements: int, *, interleaved: bool = False) -> list[bytes]:
    keys, numbers = range(collections), range(elements)
    order = ((key, n) for n in numbers for key in keys) if interleaved else product(keys, numbers)
    commands = (add.format(key=f"key:{key}", n=n) for key, n in order)
    return list(resp.batches(commands, 1000, resp.as_line))


def type_memory(options: Options) -> Table:
    """Resident bytes per element of each type, as 100,000 collections of 10 and as one of a million.

    Elements are added one at a time: to one collection until it is whole, or interleaved, to each collection in turn.
    """
    table = Table("Resident bytes per element")
    shapes = [(100_000, 10, False), (100_000, 10, True), (1, 1_000_000, False)]
    for (kind, (add, _)), (collections, elements, interleaved) in product(TYPES.items(), shapes):
        load = fill_batches(add, collections, elements, interleaved=interleaved)
        figure = f"{kind}, {collections:,} of {elements:,}" + (", interleaved" if interleaved else "")
        for name in options.among(*RESP_SERVERS):
            with running(name) as server:
                empty = server.resident_bytes()
                resp.run(server, load)
                per_element = (server.resident_bytes() - empty) / (collections * elements)
                table.add(figure, server.title, per_element)
    return table


def type_scaling(options: Options) -> Table:
    """What an operation costs among a million elements against 100,000, and how long DEL stalls another client."""
    table, draw = Table("Large collections"), random.Random(1)
    with all_running(options.among(*RESP_SERVERS)) as servers:
        for kind, (add, operation) in TYPES.items():
            fill, costs = fill_batches(add, 1, 1_000_000), []
            for first, last in ((0, 100), (100, 1000)):
                commands = (operation.format(key="key:0", n=draw.randrange(1000 * last)) for _ in range(100_000))
                load = list(resp.batches(commands, PIPELINE))
                for server in servers:
                    resp.run(server, fill[first:last])
                costs.append([min(resp.run(each, load, CLIENTS) for _ in range(options.rounds)) for each in servers])
            for server, small, large in zip(servers, *costs, strict=True):
                table.add(f"{operation.split()[0]}, cost at a million / at 100,000", server.title, large / small)
                table.add(f"{kind}, longest stall after DEL in ms", server.title, 1000 * max(waits_after_del(server)))
    return table


def waits_after_del(server: Server) -> Iterator[float]:
    """Deletes the collection and yields another client's response times for half a second, while it is freed."""
    with resp.connect(server) as deleter, resp.connect(server) as other:
        deleter.sendall(resp.encode("DEL", "key:0"))
        end = time.perf_counter() + 0.5
        while (began := time.perf_counter()) < end:
            other.sendall(resp.encode("EXISTS", "key:0"))
            resp.receive(other, b"\r\n")
            yield time.perf_counter() - began
        resp.receive(deleter, b":1\r\n")
