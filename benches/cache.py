"""Benchmarks of a cache: speed, bytes per key, and peak memory against the limit."""

from itertools import product
from statistics import mean

from load import GET, KEY_BYTES, SET, bench, per_cpu_second, sweep
from measure import Options, Table
from servers import MB, all_running, running, title


def speed(options: Options) -> Table:
    """GET and SET per second of server CPU.

    64 clients choose uniformly among a million 16-byte keys with 64-byte values.
    """
    table, keys = Table("Thousand requests per second of server CPU"), 1_000_000
    loads = {"GET, no pipeline": (GET, 1), "GET, pipeline 32": (GET, 32), "SET, pipeline 32": (SET, 32)}
    with all_running(options.names) as servers:
        for server in servers:
            sweep(server.url, SET, keys)
        for _, (figure, (mix, pipeline)), server in product(range(options.rounds), loads.items(), servers):
            for column, url in server.urls.items():
                table.add(figure, column, per_cpu_second(server, url, mix, keys, pipeline, options.seconds) / 1000)
    return table


def density(options: Options) -> Table:
    """Resident bytes per key, beyond the key and the value.

    The mean at 500,000, 700,000 and 900,000 keys, because a hash table's share depends on when it last grew.
    """
    table = Table("Bytes of overhead per key")
    for size, name in product((16, 64, 512), options.names):
        with running(name) as server:
            empty, overheads = server.resident_bytes(), []
            stored = 0
            for batch, keys in enumerate((500_000, 200_000, 200_000)):
                stored += sweep(server.url, SET, keys, value_size=size, prefix=f"{batch:05}:").successes
                overheads.append((server.resident_bytes() - empty) / stored - KEY_BYTES - size)
            table.add(f"{size}-byte values", server.title, mean(overheads))
    return table


def ceiling(options: Options) -> Table:
    """Peak resident memory against a limit of 128 MB, while the size of values shifts.

    The cache is filled with 150-byte values in random order, and one in 50 of them stays in use. Then twice the limit
    is written in each of three other sizes.
    """
    table, limit, steps = Table("While value sizes shift"), 128 * MB, 8
    small, later_sizes = 150, (2500, 30_000, 700)
    for name in options.names:
        with running(name, limit // MB) as server:
            keys = limit // small
            fill = {"mix": SET, "keys": keys, "requests": keys, "clients": 1, "pipeline": 128, "value_size": small}
            refused = bench(server.url, may_refuse=True, **fill).errors
            for size, step in product(later_sizes, range(steps)):
                sweep(server.url, GET, keys // 50, value_size=small)
                count, prefix = 2 * limit // size // steps, f"{size}:{step}:"
                refused += sweep(server.url, SET, count, may_refuse=True, value_size=size, prefix=prefix).errors
            newest = (sweep(server.url, GET, count, value_size=size, prefix=f"{size}:{step}:") for step in range(steps))
            table.add(
                "Bytes held in the newest size / limit",
                title(name),
                sum(run.successes for run in newest) * size / limit,
            )
            table.add("Peak resident memory / limit", title(name), server.peak_bytes() / limit)
            table.add("Writes refused", title(name), refused)
    return table
