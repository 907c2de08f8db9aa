"""Client-side caching: the invalidations beside Redis 8's, under concurrent writes, and on a replica."""

import random
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import TIMEOUT, eventually, put_first_on_path, redis_socket


class Connection:
    """A RESP3 connection that keeps its push messages apart from its replies."""

    def __init__(self, address):
        self.socket = socket.socket(socket.AF_UNIX if isinstance(address, str) else socket.AF_INET)
        self.socket.settimeout(TIMEOUT)
        self.socket.connect(address)
        self.lines, self.pushes = self.socket.makefile("rb"), []
        self.ask("HELLO 3")

    def ask(self, command):
        self.socket.sendall(f"{command}\r\n".encode())
        while self.lines.peek(1)[:1] == b">":
            self.pushes.append(self.read())
        return self.read()

    def read(self):
        line = self.lines.readline().decode().rstrip()
        if line[0] in "*>~%":
            return [self.read() for _ in range(int(line[1:]) * (2 if line[0] == "%" else 1))]
        return self.lines.read(int(line[1:]) + 2)[:-2].decode() if line[0] == "$" else line

    def take_pushes(self):
        self.ask("CLIENT ID")
        pushes, self.pushes = self.pushes, []
        return pushes


def random_request(rng):
    key, other = (rng.choice(["a1", "a2", "b1", "c"]) for _ in range(2))
    options = " ".join(rng.sample(["BCAST", "OPTIN", "OPTOUT", "NOLOOP", "PREFIX a", "PREFIX b1"], rng.randrange(3)))
    reads = [f"GET {key}", f"MGET {key} {other}", f"LLEN {key}", f"EVAL \"return redis.call('strlen', '{key}')\" 0"]
    writes = [f"SET {key} 1", f"DEL {key}", f"GETDEL {key}", f"RENAME {key} {other}", f"EXPIRE {key} 1000"]
    control = ["CLIENT CACHING yes", "CLIENT CACHING no", "CLIENT TRACKINGINFO", "CLIENT GETREDIR"]
    rare = [f"CLIENT TRACKING on {options}"] * 4 + ["CLIENT TRACKING off", "FLUSHDB"]
    return rng.choice(rng.choices([reads, writes, control, rare], [4, 4, 2, 2])[0])


@pytest.mark.parametrize("seed", range(3))
def test_invalidations_are_those_of_redis(larder, tmp_path, monkeypatch, seed):
    put_first_on_path("redis8", monkeypatch)
    with redis_socket(tmp_path) as path:
        servers = [[Connection(address) for _ in range(3)] for address in [(larder.host, larder.port), path]]
        # While this one tracks, Larder keeps the entries of clients that have stopped, as Redis always does.
        for clients in servers:
            clients[2].ask("CLIENT TRACKING on")
        rng = random.Random(seed)
        for step in range(1000):
            sender, request = rng.randrange(2), random_request(rng)
            ours, theirs = (
                [it[sender].ask(request), [sorted(map(str, c.take_pushes())) for c in it]] for it in servers
            )
            assert ours == theirs, (step, sender, request)


@pytest.mark.parametrize("max_keys", [0, 3])
def test_no_cache_is_left_stale_by_concurrent_writers(start_larder, max_keys):
    server = start_larder("--maxmemory", "64mb", "--threads", 4, "--tracking-table-max-keys", max_keys)
    keys = [f"key:{n}" for n in range(6)]
    clients = [(Connection((server.host, server.port)), {}) for _ in range(4)]

    def drop_invalidated(client, cache):
        for _, names in client.pushes:
            for name in names:
                cache.pop(name, None)
        client.pushes.clear()

    def work(client, cache):
        client.ask("CLIENT TRACKING on")
        for key in random.choices(keys, k=20):
            is_write = random.random() < 0.3
            reply = client.ask(f"{'INCR' if is_write else 'GET'} {key}")
            drop_invalidated(client, cache)
            if not is_write:
                cache[key] = reply

    with ThreadPoolExecutor(len(clients)) as threads:
        for _ in range(50):
            list(threads.map(work, *zip(*clients, strict=True)))
            for client, cache in clients:
                client.ask("PING")
                drop_invalidated(client, cache)
            values = {key: Connection((server.host, server.port)).ask(f"GET {key}") for key in keys}
            assert all(cache.items() <= values.items() for _, cache in clients)


def test_a_replica_invalidates_for_a_full_sync_and_for_the_stream(larder, start_larder):
    replica = start_larder("--maxmemory", "64mb")
    writer, reader = Connection((larder.host, larder.port)), Connection((replica.host, replica.port))
    writer.ask("SET k 1")
    reader.ask("CLIENT TRACKING on")
    reader.ask(f"REPLICAOF {larder.host} {larder.port}")
    eventually(lambda: reader.ask("GET k") == "1")
    assert reader.take_pushes() == [["invalidate", "_"]]
    writer.ask("SET k 2")
    assert eventually(reader.take_pushes) == [["invalidate", ["k"]]]
