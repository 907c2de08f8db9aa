"""Three stock Sentinels over a primary and two replicas, which are all Larder or a mix of Larder and its peers."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path

import pymemcache
import pytest
import redis
from conftest import TIMEOUT, eventually
from replication.keyspaces import assert_same
from replication.nodes import COMMENT, HOST, ON_DISK, PASSWORDS, starter
from replication.workload import Workload

NAME = "main"
IOREDIS = Path(__file__).parent / "applications/ioredis_app.js"
# Sentinel's own intervals in milliseconds. By default they make each step of a test take up to ten seconds.
# The leader notices a promotion only after a second, and the others undo it after four periods of PUBLISH.
HURRIED = ["INFO-PERIOD", 200, "PUBLISH-PERIOD", 400, "ASK-PERIOD", 200]
# A busy machine must not make a server look dead, so only one that has been killed gets the short limit.
PATIENT, IMPATIENT = 1000 * TIMEOUT, 1000


class Group:
    def __init__(self, start, kinds, **settings):
        # A ping from a primary that has not yet heard of its replacement would put it ahead of the new one.
        settings |= {"repl_ping_replica_period": 3600, "repl_timeout": 7200}
        peers = {name: value for name, value in settings.items() if name != "data_dir"}
        self.nodes = [start(kind, **(settings if kind == "larder" else peers)) for kind in kinds]
        self.primary, password = self.nodes[0], settings.get("requirepass")
        for replica in self.replicas():
            replica.follow(self.primary)
            replica.catch_up(self.primary)
        lines = [f"monitor {NAME} {HOST} {self.primary.port} 2", f"down-after-milliseconds {NAME} {PATIENT}"]
        lines += [f"failover-timeout {NAME} 10000", f"parallel-syncs {NAME} 2"]
        lines += [f"auth-pass {NAME} {password}"] if password else []
        self.sentinels = [start("sentinel", *(f"sentinel {line}" for line in lines)) for _ in range(3)]
        for sentinel in self.sentinels:
            sentinel.call("SENTINEL", "DEBUG", *HURRIED)
        self.settle()

    def replicas(self):
        return [node for node in self.nodes if node is not self.primary]

    def settle(self):
        """Waits until every Sentinel knows the others, the primary, and both replicas as healthy."""

        def knows_all(client):
            primary, replicas = client.sentinel_master(NAME), client.sentinel_slaves(NAME)
            links = [(it["flags"], it["master-port"], it["master-link-status"]) for it in replicas]
            facts = primary["port"], primary["flags"], primary["num-other-sentinels"], links
            return facts == (self.primary.port, "master", 2, [("slave", self.primary.port, "ok")] * 2)

        eventually(lambda: all(knows_all(sentinel.client) for sentinel in self.sentinels))

    def set_patience(self, milliseconds):
        for sentinel in self.sentinels:
            sentinel.call("SENTINEL", "SET", NAME, "down-after-milliseconds", milliseconds)

    def prefer(self, successor):
        for node in self.nodes:
            node.client.config_set("replica-priority", 100 if node is successor else 0)

        def candidates(sentinel):
            return [it["port"] for it in sentinel.client.sentinel_slaves(NAME) if it["slave-priority"]]

        eventually(lambda: all(candidates(sentinel) == [successor.port] for sentinel in self.sentinels))

    def await_primary(self, successor):
        eventually(lambda: all(it.client.sentinel_master(NAME)["port"] == successor.port for it in self.sentinels))
        self.primary = successor

    def crash(self, successor):
        """Kills the primary, and starts it again once `successor` has taken over."""
        old = self.primary
        self.prefer(successor)
        # The Sentinels' own messages are replicated. One that reached only the sibling would keep it from resuming.
        old.call("CLIENT", "PAUSE", PATIENT, "WRITE")
        for replica in self.replicas():
            replica.catch_up(old)
        old.kill()
        self.set_patience(IMPATIENT)
        # Sentinel may take a second to connect to the new primary, which therefore must not inherit the short limit.
        eventually(lambda: successor.info()["role"] == "master")
        self.set_patience(PATIENT)
        self.await_primary(successor)
        old.start()
        self.settle()

    def switch(self, successor):
        def is_promoted():
            # Sentinel refuses while its news of the replica is stale, or while it is already failing over.
            with suppress(redis.ResponseError):
                if successor.info()["role"] != "master":
                    self.sentinels[0].call("SENTINEL", "FAILOVER", NAME)
            return successor.info()["role"] == "master"

        self.prefer(successor)
        eventually(is_promoted)
        self.await_primary(successor)
        self.settle()

    def assert_roles_are_in_the_files(self):
        for node in self.nodes:
            lines = node.config.read_text().splitlines()
            expected = [] if node is self.primary else [["replicaof", HOST, str(self.primary.port)]]
            assert [line.split() for line in lines if line.startswith("replicaof")] == expected
            assert COMMENT in lines


@pytest.fixture
def start_node(tmp_path):
    with starter(tmp_path) as start:
        yield start


LARDERS = ["larder"] * 3


@pytest.mark.parametrize(
    ("peer", "kinds", "settings"),
    [
        pytest.param("on-path", LARDERS, ON_DISK | PASSWORDS, id="all-larder"),
        pytest.param("on-path", ["peer", "larder", "peer"], {}, id="redis7"),
        pytest.param("redis8", ["larder", "peer", "larder"], ON_DISK, id="redis8"),
        pytest.param("valkey", ["peer", "larder", "larder"], PASSWORDS, id="valkey"),
    ],
    indirect=["peer"],
)
def test_sentinels_fail_over_and_bring_the_old_primary_back(peer, start_node, kinds, settings):
    group, workload = Group(start_node, kinds, **settings), Workload(f"sentinel {peer} {kinds}")
    first, second, third = group.nodes
    workload.write(first, 10)
    assert_same(first, second, third)

    group.crash(successor=second)
    group.assert_roles_are_in_the_files()
    workload.write(second, 10)
    assert_same(second, first, third)
    # The sibling resumes, and so does an old primary that has kept its data.
    assert second.full_syncs() == (0 if "data_dir" in settings else 1)

    group.switch(successor=third)
    group.assert_roles_are_in_the_files()
    workload.write(third, 10)
    assert_same(third, first, second)


def test_clients_follow_a_failover(start_node):
    group = Group(start_node, LARDERS, **PASSWORDS)
    _, second, third = group.nodes
    ports = [sentinel.port for sentinel in group.sentinels]
    python = redis.Sentinel([(HOST, port) for port in ports], password="secret")
    writer, reader = python.master_for(NAME), python.slave_for(NAME)
    command, pipes = ["node", IOREDIS, *map(str, ports)], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=os.environ | {"PASSWORD": "secret"}, text=True, **pipes) as node:

        def count(expected):
            assert writer.incr("python") == expected
            print("node", file=node.stdin, flush=True)
            assert node.stdout.readline().split() == [str(expected), str(group.primary.port)]
            assert_same(group.primary, *group.replicas())
            assert reader.mget("python", "node") == [b"%d" % expected] * 2

        try:
            count(1)
            group.crash(successor=second)
            count(2)
            group.switch(successor=third)
            count(3)
        finally:
            node.kill()


def test_memcached_clients_of_the_old_primary_notice(start_node):
    group = Group(start_node, LARDERS)
    old, new, _ = group.nodes
    client = old.memcached()
    client.set("k", b"old", flags=7)
    _, token = client.gets("k")
    assert_same(old, new)
    group.switch(successor=new)
    with pytest.raises((pymemcache.MemcacheUnexpectedCloseError, ConnectionError)):
        client.get("k")
    with pytest.raises(pymemcache.MemcacheServerError):
        client.set("k", b"lost")
    assert new.memcached().raw_command("get k", "END\r\n") == b"VALUE k 7 3\r\nold\r\n"
    new.memcached().set("k", b"new")
    assert not new.memcached().cas("k", b"lost", token)
