"""Benchmarks of a data directory: durable writes, restart, cold reads, and more data than memory."""

import functools
import time
from itertools import product

import resp
from load import GET, SET, bench, per_cpu_second, sweep
from measure import Options, Table
from servers import MB, RESP_SERVERS, Server, all_running, running, wait_until


def durable(name: str, mode: str = "everysec") -> list[str]:
    if name == "larder":
        return ["--data-dir", "data", "--durability", mode]
    return ["--appendonly", "yes", "--appendfsync", mode]


def durable_writes(options: Options) -> Table:
    """SET with a log that is synced every second, and before every reply.

    64 clients overwrite 200,000 keys with 64-byte values. Redis and Valkey run with `appendonly yes`.
    """
    table, keys, names = Table("Thousand SETs"), 200_000, options.among(*RESP_SERVERS)
    with all_running(names, flags=durable) as servers:
        for server in servers:
            sweep(server.url, SET, keys)
        for _, server in product(range(options.rounds), servers):
            rate = per_cpu_second(server, server.url, SET, keys, 32, options.seconds)
            table.add("everysec, pipeline 32, per second of server CPU", server.title, rate / 1000)
    with all_running(names, flags=lambda name: durable(name, "always")) as servers:
        for _, server in product(range(options.rounds), servers):
            run = bench(server.url, mix=SET, keys=keys, clients=64, seconds=options.seconds)
            table.add("always, no pipeline, per second", server.title, run.rate / 1000)
    return table


def restart(options: Options) -> Table:
    """The time from starting the process until it serves 2 million keys of 64 bytes, with the page cache warm."""
    table, keys = Table("Restart with 2 million keys"), 2_000_000
    with all_running(options.among(*RESP_SERVERS), flags=durable) as servers:
        for server in servers:
            sweep(server.url, SET, keys)
            server.stop()
        for _, server in product(range(options.rounds), servers):
            table.add("Seconds", server.title, reopen(server, keys))
            server.stop()
    return table


def reopen(server: Server, keys: int) -> float:
    began = time.perf_counter()
    server.start()
    wait_until(functools.partial(has_loaded, server), f"{server.title} to load")
    seconds = time.perf_counter() - began
    if (found := resp.call(server, "DBSIZE")) != f":{keys}":
        raise SystemExit(f"{server.title} came back with {found[1:]} of {keys} keys")
    return seconds


def has_loaded(server: Server) -> bool:
    try:
        resp.call(server, "EXISTS", "key")
    except resp.Refused as refusal:
        if "LOADING" not in str(refusal):
            raise
        return False
    return True


def cold_reads(options: Options) -> Table:
    """GETs of 4 kB values that are mostly on disk, beside memcached's extstore.

    64 clients choose uniformly among 600 MB of values, with a limit of 64 MB. The page cache is warm. memcached is told
    to write items out at once, or it would drop most of them.
    """
    table, keys, size = Table("Cold GETs of 4 kB"), 150_000, 4096
    flags = {"larder": durable("larder"), "memcached": ["-o", "ext_path=extstore:2G,ext_item_age=0"]}
    with all_running(options.among(*flags), 64, flags.__getitem__) as servers:
        for server in servers:
            # Limit the rate, because memcached drops the items that it cannot write out in time.
            sweep(server.url, SET, keys, value_size=size, rate=5000)
        for _, server in product(range(options.rounds), servers):
            run = bench(server.url, mix=GET, keys=keys, value_size=size, clients=64, seconds=options.seconds)
            table.add("Thousand hits per second", server.title, run.rate / 1000)
            table.add("Misses, %", server.title, 100 * run.misses / (run.successes + run.misses))
    return table


def overflow(options: Options) -> Table:
    """Twenty times a limit of 32 MB stored, read back and reopened, and the memory that a cold key takes.

    Values are 4 kB. The last figure is the growth in resident memory from 500,000 to 2 million keys of 16 bytes, with
    1,000 items in memory.
    """
    table, limit, size = Table("Beyond memory"), 32 * MB, 4096
    keys = 20 * limit // size
    for name in options.among("larder"):
        with running(name, limit // MB, durable(name)) as server:
            table.add("Keys stored", server.title, sweep(server.url, SET, keys, value_size=size).successes)
            table.add("Keys read back", server.title, sweep(server.url, GET, keys, value_size=size).successes)
            peak = server.peak_bytes()
            server.stop()
            table.add("Seconds to reopen", server.title, reopen(server, keys))
            table.add(
                "Keys read back after that", server.title, sweep(server.url, GET, keys, value_size=size).successes
            )
            table.add("Peak resident memory / limit", server.title, max(peak, server.peak_bytes()) / limit)
        with running(name, flags=[*durable(name), "--max-items", "1000"]) as server:
            sweep(server.url, SET, 500_000, prefix="first:")
            before = server.resident_bytes()
            added = sweep(server.url, SET, 1_500_000).successes
            table.add("Bytes of memory per cold key", server.title, (server.resident_bytes() - before) / added)
    return table
