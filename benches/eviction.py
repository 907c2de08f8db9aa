"""Benchmarks of a full cache: the speed of eviction, and how well the victims are chosen."""

import os
import random
import tempfile
from collections.abc import Iterator
from itertools import accumulate, count, islice, product
from pathlib import Path

from load import SET, bench, per_cpu_second
from measure import Options, Table
from servers import CORES, MB, all_running, running, title

KEYS, REQUESTS, EXPONENT, PHASES = 100_000, 160_000, 0.9, 4
SCAN = 12_000


def evicting(options: Options) -> Table:
    """SET into a full cache, per second of server CPU.

    64 clients at pipeline 32 store new keys with values of 50 to 2,000 bytes, under a limit of 128 MB that has already
    been written twice over. Redis and Valkey have `allkeys-lru`.
    """
    table, limit = Table("Thousand requests per second of server CPU"), 128 * MB
    # With so many keys, and a new seed for each run, nearly every write adds a new key.
    keys, sizes, seeds = 10**10, "50-2000", count(1)
    with all_running(options.names, limit // MB) as servers:
        for server in servers:
            requests = 2 * limit // 1000
            bench(server.url, mix=SET, keys=keys, value_size=sizes, seed=0, requests=requests, clients=1, pipeline=128)
        for _, server in product(range(options.rounds), servers):
            for column, url in server.urls.items():
                rate = per_cpu_second(server, url, SET, keys, 32, options.seconds, value_size=sizes, seed=next(seeds))
                table.add("SET, evicting", column, rate / 1000)
    return table


def zipf() -> list[int]:
    weights = accumulate(rank**-EXPONENT for rank in range(1, KEYS + 1))
    return random.Random(1).choices(range(KEYS), cum_weights=list(weights), k=REQUESTS)


def with_scans(ranks: list[int]) -> Iterator[int]:
    """Replaces the middle of each phase with a run of keys that are never requested again."""
    unseen, phase = count(KEYS), len(ranks) // PHASES
    for first in range(0, len(ranks), phase):
        yield from ranks[first : first + (phase - SCAN) // 2]
        yield from islice(unseen, SCAN)
        yield from ranks[first + (phase + SCAN) // 2 : first + phase]


def shifting(ranks: list[int]) -> Iterator[int]:
    """Maps the ranks to other keys in each phase, so that the popular keys change."""
    return ((rank + at * PHASES // len(ranks) * KEYS // PHASES) % KEYS for at, rank in enumerate(ranks))


def misses(options: Options) -> Table:
    """Miss ratio in the same real memory.

    One client asks for 160,000 keys out of 100,000 by Zipf's law with exponent 0.9, and stores each that it misses.
    Scans are four runs of 12,000 keys that never return. The hot set shifts three times. A value's size follows from
    its key. The peers have a limit of 64 MB, and Larder's is the least peak resident memory that any of them took.
    Redis and Valkey tell a key's age only to the second, which blunts their LRU in so short a run, so they also run
    with LFU.
    """
    table = Table("Misses, %, and peak resident memory")
    # One client and its server never work at the same time, and waking each other across cores only slows them.
    os.sched_setaffinity(0, CORES[:1])
    if options.trace:
        replay_on_each(options, table, options.trace.name, options.trace)
        return table
    ranks = zipf()
    loads = {"Zipf": iter(ranks), "Zipf with scans": with_scans(ranks), "Zipf with a shifting hot set": shifting(ranks)}
    with tempfile.TemporaryDirectory() as directory:
        trace = Path(directory, "keys")
        for figure, keys in loads.items():
            trace.write_text("\n".join(map(str, keys)))
            replay_on_each(options, table, figure, trace)
    return table


def replay_on_each(options: Options, table: Table, figure: str, trace: Path) -> None:
    def replay(name: str, column: str, megabytes: float, *flags: str) -> float:
        with running(name, megabytes, flags) as server:
            # memcached refuses a value if no slab page is left for its size class. That key then misses again.
            run = bench(
                server.url,
                may_refuse=name == "memcached",
                trace=trace,
                preload=None,
                value_size=options.value_size,
                pipeline=32,
            )
            peak = server.peak_bytes() / MB
        table.add(figure, column, 100 * run.miss_ratio)
        table.add(f"{figure}: MB", column, peak)
        return peak

    limit, peaks = 64, []
    for name, policy in product(options.among("redis", "valkey"), ("LRU", "LFU")):
        peaks.append(replay(name, f"{title(name)}, {policy}", limit, "--maxmemory-policy", f"allkeys-{policy.lower()}"))
    peaks += [replay(name, title(name), limit) for name in options.among("memcached")]
    for name in options.among("larder"):
        replay(name, title(name), min(peaks, default=limit))
