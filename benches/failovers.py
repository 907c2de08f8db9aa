"""Counts the acknowledged writes that failovers lose."""

import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import count, takewhile
from pathlib import Path

import resp
from measure import Options, Table
from replication import PEER_FLAGS, attach, info, storage_cases
from servers import CORES, LOOPBACK, Server, running, wait_until

NAME = "main"
WRITERS = 8
WRITES_BEFORE_A_FAILOVER = 500
KEYS_PER_CHECK = 1000
SENTINEL_SETTINGS = [f"down-after-milliseconds {NAME} 700", f"failover-timeout {NAME} 2000", f"parallel-syncs {NAME} 2"]
# Sentinel's own periods are shortened too, and must keep their order. It compares replicas by their last INFO, and
# reconnects once in a period of PING, so both are under the timeout. It notices a promotion only after a second, and
# the others undo that promotion after four periods of PUBLISH.
SENTINEL_PERIODS = ["INFO-PERIOD", "100", "PING-PERIOD", "100", "PUBLISH-PERIOD", "400"]


def poll(condition: Callable[[], bool], what: str) -> None:
    """Like `wait_until`, but seldom enough to leave the cores to the servers."""

    def check() -> bool:
        time.sleep(0.03)
        return condition()

    wait_until(check, what)


class Group:
    """A primary and two replicas, whose roles change by FAILOVER."""

    def __init__(self, servers: list[Server]) -> None:
        self.servers = servers

    def primary(self) -> Server | None:
        return next((server for server in self.servers if info(server, "replication")["role"] == "master"), None)

    def is_settled(self, primary: Server) -> bool:
        states = [info(server, "replication") for server in self.servers if server is not primary]
        return all((it.get("master_port"), it.get("master_link_status")) == (str(primary.port), "up") for it in states)

    def fail_over(self, old: Server) -> Server:
        new, other = self.servers[self.servers.index(old) - 1], self.servers[self.servers.index(old) - 2]
        poll(lambda: str(info(old, "replication")).count("state=online") == 2, "both replicas to be online")
        resp.call(old, "FAILOVER", "TO", LOOPBACK, str(new.port))
        poll(lambda: info(old, "replication")["master_failover_state"] == "no-failover", "FAILOVER to end")
        attach(other, new)
        return new


class WatchedGroup(Group):
    """A group whose primary is killed, and whose Sentinels do the rest."""

    def __init__(self, servers: list[Server], sentinels: list[Server]) -> None:
        super().__init__(servers)
        self.sentinels = sentinels

    def primary(self) -> Server | None:
        port = int(resp.call(self.sentinels[0], "SENTINEL", "GET-MASTER-ADDR-BY-NAME", NAME))
        return next(server for server in self.servers if server.port == port)

    def is_settled(self, primary: Server) -> bool:
        def knows_all(sentinel: Server) -> bool:
            with resp.connect(sentinel) as connection:
                connection.sendall(resp.encode("SENTINEL", "REPLICAS", NAME) + resp.encode("PING"))
                # Not `resp.receive`, which would take a negative number in the reply for an error.
                with connection.makefile("rb") as lines:
                    replicas = b"".join(takewhile(lambda line: line != resp.PONG, lines))
            summary = f"status=ok,address={LOOPBACK}:{primary.port},slaves=2,sentinels=3"
            is_healthy = replicas.count(b"\nok\r") == 2 and b"s_down" not in replicas
            return is_healthy and info(sentinel, "sentinel")["master0"].endswith(summary)

        return super().is_settled(primary) and all(map(knows_all, self.sentinels))

    def fail_over(self, old: Server) -> Server:
        old.process.kill()
        old.process.wait()
        poll(lambda: self.primary() is not old, "the Sentinels to promote a replica")
        # Not sooner: without a data directory it would be an empty primary, and its replicas would copy it.
        old.start()
        return self.primary() or old


@contextmanager
def sentinel_for(primary: Server) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as directory:
        sentinel, config = Server("redis", Path(directory), 0, [], CORES[-1]), Path(directory, "sentinel.conf")
        settings = [f"monitor {NAME} {LOOPBACK} {primary.port} 2", *SENTINEL_SETTINGS]
        lines = [f"bind {LOOPBACK}", f"port {sentinel.port}", *(f"sentinel {line}" for line in settings)]
        config.write_text("\n".join([*lines, ""]))
        sentinel.command[sentinel.command.index("--bind") :] = [str(config), "--sentinel"]
        try:
            sentinel.start()
            resp.call(sentinel, "SENTINEL", "DEBUG", *SENTINEL_PERIODS)
            yield sentinel
        finally:
            sentinel.process.kill()
            sentinel.process.wait()


