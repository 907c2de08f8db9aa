"""Benchmarks of replication: its cost in CPU on both sides, the time of a full sync, and memory during one."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import product

import resp
from load import SET, bench, sweep
from measure import Options, Table
from persistence import durable
from servers import CORES, LOOPBACK, MB, RESP_SERVERS, Server, running, wait_until

# Redis and Valkey start a full sync at once, load it straight from the socket, and never drop a replica for lagging.
PEER_FLAGS = ["--repl-diskless-sync-delay", "0", "--repl-diskless-load", "on-empty-db"]
PEER_FLAGS += ["--client-output-buffer-limit", "replica 0 0 0"]


@contextmanager
def pair(name: str, megabytes: int = 4096, flags: Sequence[str] = ()) -> Iterator[tuple[Server, Server]]:
    """A server on the first core, and one on the last that is not yet its replica."""
    flags = [*flags, *([] if name == "larder" else PEER_FLAGS)]
    with running(name, megabytes, flags) as primary, running(name, megabytes, flags, CORES[-1]) as replica:
        yield primary, replica


def storage_cases(options: Options) -> list[tuple[str, str, list[str]]]:
    """Each server as a cache, and Larder with a data directory too: its name, the case's title, and its flags."""
    caches: list[tuple[str, str, list[str]]] = [(name, "Cache", []) for name in options.among(*RESP_SERVERS)]
    return caches + [(name, "Data directory", durable(name)) for name in options.among("larder")]


def info(server: Server, section: str) -> dict[str, str]:
    with resp.connect(server) as connection:
        connection.sendall(resp.encode("INFO", section))
        lines = resp.receive(connection, b"\r\n\r\n").decode().splitlines()
    return dict(line.split(":", 1) for line in lines if ":" in line)


def attach(replica: Server, primary: Server) -> None:
    """Returns once the replica has loaded its full sync."""
    with resp.connect(replica) as connection:
        connection.sendall(resp.encode("REPLICAOF", LOOPBACK, str(primary.port)))
        resp.receive(connection, b"+OK\r\n")

    def is_up() -> bool:
        time.sleep(0.01)
        return info(replica, "replication")["master_link_status"] == "up"

    wait_until(is_up, f"{replica.title} to sync")


def catch_up(replica: Server, primary: Server) -> None:
    def has_all() -> bool:
        theirs, ours = info(primary, "replication"), info(replica, "replication")
        is_level = ours["master_link_status"] == "up" and ours["slave_repl_offset"] == theirs["master_repl_offset"]
        # Redis may evict before any command, so the counts can differ for a moment.
        return is_level and resp.call(primary, "DBSIZE") == resp.call(replica, "DBSIZE")

    wait_until(has_all, f"the replica of {replica.title} to have its primary's offset and number of keys")


def replicated_writes(options: Options) -> Table:
    """SET on a primary with one replica, per second of CPU on each side.

    64 clients overwrite a million keys with 64-byte values, at pipeline 32. The replica shares its core with them, and
    its time counts until it has caught up.
    """
    table, keys = Table("Thousand SETs per second of CPU"), 1_000_000
    with ExitStack() as stack:
        pairs = [stack.enter_context(pair(name)) for name in options.among(*RESP_SERVERS)]
        for primary, replica in pairs:
            sweep(primary.url, SET, keys)
            attach(replica, primary)
        for _, (primary, replica) in product(range(options.rounds), pairs):
            before = [primary.cpu_seconds(), replica.cpu_seconds()]
            run = bench(primary.url, mix=SET, keys=keys, clients=64, pipeline=32, seconds=options.seconds)
            catch_up(replica, primary)
            for side, server, used in zip(("Primary", "Replica"), (primary, replica), before, strict=True):
                table.add(side, server.title, run.successes / (server.cpu_seconds() - used) / 1000)
        if resynced := [primary.title for primary, _ in pairs if info(primary, "stats")["sync_full"] != "1"]:
            raise SystemExit(f"the replica of {' and '.join(resynced)} needed another full sync")
    return table


def full_sync(options: Options) -> Table:
    """The time from REPLICAOF until a new replica serves 5 million keys of 16 bytes with 16-byte values.

    Each side has a core. Redis and Valkey neither wait for further replicas nor use the disk.
    """
    table, keys = Table("Full sync of 5 million keys"), 5_000_000
    with ExitStack() as stack:
        pairs = [stack.enter_context(pair(name)) for name in options.among(*RESP_SERVERS)]
        for primary, _ in pairs:
            sweep(primary.url, SET, keys, value_size=16)
        for _, (primary, replica) in product(range(options.rounds), pairs):
            began = time.perf_counter()
            attach(replica, primary)
            table.add("Seconds", primary.title, time.perf_counter() - began)
            catch_up(replica, primary)
            replica.stop()
            replica.start()
    return table


def sync_memory(options: Options) -> Table:
    """Peak memory on both sides while a full server takes writes and a replica syncs from it.

    The limit is 128 MB on both. Twice that is stored in values of 200 bytes, and 16 clients then overwrite those keys
    at pipeline 32 as fast as they can, from REPLICAOF until the replica is up. Redis's and Valkey's figures
    leave out the child that they fork. One full sync means that the first attempt succeeded.
    """
    table, limit, size = Table("A full sync under writes"), 128, 200
    keys = 2 * limit * MB // size
    for _, (name, kind, flags) in product(range(options.rounds), storage_cases(options)):
        with pair(name, limit, flags) as (primary, replica), ThreadPoolExecutor(1) as pool:
            sweep(primary.url, SET, keys, value_size=size)
            syncing = pool.submit(attach, replica, primary)
            while not syncing.done():
                load = {"keys": keys, "value_size": size, "clients": 16, "pipeline": 32, "seconds": 3 * options.seconds}
                bench(primary.url, may_refuse=False, mix=SET, **load)
            syncing.result()
            catch_up(replica, primary)
            for side, server in ("primary", primary), ("replica", replica):
                table.add(f"{kind}: the {side}'s peak / limit", server.title, server.peak_bytes() / (limit * MB))
            table.add(f"{kind}: full syncs", primary.title, int(info(primary, "stats")["sync_full"]))
    return table
