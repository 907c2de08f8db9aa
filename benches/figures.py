#!/usr/bin/env python3
"""Measures Larder beside each installed peer and prints Markdown tables.

Needs Linux and `cargo build --release`. Peers are found on PATH, or named by $LARDER, $REDIS, $VALKEY and $MEMCACHED.
Debian 12 has Redis and memcached, and conda-forge has valkey-server. Servers run on one core and the load on another.
"""

import argparse
import inspect
import signal
import sys
from collections.abc import Callable
from pathlib import Path

import bulk
import cache
import datatypes
import eviction
import failovers
import generator
import large_collections
import persistence
import processor
import replication
import servers
import tails
from measure import Options, Table

Measure = Callable[[Options], Table]

TAILS: list[Measure] = [tails.growth_tails, tails.expiry_tails, tails.compaction_tails]
MEASURES: list[Measure] = [
    cache.speed,
    eviction.evicting,
    bulk.bulk,
    *TAILS,
    processor.workers,
    processor.idle,
    cache.density,
    cache.ceiling,
    eviction.misses,
    persistence.durable_writes,
    persistence.restart,
    persistence.cold_reads,
    persistence.overflow,
    large_collections.one_large_key,
    large_collections.many_large_keys,
    replication.replicated_writes,
    replication.full_sync,
    replication.sync_memory,
    failovers.sentinel_failovers,
    failovers.planned_failovers,
    datatypes.type_speed,
    datatypes.type_memory,
    datatypes.type_scaling,
    generator.generator,
]


def add_options(command: argparse.ArgumentParser, measure: Measure) -> None:
    add, rounds = command.add_argument, 1 if measure in (*TAILS, large_collections.many_large_keys) else 3
    add("--only", metavar="NAME,...", default=",".join(servers.PROGRAMS), help="default: %(default)s")
    add("--rounds", type=int, default=rounds, help="turns that each server takes (default: %(default)s)")
    add("--seconds", type=float, default=1, help="the length of a timed turn (default: %(default)s)")
    add("--plot", type=Path, metavar="FILE.svg", help="also draw the table as bars")
    command.set_defaults(
        measure=measure, trace=None, value_size="500-8000", types=list(large_collections.ADD), megabytes=1024
    )
    if measure is eviction.misses:
        add("--trace", type=Path, metavar="FILE", help="replay these keys instead, one a line")
        add("--value-size", metavar="SIZE", help="a size or a range (default: %(default)s)")
    if measure is large_collections.one_large_key:
        add("--types", nargs="+", choices=large_collections.ADD, help="default: all")
        add("--megabytes", type=int, help="the size of the key (default: %(default)s)")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="MEASURE")
    for measure in MEASURES:
        method = inspect.getdoc(measure) or ""
        name = measure.__name__.replace("_", "-")
        add_options(commands.add_parser(name, help=method.splitlines()[0], description=method), measure)
    arguments = parser.parse_args()
    if unknown := set(arguments.only.split(",")) - set(servers.PROGRAMS):
        parser.error(f"--only: {', '.join(unknown)} is not among {', '.join(servers.PROGRAMS)}")
    if arguments.rounds < 1 or arguments.seconds <= 0:
        parser.error("--rounds and --seconds must be above 0")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    # Exit through an exception, so that the context managers stop the servers and remove their directories.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    names = []
    for name in arguments.only.split(","):
        if servers.find(name):
            names.append(name)
        else:
            print(f"{name} is not installed, and is left out", file=sys.stderr)
    servers.pin_to_last_core()
    own = arguments.trace, arguments.value_size, arguments.types, arguments.megabytes
    options = Options(names, arguments.rounds, arguments.seconds, *own)
    table = arguments.measure(options)
    if not table.samples:
        sys.exit("none of these servers takes part in this measure")
    print(table.markdown())
    print(f"\n{servers.describe_setup()}")
    if arguments.plot:
        arguments.plot.write_text(table.svg(), encoding="utf-8")


if __name__ == "__main__":
    main()