def write(group: Group, writer: int, acknowledged: deque[str], is_done: threading.Event) -> None:
    """Sets one new key after another. After any failure, it looks for the primary again."""
    keys = (f"{writer}:{number}" for number in count())
    while not is_done.wait(0.05):
        with suppress(OSError, resp.Refused):
            if primary := group.primary():
                with resp.connect(primary) as connection:
                    while not is_done.is_set():
                        connection.sendall(resp.encode("SET", key := next(keys), "1"))
                        resp.receive(connection, b"+OK\r\n")
                        acknowledged.append(key)


def count_missing(primary: Server, keys: list[str]) -> int:
    """It also removes the keys, so that a full sync takes as long in the last round as in the first."""
    missing = 0
    for first in range(0, len(keys), KEYS_PER_CHECK):
        batch = keys[first : first + KEYS_PER_CHECK]
        missing += len(batch) - int(resp.call(primary, "EXISTS", *batch).removeprefix(":"))
        with suppress(resp.Refused):
            resp.call(primary, "DEL", *batch)
    return missing


def run_rounds(group: Group, rounds: int) -> dict[str, float]:
    acknowledged: deque[str] = deque()
    primary, is_done, total, lost = group.servers[0], threading.Event(), 0, 0

    def has_settled() -> bool:
        nonlocal primary
        # Sentinel closes connections when it changes a role, and on a busy machine it may fail over once more.
        with suppress(OSError):
            primary = group.primary() or primary
            return group.is_settled(primary)
        return False

    poll(has_settled, "the group to form")
    with ThreadPoolExecutor(WRITERS) as pool:
        writers = [pool.submit(write, group, writer, acknowledged, is_done) for writer in range(WRITERS)]
        try:
            for _ in range(rounds):
                poll(lambda: len(acknowledged) >= WRITES_BEFORE_A_FAILOVER, "writes to be acknowledged")
                primary = group.fail_over(primary)
                poll(has_settled, "the old primary to be a replica")
                keys = [acknowledged.popleft() for _ in range(len(acknowledged))]
                total, lost = total + len(keys), lost + count_missing(primary, keys)
        finally:
            is_done.set()
    for writer in writers:
        writer.result()
    return {"writes lost": lost, "writes acknowledged": total}


def measure(title: str, options: Options, has_sentinels: bool) -> Table:
    """The groups run at the same time, because most of a round is waiting, and no figure here is a speed."""
    table, cases, groups = Table(f"{options.rounds} {title}"), storage_cases(options), []
    with ExitStack() as stack:
        for name, _, storage in cases:
            flags = [*storage, *(PEER_FLAGS if name != "larder" else ["--sync-replicas", str(int(has_sentinels))])]
            servers = [stack.enter_context(running(name, 256, flags, CORES[n % len(CORES)])) for n in range(3)]
            for replica in servers[1:]:
                attach(replica, servers[0])
            sentinels = [stack.enter_context(sentinel_for(servers[0])) for _ in range(3 if has_sentinels else 0)]
            groups.append(WatchedGroup(servers, sentinels) if has_sentinels else Group(servers))
        with ThreadPoolExecutor(len(groups)) as pool:
            results = list(pool.map(partial(run_rounds, rounds=options.rounds), groups))
    for (_, kind, _), group, figures in zip(cases, groups, results, strict=True):
        for figure, value in figures.items():
            table.add(f"{kind}: {figure}", group.servers[0].title, value)
    return table


def sentinel_failovers(options: Options) -> Table:
    """Acknowledged writes that are lost when the primary is killed with kill -9, once in each round.

    Three of Redis's Sentinels watch a primary and two replicas, while eight clients set new keys. The killed server
    is started again after the failover, and the round ends when it is a replica. Larder has --sync-replicas 1. Redis
    and Valkey have no such setting, and reply without waiting.
    """
    return measure("failovers by Sentinel", options, has_sentinels=True)


def planned_failovers(options: Options) -> Table:
    """Acknowledged writes that are lost to the command FAILOVER, which is sent once in each round.

    A primary has two replicas, and eight clients set new keys. No server waits for its replicas before it replies.
    """
    return measure("runs of FAILOVER", options, has_sentinels=False)
