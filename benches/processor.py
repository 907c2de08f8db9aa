"""Benchmarks of CPU use: of an idle server, and of one with several workers."""

import subprocess
import time
from itertools import product

from load import GET, PREFIX, SET, sweep
from measure import Options, Table
from persistence import durable
from servers import CORES, RESP_SERVERS, all_running, program, started


def idle(options: Options) -> Table:
    """The CPU time of a server that holds 100,000 keys and has no clients.

    All run at once. They get 3 seconds to settle, and a turn lasts three times --seconds.
    """
    table = Table("Milliseconds of CPU per idle minute")
    with all_running(options.names) as plain, all_running(options.among(*RESP_SERVERS), flags=durable) as logging:
        servers = [("In memory", each) for each in plain] + [("With a data directory", each) for each in logging]
        for _, server in servers:
            sweep(server.url, SET, 100_000)
        time.sleep(3)
        for _ in range(options.rounds):
            began, before = time.monotonic(), [server.cpu_seconds() for _, server in servers]
            time.sleep(3 * options.seconds)
            minutes = (time.monotonic() - began) / 60
            for (figure, server), used in zip(servers, before, strict=True):
                table.add(figure, server.title, 1000 * (server.cpu_seconds() - used) / minutes)
    return table


def workers(options: Options) -> Table:
    """A worker for each core on one keyspace, against workers that share nothing.

    This is `larder bench --workers`: no sockets, pipeline 32, and a million keys with 64-byte values in all.
    """
    table = Table(f"Million requests per second from {len(CORES)} workers")
    mixes = {"GET": GET, "SET": SET}
    for name, _, (verb, mix) in product(options.among("larder"), range(options.rounds), mixes.items()):
        started[name] = None
        command = ["taskset", "--cpu-list", ",".join(map(str, CORES)), program(name), "bench", f"--prefix={PREFIX}"]
        command += [f"--workers={len(CORES)}", f"--mix={mix}", f"--seconds={options.seconds}"]
        printed = subprocess.check_output([*command, "--keys=1000000", "--pipeline=32"], text=True)
        rows = (row.rsplit(maxsplit=1) for row in printed.splitlines()[1:])
        rates = {layout: int(rate.replace(",", "")) for layout, rate in rows}
        for layout, rate in rates.items():
            table.add(verb, layout, rate / 1e6)
            table.add(f"{verb}, one keyspace / this", layout, rates["One keyspace"] / rate)
    return table
