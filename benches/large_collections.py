"""Benchmarks of collections that are larger than memory."""

import multiprocessing
import random
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from multiprocessing.sharedctypes import Synchronized
from typing import TypeVar

import resp
from measure import Options, Table
from persistence import durable
from servers import MB, Server, running

T = TypeVar("T")
LIMIT, MEMBER, PIPELINE = 64, 100, 128
ADD = {
    "List": "RPUSH big %0100d",
    "Stream": "XADD big 1-%d f %0100d",
    "Hash": "HSET big %020d %080d",
    "Set": "SADD big %0100d",
    "Sorted set": "ZADD big %d %0100d",
}
READ = {
    "List": "LINDEX big %d",
    "Stream": "XRANGE big 1-%d + COUNT 3",
    "Hash": "HGET big %020d",
    "Set": "SISMEMBER big %0100d",
    "Sorted set": "ZSCORE big %0100d",
}
SCAN_AND_REMOVE = {"Hash": ("HSCAN", "HDEL", 20), "Set": ("SSCAN", "SREM", 100)}


def batched(items: Iterable[T], size: int) -> Iterator[list[T]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


def command(template: str, number: int) -> bytes:
    """Fills in a template. A score is scrambled, so that a sorted set gets its members in no order."""
    score = number * 2_654_435_761 % (1 << 32) if template.startswith("ZADD") else number
    words = (template % (score, number)[-template.count("%") :] if "%" in template else template).encode().split()
    return b"*%d\r\n" % len(words) + b"".join([b"$%d\r\n%s\r\n" % (len(word), word) for word in words])


def send(server: Server, commands: Iterable[bytes]) -> float:
    """Sends the commands in pipelines, and returns the CPU seconds that the server used."""
    with resp.connect(server) as connection:
        before, ping = server.cpu_seconds(), resp.encode("PING")
        for batch in batched(commands, PIPELINE):
            connection.sendall(b"".join(batch) + ping)
            resp.receive(connection)
        return server.cpu_seconds() - before


def info(server: Server, field: str) -> int:
    with resp.connect(server) as connection:
        connection.sendall(resp.encode("INFO", "everything") + resp.encode("PING"))
        return int(re.findall(rf"\b{field}:(\d+)", resp.receive(connection).decode())[0])


def log_span(server: Server) -> range:
    """The positions that the log has now. Its end is the number of bytes that were ever written."""
    while True:
        try:
            files = {int(path.name[4:], 16): path.stat().st_size for path in (server.directory / "data").glob("log-*")}
            return range(min(files), max(files) + files[max(files)])
        except FileNotFoundError:
            continue


def settle(server: Server) -> float:
    """Waits until the server has nothing left to do in the background, and returns the CPU seconds that this took."""
    first = server.cpu_seconds()
    while True:
        before = server.cpu_seconds()
        time.sleep(2.5)
        # A child that rewrites the append-only file counts only once it has ended.
        if server.cpu_seconds() - before < 0.1 and not info(server, "aof_rewrite_in_progress"):
            return before - first


def probe(server: Server, slowest: "Synchronized[float]") -> None:
    with resp.connect(server) as connection:
        while True:
            began = time.perf_counter()
            connection.sendall(resp.encode("GET", "small"))
            resp.receive(connection, b"value\r\n")
            slowest.value = max(slowest.value, time.perf_counter() - began)
            time.sleep(0.005)


@contextmanager
def probing(server: Server, slowest: "Synchronized[float]") -> Iterator[None]:
    resp.call(server, "SET", "small", "value")
    process = multiprocessing.get_context("fork").Process(target=probe, args=(server, slowest))
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()


def drain(server: Server, kind: str, count: int) -> float:
    """Takes every member out again. Returns the CPU seconds of the commands that the table compares."""
    if kind == "List":
        return send(server, [command("LPOP big", 0)] * count) + settle(server)
    if kind == "Stream":
        resp.call(server, "XGROUP", "CREATE", "big", "workers", "0")
        read, seconds = command("XREADGROUP GROUP workers one COUNT 1 STREAMS big >", 0), 0.0
        for numbers in batched(range(1, count + 1), 64 * PIPELINE):
            seconds += send(server, [read] * len(numbers))
            resp.call(server, "XACK", "big", "workers", *(f"1-{number}" for number in numbers))
        resp.call(server, "XTRIM", "big", "MAXLEN", "0")
        return seconds
    if kind == "Sorted set":
        return send(server, [command("ZPOPMIN big 4", 0)] * (count // 4 + 1))
    (scan, remove, length), cursor = SCAN_AND_REMOVE[kind], None
    with resp.connect(server) as connection:
        while cursor != "0":
            connection.sendall(resp.encode(scan, "big", cursor or "0", "COUNT", "500") + resp.encode("PING"))
            cursor, *found = resp.receive(connection).decode().split("\r\n")[2:]
            if names := [line for line in found if len(line) == length]:
                connection.sendall(resp.encode(remove, "big", *names) + resp.encode("PING"))
                resp.receive(connection)
    return 0


def read_after_kill(server: Server, kind: str, count: int) -> dict[str, float]:
    """Kills the server straight after a write, and counts what reads take once it has started again."""
    send(server, (command(ADD[kind], number) for number in range(count - 50_000 + 1, count + 1)))
    server.process.kill()
    server.process.wait()
    server.start()
    resp.call(server, "PING")
    draw, before = random.Random(1), bytes_read(server)
    send(server, [command(READ[kind], 1)])
    first, reads = bytes_read(server) - before, []
    for _ in range(2000):
        before = info(server, "cold_reads")
        send(server, [command(READ[kind], draw.randrange(1, count))])
        reads.append(info(server, "cold_reads") - before)
    return {
        "MB read for the first command after a kill": first / MB,
        "Disk reads per cold read, mean": sum(reads) / len(reads),
        "Disk reads per cold read, most after the first 1,000": max(reads[1000:]),
    }


def bytes_read(server: Server) -> int:
    return int(re.findall(r"rchar: (\d+)", server.proc_file("io"))[0])


def one_large_key(options: Options) -> Table:
    """One key of 1 GB for each type, under a limit of 64 MB: loaded, killed, read and drained.

    Members are 100 bytes, and pipelines have 128 commands. CPU time includes compaction, or Valkey's rewriting of its
    append-only file, until that has come to rest. Valkey has all the memory that it needs. A stream is drained by
    XREADGROUP of one entry at a time, and XACK. Another client sends a GET every 5 ms. The page cache is warm.
    """
    table, count = Table("One large key"), options.megabytes * MB // MEMBER
    for kind in options.types:
        for name in options.among("larder", *(["valkey"] if kind in ("List", "Stream") else [])):
            is_larder, slowest = name == "larder", multiprocessing.Value("d", 0.0)
            with running(name, LIMIT if is_larder else 16384, durable(name)) as server:
                loaded = count - 50_000 * is_larder
                with probing(server, slowest):
                    seconds = send(server, (command(ADD[kind], n) for n in range(1, loaded + 1))) + settle(server)
                figures, peak = {f"Thousand {ADD[kind].split()[0]}s per CPU second": loaded / seconds / 1000}, 0
                if is_larder:
                    figures["Bytes written per byte stored"] = log_span(server).stop / (loaded * MEMBER)
                    figures["Log size / bytes stored"] = len(log_span(server)) / (loaded * MEMBER)
                    figures["Log size / live data"] = len(log_span(server)) / info(server, "disk_live_bytes")
                    peak = server.peak_bytes()
                    figures |= read_after_kill(server, kind, count)
                with probing(server, slowest):
                    seconds = drain(server, kind, count)
                if taken := {"List": "LPOP", "Stream": "XREADGROUP"}.get(kind):
                    figures[f"Thousand {taken}s per CPU second"] = count / seconds / 1000
                figures["Slowest GET, ms"] = slowest.value * 1000
                figures["Peak resident memory, MB"] = max(peak, server.peak_bytes()) / MB
                if is_larder:
                    settle(server)
                    figures["Log size once drained, MB"] = len(log_span(server)) / MB
                for figure, value in figures.items():
                    table.add(f"{kind}: {figure}", server.title, value)
    return table


def many_large_keys(options: Options) -> Table:
    """HSET and RPUSH in turn over 1,000 collections that grow to 640 MB together, at a limit of 64 MB and of 4 GB.

    Both servers have a data directory. The CPU time is that of the last fifth of the commands, with compaction.
    """
    table, count = Table("CPU microseconds per command"), 10 * LIMIT * MB // MEMBER
    for name in options.among("larder"):
        for _ in range(options.rounds):
            for template in "HSET key:%d %020d " + "v" * 80, "RPUSH key:%d %0100d":
                for title, megabytes in ("At 64 MB", LIMIT), ("In memory", 4096):
                    commands = (resp.as_array(template % (n % 1000, n)) for n in range(count))
                    with running(name, megabytes, durable(name)) as server:
                        send(server, (next(commands) for _ in range(count - count // 5)))
                        table.add(template.split()[0], title, send(server, commands) / (count // 5) * 1e6)
    return table
