"""Benchmarks of tail latency at a fixed rate, during background work. Only one server runs at a time."""

import math
import time
from itertools import product
from pathlib import Path

import resp
from load import SET, Run, bench, sweep
from measure import Options, Table
from persistence import durable
from servers import RESP_SERVERS, Server, running

CLIENTS, PIPELINE = 4, 1000


def record(table: Table, server: Server, run: Run, rate: int) -> None:
    table.add("99.9th percentile in ms", server.title, run.latency_us["p999"] / 1000)
    table.add("Longest in ms", server.title, run.latency_us["max"] / 1000)
    table.add("Median in ms", server.title, run.latency_us["median"] / 1000)
    table.add("Rate served / offered", server.title, run.rate / rate)


def growth_tails(options: Options) -> Table:
    """Response times while the index grows from empty to 2 million keys.

    4 clients together offer 250,000 SETs of new keys a second, without waiting for replies. Values are 16 bytes.
    """
    table, keys, rate = Table("While the index grows"), 2_000_000, 250_000
    load = {"mix": SET, "keys": keys, "sequential": True, "requests": keys // CLIENTS, "value_size": 16}
    for _, name in product(range(options.rounds), options.names):
        with running(name) as server:
            run = bench(server.url, may_refuse=False, rate=rate, clients=CLIENTS, pipeline=PIPELINE, **load)
            record(table, server, run, rate)
    return table


def expiry_tails(options: Options) -> Table:
    """Response times in the 3 seconds after 500,000 keys expire at one moment.

    4 clients together offer 30,000 requests a second, a fifth of them SETs, on 10,000 other keys. A server may put the
    work off, so the table also says how many of the expired keys it had removed by the end.
    """
    table, expiring, lasting, rate = Table("While keys expire"), 500_000, 10_000, 30_000
    for _, name in product(range(options.rounds), options.names):
        with running(name) as server:
            sweep(server.url, SET, lasting)
            deadline = store_expiring(server, expiring)
            time.sleep(max(0, deadline - time.time() - 0.1))
            run = bench(
                server.url, mix="get=4,put=1", keys=lasting, seconds=3, rate=rate, clients=CLIENTS, pipeline=PIPELINE
            )
            record(table, server, run, rate)
            table.add("Expired keys removed, %", server.title, 100 * (1 - (key_count(server) - lasting) / expiring))
    return table


def store_expiring(server: Server, keys: int) -> int:
    """Stores keys that all expire at the same second, and returns that deadline in Unix time."""
    deadline, value = math.ceil(time.time() + 7), "v" * 64
    if server.name == "memcached":
        store, last, ending = f"set brief:%010d 0 {deadline} 64 noreply\r\n{value}\r\n", b"get none\r\n", b"END\r\n"
    else:
        store, last, ending = f"SET brief:%010d {value} EXAT {deadline}\r\n", b"PING\r\n", resp.PONG
    with resp.connect(server) as connection:
        for first in range(0, keys, 5000):
            connection.sendall("".join(store % key for key in range(first, min(first + 5000, keys))).encode() + last)
            resp.receive(connection, ending)
    if time.time() > deadline:
        raise SystemExit(f"{server.title} was still storing the keys when they expired. Try a quieter machine.")
    return deadline


def key_count(server: Server) -> int:
    if server.name != "memcached":
        return int(resp.call(server, "DBSIZE").removeprefix(":"))
    with resp.connect(server) as connection:
        connection.sendall(b"stats\r\n")
        return int(resp.receive(connection, b"END\r\n").partition(b"STAT curr_items ")[2].split()[0])


def compaction_tails(options: Options) -> Table:
    """Response times while the log is compacted, or rewritten.

    For 8 seconds, 4 clients together offer 40,000 SETs a second over 200,000 keys with 256-byte values. Each server
    syncs every second and compacts when it sees fit, on the core that also serves. Redis and Valkey have
    `appendonly yes`, and rewrite whenever the log has doubled. That old files were removed shows that it happened.
    """
    table, keys, size, rate = Table("While the log compacts"), 200_000, 256, 40_000
    for _, name in product(range(options.rounds), options.among(*RESP_SERVERS)):
        rewrites = [] if name == "larder" else ["--auto-aof-rewrite-min-size", "1mb"]
        with running(name, flags=[*durable(name), *rewrites]) as server:
            sweep(server.url, SET, keys, value_size=size)
            before = files(server)
            run = bench(
                server.url,
                mix=SET,
                keys=keys,
                value_size=size,
                seconds=8,
                rate=rate,
                clients=CLIENTS,
                pipeline=PIPELINE,
            )
            record(table, server, run, rate)
            table.add("Old files removed", server.title, len(before - files(server)))
    return table


def files(server: Server) -> set[Path]:
    return set(server.directory.rglob("*"))
