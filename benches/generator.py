"""Benchmarks of the load generator `larder bench` itself, compared with redis-benchmark."""

import csv
import resource
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product

from load import GET, SET, bench, sweep
from measure import Options, Table
from servers import CORES, LOOPBACK, Server, running

CLIENTS, KEYS = 50, 100_000


def generator(options: Options) -> Table:
    """The generator's CPU per request and the throughput that it finds, beside redis-benchmark on the same Redis.

    Both use 50 clients in one thread and 100,000 keys of 16 bytes with 64-byte values. CPU is the whole process's.
    Without a pipeline a generator may be slower than Redis, so that load is repeated with Redis on half a core.
    """
    if not shutil.which("redis-benchmark"):
        raise SystemExit("redis-benchmark is needed, and is not on PATH")
    table, tools = Table("Against one Redis"), {"larder bench": larder_bench, "redis-benchmark": redis_benchmark}
    with running("redis") as server:
        sweep(server.url, SET, KEYS)
        # Also store the keys under the names that redis-benchmark uses, so that its GETs hit as well.
        sweep(server.url, SET, KEYS, prefix="key:00")
        for _, pipeline, command, tool in product(range(options.rounds), (1, 32), ("GET", "SET"), tools):
            each = max(1, round(options.seconds * (2000 if pipeline == 1 else 600))) * pipeline
            before = cpu_of_children()
            rate = tools[tool](server, command, pipeline, each)
            micros = 1e6 * (cpu_of_children() - before) / (each * CLIENTS)
            table.add(f"{command}, pipeline {pipeline}: µs of CPU per request", tool, micros)
            table.add(f"{command}, pipeline {pipeline}: thousand requests per second", tool, rate / 1000)
        with competing_for_the_servers_core():
            for _, tool in product(range(options.rounds), tools):
                rate = tools[tool](server, "GET", 1, max(1, round(options.seconds * 1000)))
                table.add("GET, pipeline 1, Redis on half a core: thousand requests per second", tool, rate / 1000)
    return table


@contextmanager
def competing_for_the_servers_core() -> Iterator[None]:
    spin = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: pass"
    with subprocess.Popen(["taskset", "--cpu-list", str(CORES[0]), sys.executable, "-c", spin]) as spinner:
        try:
            yield
        finally:
            spinner.kill()


def cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def larder_bench(server: Server, command: str, pipeline: int, each: int) -> float:
    mix = GET if command == "GET" else SET
    return bench(server.url, mix=mix, keys=KEYS, clients=CLIENTS, pipeline=pipeline, requests=each).rate


def redis_benchmark(server: Server, command: str, pipeline: int, each: int) -> float:
    flags = f"-h {LOOPBACK} -p {server.port} -t {command} -c {CLIENTS} -P {pipeline} -n {each * CLIENTS} -r {KEYS}"
    output = subprocess.check_output(["redis-benchmark", *flags.split(), "-d", "64", "--csv"], text=True)
    return float(next(csv.DictReader(output.splitlines()))["rps"])
