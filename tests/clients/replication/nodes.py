"""Larder, Redis, Valkey and Sentinel behind one interface. Each runs from a config file, and keeps its port."""

import os
import random
import re
import socket
import subprocess
from contextlib import contextmanager, suppress

import pymemcache
import pytest
import redis
from conftest import BINARY, TIMEOUT, eventually
from redis.backoff import NoBackoff
from redis.retry import Retry

HOST = "127.0.0.1"
COMMENT = "# This comment must survive a rewrite."
# The system gives outgoing connections higher ports, so none of them takes the port of a server that is down.
PORTS = iter(random.sample(range(12000, 32000), 20000))

ON_DISK = {"data_dir": "data"}
PASSWORDS = {"requirepass": "secret", "masterauth": "secret"}
USUAL_SETTINGS = {
    "larder": {"maxmemory": "64mb", "threads": 2},
    # A high hz ends short timeouts promptly.
    "peer": {"save": '""', "hz": 100, "repl-diskless-sync-delay": 0, "repl-backlog-size": "16mb"},
    "sentinel": {},
}


def spare_port():
    for port in PORTS:
        with suppress(OSError), socket.create_server((HOST, port)):
            return port
    pytest.fail("no port is free")


class Node:
    """A `kind` of "peer" or "sentinel" runs the redis-server that is first on PATH. `lines` end the config file."""

    def __init__(self, kind, directory, lines=(), **settings):
        self.kind, self.directory, self.port = kind, directory, spare_port()
        self.config, self.password = directory / "server.conf", settings.get("requirepass")
        own = {"bind": HOST, "port": self.port}
        if kind == "larder":
            own["memcached-port"] = self.memcached_port = spare_port()
        settings = own | USUAL_SETTINGS[kind] | {name.replace("_", "-"): value for name, value in settings.items()}
        directory.mkdir()
        written = [COMMENT, *(f"{name} {value}" for name, value in settings.items()), *lines]
        self.config.write_text("\n".join(written) + "\n")
        self.client, self.process = self.connect(), None

    def __repr__(self):
        return f"{self.kind} on port {self.port}"

    def connect(self, **options):
        # Sentinel closes all of a server's connections when it changes its role.
        retry = Retry(NoBackoff(), 3, supported_errors=(redis.ConnectionError,))
        usual = {"protocol": 2, "socket_timeout": TIMEOUT, "driver_info": None, "retry": retry}
        return redis.Redis(HOST, self.port, password=self.password, **usual, **options)

    def memcached(self):
        return pymemcache.Client((HOST, self.memcached_port), default_noreply=False, timeout=TIMEOUT)

    def start(self):
        command = [BINARY if self.kind == "larder" else "redis-server"]
        command += [self.config, *["--sentinel"] * (self.kind == "sentinel")]
        earlier = len(self.log())
        with (self.directory / "log").open("a") as log:
            # In the C locale, SORT ALPHA compares bytes.
            environment = os.environ | {"LC_ALL": "C"}
            self.process = subprocess.Popen(command, cwd=self.directory, env=environment, stdout=log, stderr=log)

        def is_ready():
            assert self.process.poll() is None, self.log()
            return re.search(r"listening on|Ready to accept connections|\+monitor", self.log()[earlier:])

        eventually(is_ready)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def log(self):
        path = self.directory / "log"
        return path.read_text(errors="replace") if path.exists() else ""

    def call(self, *words):
        return self.client.execute_command(*words)

    def info(self, section="replication"):
        """The fields as text. redis-py's own parser would take an error message with a comma for a record."""
        with self.connect(decode_responses=True) as client:
            client.set_response_callback("INFO", lambda text: text)
            return dict(line.split(":", 1) for line in client.info(section).splitlines() if ":" in line)

    def full_syncs(self):
        """How many this server has given."""
        return int(self.info("stats")["sync_full"])

    def follow(self, primary, port=None):
        self.call("REPLICAOF", HOST, port or primary.port)

    def is_following(self, primary):
        info = self.info()
        return info.get("master_link_status") == "up" and info["master_replid"] == primary.info()["master_replid"]

    def catch_up(self, primary):
        """Waits until this replica has all that `primary` has now."""
        offset = int(primary.info()["master_repl_offset"])

        def has_all():
            assert not re.search("lacks|fails here|damaged", self.log()), self.log()
            return self.is_following(primary) and int(self.info()["slave_repl_offset"]) >= offset

        eventually(has_all)

    def assert_healthy(self):
        """Redis logs a command of its primary's that fails, and goes on."""
        assert not re.search("CRITICAL|panicked|BUG REPORT", self.log()), self.log()


@contextmanager
def starter(directory):
    """Yields a function that starts a `Node`. All are killed at the end, and their logs printed for a failed test."""
    nodes = []

    def start(kind, *lines, **settings):
        nodes.append(node := Node(kind, directory / f"{kind}{len(nodes)}", lines, **settings))
        node.start()
        return node

    try:
        yield start
    finally:
        for node in nodes:
            node.kill()
            print(f"== {node}\n{node.log()}")
    for node in nodes:
        node.assert_healthy()
